"""The convex cells of a search tree, many at once.

A cell knows the *parts* of simplices that may meet it, and some *witnesses*: points well inside it.
A simplex that only touches a plane goes to one side alone, so planes through a vertex can split the
thousands of simplices that may meet there. That is safe because no cell is left without a witness:
rounding can then put a state only in a cell with listed simplices right beside it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwactl._arrays import Floats, Indices, Mask

TOUCHING = 1e-14  # a corner this near a plane is on it
_PROGRESS = 0.95  # the largest share of a cell's parts that one side may keep


@dataclass(frozen=True)
class Cells:
    """Parts and witnesses are sorted by their cell."""

    labels: Indices
    failures: Indices  # attempts in a row to split it
    bounds: Indices  # (cells, rounds): 2 * plane, + 1 if the cell is above it; -1 for a failure
    part_cell: Indices
    part_simplex: Indices
    part_corners: Floats  # of a simplex that encloses the part
    witness_cell: Indices
    witness_simplex: Indices  # the one that it is in, or was moved toward
    witness_point: Floats

    @classmethod
    def whole(cls, corners: Floats) -> Cells:
        """All of space, with a witness near each corner of each simplex."""
        count, per_simplex, n = corners.shape
        points = (0.7 * corners + 0.3 * corners.mean(axis=1, keepdims=True)).reshape(-1, n)
        simplices, zero = np.arange(count), np.zeros(len(points), np.intp)
        parts = zero[:count], simplices, corners
        witnesses = zero, simplices.repeat(per_simplex), points
        return cls(zero[:1], zero[:1], np.empty((1, 0), np.intp), *parts, *witnesses)

    @property
    def sizes(self) -> Indices:
        """The number of parts in each cell."""
        return np.bincount(self.part_cell)

    def only(self, chosen: Mask) -> Cells:
        """The ``chosen`` cells."""
        parts, witnesses = chosen[self.part_cell], chosen[self.witness_cell]
        renumbered = chosen.cumsum() - 1
        return Cells(
            self.labels[chosen],
            self.failures[chosen],
            self.bounds[chosen],
            renumbered[self.part_cell[parts]],
            self.part_simplex[parts],
            self.part_corners[parts],
            renumbered[self.witness_cell[witnesses]],
            self.witness_simplex[witnesses],
            self.witness_point[witnesses],
        )

    def split(
        self, planes: Floats, chosen: Indices, room: float, next_label: int
    ) -> tuple[Cells, Mask]:
        """The cells that follow when each is cut by its ``chosen`` plane, and where that worked.

        The lower half takes its cell's place and the upper goes to the end. A cut fails if it
        separates too few simplices, or leaves a half with no witness ``room`` away from the plane.
        """
        heights = _heights(self.part_corners, planes[chosen].take(self.part_cell, axis=0)).T.copy()
        heights[np.abs(heights) <= TOUCHING] = 0
        rows = planes[chosen].take(self.witness_cell, axis=0)
        clearance = _heights(self.witness_point[:, None], rows)[:, 0]
        parts = np.array([heights.min(axis=0) < 0, heights.max(axis=0) > 0])
        parts |= ~parts.any(axis=0)
        witnesses = np.array([clearance < -room, clearance > room])
        good = np.ones(len(chosen), bool)
        for its_parts, its_witnesses in zip(parts, witnesses, strict=True):
            good &= np.bincount(self.part_cell, its_parts) <= _PROGRESS * self.sizes
            good &= np.bincount(self.witness_cell, its_witnesses) > 0
        for marks, cell in ((parts, self.part_cell), (witnesses, self.witness_cell)):
            marks[:, ~good[cell]] = [[True], [False]]

        origin = np.append(np.arange(len(good)), np.flatnonzero(good))
        fresh, upper = good[origin], np.arange(len(origin)) >= len(good)
        place = np.array([np.arange(len(good)), len(good) + good.cumsum() - 1])
        (side, part), (witness_side, witness) = np.nonzero(parts), np.nonzero(witnesses)
        outward = (heights * good[self.part_cell]).take(part, axis=1) * (1 - 2 * side)
        following = Cells(
            np.where(fresh, next_label + fresh.cumsum() - 1, self.labels[origin]),
            np.where(fresh, 0, self.failures[origin] + 1),
            np.column_stack([self.bounds[origin], np.where(fresh, 2 * chosen[origin] + upper, -1)]),
            place[side, self.part_cell[part]],
            self.part_simplex[part],
            _trimmed(self.part_corners.take(part, axis=0), outward),
            place[witness_side, self.witness_cell[witness]],
            self.witness_simplex[witness],
            self.witness_point.take(witness, axis=0),
        )
        return following, good

    def with_more_witnesses(self, chosen: Mask, planes: Floats, room: float) -> Cells:
        """With more witnesses in the ``chosen`` cells: from an old one toward each part."""
        part = np.flatnonzero(chosen[self.part_cell])
        cell = self.part_cell[part]
        start = self.witness_point[np.searchsorted(self.witness_cell, cell)]
        ends = np.stack([start, self.part_corners[part].mean(axis=1)], axis=1)
        share = np.ones(len(part))
        for bounds in self.bounds.T:
            bound = bounds[cell]
            here, there = _heights(ends, planes[bound // 2]).T * (2 * (bound % 2) - 1)
            allowed = np.maximum(0.9 * (here - room), 0)
            stopped = (bound >= 0) & (share * (here - there) > allowed)
            share[stopped] = allowed[stopped] / (here - there)[stopped]
        order = np.argsort(np.append(self.witness_cell, cell), kind="stable")
        points = start + share[:, None] * (ends[:, 1] - start)
        return replace(
            self,
            witness_cell=np.append(self.witness_cell, cell)[order],
            witness_simplex=np.append(self.witness_simplex, self.part_simplex[part])[order],
            witness_point=np.vstack([self.witness_point, points])[order],
        )


def _heights(points: Floats, planes: Floats) -> Floats:
    """Of each group of points, (k, j, n), over its own plane."""
    return np.einsum("kjn,kn->kj", points, planes[:, :-1]) + planes[:, -1:]


def _trimmed(corners: Floats, heights: Floats) -> Floats:
    """Where one corner alone is below a plane, draw the others in along their edges to it."""
    rows = np.flatnonzero(((heights < 0).sum(axis=0) == 1) & (heights.max(axis=0) > 0))
    over = heights[:, rows].T
    tip, depth = corners[rows, over.argmin(axis=1)][:, None], over.min(axis=1, keepdims=True)
    pulled = np.maximum(over, 0) / (np.maximum(over, 0) - depth)
    corners[rows] += pulled[..., None] * (tip - corners[rows])
    return corners
