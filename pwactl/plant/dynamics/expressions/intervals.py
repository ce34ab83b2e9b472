"""Rigorous enclosures of expressions, in the ball arithmetic of Arb (python-flint)."""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import methodcaller

import numpy as np
from flint import arb, ctx

from pwactl._arrays import Floats, Mask
from pwactl.plant.dynamics.expressions.graph import ARITHMETIC, FUNCTIONS, Operations, Program

HALVINGS = 8  # of a box on which ball arithmetic is too coarse to show a finite bound
_BITS = 53  # of a ball's centre: those of a double, in which the results are handed on
_PRECISION_LOCK = threading.RLock()  # flint has one precision for all threads


@contextmanager
def _own_settings() -> Iterator[None]:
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


def rounded_up(sizes: Floats, is_positive: Mask | None = None) -> Floats:
    """Above the true values of ``sizes`` >= 0, each a sum of products after up to 32 roundings.

    A true 0 stays 0. Where a product may have underflowed to 0, ``is_positive`` tells them apart.
    """
    is_positive = sizes != 0 if is_positive is None else is_positive
    return np.where(is_positive, sizes * (1 + 2.0**-46) + 2.0**-500, 0.0)


@_own_settings()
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


@_own_settings()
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
    at several times the cost.
    """
    balls = dict(zip(variables, _between(lower.T, upper.T), strict=True))
    results = program.run(balls, _IN_WIDE_BALLS if wide else _IN_BALLS)
    bounds = _magnitudes(_table(results, len(lower))).astype(float)
    rows = np.flatnonzero(np.isinf(bounds).any(axis=1))
    if len(rows) and halvings:
        axis, low, high = halvings % len(variables), lower[rows], upper[rows]
        middle = (low[:, axis] / 2 + high[:, axis] / 2).clip(low[:, axis], high[:, axis])
        first_end, second_start = high.copy(), low.copy()
        first_end[:, axis] = second_start[:, axis] = middle
        first = magnitudes(program, variables, low, first_end, halvings - 1, wide)
        hope = np.isfinite(first).all(axis=1)  # so a true singularity costs little
        second = magnitudes(program, variables, second_start[hope], high[hope], halvings - 1, wide)
        bounds[rows[hope]] = np.maximum(first[hope], second)
    return bounds


def _table(results: list[np.ndarray], count: int) -> np.ndarray:
    return np.column_stack([np.broadcast_to(result, count) for result in results])
