"""Bounds on how steep V or an input may be on each cell.

Each says that a *load* is at most 1. With W a column of the table, the load is either

    factors . grad(W)      or, for a bound on the absolute values,      factors . |grad(W)|.

One use is to keep the gain of an ideal loop low enough to be sampled. The other is in
``rounding.py``. Shapes count C cells with c = n + 1 corners, k bounds, and d columns of the table.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.search.decrease import Decrease, absolute
from pwactl.search.moving_mesh.barrier import ROW_WEIGHT
from pwactl.search.moving_mesh.problem import GrowthProblem

# The pole that an input adds may be this many times the regulator's fastest, at the set point.
_INNER_GAIN = 4.0
# This is added, times V^2. A large region needs steep switches, and runs pass those only once.
_OUTER_GAIN = 200.0
# The fastest pole counts as at most this many paces, so that a stiff plant may be sampled slowly.
_STIFFNESS = 20.0
# The kink of an absolute value is rounded off over this share of the norm, for Newton's method.
_ROUNDING = 0.1


@dataclass(frozen=True, eq=False)
class SlopeBounds:
    """k bounds on each cell.

    Attributes:
        columns: (k,), W.
        factors: (C, k, n), or (k, n) if they are the same on all cells.
        weights: (C, k), in the barrier. A bound of weight 0 does not apply.
    """

    columns: Indices
    factors: Floats
    weights: Floats
    is_absolute: bool = False

    def loads(self, decrease: Decrease) -> Floats:
        """(C, k), on the cells of ``decrease``."""
        gradients, by_gradient = self._linearised(decrease)
        return np.vecdot(gradients, by_gradient)  # Both kinds of load are homogeneous.

    def slopes(self, decrease: Decrease) -> Floats:
        """(C, k, i, d): the derivatives of the loads by the row of corner i."""
        gradients, by_gradient = self._linearised(decrease)
        by_value = by_gradient @ decrease.weight_gradients.mT  # (C, k, i): by W_i
        slopes = np.zeros((*by_value.shape, decrease.table.shape[1]))
        slopes[:, np.arange(len(self.columns)), :, self.columns] = by_value.swapaxes(0, 1)
        # Moving corner i by dx tilts W just as lowering W_i by grad(W) . dx would.
        slopes[..., 1 : 1 + gradients.shape[2]] = -by_value[..., None] * gradients[:, :, None]
        return slopes

    def _linearised(self, decrease: Decrease) -> tuple[Floats, Floats]:
        """grad(W), (C, k, n), and the derivative of each load by it."""
        gradients = decrease.corners[..., self.columns].mT @ decrease.weight_gradients
        if not self.is_absolute:
            return gradients, self.factors
        _, signs = absolute((gradients * self.factors).reshape(-1, gradients.shape[2]), _ROUNDING)
        return gradients, signs.sum(axis=1).reshape(gradients.shape) * self.factors


def gain_bounds(problem: GrowthProblem, decrease: Decrease) -> SlopeBounds:
    """``|grad(u_a) . B_a| <= bound`` for each input a, with B held as it is in ``decrease``.

    The left side is the pole that the input adds, which a sample time must resolve. The proof for
    an ideal loop does not need the bound, so a gain that is already past it need only not grow.
    """
    columns, rates = np.arange(problem.d)[problem.u], problem.rates
    b = decrease.jacobians[1].mean(axis=(1, 2)).mT  # (C, m, n)
    gains = np.vecdot(decrease.u.mT @ decrease.weight_gradients, b)
    pole, least_value = min(rates.fastest, _STIFFNESS * rates.pace), decrease.v.min(axis=1)
    allowed = pole * (_INNER_GAIN + _OUTER_GAIN * least_value[:, None] ** 2)
    factors = b / np.maximum(allowed, 1.02 * np.abs(gains))[..., None]  # with 2% of slack
    weights = np.full((len(b), 2 * problem.m), ROW_WEIGHT)
    return SlopeBounds(np.tile(columns, 2), np.hstack([factors, -factors]), weights)
