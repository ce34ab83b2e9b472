"""An output's name serves wherever a state's does, and means the sum that it was given as."""

import json
import pickle

import numpy as np
import pytest

from pwactl import (
    ClosedLoopCertificate,
    InputError,
    Mode,
    NonlinearSystem,
    PWASystem,
    Synthesizer,
    load_problem,
)

A, B = [[0, 1], [-1, -1]], [0, 1]
BOX, LIMIT = "abs(x1) <= 4, abs(x2) <= 4", "abs(u1) <= 2"


def written_with(y):
    """A plant that names ``y`` in its domain, its input limits, its regions and its dynamics."""
    return {
        "domain": f"{BOX}, abs({y}) <= 5",
        "inputs": f"{LIMIT}, abs(u1 - {y}) <= 6",
        "modes": [
            {"dynamics": ["x2", f"u1 - sin({y}) - abs({y} + 1) + 1"], "region": f"{y} <= 1"},
            {"A": A, "B": B, "region": f"{y} >= 1", "inputs": f"u1 <= 3 - {y}/2"},
        ],
    }


@pytest.mark.parametrize("seed", range(5))
def test_a_name_means_its_sum_in_limits_regions_and_dynamics(seed):
    random = np.random.default_rng(seed)
    a, b = random.uniform(0.5, 1.5, 2).tolist()
    named = load_problem(written_with("y") | {"outputs": {"y": [a, b]}})
    spelt = load_problem(written_with(f"({a}*x1 + {b}*x2)"))
    x, u = random.uniform(-4, 4, (200, 2)), random.uniform(-2, 2, (200, 1))
    assert named.outputs(x)[:, 0] == pytest.approx(a * x[:, 0] + b * x[:, 1])
    assert named.domain == spelt.domain and named.regions == spelt.regions
    assert np.array_equal(named.limits.input_excess(x, u), spelt.limits.input_excess(x, u))
    assert np.array_equal(named.velocity(x, u), spelt.velocity(x, u))


def test_outputs_last_through_files_copies_and_new_names(tmp_path):
    plant = load_problem(written_with("y") | {"outputs": {"half": "x2/2", "y": "x1 + 4*half"}})
    assert plant.outputs.matrix.tolist() == [[0, 0.5], [1, 2]]
    for suffix in ".json", ".yaml":
        plant.save(path := tmp_path / f"plant{suffix}")
        assert load_problem(path) == plant
    assert pickle.loads(pickle.dumps(plant)) == plant == plant.replace(outputs=plant.outputs)
    assert plant.replace(state_names=["angle", "rate"]).outputs == plant.outputs


def test_builders_take_an_output():
    outputs = {"y": "2*x1"}
    slabs = PWASystem.from_slabs("y", [1], [(A, B)] * 2, BOX, LIMIT, outputs=outputs)
    assert slabs.mode_at([[0.49, 0], [0.51, 0]]).tolist() == [0, 1]
    assert slabs.triangulate(within="abs(y) <= 2").vertices[:, 0].max() == 1
    for plant in slabs, NonlinearSystem(["x2", "u1 - y/2 - x2"], BOX, LIMIT, outputs=outputs):
        wider = plant.with_integral_action("y", 1).with_rate_limit(3)
        assert wider.outputs["y"].tolist() == [2, 0, 0, 0]
        assert wider.velocity([1, 0, 0, 0.5], [3]).tolist() == [0, -0.5, 2, 3]
        assert wider.with_set_point({"y": 3}).set_point == pytest.approx([1.5, 0, 0, 1.5])


def test_a_set_point_by_its_output():
    plant = NonlinearSystem(
        ["x2", "u1 - sin(x1)"], BOX, LIMIT, outputs={"y": "2*x1 + x2"}, set_point={"y": 1}
    )
    assert np.r_[plant.set_point, plant.set_input] == pytest.approx([0.5, 0, np.sin(0.5)])
    with pytest.raises(InputError, match="no equilibrium in the domain with y = 9"):
        plant.with_set_point({"y": 9})
    with pytest.raises(InputError, match="no equilibrium in the domain with y = 1, x1 = 1"):
        plant.with_set_point({"y": 1, "x1": 1})
    with pytest.raises(InputError, match="gives other values to y"):
        plant.with_set_point({"y": 1, "x1": 1, "x2": 0})


def test_an_output_hides_no_state_that_stays_in_the_controller():
    kept = [{"name": "x2", "kind": "integral", "rate": {"y": 1}}]
    given = {"outputs": {"y": "2*x1", "z": "x1 + x2"}, "kept_states": kept}
    assert NonlinearSystem(["u1", "y"], BOX, LIMIT, **given).kept_states[0].rate == {"x1": 2}
    with pytest.raises(InputError, match="'x2' stays in the controller"):
        NonlinearSystem(["u1 - z", "y"], BOX, LIMIT, **given)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"outputs": {"y": "x1 + 1"}}, "outputs: 'y': expected a sum of multiples"),
        ({"outputs": {"y": "x1*x2"}}, "outputs: 'y': .* not linear"),
        ({"outputs": {"y": "x1 + u1"}}, "outputs: 'y': .* unknown name 'u1'"),
        ({"outputs": {"y": "y"}}, "unknown name 'y'"),
        ({"outputs": {"y": "(1 +- 0.1)*x1"}}, "may be a tolerance"),
        ({"outputs": {"y": [1, 2, 3]}}, "one number for each state"),
        ({"outputs": {"y": [0, 0]}}, "must not be zero"),
        ({"outputs": {"y": None}}, "outputs: 'y': holds null"),
        ({"outputs": {"x2": "x1"}}, "already the name"),
        ({"outputs": {"x3": "x1"}}, "numbered states"),
        ({"outputs": {"my y": "x1"}}, "is not a name"),
        ({"outputs": ["x1"]}, "outputs: "),
        ({"outputs": {f"y{k}": "x1" for k in range(33)}}, "limit of 32 outputs"),
        ({"parameters": {"y": 1}}, "parameters: 'y' .* already taken"),
        ({"inputs": f"{LIMIT}, y <= 1"}, "limits the states alone"),
        ({"modes": Mode([[0, 1], ["y", 0]], B)}, "not 'y', which is a state"),
    ],
)
def test_a_mistake_is_named(changes, cause):
    arguments = {"modes": Mode(A, B), "domain": BOX, "inputs": LIMIT, "outputs": {"y": "x1"}}
    with pytest.raises(InputError, match=cause):
        PWASystem(**arguments | changes)


def test_a_certificate_keeps_its_outputs(tmp_path):
    """x' = x + u with |u| <= 1 can be held within |x| < 1, and y = 4 x <= 2 cuts that at 1/2."""
    plant = PWASystem(Mode(1, 1), "-8 <= y <= 2", "abs(u1) <= 1", outputs={"y": "4*x1"})
    Synthesizer(plant).run().save(path := tmp_path / "certificate.json")
    certificate = ClosedLoopCertificate.load(path)
    assert certificate.system == plant and json.loads(path.read_text())["version"] == 3
    assert 0.95 * 1.5 < certificate.region.volume <= 1.5
