"""The target set, where something keeps the state from resting at the set point.

It is meshed like the region itself. V is held at ``design.target`` on its *rim*, which is made of
faces of the mesh, and need not fall on the simplices within. The rim's vertices move like any
other, and the objective draws them in.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats
from pwactl.geometry.refine import cut_at_zero
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.settings import SETTINGS


def with_target(design: MeshDesign, level: float) -> MeshDesign:
    """``design`` with ``V <= level`` as its target, and with V lowered so that this is small.

    Outside the target V changes by an affine map that keeps 1, so it falls at no lower a rate.
    """
    is_near = np.abs(design.values - level) < 1e-5 * level  # A cut there would leave slivers.
    design = replace(design, values=np.where(is_near, level, design.values), target=level)
    design = design.carried(cut_at_zero(design.mesh, design.values - level)).under_law()
    target = min(level, SETTINGS.target_level)
    inner = np.interp(design.values, [0, level, 1], [0, target, 1])
    outer = 1 + (design.values - 1) * (1 - target) / (1 - level)
    return replace(design, values=np.where(design.values > 1, outer, inner), target=target)


def reach_cost(points: Floats, weight: float) -> tuple[float, Floats, Floats]:
    """What a target with these corners (k, n) costs, in log volume.

    It is ``weight * log(reach)``. The reach is the q-norm of all coordinates, for a large q.

    Returns:
        The cost, its gradient (k, n), and the convex part of its second derivatives (k, n).
    """
    q, largest = SETTINGS.reach_norm, np.abs(points).max()
    ratios = points / largest
    total = (ratios**q).sum()
    powers = weight * ratios ** (q - 2) / (total * largest**2)
    cost = weight * (np.log(largest) + np.log(total) / q)
    return float(cost), powers * points, (q - 1) * powers


def target_cost(system: Plant, candidate: Candidate) -> float:
    """``weight * log(reach)`` for the target of any ``candidate``, or 0 if it has none."""
    if not (level := candidate.target_level):
        return 0.0
    ends = np.vstack([candidate.mesh.edges, candidate.mesh.edges[:, ::-1]])
    ends = ends[candidate.lyapunov[ends[:, 0]] <= level]
    first, second = candidate.lyapunov[ends].T
    along = ((level - first) / np.maximum(second - first, 1e-300)).clip(0, 1)[:, None]
    x = (candidate.mesh.vertices[ends] - system.set_point) / system.extent
    reach = np.abs(x[:, 0] + along * (x[:, 1] - x[:, 0])).max()
    return SETTINGS.target_weight * float(np.log(reach))
