"""A smooth model of the radius R of a nonlinear plant's velocity sets.

The plant's own R comes from interval arithmetic, which is slow and has no derivatives. So each
round fits this model to it once. The verifier later judges the result by the plant's own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.faces import corner_pairs
from pwactl.plant.dynamics import Dynamics
from pwactl.search.decrease import UNBOUNDED, Decrease
from pwactl.search.moving_mesh.problem import DIFFERENCE, GrowthProblem

_MARGIN = 1.15  # The curvature changes as vertices move. Less leaves more rows to mend.
_ROUNDING = 0.03  # The kink of |p_a| is rounded off over this share of |p|, for Newton's method.


@dataclass(frozen=True, eq=False)
class QuadraticRadius:
    """``R[j, i] = sum over a of curvature[i, a] (y[j, a] - base[a])^2`` on each cell.

    Here j is a corner, i a component of the velocity, and y = (x, u). With a band, its two ends and
    its half-width stand for u. The base is the middle of the cell's bounding box. It is 0 for a
    half-width, and in the fan, since R must vanish at the set point.

    Attributes:
        curvature: (C, n, A).
        axes: (d - 1, A), which takes a row of the table, less V, to y.
        has_base: (C, A), where the base is that middle.
    """

    curvature: Floats
    axes: Floats
    has_base: Mask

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
        z, (axes, sources, parts) = own.corners[..., 1:], _axes(problem)
        true, widths = own.radius.at(z), np.ptp(own.z, axis=1)  # (C, c, n) and (C, n + m)
        if problem.pairs:
            widths[:, n:] += (z @ axes)[..., -problem.m :].max(axis=1)
        widths += 0.05 * widths[:, :n].max(axis=1, keepdims=True)  # none may be 0

        # |dz' H dz| <= sum over a of dz_a^2 (sum over b of |H_ab| width_b / width_a)
        node_modes = np.zeros(len(table), np.intp)
        node_modes[nodes] = modes[:, None]
        hessians = second_derivatives(dynamics, table[:, 1 : problem.u.stop], node_modes, n)
        hessians = hessians[nodes].max(axis=1)
        shape = np.einsum("ciab,cb->cia", hessians, widths) / widths[:, None] + 1e-12
        if applied is not None:
            shape[..., n:] = 0
        shape, has_base = shape[..., sources] * parts, _has_base(nodes, axes)

        guess = cls(shape, axes, has_base).at(z)
        guess += 0.02 * guess.max(axis=1, keepdims=True)  # Near the base the ratio is 0 / 0.
        factors = (true / guess).max(axis=1)  # (C, n)
        return cls(_MARGIN * factors[..., None] * shape, axes, has_base)

    def like(self, rows: Indices, nodes: Indices) -> QuadraticRadius:
        """The curvature of the cells in ``rows``, for cells on ``nodes``."""
        return QuadraticRadius(self.curvature[rows], self.axes, _has_base(nodes, self.axes))

    def by_edge(self, decrease: Decrease) -> Floats:
        """(C, edges of a cell): about four times what each edge's length adds to ``|p| . R``."""
        y = decrease.corners[..., 1:] @ self.axes
        squares = np.diff(y[:, corner_pairs(y.shape[1])], axis=2)[:, :, 0] ** 2
        return np.einsum("cea,cia,ci->ce", squares, self.curvature, np.abs(decrease.covector))

    def at(self, z: Floats) -> Floats:
        """R, (C, c, n)."""
        return self._from_base(z @ self.axes) ** 2 @ self.curvature.mT

    def slopes(self, weights: Floats, z: Floats) -> Floats:
        """(C, j, k, d - 1): the derivative of ``weights . R_j`` by ``z_k``."""
        y, c = z @ self.axes, z.shape[1]
        by_offset = 2 * self._from_base(y) * (weights[:, None] @ self.curvature)
        # d(y_j - base) / d y_k is 1 for k = j, less 1/2 for each end of the box that k is.
        corners = np.arange(c)[:, None]
        lowest, highest = y.argmin(axis=1)[:, None], y.argmax(axis=1)[:, None]
        base_slopes = (corners == lowest) / 2 + (corners == highest) / 2  # (C, k, A)
        base_slopes *= self.has_base[:, None]
        return by_offset[:, :, None] * (np.eye(c)[..., None] - base_slopes[:, None]) @ self.axes.T

    def _from_base(self, y: Floats) -> Floats:
        middle = (y.min(axis=1) + y.max(axis=1)) / 2
        return y - np.where(self.has_base, middle, 0)[:, None]


def _axes(problem: GrowthProblem) -> tuple[Floats, Indices, Floats]:
    """The model's ``axes``, the axis of (x, u) that each stands for, and its part of that one."""
    n, m, unit = problem.n, problem.m, np.eye(problem.d)[1:]
    states, inputs = np.arange(n), np.arange(n, n + m)
    if not problem.pairs:
        return unit[:, 1:], np.r_[states, inputs], np.ones(n + m)
    below, above = unit[:, problem.u.stop :].reshape(-1, problem.pairs, 2, m).sum(1).swapaxes(0, 1)
    u = unit[:, problem.u]
    axes = np.hstack([unit[:, problem.x], u - below, u + above, (below + above) / 2])
    return axes, np.r_[states, inputs, inputs, inputs], np.repeat([1, 0.5, 1], [n, 2 * m, m])


def _has_base(nodes: Indices, axes: Floats) -> Mask:
    is_half_width = axes.max(axis=0) < 1  # Only (b + a) / 2 takes no column whole.
    return ~(nodes == 0).any(axis=1, keepdims=True) & ~is_half_width


def second_derivatives(dynamics: Dynamics, z: Floats, modes: Indices, n: int) -> Floats:
    """(N, i, a, b): ``|d^2 f_i / dz_a dz_b|`` at the points ``z``, by differences of Jacobians."""
    near = z[:, None] + DIFFERENCE * np.eye(z.shape[1] + 1, z.shape[1], -1)  # z, then z + h e_a
    first = np.concatenate(dynamics.jacobians(near[..., :n], near[..., n:], modes[:, None]), axis=3)
    return np.fmin(np.abs(first[:, 1:] - first[:, :1]).swapaxes(1, 2) / DIFFERENCE, UNBOUNDED)
