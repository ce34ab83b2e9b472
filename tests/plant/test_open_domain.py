"""Limits that are found for the states, against the extremes in closed form."""

import numpy as np
import pytest

from pwactl import InputError, load_problem


def plant(A, B, domain="abs(y) <= 1", inputs="abs(u1) <= 1", **keys):
    data = {"modes": [{"A": A, "B": B}], "outputs": {"y": "x1"}} | keys
    return load_problem(data | {"domain": domain, "inputs": inputs})


@pytest.mark.parametrize(("length", "push"), [(1, 1), (1e-6, 1e4), (1e5, 1e-3)])
def test_a_mass_may_go_as_fast_as_it_can_between_its_walls(length, push):
    found = plant([[0, 1], [0, 0]], [0, 1], f"abs(y) <= {length}", f"abs(u1) <= {push}")
    fastest = np.sqrt(2 * push * length)
    assert 1.1 < found.domain.bounds[1][1] / fastest < 1.35
    assert found.domain.is_box


def test_limits_that_were_given_stay_as_they_are():
    found = plant([[0, 1], [0, -1]], [0, 1], "abs(y) <= 100, x2 <= 0.5", description="A cart")
    assert np.array(found.domain.bounds).tolist() == [[-100, -1.15], [100, 0.5]]
    assert found.description.startswith("A cart. The domain was closed by -1.15 <= x2 <= 0.5")
    assert found.replace(name="again").description == found.description


def test_a_joint_limit_counts():
    """With |u - x2| <= 0.01 the acceleration is at most 0.01."""
    found = plant([[0, 1], [0, -1]], [0, 1], inputs="abs(u1) <= 1, abs(u1 - x2) <= 0.01")
    assert 1.1 < found.domain.bounds[1][1] / np.sqrt(0.02) < 1.35


def test_an_oblique_output_keeps_its_own_limit():
    found = plant([[-1, 0], [0, -2]], [1, 1], outputs={"y": "x1 + x2"}, domain="abs(y) <= 0.3")
    assert found.domain.contains([[0.2, 0.1], [0.2, 0.11]], 1e-9).tolist() == [True, False]


def test_a_state_that_no_output_shows_is_bounded_by_the_inputs():
    assert plant([[-1, 0], [0, -2]], [1, 1]).domain.bounds[1].tolist() == [1, 0.6]


def test_a_plant_with_kinks_and_curves_is_closed_too():
    data = {"dynamics": ["x2", "u1 - x2 - 0.1*sin(x1) - max(x1 - 0.5, 0)"], "commands": {"x1": 0}}
    found = load_problem(data | {"domain": "abs(x1) <= 1", "inputs": "abs(u1) <= 1"})
    assert 0.8 < found.domain.bounds[1][1] < 2


@pytest.mark.parametrize(
    ("A", "keys", "message"),
    [
        ([[-1, 0], [1, 0]], {}, "x2 has no limit, and none was found from the other limits"),
        ([[-1, 1], [0, -2]], {}, "x2 has no limit, and no input moves it"),
        ([[-1, 0], [1, -1]], {"domain": "2 <= y <= 3"}, "no run keeps these limits"),
        ([[-1, 0], [1, -1]], {"domain": "abs(x1) <= 1", "outputs": None}, "x2 has no lower limit"),
    ],
)
def test_a_limit_that_cannot_be_found_is_asked_for(A, keys, message):
    with pytest.raises(InputError, match=message):
        plant(A, [1, 0], **keys)


def test_a_stiff_motor_is_bounded_by_its_top_speed():
    """Its winding is 25,000 times as fast as its rotor."""
    J, b, K, R, L = 3.2284e-6, 3.5077e-6, 0.0274, 4, 2.75e-6
    A = [[0, 1, 0], [0, 0, 1], [0, -(b * R + K * K) / (J * L), -R / L - b / J]]
    found = plant(A, [0, 0, K / (J * L)], "abs(y) <= 100", "abs(u1) <= 12")
    assert found.domain.bounds[1][1] == pytest.approx(1.2 * 12 * K / (b * R + K * K), rel=0.02)


def test_the_description_tells_only_the_latest_limits():
    found = plant([[0, 1], [0, -1]], [0, 1], "abs(y) <= 100", description="A cart of 1.5 kg")
    wider = found.replace(domain="abs(y) <= 100", inputs="abs(u1) <= 2")
    assert wider.description == found.description.replace("1.2", "2.4")
