"""Query points: one of shape (n,), or a batch of shape (..., n)."""

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats
from pwactl.errors import InputError


def as_rows(points: ArrayLike, dimension: int) -> tuple[Floats, tuple[int, ...]]:
    """The points as a (k, n) array, NaN allowed, and the shape that the answers should take."""
    try:
        given = np.asarray(points)
        if given.dtype.kind in "cSU":
            raise TypeError
        array = np.atleast_1d(given.astype(float, copy=False))
    except (TypeError, ValueError, OverflowError):
        raise InputError("points: expected real numbers, in rows of equal length") from None
    if array.shape[-1] != dimension:
        raise InputError(
            f"points: expected shape ({dimension},) or (k, {dimension}), got {array.shape}"
        )
    return array.reshape(-1, dimension), array.shape[:-1]
