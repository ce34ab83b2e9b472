"""Schedules of commands and loads, and the figures of a response, against closed forms."""

from functools import cache

import numpy as np
import pytest

from pwactl import Controller, InputError, Mode, NonlinearSystem, PWASystem, simulate


class Proportional(Controller):
    is_static = True

    def reset(self, state):
        return 0

    def step(self, memory, sample):
        return sample.command - sample.measured[: len(sample.command)], 0


@cache
def plant(order=1):
    """Under ``Proportional``, x' = r - x - load, or x'' + x' + x = r - load."""
    mode = Mode([[0]], [["gain"]], e=["-load"])
    if order == 2:
        mode = Mode([[0, 1], [0, -1]], B=[0, "gain"], e=[0, "-load"])
    domain = ", ".join(f"abs(x{i + 1}) <= 4" for i in range(order))
    parameters = {"gain": 1, "load": "0 +- 0.5"}
    return PWASystem(mode, domain, "abs(u1) <= 9", parameters=parameters, commands={"x1": (-2, 2)})


def run_of(until, order=1, start=None, **options):
    options = {"controller": Proportional(), "case": "nominal", "tolerance": 1e-6} | options
    return simulate(plant(order), [0] * order if start is None else start, until, **options)


def test_a_first_order_move_has_the_textbook_times():
    run = run_of(20, command={0: 1, 10: -1})
    for response in run.responses:
        assert response.rise_time == pytest.approx(np.log(9), rel=1e-3)
        assert response.settling_time == pytest.approx(np.log(50), rel=1e-3)
        assert response.overshoot == 0 and response.dip is None
    assert [(one.time, one.command) for one in run.responses] == [(0, 1), (10, -1)]
    # Settled is within 1% of the half-range 4 of the last command, and not of the set point.
    assert run.outcome == "settled"
    assert run.settling_time == pytest.approx(10 + np.log(2 / 0.04), rel=1e-3)


def test_a_second_order_overshoot():
    (response,) = run_of(15, order=2, command=-2).responses
    assert response.overshoot == pytest.approx(np.exp(-np.pi / np.sqrt(3)), rel=1e-3)


def test_an_offset_under_load_is_a_dip_that_never_recovers():
    run = run_of(16, command=1, start=[1], parameters={1: {"load": 0.25}})
    before, after = run.responses
    assert before.dip == pytest.approx(0, abs=1e-9) and before.settling_time == 0
    assert after.dip == pytest.approx(-0.25, rel=1e-4) and after.settling_time == np.inf
    assert after.rise_time is None and run.outcome == "at_rest" and run.load_times == (1,)


def test_a_move_that_is_cut_short_has_no_rise_time():
    (response,) = run_of(1, command=1).responses
    assert response.rise_time == response.settling_time == np.inf
    assert response.final_error == pytest.approx(-np.exp(-1), rel=1e-4)


@pytest.mark.parametrize("timing", [{}, {"sample_time": 0.1}, {"sample_time": 0.1, "delay": 0.03}])
@pytest.mark.parametrize("case", ["nominal", "random", "worst"])
def test_loads_step_at_their_own_times_whatever_the_samples_and_the_case(timing, case):
    loads = {"parameters": {0.25: {"load": 2}, 0.2501: {"load": 0}, 0.3: {"load": -0.5}}}
    loads |= {"disturbance": {0.73: {"x1": 1}, 0.9: 0}}
    run = run_of(1, controller=lambda x: 0, case=case, **timing, **loads)
    assert run.states[-1, 0] == pytest.approx(-2e-4 + 0.5 * 0.7 + 0.17, abs=1e-9)
    assert run.system is plant(1)


def test_a_parameter_with_no_range_can_step_and_the_rest_follow_the_case():
    run = run_of(2, controller=lambda x: 1, case="worst", start=[0.1], parameters={1: {"gain": 0}})
    assert run.states[-1, 0] == pytest.approx(0.1 + 1 + 2 * 0.5)


def test_a_nonlinear_plants_parameter():
    system = NonlinearSystem(
        ["-a**2*x1**3 + u1"], "abs(x1) <= 2", "abs(u1) <= 1", parameters={"a": 1}
    )
    run = simulate(system, [1], 2, controller=lambda x: 0, parameters={1: {"a": 2}})
    assert run.states[-1, 0] == pytest.approx((1 + 2 + 2 * 4) ** -0.5, rel=1e-3)


def test_each_run_of_a_batch_may_have_its_own_command_and_load():
    runs = run_of(12, start=[[0], [0]], command=[1, -1], parameters={"load": [0.1, 0.3]})
    assert [run.states[-1, 0] for run in runs] == pytest.approx([0.9, -1.3], abs=1e-4)
    assert [run.errors[-1, 0] for run in runs] == pytest.approx([-0.1, -0.3], abs=1e-4)


def test_one_commands_move_is_a_dip_for_the_other():
    coupled = Mode([[0, 0], [0, 0]], [[1, 0], [1, 1]])  # So x2 = t exp(-t), after a step in r1.
    box = "abs({0}1) <= 4, abs({0}2) <= 4"
    commands = {"x1": (-1, 1), "x2": (-1, 1)}
    system = PWASystem(coupled, box.format("x"), box.format("u"), commands=commands)
    moved, held = simulate(
        system, [0, 0], 9, controller=Proportional(), command={"x1": 1}
    ).responses
    assert moved.dip is None and held.dip == pytest.approx(np.exp(-1), rel=1e-3)
    assert held.settling_time == pytest.approx(4.8897, rel=1e-3)  # where t exp(-t) = 0.1 / e


def test_a_command_that_is_a_function_of_time_has_errors_and_no_responses():
    run = run_of(10, command=lambda t: 0.1 * t)
    assert run.responses == () and run.errors[-1, 0] == pytest.approx(-0.1, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"lod": 1}}, "parameters: unknown name 'lod'.*load"),
        ({"parameters": {1: 0.5}}, r"parameters: expected \{name: value\}"),
        ({"parameters": {"load": {1: 0.5}}}, "times outside"),
        ({"parameters": {"load": [1, 2]}}, "one for each run"),
        ({"parameters": {"load": np.nan}}, "parameters: load"),
        ({"parameters": {-1: {"load": 0}}}, "times from 0 up"),
        ({"disturbance": {1: [1, 2]}}, "disturbance: expected 1"),
        ({"command": {"x2": 1}}, "command: unknown name"),
        ({"until": None, "controller": lambda x: 0, "disturbance": {1: 1}}, "until: is needed"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        run_of(**{"until": 1} | options)


def test_a_value_that_the_model_cannot_take_is_refused():
    system = PWASystem(Mode([[-1]], [["1/m"]]), "abs(x1) <= 1", "abs(u1) <= 1", parameters={"m": 1})
    with pytest.raises(InputError, match=r"parameters: the plant cannot take.*divides by 0"):
        simulate(system, [0], 1, controller=lambda x: 0, parameters={"m": 0})
