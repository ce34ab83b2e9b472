"""Rigorous upper bounds, in doubles, on quotients of the polynomials that ``arithmetic`` forms."""

from math import prod

import numpy as np

from pwactl._arrays import Floats
from pwactl.proof.kernel.arithmetic import GROWTH, Ball, Exact, Formula, batches


@np.errstate(over="ignore")
def padded(bounds: Floats) -> Floats:
    """Raise upper bounds by far more than a few later roundings can lower them."""
    return np.maximum(bounds * (1 - 1e-11), bounds * (1 + 1e-11))


@np.errstate(all="ignore")
def quotient_bounds(formula: Formula, shape: tuple[int, ...], *, rough: bool = False) -> Floats:
    """Upper bounds, good to about 1e-7, on the quotients that ``formula`` returns.

    The formula gives a pair: numerators of the given ``shape``, and a positive divisor a row.
    If ``rough``, a numerator that cancels is bounded as ball arithmetic leaves it.
    """
    result = np.empty((shape[0], prod(shape[1:])))
    for rows in batches(np.arange(shape[0]), result.shape[1]):
        top, bottom = formula(Ball, rows)
        middle, radius = top.middle.reshape(len(rows), -1), top.radius.reshape(len(rows), -1)
        size = np.abs(middle)
        sharp = (radius < 1e-7 * size + 1e-12 * size.max(axis=1, keepdims=True)).all(axis=1)
        sharp |= rough & np.isfinite(radius).all(axis=1)
        sharp &= bottom.radius < 1e-7 * bottom.middle
        upper = middle + radius
        divisor = bottom.middle[:, None] - np.sign(upper) * bottom.radius[:, None]
        result[rows] = upper / divisor
        if len(again := rows[~sharp]):
            top, bottom = formula(Exact, again)
            shift = top.exponent - bottom.exponent
            numerators = top.integers.reshape(len(again), -1) << max(shift, 0)
            result[again] = _divide(numerators, bottom.integers[:, None] << max(-shift, 0))
    result = np.maximum(result, -np.finfo(float).max)  # an overflow must not lower a bound
    return (np.maximum(result / GROWTH, result * GROWTH) + 5e-324 * (result != 0)).reshape(shape)


def _quotient(top: int, bottom: int) -> float:
    try:
        return top / bottom or (5e-324 if top > 0 else 0.0)
    except OverflowError:
        return np.inf if top > 0 else -np.inf


_divide = np.frompyfunc(_quotient, 2, 1)
