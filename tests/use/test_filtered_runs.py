import control
import numpy as np
import pytest
from filters_in_use import carriage, rail
from linear_filters import linear_filter
from loop_designs import diamond

import pwactl
from pwactl import Controller, InputError, SafetyFilter, simulate


class PI(Controller):
    def reset(self, state):
        return 0.0

    def step(self, integral, sample):
        error = 0.8 - sample.measured[0]
        return 2.5 * error + integral, integral + sample.period * error


class Spy(Controller):
    def __init__(self):
        self.samples = []

    def reset(self, state):
        return 0

    def step(self, memory, sample):
        self.samples.append(sample)
        return 0.5, 0


def pushed(t):
    """The rail's state from 0 under a wanted input of 1."""
    return np.where(t < 0.5, t, 5 / 6 - np.exp(-3 * (t - 0.5)) / 3)


@pytest.mark.parametrize("how", [{"command": 1}, {"controller": lambda x: 1.0}])
def test_an_ideal_loop_follows_the_closed_form(how):
    run = simulate(rail(), [0], 2, **how)
    work = run.filtering
    assert run.is_covered and run.lyapunov_bound is None
    assert run.states[:, 0] == pytest.approx(pushed(run.times), abs=2e-4)
    assert work.correction[:, 0] == pytest.approx(np.minimum(0, 1.5 - 3 * run.states[:, 0]))
    assert work.stretches == pytest.approx(np.array([[0.5, 2]]), abs=0.02)
    assert work.share == pytest.approx(0.75, abs=0.01)


def test_a_safe_signal_passes_unchanged():
    run = simulate(rail(), [0], 6, command=lambda t: 0.2 * np.sin(t))
    assert run.states[:, 0] == pytest.approx(0.2 * (1 - np.cos(run.times)), abs=2e-4)
    assert run.commands[:, 0] == pytest.approx(0.2 * np.sin(run.times))
    assert run.filtering.share == 0 and not len(run.filtering.stretches)


def test_a_short_pulse_of_a_schedule_is_not_missed():
    run = simulate(rail(), [0], 100, command={50: {"u1": 1}, 50.01: 0})
    assert run.states[-1, 0] == pytest.approx(0.01, rel=1e-3)


def test_a_sampled_loop_follows_its_recursion():
    run = simulate(rail(sample_time=0.01), [0], 1.5, command={0: 1, 1.1: -1})
    x, expected = 0, []
    for k in range(150):
        expected.append(x)
        x += 0.01 * (min(1, 2.5 - 3 * x) if k < 110 else -1)
    assert run.filtering.estimate[:, 0] == pytest.approx(expected, abs=1e-9)
    assert run.filtering.stretches[0, 1] == pytest.approx(1.1)


def test_continuous_feedback_records_the_state_as_it_was_measured():
    run = simulate(rail(), [0], 1, command=1, noise=lambda t: [0.1 * t])
    assert run.filtering.estimate[:, 0] == pytest.approx(run.states[:, 0] + 0.1 * run.times)
    assert run.filtering.applied == pytest.approx(run.inputs, abs=1e-3) and not run.is_covered


@pytest.mark.parametrize("case", ["random", "worst"])
def test_hostile_inputs_press_on_the_limits_and_the_observer_keeps_its_bound(case):
    certificate = carriage()
    runs = simulate(certificate, certificate.start_region.sample(6), 8, case=case)
    assert runs.keeps_limits.all() and all(run.is_covered for run in runs)
    assert max(np.abs(run.states[:, 0]).max() for run in runs) > 0.8
    assert not np.array_equal(runs[0].filtering.wanted, runs[1].filtering.wanted)
    errors = np.vstack([run.filtering.estimate - run.at(run.filtering.times) for run in runs])
    used = np.abs(errors).max(axis=0) / certificate.observer.error
    assert (used <= 1).all() and (used > 0.1).all()


def test_a_pi_that_crashes_is_safe_behind_the_filter():
    certificate, plant = carriage(), carriage().system
    alone = plant.with_loop(sensors=None)
    assert simulate(alone, [-0.7, 0], 3, controller=PI()).outcome == "left_domain"
    run = simulate(certificate, [-0.7, 0], 3, controller=PI())
    assert run.keeps_limits and run.filtering.inside.all()
    for design in plant, certificate:
        same = simulate(design, [-0.7, 0], 3, controller=SafetyFilter(certificate, PI()))
        assert np.array_equal(same.states, run.states) and same.is_covered


def test_a_bare_controller_gets_the_readings_and_the_command():
    spy, plant = Spy(), carriage().system
    run = simulate(plant, [0.1, 0], 1, controller=spy, command={0: [1, 2], 0.12: [3, 4]})
    errors = [one.measured - 1000 * run.at(one.time)[0] for one in spy.samples]
    assert np.shape(errors) == (25, 1) and 0.3 < np.abs(errors).max() <= 0.501
    assert [one.command[0] for one in spy.samples[:5]] == [1, 1, 1, 3, 3]
    assert run.filtering is None


def test_an_observer_is_proven_only_at_its_own_sample_time():
    assert not simulate(carriage(), [0, 0], 0.1, sample_time=0.02).is_covered
    assert simulate(rail(sample_time=0.01), [0], 0.1, sample_time=0.005).is_covered


def test_the_table_has_the_filters_work():
    columns = dict(simulate(carriage(), [0, 0], 0.2, command=5).columns())
    assert set(columns["wanted force"]) == {5} and set(columns["correction of force"]) == {-2}
    assert columns["estimated speed"][-1] > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"command": [1, 2]}, r"command: expected 1 number\(s\), for \['u1'\]"),
        ({"command": {"u2": 1}}, "command: unknown name 'u2'"),
        ({"command": {-1: 1}}, "times from 0 up"),
        ({"command": {}}, "expected a schedule"),
        ({"command": np.nan}, "command"),
        ({"command": lambda t, x: 1}, "function of time alone"),
        ({"command": 1, "controller": lambda x: 0}, "takes none"),
        ({"controller": PI()}, "sample_time: is needed"),
        ({"controller": Spy(), "command": {1: 1}, "sample_time": 1}, "begin at the time 0"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        simulate(rail(), [0], 1, **options)


def test_a_design_for_the_whole_state_is_not_run_on_sensors():
    sensed = diamond().system.with_loop(sample_time=0.1, sensors=["x1"])
    with pytest.raises(InputError, match="sensors give"):
        simulate(diamond(), [0, 0], 1, system=sensed)


@pytest.mark.parametrize(
    "use", [pwactl.MinNormController, pwactl.StaticLaw, pwactl.terminal_ingredients]
)
def test_what_needs_a_controller_says_what_to_do(use):
    with pytest.raises(InputError, match="Design one without filter=True"):
        use(rail())


def test_python_control_runs_a_static_filter_on_wanted_inputs():
    blocks = [pwactl.plant_io_system(rail()), pwactl.controller_io_system(rail())]
    loop = control.interconnect(blocks, inplist=["u1_command"], outlist=["x1"])
    times = np.linspace(0, 2, 21)
    response = control.input_output_response(loop, times, 1, solve_ivp_kwargs={"rtol": 1e-7})
    assert response.states[0] == pytest.approx(pushed(times), abs=1e-4)


def test_python_control_steps_a_filter_with_an_observer_and_a_pi():
    run = simulate(carriage(), [-0.7, 0], 2.5, controller=PI(), case="nominal")
    work = run.filtering
    block = pwactl.controller_io_system(carriage(), controller=PI(), start=[-0.7, 0])
    assert block.input_labels == ["counts"] and block.dt == 0.04
    response = control.input_output_response(block, work.times, 1000 * run.at(work.times)[:, 0])
    assert response.outputs == pytest.approx(work.applied[:, 0], abs=1e-6)
    with pytest.warns(UserWarning, match="nominal"):
        plant = pwactl.plant_io_system(carriage())
    assert plant.output(0, [0.1, 0.2], [0]) == pytest.approx([0.1, 0.2, 100])


def test_a_controller_that_writes_into_its_arguments_cannot_mislead_the_filter():
    class InPlace(Spy):
        def reset_batch(self, states):
            states -= 0.9
            return np.zeros(len(states))

        def step_batch(self, memories, samples):
            samples.measured[:] -= 0.9
            samples.applied[:] = -3
            return np.ones((len(memories), 1)), memories

    for certificate, until in (rail(sample_time=0.01), 1.5), (linear_filter("encoder"), 0.02):
        run = simulate(certificate, certificate.centre, until, controller=InPlace())
        same = simulate(certificate, certificate.centre, until, command=1)
        assert run.is_covered and run.keeps_limits
        assert np.array_equal(run.filtering.estimate, same.filtering.estimate)
