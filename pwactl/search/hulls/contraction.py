"""Where no input makes a convex set contract fast enough.

A *piece* is a facet of a set, or a simplex between two sets, and has an outward normal g. A point x
of it needs

    g . f(x, u)  <=  -rate * (g . x - max over centres y of g . y).

One input u must serve all the pieces that meet at x, all the modes that apply there, and all their
generators. For an affine f the vertices decide. A curved f is also sampled on the faces between.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.search.decrease import Decrease, HeldRadius
from pwactl.search.hulls.convex import Hull, support
from pwactl.search.hulls.modes import Modes
from pwactl.search.inputs import RateRows, admissible, fastest

_FAR = 2.0  # No admissible scaled input is larger, so an input of this size saturates.


@dataclass(frozen=True, eq=False)
class Pieces:
    """``corners`` (F, c) indexes ``points`` (N, n), and ``normals`` is (F, n)."""

    points: Floats
    corners: Indices
    normals: Floats

    @classmethod
    def between(cls, outer: Hull, inner: Floats) -> Pieces:
        """The simplices on which the envelope's level sets will be ``(1 - s) inner + s outer``.

        Lift ``inner`` to the height -1 and ``outer`` to 1, in one more dimension. The simplices
        are the side facets of the hull of those points. A low peak on each flat end spares Qhull
        from merging it, and marks its facets. The points of ``outer`` keep their indices.
        """
        points = np.r_[outer.points, inner]
        used = np.r_[outer.corners, len(outer.points) : len(points)]
        heights = np.repeat([1, -1, 1.001, -1.001], [len(outer.corners), len(inner), 1, 1])
        lifted = Hull(np.c_[np.r_[points[used], 0 * inner[:2]], heights])
        is_side = lifted.facets.max(axis=1) < len(used)
        return cls(points, used[lifted.facets[is_side]], lifted.normals[is_side, :-1])

    def slow_faces(
        self, modes: Modes, centres: Floats, rate: float, weights: tuple[float, ...], among: Mask
    ) -> Indices:
        """(k, len(weights)): the faces that fail at the point with these weights on their corners.

        Only faces with a corner that is marked in ``among`` (N,) are tested.
        """
        # Each face of each piece that has a marked corner gives one row.
        size = len(weights)
        subsets = np.array(list(combinations(range(self.corners.shape[1]), size)), np.intp)
        near = np.flatnonzero(among[self.corners].any(axis=1))
        faces = np.sort(self.corners[near], axis=1)[:, subsets.reshape(-1, size)]  # (F, s, size)
        piece, subset = np.nonzero(among[faces].any(axis=2))
        faces, normals = faces[piece, subset], self.normals[near]
        # Pieces that share a face share its sample point x, and so its input.
        keys = np.ravel_multi_index(tuple(faces.T), (len(self.points),) * size)
        _, first, sample = np.unique(keys, return_index=True, return_inverse=True)
        x = np.array(weights) @ self.points[faces[first]]
        # g . x - max over centres y of g . y
        heights = np.sum(normals[piece] * x[sample], axis=1) - support(centres, normals)[piece]
        return faces[first][_is_slow(modes, x, sample, normals[piece], rate * heights)]


def _is_slow(modes: Modes, x: Floats, point: Indices, normals: Floats, demands: Floats) -> Mask:
    """(P,): the points ``x`` (P, n) at which no input gives ``normal . f <= -demand`` in all rows.

    ``point`` (r,) has the point of each row.
    """
    (count, n), m = x.shape, modes.b.shape[2]
    if not count:
        return np.zeros(0, bool)
    row, mode = np.nonzero(modes.applying_at(x)[point])
    table, cells = np.c_[np.ones(count), x, np.zeros((count, m))], point[row, None]
    no_radius = HeldRadius(np.zeros((1, 1, n)))  # Each cell is a single point.
    decrease = Decrease(
        modes.dynamics, table, cells, modes.numbers[mode], no_radius, covector=normals[row]
    )
    rows = RateRows.of(decrease, demands[row, None])  # -normal . f / demand, which must reach 1

    # At most points it is enough to saturate the input in the direction that helps on average.
    push = np.zeros((count, m))
    np.add.at(push, rows.vertex, rows.slope)
    push *= _FAR / np.abs(push).max(axis=1, keepdims=True, initial=1e-100)
    slow = rows.least(rows.rates(admissible(push, modes.input_limits.at(x))), count) < 1

    # Only the other points, numbered anew, need the search for the best input.
    left = slow[rows.vertex]
    rows = RateRows((slow.cumsum() - 1)[rows.vertex[left]], rows.offset[left], rows.slope[left])
    best = fastest(rows, modes.input_limits.at(x[slow]), np.zeros((slow.sum(), m)))
    slow[slow] = rows.least(rows.rates(best), len(best)) < 1
    slow[cells[~np.isfinite(decrease.generators).all(axis=(1, 2, 3))]] = True  # f is undefined
    return slow
