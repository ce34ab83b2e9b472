"""Each condition of the holding proof refuses a witness that is damaged just enough."""

import json
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from holding_designs import integrator, observer_law, proportional

from pwactl import CPAFunction, InputError, NonlinearSystem, Synthesizer, Triangulation
from pwactl.proof.holding import HoldingError, HoldingWitness, LinearLaw, check_holding
from pwactl.proof.region import Region
from pwactl.search.holding import find_holding


@cache
def pendulum():
    plant = NonlinearSystem(
        ["x2", "(u1 + sin(x1))/J"],
        "abs(x1) <= 1, abs(x2) <= 1.5",
        "abs(u1) <= 1.5",
        parameters={"J": "1 +- 20%"},
        loop={"sample_time": 0.01, "delay": 0.005, "measurement_error": [5e-4, 2e-3]},
        commands={"x1": (-0.7, 0.7)},
    )
    law = observer_law(plant)
    return plant, law, find_holding(plant, law)


def with_first_piece(witness, **changes):
    return replace(witness, pieces=[replace(witness.pieces[0], **changes), *witness.pieces[1:]])


def narrowed(box, axis, share):
    box = box.copy()
    box[1, axis] -= share * np.ptp(box[:, axis])
    return box


def refused(witness, match):
    with pytest.raises(HoldingError, match=match):
        check_holding(*pendulum()[:2], witness)


def test_the_pieces_must_cover_every_range():
    plant, law, witness = pendulum()
    assert len(witness.pieces) > 2
    for index in range(len(witness.pieces)):
        others = witness.pieces[:index] + witness.pieces[index + 1 :]
        refused(replace(witness, pieces=others), "do not cover")
    for axis in 0, 1:
        constants = narrowed(witness.pieces[0].constants, axis, 1e-12)
        refused(with_first_piece(witness, constants=constants), "do not cover")
    with pytest.raises(HoldingError, match="do not cover"):
        check_holding(plant.with_commands(x1=(-0.7, 0.7000001)), law, witness)


@pytest.mark.parametrize("axis", [0, 2])
def test_the_box_at_rest_must_hold_the_rest_points(axis):
    witness = pendulum()[2]
    rest = narrowed(witness.pieces[0].rest, axis, 0.1)
    refused(with_first_piece(witness, rest=rest), "rest point")


def test_no_excursion_may_be_smaller():
    witness = pendulum()[2]
    excursion = witness.pieces[0].excursion
    for unit in np.eye(len(excursion))[:-1]:  # In the last phase only one input can act.
        refused(with_first_piece(witness, excursion=excursion * (1 - 0.01 * unit)), "excursions")


def test_no_entry_of_the_neighbourhood_may_be_larger():
    witness = pendulum()[2]
    for unit in np.eye(len(witness.neighbourhood)):
        refused(replace(witness, neighbourhood=witness.neighbourhood * (1 + unit)), "excursions")


@pytest.mark.parametrize("axis", range(3))
def test_the_plant_must_be_bounded_wherever_it_goes(axis):
    witness = pendulum()[2]
    reach = narrowed(witness.pieces[0].reach, axis, 0.1)
    refused(with_first_piece(witness, reach=reach), "may leave the box|rest point|excursions")


def test_the_accuracy_may_not_be_smaller():
    witness = pendulum()[2]
    refused(replace(witness, accuracy=0.998 * witness.accuracy), "bounded only by")


@pytest.mark.parametrize(
    "loop", [{"delay": 0.006}, {"input_error": 0.01}, {"measurement_error": [6e-4, 2e-3]}]
)
def test_a_witness_does_not_serve_a_worse_loop(loop):
    plant, law, witness = pendulum()
    with pytest.raises(HoldingError):
        check_holding(plant.with_loop(**loop), law, witness)


@pytest.mark.parametrize("size", [1e150, 1e308])
def test_huge_numbers_prove_nothing(size):
    witness = pendulum()[2]
    box, excursion = size * np.array([[-1.0] * 3, [1.0] * 3]), witness.pieces[0].excursion
    for changes in {"reach": box}, {"rest": box}, {"excursion": np.full_like(excursion, size)}:
        refused(with_first_piece(witness, **changes), "with the command")


def scalar():
    """An integrator's witness, and how far its state and its input can get from 0."""
    plant = integrator(measurement_error=0.01)
    witness = find_holding(plant, proportional(0.5))
    [piece] = witness.pieces
    return plant, witness, piece.rest[1, 0] + piece.excursion[0], piece.excursion[1]


def test_the_law_must_stay_linear():
    plant, witness, _, largest_input = scalar()
    error = 2 * largest_input  # of y - r

    def check(limit, rounding=0.0):
        rows = {"conditions": [[1, -1, -limit]], "condition_rounding": [[0, rounding, 0]]}
        return check_holding(plant, proportional(0.5, **rows), witness)

    check(error)
    for arguments in (0.998 * error, 0), (error, 0.002 * error):
        with pytest.raises(HoldingError, match="stop being linear, by its condition 0"):
            check(*arguments)


def test_the_limits_must_leave_room():
    plant, witness, state, largest_input = scalar()
    check_holding(plant, proportional(0.5, margin=9.999 - largest_input), witness)
    with pytest.raises(HoldingError, match="reach its limit"):
        check_holding(plant, proportional(0.5, margin=10.001 - largest_input), witness)
    with pytest.raises(HoldingError, match="leave the domain"):
        check_holding(
            plant.replace(domain=f"-10 <= x1 <= {state - 1e-3}"), proportional(0.5), witness
        )


def test_the_filter_must_pass_every_input_at_every_state_that_it_may_see():
    plant, witness, state, largest_input = scalar()

    def check(lower=0.0, upper=0.0, level=0.0, centre=0.0):
        """A filter that leaves just enough room, plus these, at the last states that it sees."""
        mesh = Triangulation(np.array([[-10.0], [0], [10]]) + centre, [[0, 1], [1, 2]])
        seen = state + 0.1 + 1e-3
        closing = largest_input + seen - np.array([[10.0], [0], [10]])
        filter = SimpleNamespace(
            region=Region(plant, CPAFunction(mesh, [10.0, 0, 10]), seen + level),
            lower=CPAFunction(mesh, -closing + lower),
            upper=CPAFunction(mesh, closing + upper),
            state_error=np.array([0.1]),
        )
        return check_holding(plant, proportional(0.5), witness, filter)

    check()
    for change, message in (
        ({"lower": 0.02}, "may raise u1"),
        ({"upper": -0.02}, "may lower u1"),
        ({"level": -0.02}, "leave the filter's region"),
        ({"centre": 100}, "leave the filter's region"),
    ):
        with pytest.raises(HoldingError, match=message):
            check(**change)


@pytest.mark.slow
def test_a_designed_filter_passes_all_that_the_claim_says():
    plant, law, _ = pendulum()
    certificate = Synthesizer(plant.replace(commands=None), filter=True, max_bytes=16000).run()
    witness, random = find_holding(plant, law, certificate), np.random.default_rng(0)
    check_holding(plant, law, witness, certificate)
    for piece in witness.pieces:
        errors = piece.excursion[:2] + certificate.state_error
        states = random.uniform(piece.rest[0, :2] - errors, piece.rest[1, :2] + errors, (2000, 2))
        assert certificate.lower(states).max() < piece.rest[0, 2] - piece.excursion[6]
        assert certificate.upper(states).min() > piece.rest[1, 2] + piece.excursion[6]


def test_the_rounding_grows_with_the_terms_at_rest_and_about_it():
    def accuracy(term):
        law = proportional(0.5, terms=[term], rounding=[[0.05]])
        return find_holding(integrator(measurement_error=0.01), law).accuracy[0]

    # The error e is the noise and a tenth of the term, whose size is at most 3 or else e + 0.01.
    assert accuracy([0, 1, 2]) == pytest.approx(0.01 + 0.3, rel=0.06)
    assert accuracy([1, -1, 0]) == pytest.approx(0.011 / 0.9, rel=0.02)


def test_a_witness_is_plain_data():
    plant, law, witness = pendulum()
    again = HoldingWitness.from_dict(json.loads(json.dumps(witness.to_dict())))
    assert again == witness
    assert check_holding(plant, law, again).accuracy == witness.accuracy


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("accuracy", None, "accuracy: is missing"),
        ("accuracy", True, "accuracy: expected numbers"),
        ("accuracy", [1, 1], "accuracy: expected rows of 1"),
        ("neighbourhood", [-1] * 7, "neighbourhood: .* negative"),
        ("neighbourhood", "wide", "neighbourhood: expected real numbers"),
        ("pieces", [], "pieces: expected a list"),
        ("pieces", [3], r"pieces\[0\]: expected an object"),
        ("peices", [], "peices"),
        ("rest", [[1, 1, 1], [0, 0, 0]], r"pieces\[0\]: rest: expected a row of lower ends"),
        ("reach", [[0], [1]], r"pieces\[0\]: reach: expected rows of 3"),
        ("excursion", [float("nan")], r"pieces\[0\]: excursion: holds NaN"),
    ],
)
def test_bad_data_gets_an_error_that_names_the_field(key, value, message):
    plant, law, witness = pendulum()
    data = witness.to_dict()
    (data["pieces"][0] if key in data["pieces"][0] else data)[key] = value
    with pytest.raises(InputError, match=message):
        check_holding(plant, law, HoldingWitness.from_dict(data))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"matrix": [1, 2, 3]}, "matrix: expected rows"),
        ({"matrix": [[1, 2]]}, r"matrix: .* q \+ 3 columns"),
        ({"rounding": [[-1, 0, 0]]}, "rounding: must not be negative"),
        ({"conditions": [[1, 0]]}, "conditions: expected rows of 3"),
        ({"margin": [1, 1]}, "margin: expected one number"),
        ({"terms": [[1]]}, "terms: expected rows of 3"),
    ],
)
def test_a_law_that_does_not_fit_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        find_holding(integrator(), LinearLaw(**{"matrix": [[-0.5, 0.5, 0]]} | arguments))
