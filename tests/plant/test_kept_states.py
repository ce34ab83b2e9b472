"""States that the controller keeps: how a plant remembers them, and what its proof then covers."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pwactl import InputError, Mode, NonlinearSystem, PWASystem, load_problem
from pwactl.plant.base import dynamics_of
from pwactl.plant.dynamics import Doubles
from pwactl.plant.io.writing import oldest_format

LAG = PWASystem(Mode([[-1]], [[1]]), "abs(x1) <= 2", "abs(u1) <= 1")
CURVED = NonlinearSystem(["-sin(x1) + u1 + 0.2*u1**3"], "abs(x1) <= 2", "abs(u1) <= 1")
LOOP = {"sample_time": 0.1, "delay": 0.04, "measurement_error": {"x1": 0.05}}


def velocity_range(plant, state, u, mode=0):
    """The least and the greatest rate of each state that the proof allows at one point."""
    cells = np.zeros((1, plant.n_states + 1), np.intp)
    sets = dynamics_of(plant).over(
        np.array([state], float), np.array([u], float), cells, np.array([mode])
    )
    generators = sets.generators(Doubles, slice(None))[0, :, 0]
    return np.array([generators.min(axis=0), generators.max(axis=0)])


@pytest.mark.parametrize(("plant", "speed"), [(LAG, 1.5), (CURVED, np.sin(1) + 0.525)])
def test_an_integral_may_be_off_by_the_bias_and_by_one_sample_of_the_outputs_change(plant, speed):
    summed = plant.with_integral_action("2*x1", 1).with_loop(LOOP)
    spread = 2 * 0.05 + 0.1 * 2 * speed
    expected = [[-speed, 2 - spread], [-speed, 2 + spread]]
    assert velocity_range(summed, [1, 0], [-0.5]) == pytest.approx(np.array(expected))
    assert summed.velocity([1, 0], [-0.5]) == pytest.approx([-speed, 2])
    assert not summed.ranges and not summed.parameters


@pytest.mark.parametrize(
    ("delay", "received"), [(0, (0.5, 0.7)), (0.04, (0.42, 0.7)), (0.15, (-0.15, 1.15))]
)
def test_the_plant_gets_a_command_up_to_a_sample_ahead_of_its_ramp_or_a_delay_behind(
    delay, received
):
    for plant in LAG, CURVED:
        slow = plant.with_rate_limit(3).with_loop(sample_time=0.1, delay=delay)
        expected = [[plant.velocity([1], [u])[0], 2] for u in received]
        assert velocity_range(slow, [1, 0.5], [2]) == pytest.approx(np.array(expected))


def test_the_sum_of_a_sampled_output_is_a_motion_of_the_model_across_a_jump():
    sides = [([[-1]], [[1]], [0]), ([[-3]], [[1]], [2])]
    plant = PWASystem.from_slabs("x1", [0.5], sides, "abs(x1) <= 2", "abs(u1) <= 1")
    summed = plant.with_integral_action("x1", 1).with_loop(sample_time=0.3)

    def rates(time, state):
        x = state[:1]
        bounds = velocity_range(summed, [*x, 0], [1], int(x[0] > 0.5))[:, 1]
        return [*plant.velocity(x, [1]), *bounds]

    end, least, most = solve_ivp(rates, (0, 0.3), [0.45, 0, 0], rtol=1e-6).y[:, -1]
    assert end > 0.6 and least < 0.3 * 0.45 < 0.3 * end < most


@pytest.mark.parametrize("plant", [LAG, CURVED])
def test_in_an_ideal_loop_a_kept_state_is_like_any_other(plant):
    both = plant.with_integral_action("x1", 1).with_rate_limit(2)
    assert both.is_exact and not both.is_disturbed
    assert np.ptp(velocity_range(both, [1, 0.3, 0.5], [2]), axis=0).max() == 0
    assert not both.with_loop(sample_time=0.1, delay=0.1).is_disturbed
    assert both.with_loop(LOOP).nominal() == both


@pytest.mark.parametrize("plant", [LAG, CURVED])
def test_the_order_of_the_builders_does_not_matter(plant, tmp_path):
    def kept(one):
        return one.with_integral_action("x1", 1).with_rate_limit(2)

    first = kept(plant.with_loop(LOOP).with_set_point({"x1": 0.25}))
    last = kept(plant).with_set_point({"x1": 0.25}).with_loop(LOOP)
    last.save(tmp_path / "plant.yaml")
    copies = load_problem(tmp_path / "plant.yaml"), pickle.loads(pickle.dumps(last))
    renamed = (
        last.replace(input_names=["slew"], dynamics=[*last.dynamics[:2], "slew"])
        if plant is CURVED
        else last.replace(state_names=["y", "z", "v"])
    )
    assert last.kept_states == (
        ("integral", "integral", {"x1": 1}, 0),
        ("u1", "command", {"u1_rate": 1}, 0),
    )
    assert copies == (last, last) and oldest_format(last) == 3
    expected = velocity_range(first, [1, 0.3, 0.5], [2])
    for other in last, renamed, *copies:
        assert other.set_point == pytest.approx(first.set_point)
        assert velocity_range(other, [1, 0.3, 0.5], [2]) == pytest.approx(expected)


@pytest.mark.parametrize("plant", [LAG, CURVED])
def test_an_actuators_error_stays_with_the_actuator_under_a_rate_limit(plant):
    slow = plant.with_loop(input_error=0.1, start_input=0.5).with_rate_limit(2)
    assert slow.ranges == {"u1_error": (0, -0.1, 0.1)} and slow.loop.start_input is None
    expected = [[plant.velocity([1], [u])[0], 2] for u in (0.4, 0.6)]
    assert velocity_range(slow, [1, 0.5], [2]) == pytest.approx(np.array(expected))


def test_two_rate_limits_step_one_after_the_other():
    smooth = LAG.with_rate_limit(3).with_rate_limit(10).with_loop(sample_time=0.1)
    # The rate steps from 2 to 3, and the command from 0.5 to 0.8.
    expected = [[-0.5, 2, 10], [-0.2, 3, 10]]
    assert velocity_range(smooth, [1, 0.5, 2], [10]) == pytest.approx(np.array(expected))


def test_a_joint_limit_binds_the_command_that_steps():
    motor = LAG.replace(inputs="abs(u1) <= 3, u1 - x1 <= 1").with_rate_limit(4)
    state, rates = np.array([[0, 0.8]] * 4), np.array([[1.99], [2.01], [-3.9], [3.9]])
    assert (motor.limits.input_excess(state, rates) <= 0).all()
    sampled = motor.with_loop(sample_time=0.1)
    assert (sampled.limits.input_excess(state, rates) <= 0).tolist() == [True, False, True, False]
    late = motor.with_loop(sample_time=0.1, delay=0.1)  # The last command is 0.8 - 0.1 r.
    assert (late.limits.input_excess(state, rates) <= 0).tolist() == [True, False, False, False]
    assert sampled.with_loop(sample_time=0) == motor


def test_the_ranges_of_kept_states_count_towards_the_limit_and_say_so():
    many = LAG.replace(parameters={f"p{k}": "1 +- 10%" for k in range(7)})
    with pytest.raises(InputError, match=r"controller keeps take 2 ranges\. With the 7 of"):
        many.with_integral_action("x1", 1).with_loop(LOOP)


@pytest.mark.parametrize(
    ("dynamics", "kept", "message"),
    [
        (["u1", "x1"], {"name": "x3"}, "'x3': is no state"),
        (["u1", "x1"], {"kind": "sum"}, "kind: should be 'integral' or 'command'"),
        (["u1", "x1"], {"rate": {"x1": 0}}, "rate: is 0"),
        (["u1", "x1"], {"rounding": -1}, "rounding: must not be negative"),
        (["u1", "2*x1"], {}, "has the rate x1, and another in"),
        (["u1", "sin(x1)"], {}, "has the rate x1, and another in"),
        (["u1", "gain*x1"], {}, "has the rate x1, and another in"),
        (["u1", "x1 + max(sign(x1 - 0.5), 0)"], {}, "has the rate x1, and another in"),
        (["u1 - x2", "x1"], {}, "'x2' stays in the controller"),
        (["u1", "x1 - x2"], {"rate": {"x1": 1, "x2": -1}}, "only integrals that come earlier"),
        (["x2 + u1", "u1"], {"kind": "command", "rate": {"u1": 1}}, "'u1' stays in the controller"),
        (["x2", "2*u1"], {"kind": "command", "rate": {"u1": 2}}, "with the coefficient 1"),
    ],
)
def test_dynamics_that_contradict_the_kept_states_are_refused(dynamics, kept, message):
    entry = {"name": "x2", "kind": "integral", "rate": {"x1": 1}} | kept
    limits = "abs(x1) <= 1, abs(x2) <= 1", "abs(u1) <= 1"
    with pytest.raises(InputError, match=message):
        NonlinearSystem(dynamics, *limits, parameters={"gain": "1 +- 1%"}, kept_states=[entry])


def test_matrices_and_regions_that_contradict_the_kept_states_are_refused():
    summed, slow = LAG.with_integral_action("x1", 1), LAG.with_rate_limit(1)
    with pytest.raises(InputError, match="has the rate x1, and another in modes"):
        summed.replace(modes=Mode([[-1, 0], [2, 0]], [1, 0]))
    halves = [Mode(slow.A[0], slow.B[0], region=side) for side in ("u1 <= 0.5", "u1 >= 0.5")]
    with pytest.raises(InputError, match="'u1' is the controller's, so the region"):
        slow.replace(modes=halves).with_loop(sample_time=0.1)
