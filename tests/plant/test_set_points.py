import json
import re

import numpy as np
import pytest

from pwactl import InputError, Mode, NonlinearSystem, PWASystem, load_problem

MAGLEV = {
    "dynamics": ["v", "9.81 - 4.8e-4*i^2/gap^2", "(volts - 11*i)/0.4"],
    "states": ["gap", "v", "i"],
    "input_names": ["volts"],
    "domain": {"lower": [0.002, -0.2, 0], "upper": [0.014, 0.2, 2.5]},
    "inputs": "abs(volts) <= 24",
}
AMPERES_PER_METRE = (9.81 / 4.8e-4) ** 0.5
SQUARE = "abs(x1) <= 1, abs(x2) <= 1"


def hinted(build):
    with pytest.raises(InputError, match="nearest equilibrium is") as error:
        build()
    lists = re.findall(r"\[.*?\]", str(error.value).split("nearest equilibrium is")[1])
    return np.concatenate([json.loads(numbers) for numbers in lists])


@pytest.mark.parametrize("current", [0.8578, 1.4])
@pytest.mark.parametrize("volts", ["auto", 2.0])
def test_the_hint_is_the_projection_on_the_equilibria(current, volts):
    given = {"x": [0.006, 0, current], "u": volts}
    point = hinted(lambda: load_problem(MAGLEV | {"equilibrium": given}))
    line = np.array([1, 0, AMPERES_PER_METRE, 11 * AMPERES_PER_METRE])
    weights = 1 / np.array([0.012, 0.4, 2.5, np.inf if volts == "auto" else 48])
    wanted = weights * [0.006, 0, current, 2.0]
    gap = (weights * line) @ wanted / np.sum((weights * line) ** 2)
    np.testing.assert_allclose(point, gap * line, rtol=1e-7)


def test_the_hint_on_a_curve_of_equilibria():
    def build():
        NonlinearSystem(["x1^2 - x2", "u1"], SQUARE, "abs(u1) <= 1", set_point=[0.5, -0.2])

    curve = np.linspace(-1, 1, 200_001)
    best = curve[np.hypot(curve - 0.5, curve**2 + 0.2).argmin()]
    np.testing.assert_allclose(hinted(build), [best, best**2, 0], atol=2e-5)


def test_the_hint_keeps_to_the_limits():
    mode = ([[-1, 1], [0, -1]], [0, 1])  # at rest where x1 = x2 = u1
    plant = PWASystem([mode], SQUARE, "abs(u1) <= 0.25")
    np.testing.assert_allclose(hinted(lambda: plant.with_set_point([0.9, 0.5])), [0.25] * 3)


@pytest.mark.parametrize(
    "given", [{"x": {"gap": 0.006}}, {"x": {"gap": "6e-3"}, "u": "auto"}, {"x": {"i": 0.8}}]
)
def test_named_states_fix_the_rest(given):
    plant = load_problem(MAGLEV | {"equilibrium": given})
    [(name, value)] = given["x"].items()
    gap, speed, current = plant.set_point
    assert plant.set_point[plant.state_names.index(name)] == float(value) and speed == 0
    np.testing.assert_allclose([current / gap, *plant.set_input / current], [AMPERES_PER_METRE, 11])
    assert load_problem(plant.to_dict()) == plant


def test_named_states_with_a_given_input_or_none():
    plant = load_problem(MAGLEV | {"equilibrium": {"x": {"v": 0}, "u": 11}})
    np.testing.assert_allclose(plant.set_point, [1 / AMPERES_PER_METRE, 0, 1])
    far = "4 <= x1 <= 6, 1 <= x2 <= 3"
    free = PWASystem([(-np.eye(2), None, [5, 2])], far, set_point={"x1": 5})
    assert free.set_point == pytest.approx([5, 2])


@pytest.mark.parametrize(
    ("named", "message"),
    [
        ({"gapp": 0.006}, "unknown state 'gapp': did you mean 'gap'"),
        ({"gap": None}, "gap: holds null"),
        ({"gap": [1, 2]}, "gap: expected one number"),
        ({"v": 0.1}, "found no equilibrium in the domain with v = 0.1"),
    ],
)
def test_wrong_named_states_are_refused(named, message):
    with pytest.raises(InputError, match=message):
        load_problem(MAGLEV | {"equilibrium": {"x": named}})


def test_modes_that_agree_to_rounding_are_not_said_to_jump():
    modes = [(-1, None, 0.1 + 0.2, "x1 <= 0"), (-2, None, 0.3, "x1 >= 0")]
    assert hinted(lambda: PWASystem(modes, "abs(x1) <= 1")) == pytest.approx([0.15])


def _mixer(least_dye, unit=1.0):
    """x1 = 2 (u1 + u2) and x2 = u2 at rest. A third state rests anywhere."""
    mode = Mode(np.diag([-0.5, -1, 0]), [[1, 1], [0, unit], [0, 0]])
    domain = {"lower": [0, -unit, -1], "upper": [2, 2 * unit, 9]}
    limits = {"lower": [0, least_dye], "upper": [1, 1]}
    return PWASystem(mode, domain, limits, set_point={"x1": 1.5, "x3": 0})


@pytest.mark.parametrize("unit", [1, 1e-7])
def test_of_many_equilibria_one_on_a_limit_gives_way_to_the_one_with_most_room(unit):
    plant = _mixer(0.2, unit)  # The rooms 0.75 - u2 and (u2 - 0.2)/0.8 are equal at 4/9.
    assert plant.set_input == pytest.approx([0.75 - 4 / 9, 4 / 9], abs=1e-3)
    assert plant.set_point == pytest.approx([1.5, plant.set_input[1] * unit, 0], abs=1e-12)


def test_an_equilibrium_that_has_room_or_is_stated_stays():
    assert _mixer(-0.1).set_input == pytest.approx([0.75, 0], abs=1e-9)
    stated = _mixer(0.2).replace(set_point=[1.5, 0.2, 0], set_input=[0.55, 0.2])
    assert load_problem(stated.to_dict()).set_input.tolist() == [0.55, 0.2]


def test_room_is_found_along_a_curve_and_on_another_branch():
    box, at_one = "0 <= x1 <= 2, 0 <= x2 <= 4", {"x1": 1}
    curve = NonlinearSystem(["1 - x1", "u1^2 - x2"], box, "0 <= u1 <= 2", set_point=at_one)
    assert curve.set_point == pytest.approx([1, 5 - 5**0.5 * 2 + 1], abs=0.01)  # the golden section
    two = NonlinearSystem(["1 - x1", "x2*(x2 - 3)"], box, set_point=at_one)
    assert two.set_point == pytest.approx([1, 3])
