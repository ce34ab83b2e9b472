"""The faces on which a search must ask more than a covector, because the regions fit badly.

Where three lines nearly meet, or two regions give their border with other roundings, no point is
on all the sides. If the plant jumps there, each simplex's own gradient must serve next door too.
"""

import numpy as np

from pwactl.proof.kernel.allowances import region_slack
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.layers import layers_of, loose_faces
from pwactl.proof.kernel.topology import Faces
from pwactl.proof.propose.moves import needs_moves
from pwactl.proof.propose.witnesses import Search


def loose_jumps(design: Design) -> list[Faces]:
    """Those faces, each with the simplex in question as its host."""
    if not needs_moves(design) or _planes_meet(design):
        return []
    return loose_faces(design, layers_of(design, Search()).is_loose)


def _planes_meet(design: Design) -> bool:
    """Whether the surfaces near each vertex surely have a common point. It is the usual case.

    They do if their normals are independent, or if all pass through the origin. This test takes
    a small part of the time that finding the layers does, and a search asks in every round.
    """
    sides = np.vstack([np.c_[normals, offsets] for normals, offsets in design.problem.regions])
    first = np.take_along_axis(sides, (sides != 0).argmax(axis=1)[:, None], axis=1)
    planes = np.unique(np.sign(first) * sides, axis=0)  # Two modes' sides of a surface are one.
    normals, offsets = planes[:, :-1], planes[:, -1]
    points = design.x[design.used]
    is_near = np.abs(points @ normals.T - offsets) <= 2 * region_slack(design, normals)  # (N, P)
    at_origin = ~points.any(axis=1) & ~np.any(is_near & (offsets != 0), axis=1)
    groups = np.unique(is_near[~at_origin & (is_near.sum(axis=1) > 1)], axis=0)
    scaled = normals * design.problem.extent
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True).clip(1e-300)
    return all(np.linalg.matrix_rank(scaled[group], tol=1e-3) == group.sum() for group in groups)
