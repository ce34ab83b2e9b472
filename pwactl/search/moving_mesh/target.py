"""The target set, where something keeps the state from resting at the set point.

It is meshed like the region itself. V is held at ``design.target`` on its boundary, which is made
of faces of the mesh. On the simplices within, V need not fall. The boundary's vertices move like
any other, and the objective draws them in.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats
from pwactl.geometry.refine import cut_at_zero
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.moving_mesh.design import MeshDesign

_TARGET_LEVEL = 0.02  # V on the target's boundary. It only sets a scale, since that boundary moves.
_NORM = 8  # This smooth norm stands for the largest coordinate. A lower one rounds the target off.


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


def reach_cost(points: Floats, weight: float) -> tuple[float, Floats, Floats]:
    """What a target with these corners (k, n) costs, in log volume.

    It is ``weight * log(reach)``. The reach is the q-norm of all coordinates, for a large q.

    Returns:
        The cost, its gradient (k, n), and the convex part of its second derivatives (k, n).
    """
    # With T = sum of x^q, the cost is (w / q) log T. Its slope is w x^(q - 1) / T, and the convex
    # part of its curvature is (q - 1) w x^(q - 2) / T. Scaling by the largest x avoids underflow.
    q, largest = _NORM, np.abs(points).max()
    ratios = points / largest
    total = (ratios**q).sum()
    powers = weight * ratios ** (q - 2) / (total * largest**2)
    cost = weight * (np.log(largest) + np.log(total) / q)
    return float(cost), powers * points, (q - 1) * powers


def reach_weight(design: MeshDesign, target_weight: float, barrier_weight: float) -> float:
    """The weight of the log of the target's reach in one round.

    The barrier rewards large simplices with slack rows, and so inflates the target. It does so
    harder with more states, since a volume is a higher power of the reach. This offsets that push.
    """
    return target_weight + (1.5 if design.problem.n <= 2 else 4.0) * barrier_weight


def log_reach(system: Plant, candidate: Candidate) -> float:
    """The log of the largest scaled coordinate in the target of ``candidate``. With none, 0."""
    if not (level := candidate.target_level):
        return 0.0
    # The target's corners are where V passes its level along an edge.
    ends = np.vstack([candidate.mesh.edges, candidate.mesh.edges[:, ::-1]])
    ends = ends[candidate.lyapunov[ends[:, 0]] <= level]
    first, second = candidate.lyapunov[ends].T
    along = ((level - first) / np.maximum(second - first, 1e-300)).clip(0, 1)[:, None]
    x = (candidate.mesh.vertices[ends] - system.set_point) / system.extent
    reach = np.abs(x[:, 0] + along * (x[:, 1] - x[:, 0])).max()
    return float(np.log(reach))
