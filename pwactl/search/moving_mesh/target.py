"""The target set, where something keeps the state from resting at the set point.

It is meshed like the region itself. V is held at ``design.target`` on its boundary, which is made
of faces of the mesh. On the simplices within, V need not fall. The boundary's vertices move like
any other, and the objective draws them in.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwactl._arrays import Floats
from pwactl.geometry.refine import cut_at_zero
from pwactl.proof.candidate import Candidate
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.problem import GrowthProblem

_TARGET_LEVEL = 0.02  # V on the target's boundary. It only sets a scale, since that boundary moves.
_NORM = 8  # This smooth norm stands for the largest coordinate. A lower one rounds the target off.
_AIM = (
    0.95  # of the accuracy that is asked for, since the target still moves a little in each round
)
_MOST_URGENCY = 30.0  # The accuracy then outweighs any region.


def with_target(design: MeshDesign, level: float) -> MeshDesign:
    """``design`` with ``V <= level`` as its target set, and V rescaled to a low level on it.

    Outside the target V changes by an affine map that keeps 1, so it falls at no lower a rate.
    """
    is_near = np.abs(design.values - level) < 1e-5 * level  # A cut there would leave slivers.
    design = replace(design, values=np.where(is_near, level, design.values), target=level)
    design = design.carried(cut_at_zero(design.mesh, design.values - level)).under_law()
    target = min(level, _TARGET_LEVEL)
    inner = np.interp(design.values, [0, level, 1], [0, target, 1])
    outer = 1 + (design.values - 1) * (1 - target) / (1 - level)
    return replace(design, values=np.where(design.values > 1, outer, inner), target=target)


@dataclass(frozen=True)
class Reach:
    """The measure of a target's size: a weighted mean of the logs of its reach along some ``rows``.

    Each axis has a row, so no state's units decide. So has each quantity whose accuracy is asked
    for, and on such a row a reach of 1 just meets that demand.

    Attributes:
        rows: (r, n), on scaled states.
        weights: (r,).
    """

    rows: Floats
    weights: Floats

    @classmethod
    def of(cls, problem: GrowthProblem, urgency: float = 1.0) -> Reach:
        """The axes share a weight of 1. The rows of the demands share ``urgency - 1``."""
        asked, n = problem.accuracy_rows, problem.n
        weights = np.r_[np.full(n, 1 / n), np.full(len(asked), (urgency - 1) / max(len(asked), 1))]
        return cls(np.vstack([np.eye(n), asked]), weights)

    def size(self, corners: Floats) -> float:
        """That of a target with these ``corners`` (k, n): a weighted geometric mean."""
        reaches = np.abs(corners @ self.rows.T).max(axis=0).clip(1e-300)
        return float(np.exp(self.weights @ np.log(reaches) / self.weights.sum()))

    def cost(self, corners: Floats, weight: float) -> tuple[float, Floats, Floats]:
        """What such a target costs in log volume, if a factor of e in its size is worth ``weight``.

        Returns:
            The cost, its gradient (k, n), and a bound on its second derivatives (k, n).
        """
        # Along one row, let T be the sum of y^q over the corners, for a large q. The cost is
        # (w / q) log T. Its slope is w y^(q - 1) / T, and the convex part of its curvature is
        # (q - 1) w y^(q - 2) / T. Scaling by the largest y avoids underflow.
        q, y, weights = _NORM, corners @ self.rows.T, weight * self.weights
        largest = np.abs(y).max(axis=0)
        ratios = y / largest
        totals = (ratios**q).sum(axis=0)
        powers = weights * ratios ** (q - 2) / (totals * largest**2)
        cost = weights @ (np.log(largest) + np.log(totals) / q)
        squares = self.rows**2 * np.count_nonzero(self.rows, axis=1)[:, None]
        return float(cost), (powers * y) @ self.rows, (q - 1) * powers @ squares


def with_next_urgency(design: MeshDesign) -> MeshDesign:
    """``design`` with more weight on the accuracy that is asked for, if its target misses that."""
    rows = design.problem.accuracy_rows
    if not (len(rows) and design.target):
        return design
    miss = np.abs(design.mesh.vertices[design.on_target_boundary] @ rows.T).max() / _AIM
    return replace(
        design, urgency=float(np.clip(design.urgency * min(miss**2, 2), 1, _MOST_URGENCY))
    )


def reach_weight(design: MeshDesign, target_weight: float, barrier_weight: float) -> float:
    """The weight of the log of the target's reach in one round.

    The barrier rewards large simplices with slack rows, and so inflates the target. It does so
    harder with more states, since a volume is a higher power of the reach. This offsets that push.
    """
    return target_weight + (1.5 if design.problem.n <= 2 else 4.0) * barrier_weight


def target_corners(problem: GrowthProblem, candidate: Candidate) -> Floats:
    """(k, n), scaled: where V passes the level of the target along an edge of ``candidate``."""
    level = candidate.target_level or 0
    ends = np.vstack([candidate.mesh.edges, candidate.mesh.edges[:, ::-1]])
    ends = ends[candidate.lyapunov[ends[:, 0]] <= level]
    first, second = candidate.lyapunov[ends].T
    along = ((level - first) / np.maximum(second - first, 1e-300)).clip(0, 1)[:, None]
    x = problem.scaling.scale_states(candidate.mesh.vertices[ends])
    return x[:, 0] + along * (x[:, 1] - x[:, 0])
