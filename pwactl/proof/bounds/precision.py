"""The floating-point types of C, and bounds on their rounding (docs/theory/rounding.md)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError


@dataclass(frozen=True)
class Precision:
    """A floating-point type of C.

    Attributes:
        decimal_digits: Of a constant in C. A double is written as a long double, with enough digits
            that even one of 128 bits converts exactly. g++ 12 -frounding-math garbles
            any that does not.
        accuracy: What the test vectors ask of the fallback, as a part of the input's range.
        tiny: A scaled number below this counts as 0. It is so far above the least normal number
            that underflow, gradual or not, adds nothing to the bounds below.
    """

    name: str
    dtype: type[np.floating]
    decimal_digits: int
    accuracy: float
    tiny: float

    @property
    def size(self) -> int:
        """The bytes of one number."""
        return np.dtype(self.dtype).itemsize

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def roundoff(self) -> float:
        """The largest relative error of one operation."""
        return self.epsilon / 2

    def position_error(self, n_states: int) -> float:
        """How far the point that a call interpolates at is from its argument, in scaled states."""
        return max(16 * n_states - 11, 9) * self.roundoff

    def value_error(self, n_states: int) -> float:
        """The error in interpolating a column, as a part of the sizes of the values at the corners.

        There are n cuts of four roundings each. The rest is for the table and the last clamp.
        """
        return (4 * n_states + 5) * self.roundoff

    def rounded(self, table: Floats) -> np.ndarray:
        """``table`` in this type."""
        limits = np.finfo(self.dtype)
        if not np.abs(table).max() <= float(limits.max) / 16:
            raise InputError(f"precision: the controller's numbers are too large for a {self.name}")
        return np.where(np.abs(table) < limits.tiny, 0, table).astype(self.dtype)

    def rounded_towards(self, table: Floats, way: Floats | int) -> np.ndarray:
        """``table`` in this type: up where ``way`` is 1, down where -1, and to nearest where 0."""
        nearest, sign = self.rounded(table), np.sign(way).astype(self.dtype)
        # The step from 0 skips the subnormal numbers, which a processor may read as 0.
        beyond = sign * np.finfo(self.dtype).tiny * np.ones_like(nearest)
        np.nextafter(nearest, np.copysign(np.inf, sign), out=beyond, where=nearest != 0)
        return np.where(way * np.sign(nearest - table) < 0, beyond, nearest)


FLOAT = Precision("float", np.float32, 9, 1e-3, 2.0**-80)
DOUBLE = Precision("double", np.float64, 36, 1e-9, 2.0**-900)
PRECISIONS = {"double": DOUBLE, "float": FLOAT}
