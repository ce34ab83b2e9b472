"""Rigorous enclosures of expressions, in the ball arithmetic of Arb (python-flint).

Arb takes one number at a time. So over many boxes it does only the functions, powers and divisors,
each once for each distinct box of its own few variables. The sums and products of those are done on
arrays of intervals, rounded outward, which are no wider than Arb's balls but for that rounding.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import methodcaller

import numpy as np
from flint import arb, ctx

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.dynamics.expressions.graph import ARITHMETIC, FUNCTIONS, Operations, Program

HALVINGS = 8  # of a box on which ball arithmetic is too coarse to show a finite bound
_BITS = 53  # of a ball's centre: those of a double, in which the results are handed on
_BATCH = 2**13  # boxes at a time. A program holds an array of this length for each of its nodes.
_CLEARANCE = 1e-6  # of a divisor's size. Arb alone decides about one that comes nearer to 0.
_PRECISION_LOCK = threading.RLock()  # flint has one precision for all threads


@contextmanager
def arb_settings() -> Iterator[None]:
    """Compute under fixed settings, so that the caller's change no bound, and then restore them."""
    with _PRECISION_LOCK, np.errstate(all="ignore"):
        callers, ctx.prec = ctx.prec, _BITS
        try:
            yield
        finally:
            ctx.prec = callers


def _power(ball: arb, exponent: int) -> arb:
    """From the two ends, since the power of a wide ball is far too wide."""
    if not ball.is_finite():
        return arb.nan()
    low, high = (
        (ball.lower(), ball.upper()) if exponent % 2 else (ball.abs_lower(), ball.abs_upper())
    )
    return (low**exponent).union(high**exponent)


def _product(left: arb, right: arb) -> arb:
    """From the ends. Arb's own product of two wide balls may hold 0 though neither does."""
    if left.is_exact() or right.is_exact():
        return left * right
    return _hull([one * other for one in _ends(left) for other in _ends(right)])


def _quotient(left: arb, right: arb) -> arb:
    """Likewise."""
    if right.is_exact() or not (right > 0 or right < 0):
        return left / right
    return _hull([one / other for one in _ends(left) for other in _ends(right)])


def _ends(ball: arb) -> tuple[arb, arb]:
    return ball.lower(), ball.upper()


def _hull(balls: list[arb]) -> arb:
    if not all(ball.is_finite() for ball in balls):
        return arb.nan()
    return min(ball.lower() for ball in balls).union(max(ball.upper() for ball in balls))


def _magnitude(ball: arb) -> float:
    """A double that is at least the size of every number in ``ball``."""
    if not ball.is_finite():
        return math.inf
    return 0.0 if ball.is_zero() else math.nextafter(float(ball.abs_upper()), math.inf)


_exact = np.frompyfunc(arb, 1, 1)
_between = np.frompyfunc(lambda low, high: arb(low).union(arb(high)), 2, 1)
_magnitudes = np.frompyfunc(_magnitude, 1, 1)
_IN_BALLS: Operations = {
    "number": lambda value: _exact([value]),
    "power": np.frompyfunc(_power, 2, 1),
    **ARITHMETIC,
    **{name: np.frompyfunc(methodcaller(name), 1, 1) for name in FUNCTIONS},
    "abs": np.abs,
    "sign": np.frompyfunc(methodcaller("sgn"), 1, 1),
}
_IN_WIDE_BALLS: Operations = {
    **_IN_BALLS,
    "multiply": np.frompyfunc(_product, 2, 1),
    "divide": np.frompyfunc(_quotient, 2, 1),
}


def _outward(least: Floats, most: Floats) -> Floats:
    """An interval, (2, k), past one rounding of each end. NaN stands for one without bounds."""
    below, above = (np.abs(end) * 2.0**-51 + 2.0**-1000 for end in (least, most))
    return np.array([least - below, most + above])


def _spanned(corners: Floats) -> Floats:
    """The interval that holds the results (2, 2, k) for all pairs of two operands' ends."""
    return _outward(corners.min(axis=(0, 1)), corners.max(axis=(0, 1)))


def _interval_quotient(left: Floats, right: Floats) -> Floats:
    is_clear = (right[0] > _CLEARANCE * right[1]) & (right[0] > 0)
    is_clear |= (right[1] < _CLEARANCE * right[0]) & (right[1] < 0)
    return _spanned(left[:, None] / np.where(is_clear, right, np.nan))


_IN_INTERVALS: Operations = {
    "number": lambda value: np.full((2, 1), value),
    "add": lambda left, right: _outward(*(left + right)),
    "multiply": lambda left, right: _spanned(left[:, None] * right),
    "divide": _interval_quotient,
}


def distinct_boxes(lower: Floats, upper: Floats) -> tuple[Indices, Indices]:
    """The rows of the distinct ones among the boxes (k, axes), and each box's place among those."""
    labels = np.zeros(len(lower), np.intp)
    for column in (*lower.T, *upper.T):
        ranks = np.unique(column, return_inverse=True)[1]
        labels = np.unique(labels * len(lower) + ranks, return_inverse=True)[1]
    return np.unique(labels, return_index=True)[1], labels


def rounded_up(sizes: Floats, is_positive: Mask | None = None) -> Floats:
    """Above the true values of ``sizes`` >= 0, each a sum of products after up to 32 roundings.

    A true 0 stays 0. Where a product may have underflowed to 0, ``is_positive`` tells them apart.
    """
    is_positive = sizes != 0 if is_positive is None else is_positive
    return np.where(is_positive, sizes * (1 + 2.0**-46) + 2.0**-500, 0.0)


@arb_settings()
def enclose(program: Program, points: Floats) -> tuple[Floats, Floats]:
    """The results at ``points`` (k, variables), and bounds on their errors, or infinity."""
    balls = _table(program.run(_exact(points.T), _IN_BALLS), len(points))
    values = np.nan_to_num(balls.astype(float), posinf=0, neginf=0)
    return values, _magnitudes(balls - _exact(values)).astype(float)


def enclose_distinct(program: Program, points: Floats) -> tuple[Floats, Floats]:
    """The same for ``points`` (..., variables), of which many agree in all that it reads."""
    flat = points.reshape(-1, points.shape[-1])
    read = flat[:, program.variables]
    _, first, at = np.unique(read, return_index=True, return_inverse=True, axis=0)
    values, errors = enclose(program, flat[first])
    return values[at.reshape(points.shape[:-1])], errors[at.reshape(points.shape[:-1])]


@arb_settings()
def magnitudes(
    program: Program,
    variables: Sequence[int],
    lower: Floats,
    upper: Floats,
    halvings: int = 0,
    wide: bool = False,
) -> Floats:
    """(k, results): bounds on the results' sizes over boxes (k, len(variables)), or infinity.

    With ``wide``, products and quotients are tight for boxes as wide as the range of a parameter,
    at many times the cost.
    """
    if wide or not len(lower):
        return _in_arb(program, variables, lower, upper, halvings, wide)
    bounds = _in_arrays(program, list(variables), lower, upper)
    # Arb's numbers never overflow. At a point it is often exact, and a bound of 0 must stay 0.
    again = ~np.isfinite(bounds).all(axis=1) | (lower == upper).all(axis=1)
    bounds[again] = _in_arb(program, variables, lower[again], upper[again], halvings, wide)
    return bounds


def _in_arrays(program: Program, variables: list[int], lower: Floats, upper: Floats) -> Floats:
    """The sizes that the two stages give. They are NaN or infinite where a stage gives no bound."""
    known = dict(zip(variables, np.stack([lower.T, upper.T], axis=1), strict=True))  # each (2, k)
    inner, arithmetic = program.stages
    for names, part in inner.items():
        axes = [variables.index(variable) for variable in part.variables]
        first, places = distinct_boxes(lower[:, axes], upper[:, axes])
        balls = _between(lower[first][:, axes].T, upper[first][:, axes].T)
        results = part.run(dict(zip(part.variables, balls, strict=True)), _IN_BALLS)
        for name, result in zip(names, results, strict=True):
            ends = np.array([_ends(ball) for ball in result], float).T
            known[name] = _outward(*np.where(np.isfinite(ends), ends, np.nan))[:, places]
    sizes = []
    for start in range(0, len(lower), _BATCH):
        batch = {name: ends[:, start : start + _BATCH] for name, ends in known.items()}
        results = [np.abs(ends).max(axis=0) for ends in arithmetic.run(batch, _IN_INTERVALS)]
        sizes.append(_table(results, min(_BATCH, len(lower) - start)))
    return np.concatenate(sizes)


def _in_arb(
    program: Program,
    variables: Sequence[int],
    lower: Floats,
    upper: Floats,
    halvings: int,
    wide: bool,
) -> Floats:
    """A box with no finite bound is halved along each axis in turn, up to ``halvings`` times."""
    balls = dict(zip(variables, _between(lower.T, upper.T), strict=True))
    results = program.run(balls, _IN_WIDE_BALLS if wide else _IN_BALLS)
    bounds = _magnitudes(_table(results, len(lower))).astype(float)
    rows = np.flatnonzero(np.isinf(bounds).any(axis=1))
    if len(rows) and halvings:
        axis, low, high = halvings % len(variables), lower[rows], upper[rows]
        middle = (low[:, axis] / 2 + high[:, axis] / 2).clip(low[:, axis], high[:, axis])
        first_end, second_start = high.copy(), low.copy()
        first_end[:, axis] = second_start[:, axis] = middle
        first = _in_arb(program, variables, low, first_end, halvings - 1, wide)
        hope = np.isfinite(first).all(axis=1)  # so a true singularity costs little
        second = _in_arb(program, variables, second_start[hope], high[hope], halvings - 1, wide)
        bounds[rows[hope]] = np.maximum(first[hope], second)
    return bounds


def _table(results: list[np.ndarray], count: int) -> np.ndarray:
    return np.column_stack([np.broadcast_to(result, count) for result in results])
