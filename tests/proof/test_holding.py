"""The holding claim against closed forms and simulation, and loops that it must refuse."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from holding_designs import flips, integrator, observer_law, proportional, readings, run
from scipy.linalg import expm

from pwactl import NonlinearSystem, PWASystem
from pwactl.proof.holding import HoldingError, LinearLaw, check_holding
from pwactl.proof.holding.check import Checker
from pwactl.search.holding import estimate_holding, find_holding
from pwactl.search.holding.fitting import Fitter

LOOP = {"sample_time": 0.01, "delay": 0.005, "measurement_error": [5e-4, 2e-3]}


def held(plant, law):
    return check_holding(plant, law, find_holding(plant, law))


def mass(force, domain="abs(x1) <= 1, abs(x2) <= 1.5", **others):
    others = {"loop": LOOP, "commands": {"x1": (-0.7, 0.7)}} | others
    return NonlinearSystem(["x2", force], domain, "abs(u1) <= 1.5", **others)


@pytest.mark.parametrize("gain", [0.01, 0.5, 1, 1.5, 1.9])
def test_an_integrator_has_the_accuracy_of_its_geometric_series(gain):
    exact = 0.01 * gain / (1 - abs(1 - gain))
    found = held(integrator(measurement_error=0.01), proportional(gain))
    assert exact <= found.accuracy[0] <= 1.002 * exact
    assert found.without_noise[0] < 1e-12
    assert found.limited_by() == "noise in x1 (100%)"


@pytest.mark.parametrize("gain", [-0.1, 0, 2, 2.001])
def test_an_integrator_is_refused_from_its_limits_of_stability_on(gain):
    with pytest.raises(HoldingError, match=r"unstable|pole at 1"):
        held(integrator(), proportional(gain))


@pytest.mark.parametrize("samples", [1, 2, 5, 12])
def test_a_delay_is_refused_at_the_gain_that_it_makes_unstable(samples):
    plant, limit = integrator(delay=samples), 2 * np.sin(np.pi / (4 * samples + 2))
    assert held(plant, proportional(0.45 * limit)).accuracy[0] < 1e-9
    with pytest.raises(HoldingError, match="stable"):
        held(plant, proportional(limit))


def test_an_input_error_and_rounding_act_through_the_gain():
    by_error = held(integrator(input_error=0.01), proportional(0.1))
    assert 0.1 <= by_error.accuracy[0] <= 0.106 and by_error.without_noise[0] < 1e-12
    by_rounding = held(integrator(), proportional(0.1, rounding=[[0, 1e-3, 1e-3]]))
    assert 0.02 <= by_rounding.without_noise[0] <= by_rounding.accuracy[0] <= 0.0201


def test_only_an_exact_integral_removes_the_offset():
    plant = PWASystem(
        [([[-1]], [[1]], ["load"])],
        "abs(x1) <= 5",
        "abs(u1) <= 20",
        parameters={"load": "0 +- 0.5"},
        loop={"sample_time": 0.1},
        commands={"x1": (-1, 1)},
    )
    fed_forward = held(plant, LinearLaw([[-4, 5, 0]]))
    assert fed_forward.accuracy[0] == pytest.approx(0.5 / 5, rel=0.002)
    assert fed_forward.limited_by() == "offset (100%)"

    def with_integral(leak):
        return held(plant, LinearLaw([[1 - leak, -0.5, 0.5, 0], [1, -4, 4, 0]])).accuracy[0]

    assert with_integral(0) < 1e-10
    assert with_integral(1e-6) == pytest.approx(1.5 / (4 + 0.5 / 1e-6), rel=0.01)


@pytest.mark.parametrize(("rate", "exact"), [("p*x1 + u1", 0.2), ("(1 + 100*p)*u1", 0.1)])
def test_one_piece_covers_the_worst_parameter_in_it(rate, exact):
    plant = NonlinearSystem(
        [rate],
        "abs(x1) <= 10",
        "abs(u1) <= 10",
        parameters={"p": "0 +- 0.005"},
        loop={"sample_time": 1, "input_error": 0.001},
        commands={"x1": 0},
    )
    fitter = Fitter(Checker(plant, proportional(0.01)))
    fit = fitter.fit(fitter.setting.constants, np.zeros(2))
    # A gain that switched between its ends, with the input error, could cause three times as much.
    assert fit.error[0] == pytest.approx(exact if "x1" in rate else 3 * exact, rel=0.03)
    assert fit.error[0] >= exact


def test_a_kept_integral_turns_a_biased_sensor_into_an_error():
    plant = integrator(measurement_error=0.01).with_commands(x1=0).with_integral_action("x1", 100)
    found = held(plant, LinearLaw([[-0.2, -0.005, 0.2, 0]]))
    assert 0.01 <= found.causes["kept states"][0] < found.accuracy[0] < 0.04


def test_the_rounding_of_a_kept_command_stays_when_the_noise_is_gone():
    plant = PWASystem(
        [([[-1]], [[1]])],
        "abs(x1) <= 2",
        "abs(u1) <= 2",
        loop={"sample_time": 0.01},
        commands={"x1": (-1, 1)},
    ).with_rate_limit(20)
    plant = plant.replace(kept_states=[plant.kept_states[0]._replace(rounding=1e-6)])
    # A sum that loses 1e-6 in each sample needs a rate of 1e-4, which takes that error in x1.
    assert 1e-4 <= held(plant, LinearLaw([[-1, 0, 1, 0]])).without_noise[0] < 2e-4


def stretched(witness, constants):
    """``witness`` with its first piece standing for all these ``constants``."""
    return replace(witness, pieces=[replace(witness.pieces[0], constants=constants)])


def test_a_loop_that_is_unstable_only_between_the_corners_is_refused():
    def plant(lower):
        return PWASystem(
            [([[-1, "3*p"], ["3*(1 - p)", -1]], [[1], [0]])],
            "abs(x1) <= 1, abs(x2) <= 1",
            "abs(u1) <= 1",
            parameters={"p": {"nominal": 2, "lower": lower, "upper": 4}},
            loop={"sample_time": 0.01},
            commands={"x1": 0},
        )

    def growth(p):
        return np.linalg.eigvals([[-1.1, 3 * p], [3 * (1 - p), -1]]).real.max()

    assert max(growth(0), growth(2), growth(4)) < 0 < growth(0.5)
    law = LinearLaw([[-0.1, 0, 0, 0]])
    witness = find_holding(plant(1), law)
    with pytest.raises(HoldingError, match=r"p at 0\.\d+: the sampled loop is unstable"):
        find_holding(plant(0), law)
    with pytest.raises(HoldingError, match="p from 0 to 4"):
        check_holding(plant(0), law, stretched(witness, [[0, 0], [0, 4]]))


def growth_under(plant, gain, delays):
    """The spectral radius over one period of these ``delays``, each of up to a sample time."""
    a, b = plant.jacobians(plant.set_point, plant.set_input)
    period, joint = plant.loop.sample_time, np.r_[np.c_[a, b], np.zeros((1, 3))]
    maps = []
    for delay in delays:
        before = expm(joint * delay)
        before[2] = [*-np.array(gain), 0]
        maps.append(expm(joint * (period - delay)) @ before)
    return np.abs(np.linalg.eigvals(reduce(np.matmul, maps))).max()


def test_a_loop_that_is_unstable_only_between_the_ends_of_the_delay_is_refused():
    prompt = mass("u1 - 40*x1 - 0.02*x2", loop={"sample_time": 0.1}, commands={"x1": 0})
    law = LinearLaw([[0, -0.2, 0, 0]])

    def growth(samples):
        """Under a constant delay of whole samples."""
        flow = expm(0.1 * np.array([[0, 1, 0], [-40, -0.02, 1], [0, 0, 0]]))
        loop = np.eye(3 + samples, k=-1)
        loop[:2], loop[2] = 0, 0
        loop[:2, :2], loop[2, 1] = flow[:2, :2], -0.2
        loop[:2] += np.outer(flow[:2, 2], np.eye(3 + samples)[1 + samples] if samples else loop[2])
        return np.abs(np.linalg.eigvals(loop)).max()

    assert max(growth(0), growth(9)) < 1 < growth(4)
    assert held(prompt, law).accuracy[0] < 1e-9
    with pytest.raises(HoldingError, match="stable"):
        held(prompt.with_loop(delay=0.9), law)


def test_a_loop_that_is_unstable_only_when_its_delay_switches_is_refused():
    plant, gain = mass("u1", loop={"sample_time": 1, "delay": 0.6}), [0.01, 1.5]
    assert max(growth_under(plant, gain, [delay]) for delay in np.linspace(0, 0.6, 61)) < 1
    assert growth_under(plant, gain, [0, 0.6]) > 1
    law = LinearLaw([[-0.01, -1.5, 0.01, 0]])
    assert held(plant.with_loop(delay=0), law).accuracy[0] < 1e-9
    with pytest.raises(HoldingError, match="varying delay"):
        held(plant, law)


def test_the_accuracy_holds_between_the_samples():
    # Each sample falls on the same phase of the oscillation, which noise in x2 keeps going.
    loop = {"sample_time": 1, "measurement_error": [0, 0.1]}
    plant = mass("u1 - 39.5*x1 - 0.5*x2", loop=loop, commands={"x1": 0})
    law, signs = LinearLaw([[0, -0.1, 0, 0]]), np.array([[0, 1.0, 0]])
    start, members = np.zeros((1, 3)), np.zeros((1, 0))
    states, _, _ = run(
        plant, law, np.zeros((1, 1)), members, start, 40, lambda k: signs * (-1) ** k, steps=32
    )
    errors = np.abs(states[20:, :, 0, 0])
    assert 5 * errors[:, -1].max() < errors.max() <= held(plant, law).accuracy[0]


def test_the_worst_noise_nearly_reaches_the_accuracy():
    plant = mass("u1 - x2", loop={"sample_time": 0.01, "sensors": {"x1": 0.001}})
    law, none = observer_law(plant), np.zeros((1, 0))

    def error(noise):
        start = np.zeros((1, 6))
        return run(plant, law, np.zeros((1, 1)), none, start, 400, noise, steps=1)[0][:, 0, 0, 0]

    response = error(lambda k: np.array([[k == 0, 0.0]]))
    worst = error(lambda k: np.array([[np.sign(response[-1 - k]), 0.0]]))[-1]
    assert worst <= held(plant, law).accuracy[0] <= 1.03 * worst


PLANTS = {
    "press": lambda: mass("u1 - k*max(x1 - 0.5, 0)", parameters={"k": "2 +- 10%"}),
    "pendulum": lambda: mass("(u1 + sin(x1))/J + d", parameters={"J": "1 +- 20%", "d": "0 +- 0.1"}),
    "friction": lambda: mass("u1 - F*sign(x2)", parameters={"F": "0.3 +- 10%"}),
    "late": lambda: mass("u1", loop=LOOP | {"delay": 0.025, "input_error": 0.01}),
    "unmeasured": lambda: mass(
        "u1 - x2 - k*x1 + d",
        parameters={"k": "1 +- 10%", "d": "0 +- 0.1"},
        outputs={"y": "x1 + 0.1*x2"},
        loop={"sample_time": 0.01, "sensors": {"y": 1e-4}},
    ),
    "models": lambda: PWASystem(
        [{"models": [([[0, 1], [0, 0]], [0, 1]), ([[0, 1], [-1, 0]], [0, 1.3])]}],
        "abs(x1) <= 1, abs(x2) <= 1.5",
        "abs(u1) <= 1.5",
        loop=LOOP,
        commands={"x1": (-0.7, 0.7)},
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(one, marks=[] if one == "late" else pytest.mark.slow) for one in PLANTS]
)
def test_runs_from_the_neighbourhood_keep_every_bound(name):
    plant, random, runs = PLANTS[name](), np.random.default_rng(0), 60
    law = observer_law(plant, 0.05, 0.1)
    witness = find_holding(plant, law)
    claim = check_holding(plant, law, witness)
    corners = plant.model.dynamics.members
    members = random.dirichlet(np.full(len(corners), 0.2), runs) @ corners
    commands = np.r_[[-0.7, 0.7, 0.5] * 10, random.uniform(-0.7, 0.7, runs - 30)][:, None]

    start = np.zeros((runs, len(witness.neighbourhood)))
    states, inputs, memory = run(plant, law, commands, members, start, 1500, steps=1)
    assert (np.abs(states[-1, -1, :, :1] - commands) <= claim.without_noise).all()
    start = np.c_[states[-1, -1], memory, inputs[-1]]
    start += witness.neighbourhood * random.choice([-1, 1], start.shape)

    noise, late = flips(random, runs, len(readings(plant)[1]) + 1), flips(random, runs, 1)
    states, inputs, _ = run(
        plant, law, commands, members, start, 600, noise, lambda k: 1.0 * (late(k)[:, 0] > 0)
    )
    error = np.abs(states[400:, ..., 0] - commands[:, 0]).max()
    assert error <= claim.accuracy[0] <= (12 if name == "friction" else 4) * error
    if name != "friction":  # There the runs hunt, and so do not start from rest.
        reach = np.array([piece.reach for piece in witness.pieces])
        points = np.concatenate([states[:, -1], inputs], axis=2)[:, :, None]
        is_within = ((reach[:, 0] <= points) & (points <= reach[:, 1])).all(axis=(0, 3))
        assert is_within.any(axis=1).all()


@pytest.mark.parametrize(
    "force", ["u1 - x2*abs(x2)", "u1 - 3*max(0.3*x1 + 0.7*x2 - 0.1, 0)*cos(x1)"]
)
def test_modes_that_agree_on_their_border_leave_no_error(force):
    plant = mass(force, loop={"sample_time": 0.01})
    assert held(plant, observer_law(plant, roundoff=0)).accuracy[0] < 1e-8


def test_a_small_jump_is_not_taken_for_rounding():
    plant = mass("u1 - 1e-7*sign(x1 - 0.3)", loop={"sample_time": 0.01})
    found = held(plant, LinearLaw([[-1, -2, 1, 0]]))
    assert 1e-7 <= found.without_noise[0] < 1e-6
    assert found.limited_by().startswith("jumps between modes")


def test_a_plant_that_is_not_smooth_at_a_command_is_refused():
    plant = mass("u1 - sqrt(abs(x1 - 0.35))", set_point={"x1": 0})
    with pytest.raises(HoldingError, match=r"x1 (at|from) 0\.3"):
        held(plant, observer_law(plant))


def test_a_rate_limit_is_covered_and_an_estimated_integral_is_refused():
    plant = NonlinearSystem(
        ["u1 - x1"],
        "abs(x1) <= 1",
        "abs(u1) <= 1.5",
        loop={"sample_time": 0.01, "delay": 0.005, "measurement_error": 1e-3},
        commands={"x1": (-0.7, 0.7)},
    ).with_rate_limit(20)
    assert 1e-3 <= held(plant, observer_law(plant, 0.05, 0.1)).accuracy[0] < 3e-3
    estimated = mass("u1", loop={"sample_time": 0.01, "sensors": {"x1": 0}}, commands={"x1": 0})
    with pytest.raises(HoldingError, match="integral action on an estimated state"):
        held(estimated.with_integral_action("x1", 1), LinearLaw(np.zeros((1, 4))))


def test_the_claim_does_not_depend_on_the_units():
    def claim(metre, second, newton):
        plant = NonlinearSystem(
            ["x2", f"{metre / second**2 / newton!r}*u1/m"],
            f"abs(x1) <= {metre!r}, abs(x2) <= {1.5 * metre / second!r}",
            f"abs(u1) <= {newton!r}",
            parameters={"m": "1 +- 20%"},
            loop={
                "sample_time": 0.01 * second,
                "delay": 0.005 * second,
                "measurement_error": [5e-4 * metre, 2e-3 * metre / second],
            },
            commands={"x1": (-0.7 * metre, 0.7 * metre)},
        )
        found = held(plant, observer_law(plant))
        return np.r_[found.accuracy, found.neighbourhood[0]] / metre

    assert claim(1e-6, 1e-5, 1e7) == pytest.approx(claim(1.0, 1.0, 1.0), rel=0.01)
    assert claim(1e6, 1e5, 1e-7) == pytest.approx(claim(1.0, 1.0, 1.0), rel=0.01)


def test_the_estimate_is_near_the_proof_and_never_raises_for_a_bad_loop():
    plant = PLANTS["pendulum"]()
    law = observer_law(plant)
    quick = estimate_holding(plant, law)
    assert quick.loop_gain < 0.2
    assert quick.accuracy[0] <= held(plant, law).accuracy[0] <= 1.12 * quick.accuracy[0]
    unstable = estimate_holding(integrator(), proportional(3))
    assert unstable.loop_gain == unstable.accuracy[0] == unstable.input_ripple[0] == np.inf
    rows = proportional(0.5, conditions=[[2, 0, 0]])
    quick = estimate_holding(integrator(measurement_error=0.01), rows)
    assert [*quick.ripple, *quick.at_rest] == pytest.approx([0.04, 2], rel=0.002)


def test_the_search_works_harder_for_the_accuracy_that_is_asked():
    plant = PLANTS["models"]()
    law = observer_law(plant)
    asked = 1.02 * estimate_holding(plant, law).accuracy[0]
    assert held(plant.replace(accuracy=asked), law).accuracy[0] <= asked
    assert asked < held(plant, law).accuracy[0]


def worst_error(plant, law, parameter, delay, steps=8):
    """The largest settled error that noise can cause under a constant delay of whole ``steps``."""
    n, m, period = plant.n_states, plant.n_inputs, plant.loop.sample_time
    model = plant.model.dynamics.matrices_of(np.array([parameter]), 0)[:, :-1]
    flow, errors = expm(np.r_[model, np.zeros((m, n + m))] * period / steps)[:n], []
    x, z, inputs = np.zeros((n, n)), np.zeros((len(law.matrix) - m, n)), []  # a column per sensor
    for k in range(300):
        y = x + np.diag(plant.loop.measurement_error) * (k == 0)
        z, u = np.split(law.matrix[:, : len(z) + n] @ np.r_[z, y], [len(z)])
        inputs.append(u)
        for step in range(k * steps, (k + 1) * steps):
            x = flow @ np.r_[x, inputs[(step - delay) // steps] if step >= delay else 0 * u]
            errors.append(plant.commands.matrix @ x)
    return np.abs(errors).reshape(300, steps, -1, n).sum(axis=(0, 3)).max(axis=0)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 2)) for seed in range(12)]
)
def test_no_constant_delay_or_parameter_beats_the_accuracy_of_a_random_plant(seed):
    random, n, m, delay = (
        np.random.default_rng(seed),
        2 + seed % 3,
        1 + seed % 2,
        3 + 4 * (seed % 5),
    )
    a = random.normal(size=(n, n)).astype(object) - np.diag(random.choice([1, 3, 100], n))
    a[0, 1] = f"{a[0, 1]} + p"
    plant = PWASystem(
        [(a, random.normal(size=(n, m)))],
        {"lower": [-10] * n, "upper": [10] * n},
        {"lower": [-1000] * m, "upper": [1000] * m},
        parameters={"p": "0 +- 0.1"},
        loop={"sample_time": 1 / 32, "delay": delay / 256, "measurement_error": 1e-3},
        commands={f"x{k + 1}": (-1e-3, 1e-3) for k in range(m)},
    )
    law = observer_law(plant, 0.02, 0.05)
    worst = [
        worst_error(plant, law, p, late) for p in (-0.1, 0.1) for late in (0, delay // 2, delay)
    ]
    assert (np.max(worst, axis=0) <= held(plant, law).accuracy).all()
