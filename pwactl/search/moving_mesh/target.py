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
# The weights of the widest state, and of all the states in turn. With much more on the widest, a
# converter's current decides its gain, and the region stops growing.
_WIDEST, _EACH = 0.2, 1.0
# Round a smaller target, a nonlinear plant's radius R outweighs its velocity.
_LEAST_CURVED_REACH = 5e-4
_AIM = 0.95  # of the accuracy asked for, since the target still moves a little in each round
# The *urgency* is 1 plus the weight of the accuracy. At this much it outweighs any region.
_MOST_URGENCY = 30.0
# The most while rows are mended. With more, a smaller target is worth the price of a broken row.
MENDING_URGENCY = 3.0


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


def least_reaches(problem: GrowthProblem) -> Floats:
    """(n,), scaled: how small a target is worth making, unless an accuracy asks for less.

    A stable plant could be held closer than its sensors' errors, but only by giving up feedback.
    """
    noise = problem.system.loop.measurement_error / problem.scaling.state
    return noise if problem.dynamics.is_affine else noise.clip(_LEAST_CURVED_REACH)


@dataclass(frozen=True)
class Reach:
    """The measure of a target's size: a weighted sum of the logs of several reaches.

    Each reach is the largest ``|row . x|`` in the target, over a group of rows on scaled states.
    One group has all the axes, and keeps the widest state in check. Each axis is a group too, or
    the others would be left as wide as that. The accuracy that is asked for is the last.
    A reach counts as no less than its entry of ``floors``, which is 0 for the accuracy.
    """

    groups: list[Floats]
    weights: Floats
    floors: Floats

    @classmethod
    def of(cls, problem: GrowthProblem, urgency: float = 1.0) -> Reach:
        """The accuracy has the weight ``urgency - 1``."""
        axes, asked = np.eye(problem.n), problem.accuracy_rows
        groups = [axes, *axes[:, None], *([asked] if len(asked) else [])]
        weights = np.r_[_WIDEST, np.full(problem.n, _EACH / problem.n), urgency - 1]
        least = least_reaches(problem)
        floors = np.r_[least.max(), least, 0].clip(1e-300)
        return cls(groups, weights[: len(groups)], floors[: len(groups)])

    def log_size(self, corners: Floats) -> float:
        """That of a target with these ``corners`` (k, n)."""
        reaches = [np.abs(corners @ rows.T).max(initial=0) for rows in self.groups]
        return float(self.weights @ np.log(np.maximum(reaches, self.floors)))

    def cost(self, corners: Floats, weight: float) -> tuple[float, Floats, Floats]:
        """``weight`` times a smooth ``log_size``, in log volume.

        Returns:
            The cost, its gradient (k, n), and a bound on its second derivatives (k, n).
        """
        # For one group, let T be floor^q plus the sum of y^q over its rows and the corners, for a
        # large q. The cost is (w / q) log T. Its slope is w y^(q - 1) / T, and the convex part of
        # its curvature is (q - 1) w y^(q - 2) / T. Scaling by the largest y avoids underflow.
        q, cost, slopes, curvature = _NORM, 0.0, 0 * corners, 0 * corners
        for rows, w, floor in zip(self.groups, weight * self.weights, self.floors, strict=True):
            y = corners @ rows.T
            largest = max(np.abs(y).max(), floor)
            total = (floor / largest) ** q + ((y / largest) ** q).sum()
            powers = w * (y / largest) ** (q - 2) / (total * largest**2)
            cost += w * (np.log(largest) + np.log(total) / q)
            slopes += (powers * y) @ rows
            curvature += (q - 1) * powers @ (rows**2 * np.count_nonzero(rows, axis=1)[:, None])
        return float(cost), slopes, curvature


def shrinkage(before: MeshDesign, after: MeshDesign) -> float:
    """How far the ``log_size`` of the target has fallen. It is 0 unless both have a target."""
    if not (before.target and after.target):
        return 0.0
    reach = Reach.of(after.problem)
    old, new = (one.mesh.vertices[one.on_target_boundary] for one in (before, after))
    return reach.log_size(old) - reach.log_size(new)


def with_next_urgency(design: MeshDesign) -> MeshDesign:
    """``design`` with more weight on the accuracy that is asked for, if its target misses that."""
    if not (len(design.problem.accuracy_rows) and design.target):
        return design
    # The weight changes by the square of the reach over its aim, and at most doubles in a round.
    miss = accuracy_ratio(design.problem, design.mesh.vertices[design.on_target_boundary]) / _AIM
    return replace(
        design, urgency=float(np.clip(design.urgency * min(miss**2, 2), 1, _MOST_URGENCY))
    )


def reach_weight(design: MeshDesign, target_weight: float, barrier_weight: float) -> float:
    """The weight of the log of the target's reach in one round.

    The barrier rewards large simplices with slack rows, and so inflates the target. It does so
    harder with more states, since a volume is a higher power of the reach. This offsets that push.
    More would keep a young region from growing, where the target fills much of it.
    """
    return target_weight + (0.7 if design.problem.n <= 2 else 4.0) * barrier_weight


def accuracy_ratio(problem: GrowthProblem, corners: Floats) -> float:
    """The largest ``|row . x|`` at a target's ``corners`` (k, n). Above 1 misses the accuracy."""
    return float(np.abs(corners @ problem.accuracy_rows.T).max(initial=0))


def target_corners(problem: GrowthProblem, candidate: Candidate) -> Floats:
    """(k, n), scaled: where V passes the level of the target along an edge of ``candidate``."""
    level = candidate.target_level or 0
    ends = np.vstack([candidate.mesh.edges, candidate.mesh.edges[:, ::-1]])
    ends = ends[candidate.lyapunov[ends[:, 0]] <= level]
    first, second = candidate.lyapunov[ends].T
    along = ((level - first) / np.maximum(second - first, 1e-300)).clip(0, 1)[:, None]
    x = problem.scaling.scale_states(candidate.mesh.vertices[ends])
    return x[:, 0] + along * (x[:, 1] - x[:, 0])
