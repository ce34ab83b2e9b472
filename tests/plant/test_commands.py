import pickle
import re

import numpy as np
import pytest
import yaml

import pwactl
from pwactl import InputError, Reason, SynthesisError, load_problem
from pwactl.plant.command_range import require_holdable
from pwactl.plant.family import equilibria
from pwactl.plant.io.writing import oldest_format

BOX = {"domain": "abs(x1) <= 1, abs(x2) <= 1.5", "inputs": "abs(u1) <= 0.5"}
PENDULUM = BOX | {"dynamics": ["x2", "k*sin(x1) + u1"], "parameters": {"k": "1 +- 0.2"}}
ZONES = {
    "modes": [{"A": [[-2, 1], [1, -2]], "B": [[1, 0], [0, 1]], "e": ["room", "room"]}],
    "parameters": {"room": "20 +- 3"},
    "domain": {"lower": [15, 15], "upper": [100, 100]},
    "inputs": {"lower": [0, 0], "upper": [100, 100]},
    "outputs": {"mean": "0.5*x1 + 0.5*x2", "total": "x1 + x2"},
}


def advised(plant):
    """The widest range that the refusal names, the one that it advises, and the whole message."""
    with pytest.raises(InputError, match="This range would do") as refusal:
        require_holdable(plant)
    ranges = [yaml.safe_load(one) for one in re.findall(r"\{.*?\}", str(refusal.value))]
    for one in ranges:
        require_holdable(plant.with_commands(one))
    return ranges[0], ranges[-1], str(refusal.value)


def test_commands_are_ordered_and_survive_copying(tmp_path):
    plant = load_problem(ZONES | {"commands": {"mean": [50, 60], "x2": 54}, "accuracy": 0.5})
    assert plant.commands.names == plant.accuracy.names == ("x2", "mean")
    assert plant.commands.matrix.tolist() == [[0, 1], [0.5, 0.5]]
    assert (plant.commands.lower.tolist(), plant.commands.upper.tolist()) == ([54, 50], [54, 60])
    assert plant.accuracy.bounds.tolist() == [0.5, 0.5]
    assert plant.set_point == pytest.approx([56, 54])
    plant.save(tmp_path / "plant.yaml")
    assert load_problem(tmp_path / "plant.yaml") == plant == pickle.loads(pickle.dumps(plant))
    assert plant.replace(commands=plant.commands, accuracy=plant.accuracy) == plant
    assert plant.replace(state_names=["a", "b"]).commands.names == ("b", "mean")
    assert plant.with_rate_limit(1).commands.matrix.shape == (2, 4)
    assert not plant.with_commands().commands


def test_a_stated_origin_stays_the_set_point():
    plant = load_problem(PENDULUM).with_commands(x1=(0.1, 0.3))
    assert not load_problem(plant.to_dict()).set_point.any()
    assert oldest_format(plant) == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"commands": {"x1": [2, 1]}}, "commands: x1: expected the lower end first"),
        ({"commands": {"x1": [1, 2, 3]}}, r"commands: x1: expected \[lower, upper\]"),
        ({"commands": {"x1": "50 +- 3"}}, r"commands: x1: expected \[lower, upper\]"),
        ({"commands": {"x1": {"lower": 1}}}, "expected both lower and upper"),
        ({"commands": ["x1"]}, "commands: expected ranges by name"),
        ({"commands": {"u1": 1}}, "commands: unknown state or output 'u1'"),
        ({"commands": {"x1": 1, "x2": 1, "mean": 1}}, r"at most one for each input \(2\)"),
        ({"commands": {"total": 1, "mean": 1}}, "follows from the rest"),
        ({"accuracy": {"x1": 0}}, "accuracy: x1: must be above 0"),
        ({"accuracy": 0.1}, "accuracy: say of which"),
    ],
)
def test_bad_demands_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        load_problem(ZONES | keys)


def test_the_family_of_a_pendulum_is_the_closed_form():
    plant = load_problem(PENDULUM | {"commands": {"x1": [-0.3, 0.3]}})
    angles, gains = np.linspace(-0.9, 0.9, 7), np.array([0.8, 1.1, 1.2])
    rest = equilibria(plant, angles[:, None, None], gains[:, None])
    held = -gains * np.sin(angles)[:, None]
    assert rest.u[..., 0] == pytest.approx(held, abs=1e-12)
    assert rest.room == pytest.approx(np.minimum(0.5 - abs(held), (1 - abs(angles[:, None])) / 2))
    assert equilibria(plant, [0.2]).u == pytest.approx([-np.sin(0.2)])


def test_each_command_rests_in_its_own_mode():
    data = BOX | {"dynamics": ["x2", "u1 - k*max(x1 - 0.5, 0) - 0.1*sign(x2)"]}
    plant = load_problem(data | {"parameters": {"k": "2 +- 1"}, "commands": {"x1": [-0.8, 0.6]}})
    rest = equilibria(plant, [[-0.8], [0.5], [0.6]], [3])
    assert rest.u[:, 0] == pytest.approx([0, 0, 0.3], abs=1e-12)


def test_a_spare_input_is_used_to_keep_room():
    """Alone, the nearest equilibrium would share the work equally, and pass the limit of u1."""
    data = {"dynamics": ["-x1 + u1 + u2"], "domain": "abs(x1) <= 4", "commands": {"x1": [-1, 1]}}
    plant = load_problem(data | {"inputs": "-3 <= u1 <= 1, abs(u2) <= 2"})
    rest = equilibria(plant, [[1], [2.4]])
    assert rest.u == pytest.approx(np.array([[0.5, 0.5], [0.8, 1.6]]), abs=1e-5)
    assert advised(plant.with_commands(x1=(0, 3.5)))[0]["x1"] == pytest.approx([0, 2.98], abs=0.011)


def test_the_advised_range_allows_for_the_parameters():
    widest, ranges, message = advised(load_problem(PENDULUM | {"commands": {"x1": [-0.5, 0.1]}}))
    assert "x1 = -0.5 with k = 1.2" in message
    assert "u1 ≤ 0.5" in message
    assert widest["x1"] == pytest.approx([-np.arcsin(0.498 / 1.2), 0.1], abs=2e-3)
    assert ranges["x1"] == pytest.approx([-np.arcsin(0.4 / 1.2), 0.1], abs=2e-3)


def test_a_range_is_advised_even_if_no_part_of_the_given_one_would_do():
    _, ranges, _ = advised(load_problem(PENDULUM | {"commands": {"x1": [0.7, 0.9]}}))
    assert ranges["x1"] == pytest.approx(np.arcsin([-0.4 / 1.2, 0.4 / 1.2]), abs=2e-3)


def test_two_ranges_are_advised_together():
    _, ranges, _ = advised(load_problem(ZONES | {"commands": {"x1": [40, 90], "x2": [40, 90]}}))
    (low1, high1), (low2, high2) = ranges.values()
    assert min(2 * low1 - high2, 2 * low2 - high1) - 23 == pytest.approx(10, abs=0.3)


def test_a_speed_cannot_be_held_within_walls():
    with pytest.raises(InputError, match=r"found no equilibrium for x2 = .*\{x2: \[0, 0\]\}"):
        require_holdable(load_problem(PENDULUM | {"commands": {"x2": [-1, 1]}}))


def test_a_command_within_an_obstacle_is_refused():
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    domain = {"polygon": square * [5, 2], "holes": [square * 0.5 + [2, 0]]}
    data = BOX | {"dynamics": ["x2", "u1"], "domain": domain, "commands": {"x1": [-4, 4]}}
    _, ranges, message = advised(load_problem(data))
    assert "no room within the domain" in message
    assert ranges["x1"] == pytest.approx([-4, 0.5], abs=0.02)


@pytest.mark.slow
def test_a_command_that_only_the_filter_refuses_gets_a_range_that_works():
    """A load that turns from -0.3 to 0.3 moves x by 0.6 * 0.2 before any answer arrives."""
    data = {"modes": [{"A": 0, "B": 1, "e": "load"}], "parameters": {"load": "0 +- 0.3"}}
    data |= {"domain": "abs(x1) <= 1", "inputs": "abs(u1) <= 1", "commands": {"x1": [-0.5, 0.87]}}
    plant = load_problem(data | {"loop": {"sample_time": 0.1, "delay": 0.1}})
    with pytest.raises(SynthesisError, match="Narrow the range to") as refusal:
        pwactl.Synthesizer(plant).run()
    ranges = yaml.safe_load(re.search(r"\{.*\}", str(refusal.value))[0])
    assert ranges["x1"][0] == -0.5
    assert 0.5 < ranges["x1"][1] < 1 - 0.6 * 0.2
    assert pwactl.Synthesizer(plant.with_commands(ranges)).run().accuracy["x1"] < 1e-3


def test_a_static_design_meets_its_accuracy_or_says_what_it_reached():
    """With x' = u + d and |d| <= 0.2, a continuous law cannot end at 0."""
    data = {"modes": [{"A": 0, "B": 1, "e": "d"}], "parameters": {"d": "0 +- 0.2"}}
    data |= {"domain": "abs(x1) <= 1", "inputs": "abs(u1) <= 1", "outputs": {"y": "-3*x1"}}
    plant = load_problem(data | {"loop": {"sample_time": 0.1}, "accuracy": {"y": 2}})
    certificate = pwactl.Synthesizer(plant, effort=0.1).run()
    target = certificate.target
    assert target.reach_of(plant.accuracy.matrix) == pytest.approx(3 * target.reach)
    assert 3 * target.reach <= 2 and not certificate.unproven_accuracy()
    # It follows no command, so the farthest one adds to its error.
    commanded = pwactl.certify(plant.with_commands(y=(-2, 1)), certificate.candidate)
    assert commanded.unproven_accuracy() == {"y": pytest.approx(2 + 3 * target.reach[0])}
    with pytest.raises(SynthesisError, match=r"ends with y within .* where 0\.01 is") as failure:
        pwactl.Synthesizer(plant.replace(accuracy={"y": 0.01}), effort=0.1).run(explain=False)
    assert failure.value.reason == Reason.ACCURACY_OUT_OF_REACH


def test_an_integral_rests_with_a_command_only_at_the_set_point():
    plant = pwactl.PWASystem(
        [([[-1]], [[1]], ["load"])],
        "abs(x1) <= 1",
        "abs(u1) <= 1",
        parameters={"load": "0 +- 0.1"},
        loop={"sample_time": 0.01, "measurement_error": 0.01},
    ).with_integral_action("x1", 1)
    rests = equilibria(plant.with_commands(x1=0), [0], plant.model.dynamics.members)
    assert rests.x == pytest.approx(0, abs=1e-12) and np.abs(rests.u) == pytest.approx(0.1)
    with pytest.raises(InputError, match="leave out the integral action"):
        require_holdable(plant.with_commands(x1=(-0.5, 0.5)))
