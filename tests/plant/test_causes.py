"""A plant is refused for its true cause, and before the work that it would take."""

import itertools
import tracemalloc

import numpy as np
import pytest

from pwactl import InputError, Mode, PWASystem, load_problem
from pwactl.geometry.polytope import require_small_hull

LINEAR = {"domain": "abs(x1) <= 1, abs(x2) <= 1", "modes": [{"A": [[-1, 0], [0, -1]]}]}


@pytest.mark.parametrize(
    ("domain", "cause"),
    [
        ("1 <= x1 <= -1, abs(x2) <= 1", "is empty"),
        ("abs(x1) <= 1, abs(x2) <= 1, x1 + x2 >= 3", "is empty"),
        ("0 <= x1 <= 0, abs(x2) <= 1", "is flat: x1 can only be 0"),
        ("abs(x1) <= 1, abs(x1 - x2) <= 0", "is flat"),
        ("abs(x1) <= 1, x2 <= 1", "is unbounded: the state x2 has no lower limit"),
        (
            "abs(x1) <= 1, abs(x2) <= 1e-120",
            "x2, from -1e-120 to 1e-120, is too large or too small",
        ),
        ({"vertices": [[0, 0], [1, 1], [2, 2]]}, "vertices: .* one plane"),
    ],
)
def test_what_is_wrong_with_a_domain(domain, cause):
    with pytest.raises(InputError, match=f"^domain: {cause}"):
        load_problem(LINEAR | {"domain": domain})


@pytest.mark.parametrize(
    ("rows", "cause"),
    [([[1], 2], "mixes numbers and lists"), ([[1, 2]] * 20 + [[1]], r"\(2, 1\).* row 21")],
)
def test_what_is_wrong_with_rows(rows, cause):
    with pytest.raises(InputError, match=cause):
        load_problem(LINEAR | {"domain": {"vertices": rows}})


def test_d2c_is_advised_for_one_mode_only():
    halves = [{"A": [[0.4, s], [-s, 0.4]], "region": f"{s}*x1 <= 0"} for s in (0.7, -0.7)]
    with pytest.raises(InputError, match=r"discrete-time .* d2c"):
        load_problem(LINEAR | {"Ts": 1})
    for problem in (
        LINEAR | {"Ts": 1, "modes": halves},
        LINEAR | {"modes": [half | {"dt": 1} for half in halves]},
        {"domain": "abs(x1) <= 1", "dynamics": "x1**3", "Ts": 1},
    ):
        with pytest.raises(InputError, match="discrete-time") as error:
            load_problem(problem)
        assert "d2c" not in str(error.value)


@pytest.mark.parametrize("value", [0, None, []])
def test_a_sample_time_that_is_not_set_suggests_nothing(value):
    with pytest.raises(InputError, match="0 or empty, leave it out"):
        load_problem(LINEAR | {"Ts": value})


def test_a_tab_in_yaml_is_named_only_where_there_is_one(tmp_path):
    for indent, ending in ("\t", "YAML needs spaces"), ("  @", "any token"):
        (path := tmp_path / "plant.yaml").write_text(f"name: a\nmodes:\n{indent}A: -1\n")
        with pytest.raises(InputError, match=rf"{ending} \(line 3"):
            load_problem(path)


@pytest.mark.parametrize("dash", ["\N{EN DASH}", "\N{MINUS SIGN}"])
def test_a_typeset_minus_is_no_cause_for_refusal(dash):
    plant = load_problem({"domain": f"{dash}2 <= x1 <= 1", "dynamics": f"x1^2 {dash} 3*x1"})
    assert plant.extent == [3] and plant.velocity([1], []) == [-2]


def on_a_sphere(count, n):
    points = np.random.default_rng(0).normal(size=(count, n))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def on_circles(*angles):
    return np.column_stack([wave(angle) for angle in angles for wave in (np.cos, np.sin)])


TURN = np.linspace(0, 2 * np.pi, 1000, endpoint=False)


@pytest.mark.parametrize(
    "points",
    [on_a_sphere(1000, 6), on_circles(TURN, 2 * TURN, 3 * TURN)],
    ids=["sphere", "cyclic polytope with 166 million sides"],
)
def test_a_hull_with_too_many_sides_is_never_built(points):
    tracemalloc.start()
    with pytest.raises(InputError, match=r"domain: vertices: .* limit is 1,000 half-spaces"):
        PWASystem(Mode(-np.eye(6)), {"vertices": points})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_many_points_whose_hull_has_few_sides_are_taken():
    points = np.r_[on_a_sphere(988, 6), 3 * np.eye(6), -3 * np.eye(6)]
    assert len(PWASystem(Mode(-np.eye(6)), {"vertices": points}).domain.b) == 2**6
    require_small_hull(on_circles(*np.transpose(list(itertools.product(TURN[::100], repeat=3)))))
