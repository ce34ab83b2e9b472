import numpy as np
import pytest

from pwactl import InputError, load_problem
from pwactl.plant.equilibrium import roomiest_equilibrium

MASS = {"modes": [{"A": [[0, 1], [0, 0]], "B": [[0], [1]]}], "inputs": "abs(u1) <= 1"}


def test_a_set_point_on_a_wall_gives_way_to_the_middle():
    plant = load_problem(MASS | {"domain": "-4 <= x1 <= 0, abs(x2) <= 1"}, any_set_point=True)
    assert not plant.set_point.any()
    assert np.concatenate(roomiest_equilibrium(plant)) == pytest.approx([-2, 0, 0], abs=1e-2)


def test_the_states_and_the_inputs_share_the_room():
    """At rest x = u + 20. Then (x - 20) / 100 = (50 - u) / 100 at u = 25."""
    data = {"dynamics": ["20 - x1 + u1"], "domain": "20 <= x1 <= 120", "inputs": "abs(u1) <= 50"}
    with pytest.raises(InputError, match="outside the domain"):
        load_problem(data)
    plant = load_problem(data, any_set_point=True)
    assert [*plant.set_point, *plant.set_input] == pytest.approx([45, 25], abs=0.1)
    assert load_problem(plant.to_dict()) == plant
    assert load_problem(data | {"equilibrium": {"x": "Auto"}}) == plant
    assert load_problem(data | {"equilibrium": {"x": "auto", "u": 5}}).set_point == [25]


def test_the_middle_of_an_obstacle_is_avoided():
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    domain = {"polygon": square * [5, 2], "holes": [square * [1, 0.5]]}
    plant = load_problem(MASS | {"domain": domain}, any_set_point=True)
    assert 1.5 < abs(plant.set_point[0]) < 4.5


def test_dry_friction_may_hold_the_point():
    data = {"dynamics": ["x2", "u1 - 0.3*sign(x2)"], "domain": "1 <= x1 <= 3, abs(x2) <= 1"}
    plant = load_problem(data | {"inputs": "abs(u1) <= 1"}, any_set_point=True)
    assert [*plant.set_point, *plant.set_input] == pytest.approx([2, 0, 0], abs=0.5)
    assert abs(plant.set_input[0]) < 0.01


def test_a_stated_equilibrium_is_still_checked():
    data = MASS | {"domain": "abs(x1) <= 1, abs(x2) <= 1", "equilibrium": {"x": [0, 0.5]}}
    with pytest.raises(InputError, match="no equilibrium"):
        load_problem(data, any_set_point=True)


def test_a_plant_that_cannot_rest_is_refused():
    with pytest.raises(InputError, match="found no equilibrium within the limits"):
        load_problem(MASS | {"domain": "abs(x1) <= 1, 1 <= x2 <= 2"}, any_set_point=True)
