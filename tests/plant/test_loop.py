"""The loop of a plant: its forms, its errors, and what it does to the set point."""

import dataclasses
import pickle
from fractions import Fraction

import numpy as np
import pytest

from pwactl import InputError, Loop, PWASystem, load_problem
from pwactl.plant.base import dynamics_of
from pwactl.plant.dynamics import Doubles
from pwactl.plant.equilibrium import require_meshable
from pwactl.plant.io.writing import oldest_format

BOX = "abs(x1) <= 1, abs(x2) <= 1"


@pytest.fixture(params=["double_integrator", "pendulum"])
def plant(request):
    named = {"state_names": ["angle", "rate"], "input_names": ["torque"]}
    return load_problem(request.param).replace(**named)


def with_friction(load=0.0, **keywords):
    A, B = [[0, 1], [0, 0]], [0, 1]
    modes = [(A, B, [0, load + 0.3]), (A, B, [0, load - 0.3])]
    return PWASystem.from_slabs("x2", [0], modes, BOX, "abs(u1) <= 1", **keywords)


def test_the_default_loop_is_ideal_and_is_not_written(plant):
    assert plant.loop == Loop() and plant.loop.is_ideal and not plant.loop.needs_band
    assert plant.loop.measurement_error.tolist() == [0, 0]
    assert plant.loop.input_error.tolist() == [0]
    assert plant.is_exact and plant.nominal() is plant and "loop" not in plant.to_dict()
    assert not plant.is_disturbed and oldest_format(plant) == 1


@pytest.mark.parametrize(
    ("given", "expected"), [(0.1, [0.1, 0.1]), ([0.1, 0.2], [0.1, 0.2]), ({"rate": 0.2}, [0, 0.2])]
)
def test_errors_are_one_number_a_list_or_by_name(plant, given, expected):
    for loop in Loop(measurement_error=given), {"measurement_error": given}:
        noisy = plant.with_loop(pickle.loads(pickle.dumps(loop)))
        assert noisy.loop.measurement_error.tolist() == expected
        assert noisy.loop.needs_band and noisy.is_disturbed


def test_a_loop_survives_files_and_pickle(plant, tmp_path):
    looped = plant.with_loop(Loop(0.1, 0.02), input_error={"torque": 0.01}).with_loop(delay=0.03)
    assert looped.loop == Loop(0.1, 0.03, input_error=[0.01]) and oldest_format(looped) == 2
    for name in "plant.json", "plant.yaml":
        looped.save(tmp_path / name)
        assert load_problem(tmp_path / name) == looped != plant
    assert pickle.loads(pickle.dumps(looped)) == looped
    assert looped.nominal() == plant == looped.with_loop(Loop())
    with pytest.raises(dataclasses.FrozenInstanceError):
        looped.loop.delay = 0
    assert not looped.loop.input_error.flags.writeable


def test_the_age_is_the_least_double_that_is_not_too_short():
    for sample_time, delay in np.random.default_rng(0).random((50, 2)) * [1, 0.01]:
        age = Loop(sample_time, delay).age
        assert np.nextafter(age, 0).item() < Fraction(sample_time) + Fraction(delay) <= age


def test_only_errors_disturb_the_set_point_and_only_old_or_wrong_samples_need_a_band(plant):
    sampled, quantised = plant.with_loop(sample_time=0.1), plant.with_loop(input_error=0.1)
    assert sampled.loop.needs_band and not sampled.is_disturbed
    assert quantised.is_disturbed and not quantised.loop.needs_band
    alone = PWASystem([([[-1]],)], "abs(x1) <= 1", loop=Loop(0.1, measurement_error=0.1))
    assert not alone.loop.needs_band and not alone.is_disturbed


@pytest.mark.parametrize(
    ("loop", "message"),
    [
        ({"delay": -1}, "loop: delay: must not be negative, got -1"),
        ({"sample_time": float("nan")}, "loop: sample_time: holds NaN"),
        ({"sample_time": None}, "loop: sample_time: holds null"),
        ({"measurement_error": [1, -1]}, "loop: measurement_error: must not be negative"),
        ({"measurement_error": [1, 1, 1]}, r"measurement_error: .* for each state \(2\), got 3"),
        ({"measurement_error": {"angel": 1}}, "unknown state 'angel': did you mean 'angle'"),
        ({"input_error": {"torque": -1}}, "loop: input_error: torque: must not be negative"),
        ({"Ts": 0.1}, "loop: unknown key 'Ts': did you mean 'sample_time'"),
        (0.1, "loop: expected an object"),
    ],
)
def test_a_bad_loop_is_refused_by_name(plant, loop, message):
    with pytest.raises(InputError, match=message):
        plant.replace(loop=loop)
    with pytest.raises(InputError, match=message):
        load_problem(plant.to_dict() | {"loop": loop})


def test_a_sample_time_outside_the_loop_means_discrete_time(plant):
    with pytest.raises(InputError, match=r"discrete-time model.*under 'loop'"):
        load_problem(plant.to_dict() | {"sample_time": 0.1})


def test_further_states_keep_the_timing_and_the_sensors_errors(plant):
    noisy = plant.with_loop(delay=0.1, measurement_error=0.2)
    for longer in noisy.with_rate_limit(1), noisy.with_integral_action([1, 0], 1):
        assert longer.loop == Loop(delay=0.1, measurement_error=[0.2, 0.2, 0])


@pytest.mark.parametrize("width", [None, 0.3])
def test_an_input_error_moves_the_ends_of_the_band_outward(width):
    plant = PWASystem([([[0]], [1])], "abs(x1) <= 1", "abs(u1) <= 1", loop=Loop(input_error=0.1))
    u = np.random.default_rng(0).uniform(-1, 1, (40, 1))
    upper = None if width is None else u + width
    cells = np.arange(40).reshape(20, 2)
    sets = dynamics_of(plant).over(0 * u, u, cells, np.zeros(20, int), upper)
    assert sets.count == 2 and sets.at_upper.tolist() == [[False], [width is not None]]
    least, most = sets.generators(Doubles, slice(None)).swapaxes(0, 1).reshape(2, 40).tolist()
    for low, high, start, end in zip(least, most, u.flat, (u + (width or 0)).flat, strict=True):
        assert 0 <= Fraction(start) - Fraction(0.1) - Fraction(low) < 1e-15
        assert 0 <= Fraction(high) - Fraction(end) - Fraction(0.1) < 1e-15


def test_dry_friction_at_rest_is_a_disturbed_set_point():
    for stage in with_friction(), with_friction(load=0.2):
        assert stage.is_exact and stage.is_disturbed and oldest_format(stage) == 2
        require_meshable(stage)
    assert with_friction(load=0.5, set_input="auto").set_input == pytest.approx([-0.5])
    with pytest.raises(InputError, match=r"no equilibrium.*push against each other"):
        with_friction(load=0.5)
