"""Whether triangles lie in a polygon with holes. It is not enough that their vertices do."""

from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.kernel.allowances import OF_REACH, region_slack, thickness_limit
from pwactl.proof.kernel.arithmetic import Numbers, signs
from pwactl.proof.kernel.boxes import BoxTree
from pwactl.proof.kernel.design import Design


@np.errstate(all="ignore")
def leaving_polygon(design: Design, rim_level: float) -> Mask:
    """(C,): the triangles that touch a side, or lie outside, once a layer is cut off their rim.

    The rim is the corners where V is at least ``rim_level``, the lowest apart. Each moves along its
    edges to the other corners, by no more than the allowance of the side in question, and by no
    more than ``OF_REACH`` of the region's reach on any axis. A triangle that touches no side is
    inside if a ray from its lowest corner crosses an odd number of them.
    """
    rings, order = design.problem.rings, design.v[design.simplices].argsort(axis=1)
    sides = np.concatenate([np.stack([one, np.roll(one, -1, axis=0)], axis=1) for one in rings])
    normals = (sides[:, 1] - sides[:, 0])[:, ::-1] * [1, -1]
    slack = region_slack(design, normals)
    vertices = np.take_along_axis(design.simplices, order, axis=1)  # by rising V
    on_rim = (design.v[vertices] >= rim_level) & [False, True, True]
    limit = np.take_along_axis(thickness_limit(design), order, axis=1) * on_rim

    # What is left is one triangle, or two if only the highest corner is cut off. Each corner of
    # theirs lies on an edge of the whole triangle, from a ``start`` toward an ``aim``.
    has_two = on_rim[:, 2] & ~on_rim[:, 1]
    owner = np.r_[np.arange(len(vertices)), np.flatnonzero(has_two)]
    is_second = np.arange(len(owner))[:, None] >= len(vertices)
    starts = np.where(is_second, [0, 2, 2], [0, 1, 2])
    aims = np.where(is_second, [0, 1, 0], has_two[owner, None] * [0, 0, 1])
    start, aim = (design.x[vertices[owner[:, None], ends]] for ends in (starts, aims))
    limit, whole = limit[owner[:, None], starts], design.x[vertices[owner]]
    # A side's allowance does not limit a move along it, so a needle could run on past its end.
    longest = OF_REACH * design.reach.max(axis=0) / np.abs(aim - start)
    limit = np.fmin(limit, np.fmin.reduce(longest, axis=2))

    touches, crossings = np.zeros(len(vertices), bool), np.zeros(len(owner), np.intp)
    with_ray = np.maximum(whole.max(axis=1), [np.inf, -np.inf])  # The ray goes to the right.
    tree = BoxTree(sides.min(axis=1), sides.max(axis=1))
    for cell, side in tree.meeting(whole.min(axis=1), with_ray):
        lengths = np.abs(np.sum((aim[cell] - start[cell]) * normals[side, None], axis=2))
        cuts = np.fmin(limit[cell], slack[side, None] / lengths)
        corners, edges, heights = _placing(sides[side], start[cell], aim[cell], cuts)
        # Two convex sets in the plane are disjoint just if an edge of one has the other beyond it.
        beyond_side = np.abs(corners.sum(axis=1)) == 3
        beyond_edge = np.all(edges[:, :, 1:] * edges[:, :, :1] < 0, axis=2).any(axis=1)
        flat = edges[:, 0, 0] == 0  # Condition 2 reports these.
        touches[owner[cell[~(beyond_side | beyond_edge | flat)]]] = True
        # A side crosses the ray if it passes the ray's height, with the ray's start to its west.
        upward = (heights[:, 1] > 0).astype(int) - (heights[:, 0] > 0)
        np.add.at(crossings, cell, upward * corners[:, 0] > 0)
    return touches | (crossings[: len(vertices)] % 2 == 0)


def _placing(sides: Floats, start: Floats, aim: Floats, cuts: Floats) -> tuple[Floats, ...]:
    """Exact signs for k pairs of a side and a cut triangle. Left of a line is positive.

    They are of the triangle's corners against the side, (k, 3); of the opposite corner and the
    side's two ends against each edge, (k, 3, 3); and of the ends' heights over corner 0, (k, 2).
    """

    def left_of(base: Numbers, tip: Numbers, point: Numbers) -> Numbers:
        along, across = tip - base, point - base
        return along[:, 0] * across[:, 1] - along[:, 1] * across[:, 0]

    def formula(number: Any, rows: Indices) -> Numbers:
        ends, uncut = number.of(sides[rows]), number.of(start[rows])
        corners = uncut + (number.of(aim[rows]) - uncut) * number.of(cuts[rows, :, None])
        of_corners = [left_of(ends[:, 0], ends[:, 1], corners[:, j]) for j in range(3)]
        of_edges = [
            left_of(corners[:, j - 1], corners[:, j], point)
            for j in range(3)
            for point in (corners[:, j - 2], ends[:, 0], ends[:, 1])
        ]
        heights = [ends[:, k, 1] - corners[:, 0, 1] for k in (0, 1)]
        return number.stack([*of_corners, *of_edges, *heights])

    found = signs(formula, np.ones((len(sides), 14), bool))
    return found[:, :3], found[:, 3:12].reshape(-1, 3, 3), found[:, 12:]
