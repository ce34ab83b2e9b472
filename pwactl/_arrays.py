"""Array types, and the conversion of a user's numbers to them."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pwactl.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

_Array = TypeVar("_Array", bound=np.ndarray)

exactly: Callable[[np.ndarray], np.ndarray] = np.frompyfunc(Fraction, 1, 1)
"""An array of doubles, or of any rational numbers, as one of fractions."""


def frozen(array: _Array) -> _Array:
    """Make ``array`` read-only, in place."""
    array.setflags(write=False)
    return array


def finite_array(value: Any, field: str) -> Floats:
    """A read-only copy of ``value`` as finite doubles, or an error that names ``field``."""
    try:
        given = np.asarray(value)
        if given.dtype.kind in "cSU":
            raise TypeError
        array = given.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{field}: expected real numbers, in rows of equal length") from None
    if not np.isfinite(array).all():
        raise InputError(f"{field}: holds NaN or infinity")
    return frozen(array)


def positive_number(value: Any, field: str) -> float:
    """``value`` as one finite number above zero, or an error that names ``field``."""
    number = finite_array(value, field)
    if number.ndim or number <= 0:
        raise InputError(f"{field}: expected one number above 0, got {value!r:.60}")
    return float(number)
