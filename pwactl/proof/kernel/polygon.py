"""Whether triangles lie in a polygon with holes. It is not enough that their vertices do."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.kernel.arithmetic import Numbers, signs
from pwactl.proof.kernel.boxes import BoxTree


@np.errstate(over="ignore")
def leaving_polygon(rings: Sequence[Floats], moves: Sequence[Floats], triangles: Floats) -> Mask:
    """The ``triangles`` (k, 3, 2) that touch a side, or lie outside, once each corner is moved.

    A triangle that touches no side is inside if a ray from one vertex crosses an odd number of
    them. Whichever way the corners move, that changes only for points which a side sweeps over.
    """
    sides, shifts = _sides(rings), _sides(moves)
    ends = sides + shifts
    lower, upper = np.nextafter(ends.min(axis=1), -np.inf), np.nextafter(ends.max(axis=1), np.inf)
    touches, crossings = np.zeros(len(triangles), bool), np.zeros(len(triangles), np.intp)
    with_ray = np.maximum(triangles.max(axis=1), [np.inf, -np.inf])  # The ray goes to the right.
    for cell, side in BoxTree(lower, upper).meeting(triangles.min(axis=1), with_ray):
        corners, edges, heights = _placing(sides[side], shifts[side], triangles[cell])
        # Two convex sets in the plane are disjoint just if an edge of one has the other beyond it.
        beyond_side = np.abs(corners.sum(axis=1)) == 3
        beyond_edge = np.all(edges[:, :, 1:] * edges[:, :, :1] < 0, axis=2).any(axis=1)
        flat = edges[:, 0, 0] == 0  # Condition 2 reports these.
        touches[cell[~(beyond_side | beyond_edge | flat)]] = True
        # A side crosses the ray if it passes the ray's height, with the ray's start to its west.
        upward = (heights[:, 1] > 0).astype(int) - (heights[:, 0] > 0)
        np.add.at(crossings, cell, upward * corners[:, 0] > 0)
    return touches | (crossings % 2 == 0)


def _sides(rings: Sequence[Floats]) -> Floats:
    """(sides, 2, 2): each corner of each ring, and the next."""
    return np.concatenate([np.stack([ring, np.roll(ring, -1, axis=0)], axis=1) for ring in rings])


def _placing(sides: Floats, shifts: Floats, triangles: Floats) -> tuple[Floats, Floats, Floats]:
    """Exact signs for k pairs of a moved side and a triangle. Left of a line is positive.

    They are of the triangle's corners against the side, (k, 3); of the opposite corner and the
    side's two ends against each edge, (k, 3, 3); and of the ends' heights over corner 0, (k, 2).
    """

    def left_of(base: Numbers, tip: Numbers, point: Numbers) -> Numbers:
        along, across = tip - base, point - base
        return along[:, 0] * across[:, 1] - along[:, 1] * across[:, 0]

    def formula(number: Any, rows: Indices) -> Numbers:
        ends, corners = number.of(sides[rows]) + number.of(shifts[rows]), number.of(triangles[rows])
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
