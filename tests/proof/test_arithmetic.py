from fractions import Fraction
from itertools import permutations
from math import prod

import numpy as np
import pytest
from scipy.optimize import linprog

from pwactl.proof.kernel.arithmetic import (
    Ball,
    Exact,
    determinant,
    signs,
)
from pwactl.proof.kernel.boxes import BoxTree
from pwactl.proof.kernel.quotients import quotient_bounds
from pwactl.proof.propose.pivoting import maximise

as_fractions = np.frompyfunc(Fraction, 1, 1)


def leibniz(corners):
    edges = as_fractions(corners[1:]) - as_fractions(corners[:1])
    return sum(
        round(np.linalg.det(np.eye(len(order))[list(order)]))
        * prod(edges[range(len(order)), order])
        for order in permutations(range(len(edges)))
    )


def wild(random, shape):
    """Doubles from the least denormal to the greatest, and zeros."""
    exponents = random.choice([-1074, -1060, -1022, -540, -500, -60, 0, 1, 500, 1020], shape)
    return np.ldexp(random.uniform(-4, 4, shape), exponents) * (random.random(shape) > 0.1)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
@pytest.mark.parametrize("exponent", [-1070, -530, -270, 0, 270, 520, 1015])
def test_determinants_of_nearly_flat_simplices_have_the_exact_sign(n, exponent):
    random = np.random.default_rng(n)
    corners = random.normal(size=(20, n + 1, n))
    corners[:, 0] = np.einsum("sj,sjn->sn", random.dirichlet(np.ones(n), 20), corners[:, 1:])
    corners = np.ldexp(corners, exponent)
    found = signs(lambda number, rows: determinant(number.of(corners[rows])), np.ones(20, bool))
    assert found.tolist() == [np.sign(leibniz(one)) for one in corners]


@pytest.mark.parametrize(
    "formula",
    [
        lambda a, b, c: a * b - c,
        lambda a, b, c: (a + b - a) * c,
        lambda a, b, c: abs(a * a - b * c) * c * b + -a,
        lambda a, b, c: (a @ b - c) @ a,
    ],
)
def test_a_ball_holds_the_exact_value_through_overflow_and_underflow(formula):
    doubles = wild(np.random.default_rng(0), (3, 600, 2, 2))
    truth = formula(*as_fractions(doubles))
    exact = formula(*map(Exact.of, doubles))
    assert (exact.integers * Fraction(2) ** exact.exponent == truth).all()
    with np.errstate(all="ignore"):
        ball = formula(*map(Ball.of, doubles))
    finite = np.isfinite(ball.radius)
    assert finite.any()
    errors = abs(truth[finite] - as_fractions(ball.middle[finite]))
    assert (errors <= as_fractions(ball.radius[finite])).all()


def test_quotient_bounds_are_above_the_truth_and_close():
    random = np.random.default_rng(1)
    a, b, divisor = random.normal(size=(3, 300))
    c = a * b + random.normal(size=300) * 10.0 ** random.integers(-18, 0, 300)

    def formula(number, rows):
        top = number.of(a[rows]) * number.of(b[rows]) - number.of(c[rows])
        return top, abs(number.of(divisor[rows]))

    truth = (as_fractions(a) * as_fractions(b) - as_fractions(c)) / abs(as_fractions(divisor))
    bounds = quotient_bounds(formula, (300,))
    assert (as_fractions(bounds) >= truth).all()
    assert bounds == pytest.approx(truth.astype(float), rel=1e-6, abs=0)


@pytest.mark.parametrize("kind", [float, object])
def test_degenerate_programs_agree_with_highs(kind):
    random = np.random.default_rng(2)
    gain, rows = random.integers(-3, 4, (60, 7)), random.integers(-2, 3, (60, 5, 7))
    rows[:, -1], limits = 1, np.array([0, 0, 0, 0, 1])
    values, duals, points = maximise(gain.astype(kind), rows.astype(kind), limits.astype(kind))
    expected = [-linprog(-c, A, limits).fun for c, A in zip(gain, rows, strict=True)]
    assert values.astype(float) == pytest.approx(expected, abs=1e-9)
    assert (np.einsum("kr,krv->kv", duals.astype(float), rows) >= gain - 1e-9).all()
    assert (points.astype(float) * gain).sum(axis=1) == pytest.approx(expected, abs=1e-9)
    assert (np.einsum("krv,kv->kr", rows, points.astype(float)) <= limits + 1e-9).all()


@pytest.mark.parametrize("count", [1, 2, 7, 300])
def test_the_tree_finds_exactly_the_boxes_that_touch(count):
    random = np.random.default_rng(count)
    lower, start = random.integers(0, 9, (count, 3)) * 1.0, random.integers(0, 9, (200, 3)) * 1.0
    upper, end = lower + random.integers(0, 4, lower.shape), start + 2
    batches = BoxTree(lower, upper).meeting(start, end)
    found = sorted([a, b] for batch in batches for a, b in zip(*batch, strict=True))
    touch = ((lower <= end[:, None]) & (start[:, None] <= upper)).all(axis=2)
    assert found == np.argwhere(touch).tolist()
