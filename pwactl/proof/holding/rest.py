"""Where the closed loop rests, and with what offset.

Write the plant as f = A x + B u + w. Without noise and rounding, the loop rests where

    0 = A x + B u + w,    (z, u) = matrix @ (z, C x, r, 1).

So (x, u, z) is linear in (w, r, 1). If the range of w over a box of (x, u) leads back into that
box, then the box holds a rest point, by Kakutani's theorem. No identity among the gains is assumed:
where they leave no offset, the weight of w in the error comes out as their rounding.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pwactl._arrays import Floats
from pwactl.plant.dynamics.expressions.intervals import arb_settings
from pwactl.proof.holding.balls import (
    ARB_BITS,
    ends,
    from_arb,
    joined,
    product,
    size,
    spanning,
    times,
    to_arb,
    widened,
)
from pwactl.proof.holding.linearisation import Linearisation
from pwactl.proof.holding.setting import HoldingError, Setting
from pwactl.proof.kernel.arithmetic import Ball


@dataclass(frozen=True)
class RestValues:
    """Bounds that hold at every rest point in a box, for a box of commands and constants.

    Attributes:
        box: (2, n + m), round (x, u).
        offset: (c,), on the size of the commanded quantities' error.
        terms: On the sizes of the law's terms.
        conditions: (2, k), round each of the law's conditions.
    """

    box: Floats
    offset: Floats
    terms: Floats
    conditions: Floats


class RestMap:
    """The rest point under the linear model ``slopes`` = [A B], as matrices on (w, r, 1).

    Attributes:
        point: The rows for (x, u).
    """

    @arb_settings(ARB_BITS)
    def __init__(self, setting: Setting, slopes: Floats) -> None:
        n, m, q, c = setting.n, setting.m, setting.q, len(setting.commanded)
        law, unknowns = setting.law, n + m + q
        x, u, z, w, r, one = np.split(np.eye(unknowns + n + c + 1), np.cumsum([n, m, q, n, c]))
        # Each product of plain doubles here only picks entries, and is exact.
        arguments = np.r_[z, setting.sensed @ x, r, one]
        gains = to_arb(block_diag(slopes, law.matrix))
        equations = gains * to_arb(np.r_[x, u, arguments]) + to_arb(np.r_[w, -z, -u])
        sought, given = to_arb(np.r_[x, u, z].T), to_arb(np.r_[w, r, one].T)
        try:
            solution = given - sought * (equations * sought).solve(equations * given)
        except ZeroDivisionError:
            raise HoldingError("the closed loop has a pole at 1, so it does not settle") from None
        self.point = from_arb(to_arb(np.r_[x, u]) * solution)
        self._error = from_arb(to_arb(setting.commanded @ x - r) * solution)
        s = from_arb(to_arb(arguments) * solution)
        self._terms = product(Ball.of(law.terms), s)
        self._conditions = product(Ball.of(law.conditions), s)

    def over(self, model: Linearisation, rest: Floats, commands: Floats) -> RestValues:
        """The bounds for the box ``rest`` of (x, u), and a box of ``commands``."""
        box = spanning(rest)
        at_centre = model.at_centre - product(Ball.of(model.slopes), Ball.of(box.middle))
        w = widened(at_centre, times(model.slope_error, box.radius))
        given = joined([w, spanning(commands), Ball.of([1.0])])
        return RestValues(
            box=ends(product(self.point, given)),
            offset=size(product(self._error, given)),
            terms=size(product(self._terms, given)),
            conditions=ends(product(self._conditions, given)),
        )
