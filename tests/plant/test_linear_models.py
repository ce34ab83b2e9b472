"""Transfer functions and discrete-time models, against scipy's and python-control's own results."""

import json
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from scipy import signal

from pwactl import InputError, PWASystem, load_certificate, load_matlab, load_problem
from pwactl.use.cli import main

LOOP = {"sample_time": 0.01}
TWO = {"domain": "abs(y1) <= 1, abs(y2) <= 1", "inputs": "abs(u1) <= 1, abs(u2) <= 1"}


def built(model, domain="abs(y) <= 1", inputs="abs(u1) <= 1", **keywords):
    return PWASystem.from_linear_model(model, domain, inputs, **keywords)


def output_rows(plant, names):
    return np.array([plant.outputs.row(name) for name in names])


def response(plant, s, names=("y",)):
    states = np.linalg.solve(s * np.eye(plant.n_states) - plant.A[0], plant.B[0])
    return output_rows(plant, names) @ states


def step_samples(plant, count):
    """y at the samples, if a unit step is sent at time 0 and arrives one delay later."""
    n, loop = plant.n_states, plant.loop
    generator = np.pad(np.c_[plant.A[0], plant.B[0]], [(0, 1), (0, 0)])
    times = (np.arange(count) * loop.sample_time - loop.delay).clip(0)
    return np.array([scipy.linalg.expm(generator * t)[:n, n] for t in times]) @ plant.outputs.row(
        "y"
    )


def test_a_servo_has_its_angle_and_speed_as_states():
    loop = LOOP | {"measurement_error": 0.003}
    plant = built(signal.lti([5], [0.1, 1, 0]), "abs(y) <= 60", loop=loop, dead_time=0.002)
    assert plant.state_names == ("y", "y_dot")
    assert np.c_[plant.A[0], plant.B[0]] == pytest.approx(np.array([[0, 1, 0], [0, -10, 50]]))
    assert dict(plant.loop.sensors) == {"y": 0.003}
    assert plant.loop.delay == 0.002
    assert plant.domain.bounds[1].tolist() == [60, 6]  # The top speed is 5.
    assert "-6 <= y_dot <= 6" in plant.description
    assert load_problem(plant.to_dict()) == plant == pickle.loads(pickle.dumps(plant))


@pytest.mark.parametrize("seed", range(12))
def test_a_transfer_function_keeps_its_response_in_any_units(seed):
    random = np.random.default_rng(seed)
    n, rate, gain = seed % 4 + 1, 10 ** random.uniform(-3, 5), 10 ** random.uniform(-4, 4)
    poles = -rate * 10 ** random.uniform(-1, 1, n) * np.r_[[1, 0, -1][seed % 3], np.ones(n - 1)]
    zeros = rate * random.normal(size=random.integers(n))
    model = signal.lti(zeros, poles, gain * rate ** (n - len(zeros)))
    plant = built(model, f"abs(y) <= {gain}", loop={"sample_time": 0.01 / rate})
    for s in rate * np.array([0.1j, 1j, 10j]):
        expected = model.gain * np.prod(s - zeros) / np.prod(s - poles)
        assert response(plant, s).item() == pytest.approx(expected, rel=1e-8, abs=0)


def test_entries_share_their_poles():
    control = pytest.importorskip("control")
    A, B = [[-2, 1, 0], [1, -2, 1], [0, 1, -3]], [[1, 0], [0, 0], [0, 1e3]]
    model = control.tf(control.ss(A, B, [[1, 0, 0], [0, 1e-2, 0]], 0))
    plant = built(model, **TWO, loop=LOOP)
    assert plant.state_names == ("y1", "y2", "y2_dot")
    assert response(plant, 2j, ["y1", "y2"]) == pytest.approx(model(2j), rel=1e-9)


def test_entries_may_be_zero_and_keep_their_names():
    control = pytest.importorskip("control")
    num, den = [[[1e4], [0]], [[0], [1e-3]]], [[[1, 4], [1]], [[1], [1, 0]]]
    model = control.tf(num, den, inputs=["u1", "u2"], outputs=["flow", "level"], name="tank")
    plant = built(model, {"lower": [1, 2], "upper": [3, 4]}, TWO["inputs"])
    assert (plant.name, plant.state_names, plant.sensors) == ("tank", ("flow", "level"), None)
    assert response(plant, 2j, ["flow", "level"]) == pytest.approx(model(2j))
    assert plant.domain.contains(plant.set_point)


@pytest.mark.parametrize("h", [0.5, 1e-2, 1e-4])
@pytest.mark.parametrize("den", [[1, 2, 0], [1, 0, 0], [1, 0.2, 9], [1, 0, -1]])
def test_sampling_is_undone(den, h):
    whole = signal.cont2discrete(signal.tf2ss([3], den), h)
    plant = built(signal.dlti(*whole[:4], dt=h))
    assert plant.loop.sample_time == h
    assert plant.A[0] == pytest.approx(signal.tf2ss([3], den)[0], abs=1e-9)
    assert plant.sensors.matrix.tolist() == [[0, 3]]
    num, den_z = signal.ss2tf(*whole[:4])
    ratio = built({"num": num[0], "den": den_z, "sample_time": h})
    assert response(ratio, 1j + 1).item() == pytest.approx(3 / np.polyval(den, 1j + 1), rel=1e-6)


@pytest.mark.parametrize(
    ("num", "den", "delay"),
    [
        ([0.1], [1, -0.9, 0, 0, 0], (0.3, 0.3)),
        ([0.02, 0.01], [1, -1.5, 0.56, 0], (0.1, 0.1)),
        ([0.03, 0.06], [1, -0.9, 0, 0], (0.16, 0.17)),
    ],
)
@pytest.mark.parametrize("as_matrices", [False, True])
def test_poles_at_zero_become_the_delay_that_gives_the_same_samples(num, den, delay, as_matrices):
    model = signal.dlti(num, den, dt=0.1)
    plant = built(model.to_ss() if as_matrices else model)
    assert plant.n_states == np.count_nonzero(den) - 1
    assert delay[0] - 1e-12 <= plant.loop.delay <= delay[1] + 1e-12
    expected = signal.dstep(model, n=30)[1][0][:, 0]
    assert step_samples(plant, 30) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("poles", [[-1], [-1, -3], [0, -2, -5]])
@pytest.mark.parametrize("late", [0.013, 0.05, 0.09])
def test_a_dead_time_between_samples_is_recovered(poles, late):
    A, B, C, D = signal.zpk2ss([], poles, 2)
    (first, old, *_), (second, new, *_) = (
        signal.cont2discrete((A, B, C, D), time) for time in (late, 0.1 - late)
    )
    [now], den = signal.ss2tf(second @ first, new, C, D)
    [before], _ = signal.ss2tf(second @ first, second @ old, C, D)
    plant = built({"num": np.r_[now, 0] + np.r_[0, before], "den": [*den, 0, 0], "dt": 0.1})
    assert plant.loop.delay == pytest.approx(0.1 + late, abs=1e-4)
    exact = 2 / np.prod(1j - np.array(poles)) * np.exp(-1j * (0.1 + late))
    assert response(plant, 1j).item() * np.exp(-1j * plant.loop.delay) == pytest.approx(exact)


def test_a_state_that_stores_the_input_is_dropped_and_the_others_keep_their_meaning():
    """A mass whose input arrives 0.03 into each sample of 0.1, as textbooks write it."""
    late, early = [0.07**2 / 2, 0.07], [0.03**2 / 2 + 0.03 * 0.07, 0.03]
    A = [[1, 0.1, early[0]], [0, 1, early[1]], [0, 0, 0]]
    model = {"A": A, "B": [*late, 1], "C": [1, 0, 0], "dt": 0.1}
    plant = built(model, state_names=["place", "speed", "last"], loop={"delay": 0.01})
    assert plant.state_names == ("place", "speed")
    assert np.c_[plant.A[0], plant.B[0]] == pytest.approx(np.eye(2, 3, 1), abs=1e-12)
    assert plant.loop.delay == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("A", "B", "C"),
    [
        ([[0.9, 0, 0.1], [0, 0.5, 0], [0, 0, 0]], [0, 0.5, 1], [1, 0, 0]),  # x2 has no delay
        ([[0.9, 0.1], [0, 0]], [0, 1], [1, 0.05]),  # the output reads the stored input
    ],
)
def test_states_that_a_delay_would_change_are_refused(A, B, C):
    with pytest.raises(InputError, match="states would lose their meaning"):
        built({"A": A, "B": B, "C": C, "dt": 1}, "abs(x1) <= 1, abs(y) <= 1")


def test_a_chosen_state_never_takes_the_name_of_one_that_was_lost():
    A = [[1.5, -0.56, 0], [1, 0, 0], [0, 1, 0]]
    model = {"A": A, "B": [1, 0, 0], "C": [0, 1, -0.5], "dt": 1}
    assert built(model).state_names == ("y", "z1")
    with pytest.raises(InputError, match="'z1' would name another state"):
        built(model, state_names=["z1", "z2", "z3"])


def test_powers_of_the_delay_operator_are_read_as_identification_writes_them():
    arx = {"num": [0, 0, 0.1], "den": [1, -0.9], "Ts": 2, "variable": "q^-1"}
    assert built(arx) == built(signal.dlti([0.1], [1, -0.9, 0], dt=2))
    assert built(arx).A[0] == pytest.approx(np.log(0.9) / 2)


def test_outputs_that_are_the_states_need_no_observer():
    model = signal.StateSpace([[0, 1], [0, 0]], [[0], [1]], [[0, 1], [1, 0]], [[0], [0]])
    plant = built(model, TWO["domain"], loop={"measurement_error": [0.1, 0.2]})
    assert plant.sensors is None
    assert plant.loop.measurement_error.tolist() == [0.2, 0.1]


def test_state_feedback_takes_a_discrete_model():
    model = signal.StateSpace([[1, 0.1], [0, 1]], [[0.005], [0.1]], [[1, 0]], [[0]], dt=0.1)
    plant = PWASystem.from_state_space(model, "abs(x1) <= 1, abs(x2) <= 1", "abs(u1) <= 1")
    assert np.c_[plant.A[0], plant.B[0]] == pytest.approx(np.eye(2, 3, 1), abs=1e-14)
    assert (plant.loop.sample_time, plant.sensors) == (0.1, None)


@pytest.mark.parametrize("num", [["K"], ["K", 3]])
def test_coefficients_and_the_gain_may_have_tolerances(num):
    model = {"num": num, "den": ["tau", 1, 2], "gain": "2 +- 10%"}
    plant = built(model, parameters={"K": "5 +- 1", "tau": 0.5}, loop=LOOP)
    assert set(plant.ranges) == {"K", "gain"}
    expected = 2 * np.polyval([5, *num[1:]], 1j) / np.polyval([0.5, 1, 2], 1j)
    assert response(plant, 1j).item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"num": [1, 1], "den": [1, 2]}, "direct feedthrough"),
        ({"num": [1, 0, 0], "den": [1, 2]}, "more zeros than poles"),
        ({"num": 1, "den": [1, 0.5], "dt": 0.01}, r"negative real pole, z = -0\.5"),
        ({"num": 1, "den": [1, 1, 0.25], "dt": 0.01}, "negative real"),
        ({"num": [1, 1, 1], "den": [1, -0.5, 0, 0, 0], "dt": 0.01}, "not all pure delay"),
        ({"num": [1, -2], "den": [1, -0.9, 0], "dt": 0.01}, "fits no dead time"),
        ({"num": 1, "den": [1, 0], "dt": 0.01}, "has no pole"),
        ({"num": 1, "den": [1, -0.5], "dt": 0.03}, "must be the model's, 0.03, or a multiple"),
        ({"num": 1, "den": [1, -0.5], "variable": "z"}, "needs its sample_time"),
        ({"num": 0, "den": [1, 1]}, "no input has any effect"),
        ({"num": 1, "den": [0, 0]}, "den: is 0"),
        ({"num": 1, "den": "s^2 + 2*s"}, "den: expected coefficients"),
        ({"num": [[1], [2]], "den": [1, 1]}, "num: is ambiguous"),
        ({"num": 1, "den": [1] * 8}, "states"),
        ({"num": 1, "den": [1, 1], "dead_time": [1, 2]}, "dead_time: differs"),
        ({"num": 1, "den": [1, 1], "InputDelay": 1}, "did you mean 'dead_time'"),
        ({"num": "k", "den": [1, -0.5], "dt": 0.01}, "expressions only in continuous time"),
        ({"num": 1, "den": ["tau", 1]}, "den: 'tau': unknown name"),
        ({"num": "3 +- 0.5", "den": [1, 1]}, "num: .* cannot hold a range"),
        ({"num": ["k -1"], "den": [1, 1, 1]}, "num: 'k -1' is ambiguous"),
        ({"num": "0,5", "den": [1, 1]}, "num: "),
        ({"A": -1, "B": 1, "C": 0}, "the output y is always 0"),
        ({"A": -1, "B": 1, "C": 1, "D": 1}, "direct feedthrough"),
        ([1, 2], "expected a transfer function or a state-space model"),
        (([1], [1, 2]), "Say what it holds"),
        ({"num": [1, 1], "den": [21, -19], "dt": 0.01}, "Tustin"),
        ({"num": [1, -1], "den": [1, 1, -2]}, "unstable pole, s = 1, that a zero cancels"),
        ({"num": [1, -2], "den": [1, -2.5, 1], "dt": 0.01}, "unstable pole, z = 2, that a zero"),
    ],
)
def test_what_cannot_be_converted_says_why(model, message):
    with pytest.raises(InputError, match=message):
        built(model, loop=LOOP, parameters={"k": 1})


def test_a_stable_pole_or_an_integrator_may_be_cancelled():
    for den in [1, 3, 2], [1, 2, 0]:
        assert built({"num": [1, den[1] - 2], "den": den}).A[0] == pytest.approx(-2)


def test_entries_may_cancel_an_unstable_pole_that_another_shows():
    model = {"num": [[[1, -1]], [[1]]], "den": [1, 1, -2]}
    assert sorted(np.linalg.eigvals(built(model, TWO["domain"]).A[0])) == pytest.approx([-2, 1])


@pytest.mark.parametrize("den", [[1, 2], [0.05, 1, 0], [1, 0.4, 4], [1, 3, 3, 1]])
def test_python_control_s_hold_is_undone(den):
    control = pytest.importorskip("control")
    model = control.tf([2], den)
    plant = built(sampled := control.c2d(model, 0.05) * control.tf(1, [1, 0, 0], 0.05))
    assert plant.loop.delay == pytest.approx(0.1)
    assert response(plant, 3j).item() == pytest.approx(model(3j), rel=1e-7)
    expected = control.step_response(sampled, 0.05 * np.arange(40)).outputs
    assert step_samples(plant, 40) == pytest.approx(expected, abs=1e-8)


def test_a_fraction_is_a_number():
    halves = [{"num": 1, "den": [1, half], "dt": 1} for half in ("-1/2", -0.5)]
    assert built(halves[0]) == built(halves[1])


def test_without_outputs_every_state_is_measured():
    model = {"A": [[1, 0.1], [0, 1]], "B": [0.005, 0.1], "dt": 0.1}
    plant = built(model, "abs(x1) <= 1", loop={"measurement_error": {"x2": 0.1}})
    assert plant.sensors is None
    assert plant.loop.measurement_error.tolist() == [0, 0.1]


def test_the_units_of_the_derivatives_follow_from_the_output_s():
    plant = built({"num": 1, "den": [1, 2, 1, 0]}, loop=LOOP, state_units=["m"], time_unit="s")
    assert plant.state_units == ("m", "m/s", "m/s^2")


LAG = {"domain": "abs(y) <= 1", "inputs": "abs(u1) <= 1"}
LAG |= {"transfer_function": {"num": 1, "den": [1, -0.9], "Ts": 0.1, "dead_time": 0.2}}


def test_a_flag_for_the_delay_does_not_drop_the_dead_time(tmp_path, capsys):
    (path := tmp_path / "lag.json").write_text(json.dumps(LAG | {"loop": {"delay": 1}}))
    out = tmp_path / "design.json"
    assert main(["synthesize", str(path), "--filter", "--delay=0.05", "-o", str(out)]) == 0
    assert load_certificate(out).system.loop.delay == 0.25
    assert "Converted from discrete time" in capsys.readouterr().out
    for command in "synthesize", "study":
        assert main([command, str(path), "--sample-time=0.03"]) != 0
        assert "must be the model's, 0.1, or a multiple" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"Ts": 0.1}, "'Ts' goes under 'transfer_function' if the model is in discrete time"),
        ({"InputDelay": 1}, "goes under 'transfer_function', as 'dead_time'"),
        ({"domain": None}, "domain: holds no limit"),
        ({"outputs": ["heat"]}, "go under 'output_names'"),
        ({"transfer_function": "1/(s + 1)"}, "transfer_function: expected coefficients"),
    ],
)
def test_a_file_is_told_where_a_key_belongs(keys, message):
    with pytest.raises(InputError, match=message):
        load_problem(LAG | keys)


def test_a_file_holds_a_transfer_function(tmp_path):
    (path := tmp_path / "oven.yaml").write_text(
        "transfer_function: {num: 90, den: [600 70 1], dead_time: 2}\n"
        "output_names: [rise]\ninput_names: [duty]\n"
        "domain: -1 <= rise <= 80\ninputs: 0 <= duty <= 1\ncommands: {rise: [20, 70]}\n"
        "loop: {sample_time: 1, delay: 0.5, sensors: {rise: 0.1}}\n"
    )
    plant = load_problem(path)
    assert response(plant, 0, ["rise"]).item() == pytest.approx(90)
    assert plant.loop.delay == 2.5
    assert [*plant.set_point, *plant.set_input] == pytest.approx([45, 0, 0.5])


def test_matlab_files_hold_discrete_models_and_transfer_functions(tmp_path):
    path, limits = tmp_path / "model.mat", {"input_limit": 1, "domain": {"lower": -1, "upper": 1}}
    for variables in {"A": 0.5, "B": 1.0, "Ts": 2.0}, {"num": 1.0, "den": [1, -0.5], "Ts": 2.0}:
        scipy.io.savemat(path, {"sys": variables})
        plant = load_matlab(path, **limits)
        assert np.r_[plant.A[0], plant.B[0]].ravel() == pytest.approx(np.log(2) * np.r_[-0.5, 1])
        assert plant.loop.sample_time == 2
        scipy.io.savemat(path, variables)
        with pytest.raises(InputError, match="--discrete"):
            load_matlab(path, **limits)
        flags = ["--discrete", "--input-limit=1", "--lower=-1", "--upper=1"]
        assert main(["convert", str(path), *flags, "-o", str(tmp_path / "plant.yaml")]) == 0
        assert load_problem(tmp_path / "plant.yaml") == plant


def test_matlab_s_cells_are_a_matrix_of_ratios(tmp_path):
    num = np.empty((2, 2), object)
    num[0, 0], num[0, 1], num[1, 0], num[1, 1] = (np.array([gain]) for gain in (1.0, 2.0, 3.0, 4.0))
    scipy.io.savemat(tmp_path / "model.mat", {"num": num, "den": [1.0, 1.0]})
    plant = load_matlab(tmp_path / "model.mat", **TWO)
    assert response(plant, 0, ["y1", "y2"]) == pytest.approx(np.array([[1, 2], [3, 4]]))


def test_no_later_loop_drops_the_dead_time(tmp_path):
    plant = built(signal.lti([1], [60, 1]), dead_time=5)
    plant.save(tmp_path / "plant.json")
    for later in (
        plant.with_loop(sample_time=1, delay=0.5),
        plant.with_loop(delay=7).with_loop(delay="0.5").with_loop(sample_time=1),
        plant.with_loop({"sample_time": 1, "delay": 0.5}),
        plant.with_loop(plant.with_loop(delay=0.5).loop),
        load_problem(tmp_path / "plant.json").with_loop(delay=0.5),
        load_problem(tmp_path / "plant.json", delay=0.5),
    ):
        assert later.loop.delay == 5.5
    with pytest.raises(InputError, match="delay: must include the dead time of 5"):
        plant.replace(loop={"delay": 0.5, "included_dead_time": 5})
