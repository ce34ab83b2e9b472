"""The bound on an observer's error: against closed forms, an adversary, and damaged claims."""

import json
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from proof_designs import fan
from scipy.linalg import expm

from pwactl import Candidate, InputError, Reason, SynthesisError, certify, load_problem
from pwactl.proof.bounds.estimate_error import SampledModel
from pwactl.proof.bounds.exponentials import Exponential
from pwactl.proof.bounds.model_error import covering_sets, input_jump, model_error, outer_box
from pwactl.proof.kernel.allowances import OF_DOMAIN
from pwactl.proof.observer import Observer
from pwactl.search.observer import design_observer


def plant(dynamics, reach, inputs="abs(u1) <= 1", **others):
    domain = {"lower": [-one for one in reach], "upper": list(reach)}
    return load_problem({"domain": domain, "inputs": inputs, "dynamics": dynamics, **others})


def loop(sensors, sample_time=0.01, **others):
    return {"sample_time": sample_time, "sensors": sensors, **others}


def mass(force=0.5, noise=1e-3, **changes):
    parameters = {"w": f"0 +- {force}"}
    return plant(
        ["x2", "u1 + w"], (1, 2), parameters=parameters, loop=loop({"x1": noise}, **changes)
    )


def motor(angle=1.0, speed=1.0, time=1.0, volt=1.0):
    """A motor with an encoder and a limit on its current, in units of these sizes."""
    across = f"({volt} * u1 - {0.05 * speed} * x2)"
    return plant(
        [f"{time * speed / angle} * x2", f"{time / speed} * (gain * {across} - load)"],
        (60 / angle, 400 / speed),
        f"abs(u1) <= {24 / volt}, abs{across} <= 8",
        parameters={"gain": "500 +- 10%", "load": "0 +- 600"},
        loop=loop({"x1": 0.003 / angle}, 1e-3 / time, delay=2e-4 / time),
    )


PLANTS = {
    "motor": motor,
    "late": lambda: mass(delay=0.025),
    "input error": lambda: mass(input_error=0.5, delay=0.01),
    "pendulum": lambda: plant(["x2", "9 * sin(x1) + u1"], (3, 4), loop=loop({"x1": 1e-3})),
    "friction": lambda: plant(["x2", "u1 - 0.4 * sign(x2)"], (1, 1), loop=loop({"x1": 1e-3})),
    "wall": lambda: plant(
        ["x2", "u1 - 8 * max(x1 + 0.2 * x2 - 0.3, 0)"], (1, 1), loop=loop({"x1": 1e-3})
    ),
    "two inputs": lambda: plant(
        ["x2", "k * (u1 + u2)", "x4", "u2 - x3**3"],
        (1, 2, 1, 2),
        "abs(u1) <= 1, abs(u2) <= 1, abs(u1 + u2 - 0.1 * x2) <= 1.5",
        parameters={"k": "1 +- 0.2"},
        outputs={"gap": "x1 - x3"},
        loop=loop({"x1": 1e-3, "gap": 1e-3}, delay=0.004),
    ),
}


@cache
def designed(name):
    system = PLANTS[name]()
    return system, design_observer(system)


def moved(system, members, x, u, time):
    """One step of the classical Runge-Kutta method."""

    def f(x):
        return system.model.dynamics.velocity_of(members, x, u, system.mode_at(x))

    first = f(x)
    second = f(x + time / 2 * first)
    third = f(x + time / 2 * second)
    return x + time / 6 * (first + 2 * second + 2 * third + f(x + time * third))


def worst_errors(system, observer, state, samples=40, runs=60):
    """The largest errors of runs whose every choice pushes the last error in one ``state``."""
    n, m, period, rng = (
        system.n_states,
        system.n_inputs,
        system.loop.sample_time,
        np.random.default_rng(0),
    )
    correct = np.eye(n) - observer.gain @ observer.output
    closed, members = correct @ observer.transition, system.model.dynamics.members
    x = rng.uniform(*system.domain.bounds, (runs, n))
    sign, last = rng.choice([-1, 1], (runs, 1)), np.tile(system.start_input, (runs, 1))
    effects = [sign * np.linalg.matrix_power(closed, k)[state] for k in range(samples, -1, -1)]
    told = x - np.sign(effects[0] @ correct) * observer.start_error
    prediction, is_fair, worst = observer.first_prediction(told), np.ones(runs, bool), np.zeros(n)
    ends = np.array(list(product(*system.limits.input_bounds.T)))
    for effect, following in zip(effects, [*effects[1:], effects[-1]], strict=True):
        noise = -np.sign(effect @ observer.gain) * system.sensors.errors
        corrected = observer.correct(prediction, system.sensors(x) + noise)
        worst = np.maximum(worst, np.abs(observer.estimate(corrected) - x)[is_fair].max(axis=0))
        options = []
        delays = {0, min(system.loop.delay, period)}
        for member, end, delay, side in product(members, ends, delays, (-1, 1)):
            middle = system.limits.within_joint(x, np.zeros((runs, m)))
            u = middle + 0.92 * (system.limits.within_joint(x, np.tile(end, (runs, 1))) - middle)
            error = side * system.loop.input_error
            between = moved(system, member, x, last + error, delay)
            after = moved(system, member, between, u + error, period - delay)
            ahead = observer.predict(corrected, u, last)
            push = ((after - observer.estimate(ahead)) * (following @ correct)).sum(axis=1)
            pairs = [(between, u), (after, u)] + [(x, last), (between, last)] * (delay > 0)
            keeps = np.max([system.limits.input_excess(*pair) for pair in pairs], axis=0) <= 0
            options.append((np.where(keeps, push, -np.inf), after, ahead, u))
        pushes, *results = map(np.array, zip(*options, strict=True))
        x, prediction, last = (one[pushes.argmax(axis=0), np.arange(runs)] for one in results)
        is_fair &= np.isfinite(pushes.max(axis=0)) & system.domain.contains(x)
    return worst


@pytest.mark.parametrize(
    ("name", "tightness"),
    [
        ("motor", 0.8),
        ("input error", 0.8),
        ("late", 0.5),
        ("pendulum", 0.7),
        ("friction", 0.6),
        ("wall", 0.6),
        ("two inputs", 0.6),
    ],
)
def test_an_adversary_comes_near_the_bound_and_never_passes_it(name, tightness):
    system, observer = designed(name)
    reached = worst_errors(system, observer, 1) / observer.error
    assert reached.max() <= 1
    assert reached[1] >= tightness


def test_differencing_has_its_textbook_error():
    system, h = mass(), 0.01
    exact = np.array([1e-3, 2 * 1e-3 / h + 0.5 * h / 2])
    differences = replace(design_observer(system), gain=[[1], [1 / h]], start_error=[0, 0])
    assert replace(differences, error=1.01 * exact).violations(system) == []
    assert len(replace(differences, error=0.999 * exact).violations(system)) == 2


@pytest.mark.parametrize("sample_time", [0.001, 0.01, 0.05])
def test_the_speed_s_error_is_near_the_least_that_any_estimator_can_have(sample_time):
    """No estimate from a position within N, under a force within W, beats 2 sqrt(N W)."""
    error = design_observer(mass(sample_time=sample_time)).error[1]
    assert 1 <= error / (2 * np.sqrt(1e-3 * 0.5)) <= 1.35


def test_the_design_does_not_depend_on_the_units():
    other = design_observer(motor(angle=1e-5, speed=3e4, time=1e-6, volt=1e3))
    assert other.error[1] * 3e4 == pytest.approx(designed("motor")[1].error[1], rel=0.02)


def test_a_reading_may_start_the_observer():
    _, observer = designed("motor")
    assert observer.start_error[0] >= 0.003
    assert observer.start_error[1] >= 0.1 * observer.error[1]


def test_the_model_s_error_has_its_closed_form():
    system = plant(["x2", "sin(x1) + k * u1"], (3, 1), parameters={"k": "2 +- 0.5"})
    model = np.array([[0, 1, 0, 0], [0, 0, 2, 0.0]])
    found = model_error(system, covering_sets(system, np.array([63, 1])), model, np.zeros(3))
    assert found[0] < 1e-12
    assert 1.5 <= found[1] <= 1.505


def test_the_model_s_error_counts_where_a_region_may_pass_a_wall():
    system = plant(["x2", "u1 + 1e9 * x1"], (1, 1))
    model = np.array([[0, 1, 0, 0], [0, 0, 1, 0.0]])
    found = model_error(system, covering_sets(system, np.ones(2)), model, np.zeros(3))
    assert found[1] >= 1e9 * (1 + OF_DOMAIN * 2)


def test_the_grid_holds_a_proven_region_that_passes_a_sharp_corner():
    """Its tip is 1e-7 past the corner at (1, 1), and so within the allowance of both walls."""
    walls = {"A": [[101, -99], [-99, 101], [-101, 99], [99, -101]], "b": [2] * 4}
    system = load_problem({"domain": walls, "inputs": "abs(u1) <= 1", "dynamics": ["-x1", "-x2"]})
    mesh = fan([[1 + 1e-7] * 2, [-0.005, 0.005], [-1, -1], [0.005, -0.005]])
    region = certify(system, Candidate(mesh, [0, 1, 1, 1, 1], np.zeros(5), level=1.0))
    assert region.level == 1 and (region.mesh.vertices <= outer_box(system)[1, :2]).all()


def test_a_mode_counts_on_its_own_side_alone():
    system = plant(["x2", "u1 - 100 * max(x1 - 0.9, 0)"], (1, 1))
    model = np.array([[0, 1, 0, 0], [0, 0, 1, 0.0]])
    found = model_error(system, covering_sets(system, np.ones(2)), model, np.zeros(3))
    assert 10 <= found[1] <= 10.001


def test_a_joint_limit_bounds_the_jump_of_the_input():
    assert input_jump(motor()) == pytest.approx([16])
    assert input_jump(PLANTS["two inputs"]()) == pytest.approx([2, 2])


def test_the_exponential_s_enclosures_hold_in_badly_scaled_states():
    sizes = np.array([1e-9, 1e6])
    a = np.array([[-3, 40], [-50, -200.0]])
    flow, unit = Exponential(a * sizes[:, None] / sizes, sizes), sizes[:, None] / sizes
    integral = np.linalg.solve(a, expm(0.1 * a) - expm(0.07 * a))
    assert flow.integral(0.1, 0.03).middle / unit == pytest.approx(integral, rel=1e-9)
    pieces = flow.pieces(0.1, 0.1)
    count = pieces.shape[0]
    for k, share in product(range(0, count, 9), (0, 0.5, 1)):
        exact = expm(a * 0.1 * (1 - (k + share) / count)) * 0.1 / count * unit
        assert (np.abs(exact - pieces.middle[k]) <= pieces.radius[k]).all()


@pytest.mark.parametrize(
    "damage",
    [
        lambda one: {"error": one.error * [1, 0.99]},
        lambda one: {"error": one.error * [0.99, 1]},
        lambda one: {"start_error": 1.2 * one.start_error},
        lambda one: {"gain": -one.gain},
        lambda one: {"gain": 0 * one.gain, "error": 1e3 * one.error},
        lambda one: {"gain": 1e90 * one.gain},
        lambda one: {"transition": one.transition * 1.0001},
        lambda one: {"by_input": one.by_input + one.by_last_input},
        lambda one: {"drift": one.drift + np.array([0, 0.1])},
        lambda one: {"reading_origin": one.reading_origin + 1e-4},
        lambda one: {"input_origin": one.input_origin + 0.1},
        lambda one: {"output": 2 * one.output},
        lambda one: {"model": one.model * 1.01},
        lambda one: {"model": one.model * 1e90},
    ],
)
def test_a_damaged_claim_is_refused(damage):
    system, observer = designed("motor")
    assert observer.violations(system) == []
    assert replace(observer, **damage(observer)).violations(system)


@pytest.mark.parametrize(
    "harder",
    [
        lambda one: one.with_loop(delay=2.2e-4),
        lambda one: one.with_loop(delay=2e-3),
        lambda one: one.with_loop(sample_time=1.001e-3),
        lambda one: one.with_loop(sensors={"x1": 0.0031}),
        lambda one: one.with_loop(sensors=None),
        lambda one: one.with_loop(input_error=0.1),
        lambda one: one.with_loop(start_input=[24]),
        lambda one: one.widened(1.05),
        lambda one: one.replace(inputs="abs(u1) <= 24"),
        lambda one: one.with_rate_limit(100),
    ],
)
def test_a_claim_is_refused_for_a_harder_plant(harder):
    system, observer = designed("motor")
    assert observer.violations(harder(system))


def test_a_coarser_grid_proves_less():
    system, observer = designed("pendulum")
    assert replace(observer, divisions=[2, 1]).violations(system)


def test_rounding_counts_where_nothing_else_does():
    exact = plant(["x2", "u1"], (1e3, 1), loop=loop({"x1": 0}))
    assert 1e3 * 2.0**-24 < design_observer(exact).error[0] < 1e3 * 2.0**-15


def test_the_first_sample_allows_for_the_rounding_of_the_start_input():
    start, late = 999.00003, loop({"x1": 0}, delay=0.01)
    system = plant(
        ["x2", "u1 - 1000"],
        (1, 1),
        f"{start} <= u1 <= 1001",
        equilibrium={"u": [1000]},
        loop=late | {"start_input": start},
    )
    sampled = SampledModel.of(system, np.array([[0, 1, 0, 0], [0, 0, 1, 0.0]]), np.zeros(2))
    in_speed = abs(sampled.first_miss).upper[:, 1].sum()
    assert in_speed >= 0.01 / 2 * abs(float(np.float32(start)) - start) > 1e-7


def test_the_controller_s_own_states_are_not_estimated():
    system, plain = designed("motor")
    observer = design_observer(integrating := system.with_integral_action("x1", 1))
    assert observer.error == pytest.approx([*plain.error, 0], rel=0.05)
    (violation,) = replace(observer, gain=observer.gain + 1e-9).violations(integrating)
    assert "corrects a state that the controller keeps" in violation
    (violation,) = replace(observer, model=observer.model + 1e-9).violations(integrating)
    assert "lets an integral act" in violation


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (lambda: mass().with_loop(sensors={"x2": 0.01}), "x2 cannot reveal x1\\."),
        (
            lambda: plant(["-x1 + u1", "x2 + u1"], (1, 1), loop=loop({"x1": 0.01})),
            "x1 cannot reveal x2\\.",
        ),
        (
            lambda: mass(noise=0.9, force=5),
            "in x2, whose range is 4 wide. It is due .* sensors' errors",
        ),
    ],
)
def test_a_state_without_a_useful_estimate_is_named(system, message):
    with pytest.raises(SynthesisError, match=message) as caught:
        design_observer(system())
    assert caught.value.reason is Reason.NOT_OBSERVABLE


def test_an_unseen_state_that_settles_by_itself_is_predicted():
    parameters = {"w": "0 +- 0.1"}
    system = plant(
        ["u1", "u1 - 2 * x2 + w"], (1, 1), parameters=parameters, loop=loop({"x1": 0.01})
    )
    assert 0.05 <= design_observer(system).error[1] <= 0.055


def test_a_plant_that_ends_at_the_edge_of_its_domain_is_refused():
    system = plant(["x2", "u1 + 1 - sqrt(x1 + 1)"], (1, 1), loop=loop({"x1": 0.01}))
    with pytest.raises(SynthesisError, match="Draw the domain in"):
        design_observer(system)


def test_a_claim_survives_a_file():
    system, observer = designed("wall")
    again = Observer.from_dict(json.loads(json.dumps(observer.to_dict())))
    assert again == observer
    assert again.violations(system) == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"error": [1, -1]}, "error: must not be negative"),
        ({"start_error": [1]}, "start_error: expected one number for each state"),
        ({"divisions": [0.5, 1]}, "divisions: expected whole numbers"),
        ({"divisions": [1e99, 1e99]}, "divisions: give a grid of more than"),
        ({"model": None}, "model: is missing"),
    ],
)
def test_a_wrong_field_is_named(change, message):
    with pytest.raises(InputError, match=message):
        Observer.from_dict(designed("motor")[1].to_dict() | change)
