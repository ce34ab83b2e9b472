import pickle

import numpy as np
import pytest

import pwactl
from pwactl import InputError, Loop, PWASystem
from pwactl.plant.io.writing import oldest_format


def mass(**loop):
    return PWASystem(
        [([[0, 1], [0, 0]], [[0], [1]])],
        "abs(x1) <= 1, abs(x2) <= 2",
        "abs(u1) <= 1",
        outputs={"ahead": "x1 + 0.5*x2", "double": "2*x1"},
        loop={"sample_time": 0.01} | loop,
    )


def test_sensors_are_ordered_as_states_and_then_outputs():
    sensors = mass(sensors={"double": 0.3, "ahead": 0.2, "x2": 0.1}).sensors
    assert sensors.names == ("x2", "ahead", "double")
    assert sensors.matrix.tolist() == [[0, 1], [1, 0.5], [2, 0]]
    assert sensors.errors.tolist() == [0.1, 0.2, 0.3]
    assert sensors([1, 2]).tolist() == [2, 2, 2]


@pytest.mark.parametrize("sensors", [{"x1": 0}, ["x1"], "x1"])
def test_a_perfect_sensor_still_leaves_a_state_to_estimate(sensors):
    plant = mass(sensors=sensors)
    assert plant.sensors.names == ("x1",)
    assert plant.is_disturbed
    assert not plant.is_exact
    assert oldest_format(plant.replace(outputs=None)) == 3
    assert plant.nominal().sensors is None


def test_a_sensor_for_each_state_is_a_measurement_error():
    plant = mass(sensors={"x2": 0.2, "x1": 0.1}, sample_time=0)
    assert plant.sensors is None
    assert plant == mass(measurement_error=[0.1, 0.2], sample_time=0)


def test_a_kept_state_needs_no_sensor():
    plant = mass(sensors={"x1": 0.1}).with_integral_action("x1", 1)
    assert plant.sensors.matrix.tolist() == [[1, 0, 0]]
    whole = plant.with_loop(sensors={"x1": 0.1, "x2": 0.2})
    assert whole.sensors is None
    assert whole.loop.measurement_error.tolist() == [0.1, 0.2, 0]
    with pytest.raises(InputError, match="'integral' is kept by the controller"):
        plant.with_loop(sensors={"x1": 0.1, "integral": 0})


def test_sensors_survive_files_pickles_and_new_names(tmp_path):
    plant = mass(sensors={"x1": 0.1})
    plant.save(tmp_path / "plant.yaml")
    assert pwactl.load_problem(tmp_path / "plant.yaml") == plant != mass()
    assert pickle.loads(pickle.dumps(plant)) == plant
    assert pickle.loads(pickle.dumps(plant.loop)) == plant.loop
    swapped = plant.replace(state_names=["x2", "x1"])
    assert swapped.sensors.matrix.tolist() == [[1, 0]]


def test_sensors_are_dropped_only_on_request():
    plant = mass(measurement_error=0.5).with_loop(sensors={"x1": 0.1})
    assert plant == mass(sensors={"x1": 0.1})
    assert plant.with_loop(sensors=None, measurement_error=0.5) == mass(measurement_error=0.5)
    with pytest.raises(InputError, match="either sensors or measurement_error"):
        plant.with_loop(measurement_error=0.5)


@pytest.mark.parametrize(
    ("loop", "message"),
    [
        ({"sensors": {"ahed": 1}}, "sensors: unknown state or output 'ahed': did you mean 'ahead'"),
        ({"sensors": {"x1": -1}}, "sensors: x1: must not be negative"),
        ({"sensors": {"x1": np.nan}}, "sensors: x1: "),
        ({"sensors": [0.1, 0.2]}, "sensors: expected errors by name"),
        ({"sensors": {"x1": 1}, "sample_time": 0}, "sensors: .* give a sample_time"),
    ],
)
def test_bad_sensors_are_refused(loop, message):
    with pytest.raises(InputError, match=message):
        mass(**loop)


def test_no_static_controller_is_certified_for_sensors():
    plant = PWASystem([(-np.eye(2), [[0], [1]])], "abs(x1) <= 1, abs(x2) <= 1", "abs(u1) <= 1")
    mesh = plant.triangulate()
    sensed = plant.with_loop(Loop(0.01, sensors={"x1": 0}))
    candidate = pwactl.Candidate(
        mesh, lyapunov=np.abs(mesh.vertices).max(1), control=np.zeros((len(mesh.vertices), 1))
    )
    assert pwactl.certify(plant, candidate).region.share > 0.5
    for refused in (
        lambda: pwactl.certify(sensed, candidate),
        lambda: pwactl.verify(sensed, candidate),
        lambda: pwactl.Synthesizer(sensed),
    ):
        with pytest.raises(InputError, match="safety filter"):
            refused()
