"""The plain limits as a filter's C keeps them, rounding included (docs/theory/rounding.md).

Clipping keeps the limits on one input each. Any other limit ``a . u <= b`` is kept by drawing u
toward the filter's anchor, until it is inside by a margin that covers the rounding of doing so.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.bounds.precision import Precision
from pwactl.proof.kernel.containment import heights
from pwactl.proof.kernel.quotients import padded

# The height a . u - b takes m + 2 roundings, the share of the way 4, and the drawn input 5. One
# more covers the higher orders.
_ROUNDINGS_BESIDE_SUM = 12


@dataclass(frozen=True, eq=False)
class PlainLimitTable:
    """The numbers by which the C keeps the plain limits of a plant with m inputs.

    Attributes:
        box: (2, m), the least and the greatest input, rounded inward to the type.
        normals, bounds: (r, m) and (r,), the limits on several inputs each.
        margins: (r,). The C aims at ``normals @ u <= bounds - margins``. It passes any input that
            is inside by twice as much.
    """

    box: Floats
    normals: Floats
    bounds: Floats
    margins: Floats

    @classmethod
    def of(cls, system: Plant, precision: Precision) -> PlainLimitTable:
        """For a C in this ``precision``."""
        assert system.inputs is not None
        normals, bounds, m = system.inputs.A, system.inputs.b, system.n_inputs
        is_oblique = np.count_nonzero(normals, axis=1) > 1
        box = system.limits.input_bounds.copy()
        for row, bound in zip(normals[~is_oblique], bounds[~is_oblique], strict=True):
            for axis in np.flatnonzero(row):  # The box has this side's b / a, rounded either way.
                end = int(row[axis] > 0), axis
                if Fraction(row[axis]) * Fraction(box[end]) > Fraction(bound):
                    box[end] = np.nextafter(box[end], -row[axis] * np.inf)
        box = precision.rounded_towards(box, np.array([[1], [-1]]))
        if (is_empty := box[0] > box[1]).any():
            raise InputError(
                f"precision: no {precision.name} lies within the limits of input "
                f"{is_empty.argmax() + 1}"
            )
        normals, bounds = normals[is_oblique], bounds[is_oblique]
        sizes = np.abs(normals) @ system.limits.reach[system.n_states :] + np.abs(bounds)
        margins = (m + _ROUNDINGS_BESIDE_SUM) * precision.roundoff * sizes + precision.tiny
        return cls(box, normals, bounds, padded(margins))

    def are_kept_exactly(self, anchors: Floats, rounding: Floats) -> bool:
        """Whether ``anchors`` (k, m) clear the margins, if each is off by up to ``rounding`` (m,).

        Otherwise the C's input may pass a limit on several inputs by about that much.
        """
        excess = heights((self.normals, self.bounds), anchors)
        return bool((excess + padded(np.abs(self.normals) @ rounding + self.margins) <= 0).all())
