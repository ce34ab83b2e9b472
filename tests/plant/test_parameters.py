"""Parameters, ranges and models: how they are written, stored, changed and refused."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import second_checker

from pwactl import InputError, Loop, Mode, NonlinearSystem, PWASystem, load_problem
from pwactl.plant.base import dynamics_of
from pwactl.plant.io.writing import oldest_format

BOX, LIMIT = "abs(x1) <= 1, abs(x2) <= 1", "abs(u1) <= 1"
PARAMETERS = {"k": "2 +- 10%", "c": 0.5, "m": "1 +- 0.25"}


def spring(**parameters):
    mode = Mode([[0, 1], ["-k/m", "-c/m"]], [0, "1/m"])
    return PWASystem(mode, BOX, LIMIT, parameters=PARAMETERS | parameters)


def smooth_spring(**parameters):
    rates = ["x2", "(u1 - k*sin(x1) - c*x2)/m"]
    return NonlinearSystem(rates, BOX, LIMIT, parameters=PARAMETERS | parameters)


def two_models():
    models = [([[0, 1], [-1, 0]], [0, 1]), {"A": "[0 1; -3 -k]", "B": [0, 2]}]
    return PWASystem(Mode(models=models), BOX, LIMIT, parameters={"k": "2 +- 1"})


def scalar(entry, **parameters):
    return PWASystem(Mode([[entry]]), "abs(x1) <= 1", parameters=parameters)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("4.7e-5 +- 10%", (4.7e-5, 4.23e-5, 5.17e-5)),
        ("3 +- 0.5", (3, 2.5, 3.5)),
        ("-3+/-10 %", (-3, -3.3, -2.7)),
        ("0.3 \N{PLUS-MINUS SIGN} 0.1", (0.3, 0.2, 0.4)),
        ({"nominal": 1, "Lower": 1, "upper": "4"}, (1, 1, 4)),
    ],
)
@pytest.mark.parametrize("build", [spring, smooth_spring])
def test_a_range_has_the_ends_that_one_would_type(build, given, expected):
    plant = build(c=given)
    assert plant.ranges["c"] == expected and plant.parameters["c"] == expected[0]


@pytest.mark.parametrize(
    "A",
    [
        "[0 1; -k/m -c/m]",
        "[0, 1; - k / m, ( 0 - c ) / m]",
        "[[0, 1], [-k/m, -c/m]]",
        ["0 1; -k/m -c/m"],
        [0, "1; -k/m", "-c/m"],
        ["[0 1]", ["-k / m", "0 - c/m"]],
        np.array([["0", "1"], ["-k/m", "-c/m"]]),
    ],
)
def test_matrices_hold_expressions_in_every_notation(A):
    plant = PWASystem(Mode(A, [[0], ["2 - 1/m"]]), BOX, LIMIT, parameters=PARAMETERS)
    assert plant.A.tolist() == [[[0, 1], [-2, -0.5]]] and plant.B.tolist() == [[[0], [1]]]


@pytest.mark.parametrize("build", [spring, smooth_spring, two_models])
def test_an_uncertain_plant_survives_files_and_pickle(build, tmp_path):
    plant = build().with_loop(delay=0.1)
    copies = [pickle.loads(pickle.dumps(plant)), plant.replace(), plant.widened(1)]
    for name in "plant.json", "plant.yaml":
        plant.save(tmp_path / name)
        copies.append(load_problem(tmp_path / name))
    for copy in copies:
        assert copy == plant and copy.ranges == plant.ranges and oldest_format(copy) == 2
    assert plant != plant.with_parameters(k="2 +- 1%")


@pytest.mark.parametrize("build", [spring, smooth_spring, two_models])
def test_the_nominal_plant_is_exact_and_moves_alike(build):
    plant = build().with_loop(delay=0.1)
    nominal, x, u = plant.nominal(), [0.3, -0.2], [0.7]
    assert nominal.is_exact and not plant.with_loop(Loop()).is_exact and not nominal.ranges
    assert nominal.velocity(x, u) == pytest.approx(plant.velocity(x, u))


def test_only_what_format_1_cannot_hold_needs_format_2():
    assert oldest_format(smooth_spring().nominal()) == 1
    assert oldest_format(spring().nominal()) == 2 and oldest_format(scalar("-1/3")) == 2
    assert oldest_format(scalar("-1")) == 1


def test_ranges_are_changed_and_widened_by_name():
    plant = spring().with_parameters(k=3, c="1 +- 0.5")
    assert dict(plant.ranges) == {"c": (1, 0.5, 1.5), "m": (1, 0.75, 1.25)}
    assert dict(plant.widened(2).ranges) == {"c": (1, 0, 2), "m": (1, 0.5, 1.5)}
    assert dict(plant.widened(0, ["m"]).ranges) == {"c": (1, 0.5, 1.5)}
    with pytest.raises(InputError, match="divides by 0 within the range of 'm'"):
        plant.widened(4)
    with pytest.raises(InputError, match="unknown parameter 'mass': expected one of k, c, m"):
        plant.with_parameters(mass=1)


def test_models_are_spread_about_their_mean():
    plant = two_models()
    assert plant.A.tolist() == [[[0, 1], [-2, -1]]] and plant.B.tolist() == [[[0], [1.5]]]
    wide = plant.widened(2, ["models"])
    assert wide.ranges == plant.ranges and np.array_equal(wide.A, plant.A)
    first, second = dynamics_of(wide).matrices_of(np.array([[2.0, 1, 0], [2, 0, 1]]), 0)[:, 1]
    assert first.tolist() == [0, 1, 0.5, 0] and second.tolist() == [-4, -3, 2.5, 0]


def test_members_are_the_extreme_plants():
    dynamics = dynamics_of(two_models())
    assert dynamics.members.tolist() == [[1, 1, 0], [1, 0, 1], [3, 1, 0], [3, 0, 1]]
    found = dynamics.velocity_of(np.array([3, 0.5, 0.5]), np.ones(2), np.ones(1), np.array(0))
    assert found.tolist() == [1, (0 + -4) / 2]


@pytest.mark.parametrize("build", [spring, smooth_spring, two_models])
def test_further_states_keep_the_uncertainty(build):
    plant, x, u = build(), np.array([0.3, -0.2]), np.array([0.7])
    members, mode = dynamics_of(plant).members, np.array(0)
    expected = dynamics_of(plant).velocity_of(members, x, u, mode)
    integral, slow = plant.with_integral_action("x1", 1), plant.with_rate_limit(1)
    for longer, state, given in (integral, np.r_[x, 0], u), (slow, np.r_[x, u], 0 * u):
        found = dynamics_of(longer).velocity_of(members, state, given, mode)
        assert found[:, :2] == pytest.approx(expected)


def test_continuity_must_hold_for_every_value_of_the_parameters():
    def wall(offset):
        modes = [([[0, 1], [1, 0]], [0, 1]), ([[0, 1], ["1 - k", 0]], [0, 1], [0, offset])]
        return PWASystem.from_slabs("x1", [0.1], modes, BOX, LIMIT, parameters={"k": "100 +- 10%"})

    assert wall("0.1*k").is_continuous and not wall(10).is_continuous


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"nominal": 1, "lower": 2, "upper": 0}, "parameters: m: the range is empty"),
        ({"nominal": 1, "lower": 2, "upper": 3}, "parameters: m: .* excludes its nominal"),
        ({"lower": 2, "upper": 3}, "parameters: m: nominal: is missing"),
        ("1 +- -3%", "parameters: m: the tolerance must not be negative"),
        ("0 +- 3%", "parameters: m: a percentage of 0"),
        ("1 +- nan", "parameters: m: holds NaN"),
        ([0.9, 1.1], "parameters: m: expected one number, got 2. A range is written as"),
        ("1 +- 100%", r"/m'\): .*divides by 0 within the range of 'm' \(0 to 2\)"),
        ("1 +- 3", r"/m'\): .*divides by 0 within the range of 'm' \(-2 to 4\)"),
    ],
)
@pytest.mark.parametrize("build", [spring, smooth_spring])
def test_a_bad_range_is_refused_by_name(build, value, message):
    with pytest.raises(InputError, match=message):
        build(m=value)


@pytest.mark.parametrize(
    ("mode", "message"),
    [
        ({"A": "-kk"}, r"modes\[0\]: A\[0, 0\] \('-kk'\): unknown name 'kk': did you mean 'k'"),
        ({"A": -1, "e": ["k*x1"]}, r"e\[0\] \('k\*x1'\): may hold parameters, but not 'x1'"),
        ({"A": "-sqrt(k - 1)"}, "undefined or not smooth within the range of 'k'"),
        ({"A": [["-3 +- 0.5"]]}, "cannot hold a range: name it under 'parameters'"),
        ({"A": "1/(2 - 2)"}, "divides by 0$"),
        ({"A": "-k^1000"}, "past pwactl's limit"),
        ({"A": [["k", "1 2"]]}, "A: "),
        ({"A": -1, "models": [{"A": -1}]}, "models: stand in place of A, B and e"),
        ({"models": [{"A": -1}, {"A": "[1 0; 0 1]"}]}, r"models\[1\]: A: is 2-by-2, but in"),
        ({"models": [{"A": -1}, {"e": 0}]}, r"modes\[0\]: models\[1\]: A: is missing"),
        ({"models": [{"A": -1}, {"A": -1, "e": None}]}, "e: is null"),
        ({"models": [{"A": -1}, {"A": "q"}]}, r"models\[1\]: A\[0, 0\] \('q'\): unknown name"),
        ({"models": [{"A": "-k"}] * 129}, "258 models at the corners .* limit of 256"),
    ],
)
def test_a_bad_mode_is_refused_by_name(mode, message):
    with pytest.raises(InputError, match=message):
        load_problem({"domain": "abs(x1) <= 1", "modes": [mode], "parameters": {"k": "1 +- 0.5"}})


def test_eight_ranges_are_taken_and_nine_are_not():
    ranges = dict.fromkeys("abcdefgh", "1 +- 1%")
    assert len(dynamics_of(scalar("-" + "*".join(ranges), **ranges)).members) == 256
    with pytest.raises(InputError, match="parameters: 9 ranges are past pwactl's limit of 8"):
        scalar(-1, **ranges, i="1 +- 1%")


def test_ranges_over_decades_are_not_taken_to_hold_0():
    wide = {"nominal": 1, "lower": 0.1, "upper": 10}
    assert scalar("-1/(a*b*c)", a=wide, b=wide, c=wide).A.item() == -1


SAMPLED = Path(__file__).parents[2] / "examples" / "benchmarks" / "sampled"


@pytest.mark.parametrize("path", sorted(SAMPLED.glob("*.json")), ids=lambda path: path.stem)
def test_a_second_reader_finds_the_same_velocities_at_the_corners_of_the_ranges(path):
    plant, second = load_problem(path), second_checker.Plant(json.loads(path.read_text()))
    random, dynamics = np.random.default_rng(0), dynamics_of(plant)
    x, u = (random.uniform(*s.bounds, (50, s.dimension)) for s in (plant.domain, plant.inputs))
    modes = second.oversteps(x, plant.extent).argmin(axis=1)
    nominal = second.velocity(x, u, modes, (second.nominal, 0))
    np.testing.assert_allclose(plant.velocity(x, u), nominal, 1e-9, 1e-12)
    ours = [dynamics.velocity_of(member, x, u, plant.mode_at(x)) for member in dynamics.members]
    theirs = [second.velocity(x, u, modes, member) for member in second.members]
    np.testing.assert_allclose(np.sort(ours, axis=0), np.sort(theirs, axis=0), 1e-9, 1e-12)
    x, u = plant.set_point[None], plant.set_input[None]
    at_rest = [second.velocity(x, u, plant.mode_at(x), member) for member in second.members]
    moves = np.abs(at_rest).max() > 1e-9 or second.noise.any() or second.input_error.any()
    assert plant.is_disturbed == moves
