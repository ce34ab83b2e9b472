"""A smooth model of the radius R of a nonlinear plant's velocity sets.

The plant's own R comes from interval arithmetic, which is slow and has no derivatives. So each
round fits this model to it once. The verifier later judges the result by the plant's own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.dynamics import Dynamics
from pwactl.search.decrease import UNBOUNDED, Decrease
from pwactl.search.moving_mesh.problem import DIFFERENCE, GrowthProblem

_MARGIN = 1.15  # The curvature changes as vertices move. Less leaves more rows to mend.
_ROUNDING = 0.03  # The kink of |p_a| is rounded off over this share of |p|, for Newton's method.


@dataclass(frozen=True, eq=False)
class QuadraticRadius:
    """``R[j, i] = sum over a of curvature[i, a] (z[j, a] - base[a])^2`` on each cell.

    Here j is a corner, i a component of the velocity, and z = (x, u). The base is the middle of the
    cell's bounding box. In the fan it is the set point, where R must vanish.

    Attributes:
        curvature: (C, n, n + m).
        in_fan: (C,).
    """

    curvature: Floats
    in_fan: Mask

    @property
    def rounding(self) -> float:
        return _ROUNDING

    @classmethod
    def fitted(
        cls,
        problem: GrowthProblem,
        table: Floats,
        nodes: Indices,
        modes: Indices,
        applied: Floats | None = None,
    ) -> QuadraticRadius | None:
        """One that covers the plant's own radius on these cells, or None for affine modes.

        The second derivatives H give its shape, and the plant's own radius gives its size. Under
        an input that is ``applied`` in place of the table's, R depends on x alone.
        """
        dynamics, n = problem.dynamics, problem.n
        if dynamics.is_affine:
            return None
        if applied is not None:
            table = table.copy()
            table[:, problem.u], table[:, problem.u.stop :] = applied, 0
        own = Decrease(dynamics, table, nodes, modes, pairs=problem.pairs)
        if own.radius is None:
            return None
        z, true = own.z, own.radius.at(own.z)  # (C, c, n + m) and (C, c, n)
        widths = np.ptp(z, axis=1)
        widths += 0.05 * widths[:, :n].max(axis=1, keepdims=True)  # none may be 0

        # |dz' H dz| <= sum over a of dz_a^2 (sum over b of |H_ab| width_b / width_a)
        node_modes = np.zeros(len(table), np.intp)
        node_modes[nodes] = modes[:, None]
        hessians = second_derivatives(dynamics, table[:, 1 : problem.u.stop], node_modes, n)
        hessians = hessians[nodes].max(axis=1)
        shape = np.einsum("ciab,cb->cia", hessians, widths) / widths[:, None] + 1e-12
        if applied is not None:
            shape[..., n:] = 0
        in_fan = (nodes == 0).any(axis=1)

        guess = cls(shape, in_fan).at(z)
        guess += 0.02 * guess.max(axis=1, keepdims=True)  # Near the base the ratio is 0 / 0.
        factors = (true / guess).max(axis=1)  # (C, n)
        return cls(_MARGIN * factors[..., None] * shape, in_fan)

    def like(self, rows: Indices, nodes: Indices) -> QuadraticRadius:
        """The curvature of the cells in ``rows``, for cells on ``nodes``."""
        return QuadraticRadius(self.curvature[rows], (nodes == 0).any(axis=1))

    def at(self, z: Floats) -> Floats:
        """R, (C, c, n)."""
        return self._from_base(z) ** 2 @ self.curvature.mT

    def slopes(self, weights: Floats, z: Floats) -> Floats:
        """(C, j, k, n + m): the derivative of ``weights . R_j`` by ``z_k``."""
        by_offset = 2 * self._from_base(z) * (weights[:, None] @ self.curvature)
        # d(z_j - base) / d z_k is 1 for k = j, less 1/2 for each end of the box that k is.
        corners = np.arange(z.shape[1])[:, None]
        lowest, highest = z.argmin(axis=1)[:, None], z.argmax(axis=1)[:, None]
        base_slopes = (corners == lowest) / 2 + (corners == highest) / 2  # (C, k, n + m)
        base_slopes[self.in_fan] = 0
        return by_offset[:, :, None] * (np.eye(z.shape[1])[..., None] - base_slopes[:, None])

    def _from_base(self, z: Floats) -> Floats:
        middle = (z.min(axis=1) + z.max(axis=1)) / 2
        return z - np.where(self.in_fan[:, None], 0, middle)[:, None]


def second_derivatives(dynamics: Dynamics, z: Floats, modes: Indices, n: int) -> Floats:
    """(N, i, a, b): ``|d^2 f_i / dz_a dz_b|`` at the points ``z``, by differences of Jacobians."""
    near = z[:, None] + DIFFERENCE * np.eye(z.shape[1] + 1, z.shape[1], -1)  # z, then z + h e_a
    first = np.concatenate(dynamics.jacobians(near[..., :n], near[..., n:], modes[:, None]), axis=3)
    return np.fmin(np.abs(first[:, 1:] - first[:, :1]).swapaxes(1, 2) / DIFFERENCE, UNBOUNDED)
