"""A user's controller with memory, against the recursions that its loop must follow."""

import numpy as np
import pytest
from loop_designs import diamond
from proof_designs import box

import pwactl
from pwactl import InputError, Mode, PWASystem, Sample, simulate

PERIOD, SAMPLES, KP, KI = 0.1, 30, 2.0, 1.5
TIMES, UNTIL = PERIOD * np.arange(SAMPLES), PERIOD * SAMPLES


class PI(pwactl.Controller):
    def reset(self, state):
        return 0.0

    def step(self, integral, sample):
        integral -= sample.period * sample.measured[0]
        return KI * integral - KP * sample.measured[0], integral


class Recorder(PI):
    """Logs each sample under its run's start, and changes a shared first memory in place."""

    def __init__(self):
        self.first, self.log = np.zeros(2), {}

    def reset(self, state):
        self.first[1] = state[0]
        return self.first

    def step(self, memory, sample):
        self.log.setdefault(memory[1], []).append([sample.time, sample.measured[0]])
        u, memory[0] = super().step(memory[0], sample)
        return u, memory


def lag(gain=1, parameters=None, **loop):
    """x' = -x + gain u."""
    return PWASystem(
        [Mode([[-1]], [[gain]])], box(1, 5), box(1, 50), parameters=parameters, loop=loop
    )


def closed_form(start, *, delay=0.0, start_input=0.0, gain=1.0, load=0.0, errors=None):
    """x at each sample. The last input acts for ``delay``, and then the new one."""
    x, integral, last, states = start, 0.0, start_input, []
    for error in np.zeros(SAMPLES) if errors is None else errors:
        states.append(x)
        integral -= PERIOD * (x + error)
        u = KI * integral - KP * (x + error)
        for held, duration in (last, delay), (u, PERIOD - delay):
            x += (gain * held + load - x) * -np.expm1(-duration)
        last = u
    return np.array(states)


@pytest.mark.parametrize("delay", [0, 0.04, PERIOD])
def test_a_pi_follows_the_closed_form_from_the_start(delay):
    plant = lag(sample_time=PERIOD, delay=delay, start_input=3)
    run = simulate(plant, [1], UNTIL, controller=PI(), disturbance=[0.5])
    expected = closed_form(1, delay=delay, start_input=3, load=0.5)
    assert run.at(TIMES)[:, 0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("case", ["random", "worst"])
def test_each_run_of_a_batch_takes_one_step_in_each_sample(case):
    plant = lag(sample_time=PERIOD, delay=0.04, measurement_error=0.05)
    controller, starts = Recorder(), [-2, -1, 0.5, 1, 3]
    runs = simulate(plant, np.c_[starts], UNTIL, controller=controller, case=case)
    for start, run in zip(starts, runs, strict=True):
        (times, measured), states = np.transpose(controller.log[start]), run.at(TIMES)[:, 0]
        errors = measured - states
        assert times == pytest.approx(TIMES)
        assert 0.03 < np.abs(errors).max() < 0.05 + 1e-9
        assert states == pytest.approx(closed_form(start, delay=0.04, errors=errors), abs=1e-9)
        if case == "worst":
            assert errors == pytest.approx(-0.05 * np.sign(states))


def test_each_run_has_its_own_gain_from_the_range():
    plant = lag("b", {"b": "1 +- 30%"}, sample_time=PERIOD)
    gains = set()
    for run in simulate(plant, np.ones((4, 1)), UNTIL, controller=PI()):
        states = run.at(TIMES)[:, 0]
        gain = (states[1] - np.exp(-PERIOD)) / (run.inputs[0, 0] * -np.expm1(-PERIOD))
        assert 0.7 <= gain <= 1.3 and states == pytest.approx(closed_form(1, gain=gain), abs=1e-4)
        gains.add(round(gain, 3))
    assert len(gains) == 4


def test_a_run_that_ends_early_leaves_the_others_their_memories():
    plant = lag(sample_time=PERIOD, delay=PERIOD, start_input=30)
    lost, kept = simulate(plant, [[4.9], [-3]], UNTIL, controller=PI())
    expected = closed_form(-3, delay=PERIOD, start_input=30)
    assert lost.outcome == "left_domain"
    assert kept.at(TIMES)[:, 0] == pytest.approx(expected, abs=1e-9)


class Clipped(pwactl.Controller):
    def __init__(self, inner, limit):
        self.inner, self.limit, self.is_static = inner, limit, inner.is_static

    def reset(self, state):
        return self.inner.reset(state)

    def step(self, memory, sample):
        wanted, memory = self.inner.step(memory, sample)
        return np.clip(wanted, -self.limit, self.limit), memory


def test_one_controller_wraps_another():
    run = simulate(lag(), [1], UNTIL, controller=Clipped(PI(), 9), sample_time=PERIOD)
    assert run.at(TIMES)[:, 0] == pytest.approx(closed_form(1), abs=1e-9)
    law = Clipped(pwactl.StaticLaw(diamond()), 9)
    run = simulate(diamond(), [0.4, -0.3], 1, controller=law)
    assert run.states[-1] == pytest.approx(np.exp(-0.5) * np.array([0.4, -0.3]), rel=1e-3)
    assert not run.is_covered


@pytest.mark.parametrize("kind", [pwactl.StaticLaw, pwactl.MinNormController])
def test_a_static_laws_memory_changes_no_input(kind):
    law, states = kind(diamond()), np.random.default_rng(0).uniform(-1.5, 1.5, (12, 2))
    memory = law.reset(states[0])
    for state in states:
        u, memory = law.step(memory, Sample(state))
        assert (u == law(state)).all()


def test_a_changed_law_is_neither_passed_over_nor_called_covered():
    with pytest.raises(TypeError, match=r"Mine\.step would be passed over"):
        type("Mine", (pwactl.MinNormController,), {"step": PI.step})

    class Idle(pwactl.StaticLaw):
        def step_batch(self, memories, samples):
            return 0 * samples.measured, memories

    certificate = diamond()
    run = simulate(certificate, [0.1, 0.1], 0.1, controller=Idle(certificate))
    assert not run.inputs.any() and not run.is_covered
    assert simulate(
        certificate, [0.1, 0.1], 0.1, controller=pwactl.StaticLaw(certificate)
    ).is_covered


def changed(**methods):
    return type("Mine", (PI,), methods)()


@pytest.mark.parametrize(
    ("plant", "until", "controller", "message"),
    [
        (lag(), 1, PI(), "^sample_time: is needed, since PI has memory"),
        (lag(delay=0.1), 1, PI(), "^sample_time: is needed"),
        (lag(sample_time=0.1), None, PI(), "^until: is needed for a controller with memory"),
        (lag(sample_time=0.1), 1, PI, "^controller: expected a function .* or a Controller"),
        (lag(sample_time=0.1), 1, changed(reset=lambda *_: None), "reset returned nothing"),
        (lag(sample_time=0.1), 1, changed(step=lambda *_: np.ones(2)), r"\(input, memory\)"),
        (lag(sample_time=0.1), 1, changed(step=lambda *_: ([1, 2], 0)), "expected 1 input"),
        (lag(sample_time=0.1), 1, changed(step=lambda *_: ("on", 0)), "expected real numbers"),
    ],
)
def test_a_mistake_is_named(plant, until, controller, message):
    with pytest.raises(InputError, match=message):
        simulate(plant, [1], until, controller=controller)


@pytest.mark.parametrize("kind", [PI, Recorder])
def test_python_control_advances_the_memory_once_in_a_sample(kind):
    control, controller = pytest.importorskip("control"), kind()
    block = pwactl.controller_io_system(lag(sample_time=PERIOD), controller=controller)
    held = control.c2d(control.ss(-1, 1, 1, 0), PERIOD, inputs="u1", outputs="x1")
    loop = control.interconnect([held, block], inplist=[], outlist=["x1"])
    response = control.input_output_response(loop, TIMES, X0=[1, controller.reset([1])])
    assert block.dt == PERIOD
    assert response.y[0] == pytest.approx(closed_form(1), abs=1e-12)


def test_python_control_needs_a_sample_time_and_numbers():
    pytest.importorskip("control")
    assert pwactl.controller_io_system(diamond()).dt is None
    assert pwactl.controller_io_system(diamond(), sample_time=0.5).dt == 0.5
    with pytest.raises(InputError, match=r"^sample_time: is needed"):
        pwactl.controller_io_system(lag(), controller=PI())
    with pytest.raises(InputError, match="reset gave a dict"):
        pwactl.controller_io_system(lag(), controller=changed(reset=lambda *_: {}), sample_time=1)
