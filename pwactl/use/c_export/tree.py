"""A binary search tree over the facets' planes, whose leaves list a few simplices each.

A simplex that only touches a plane is listed on one side alone. That lets planes through a vertex
part the thousands of simplices that may meet there. It is safe because every cell is made to keep
a *witness*, a point well inside it: rounding can then put a state only in a cell that has listed
simplices right beside it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices, Mask

_LEAF_SIZES = {1: 2, 2: 4, 3: 16, 4: 64, 5: 256, 6: 512}  # by dimension: smaller ones cost memory
_TOUCHING = 1e-14  # a corner this near a plane is on it
_PROGRESS = 0.95  # the largest part of a cell's simplices that one side may keep
_ATTEMPTS = 3
_BATCH = 100_000  # listed simplices handled at once


@dataclass(frozen=True)
class SearchTree:
    """Links count the nodes first, from the root, and then the leaves."""

    nodes: Indices  # rows of: plane, link for at or below it, link for above it
    starts: Indices  # leaf i lists members[starts[i]:starts[i + 1]]
    members: Indices
    depths: Indices  # of each leaf


@dataclass(frozen=True)
class _Cells:
    """Cells still to be split. Their parts and witnesses are sorted by cell."""

    labels: Indices
    failures: Indices
    part_cell: Indices
    part_simplex: Indices
    part_corners: Floats  # of a simplex that encloses the part of the simplex in the cell
    witness_cell: Indices
    witness_simplex: Indices
    witness_point: Floats

    def only(self, chosen: Mask) -> _Cells:
        parts, witnesses = chosen[self.part_cell], chosen[self.witness_cell]
        renumbered = chosen.cumsum() - 1
        return _Cells(
            self.labels[chosen],
            self.failures[chosen],
            renumbered[self.part_cell[parts]],
            self.part_simplex[parts],
            self.part_corners[parts],
            renumbered[self.witness_cell[witnesses]],
            self.witness_simplex[witnesses],
            self.witness_point[witnesses],
        )


def build_tree(corners: Floats, planes: Floats, facets: Indices, room: float) -> SearchTree:
    """The tree for simplices with these ``corners``, in coordinates of order one.

    ``planes`` has rows (unit normal, constant), ``facets`` the plane of each simplex's facets,
    and ``room`` is the least distance from a witness to the walls of its cell.
    """
    return _Builder(corners, planes, facets, room).build()


class _Builder:
    """Splits many cells at once, each by the best of a few of its simplices' facets."""

    def __init__(self, corners: Floats, planes: Floats, facets: Indices, room: float) -> None:
        self.corners, self.planes, self.facets, self.room = corners, planes, facets, room
        self.volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        self.random = np.random.default_rng(0)
        self.depths = [0]  # by label
        self.splits = [np.empty((0, 4), np.intp)]  # label, plane, label below, label above
        self.listed: list[Indices] = []  # label, simplex

    def build(self) -> SearchTree:
        leaf_size = _LEAF_SIZES[self.corners.shape[2]]
        stack = [_root(self.corners)]
        while stack:
            cells = stack.pop()
            done = (np.bincount(cells.part_cell) <= leaf_size) | (cells.failures >= _ATTEMPTS)
            self._list(cells.only(done))
            groups = [~done]
            if len(cells.part_cell) > _BATCH:
                early = np.arange(len(done)) < len(done) // 2
                groups = [~done & early, ~done & ~early]
            for group in groups:
                if group.any():
                    stack.append(self._split(cells.only(group)))
        return self._numbered()

    def _list(self, leaves: _Cells) -> None:
        """Record each leaf's simplices, first those that seem to fill most of it."""
        count = len(self.facets)
        seen = np.sort(leaves.witness_cell * count + leaves.witness_simplex)
        parts = leaves.part_cell * count + leaves.part_simplex
        witnesses = np.searchsorted(seen, parts, "right") - np.searchsorted(seen, parts)
        order = np.argsort(
            -(witnesses + 0.1) * self.volumes[leaves.part_simplex] ** 0.5, kind="stable"
        )
        listed = np.column_stack([leaves.labels[leaves.part_cell], leaves.part_simplex])
        self.listed.append(listed[order])

    def _choose(self, cells: _Cells) -> Indices:
        """For each cell, the plane that best parts a sample of its simplices."""
        count, n = len(cells.labels), self.corners.shape[2]
        typical = len(cells.part_cell) // count
        owners = cells.witness_simplex[self._draw(cells.witness_cell, min(4 + typical // 32, 24))]
        options = self.facets[owners].reshape(count, -1)
        sample = cells.part_corners[
            self._draw(cells.part_cell, min(typical, 32 + typical // 16, 256))
        ]
        points = sample.transpose(2, 0, 3, 1)
        normals, constants = self.planes[options, :n], self.planes[options, n:]
        heights = normals @ np.ascontiguousarray(points)
        below = (heights.min(axis=0) + constants < -_TOUCHING).sum(axis=2)
        above = (heights.max(axis=0) + constants > _TOUCHING).sum(axis=2)
        cost = below**2 + above**2 + (np.maximum(below, above) == sample.shape[1]) * 10**6
        return options[np.arange(count), cost.argmin(axis=1)]

    def _draw(self, cell: Indices, count: int) -> Indices:
        """Positions in a sorted array of cells: ``count`` for each cell, evenly spread."""
        sizes = np.bincount(cell)[:, None]
        spread = (np.arange(count) + self.random.random((len(sizes), count))) / count
        return sizes.cumsum(axis=0) - sizes + (spread * sizes).astype(np.intp)

    def _split(self, cells: _Cells) -> _Cells:
        """Cell i gives way to cells i (below) and count + i (above), or stays for another try."""
        count, chosen = len(cells.labels), self._choose(cells)
        at_parts = self.planes[chosen].take(cells.part_cell, axis=0)
        heights = np.einsum("kjn,kn->jk", cells.part_corners, at_parts[:, :-1]) + at_parts[:, -1]
        heights = np.where(np.abs(heights) > _TOUCHING, heights, 0).copy(order="C")
        at_witnesses = self.planes[chosen].take(cells.witness_cell, axis=0)
        clearance = np.einsum("kn,kn->k", cells.witness_point, at_witnesses[:, :-1])
        clearance += at_witnesses[:, -1]
        parts = np.array([heights.min(axis=0) < 0, heights.max(axis=0) > 0])
        parts |= ~parts.any(axis=0)
        witnesses = np.array([clearance < -self.room, clearance > self.room])
        good = np.ones(count, bool)
        for its_parts, its_witnesses in zip(parts, witnesses, strict=True):
            kept = np.bincount(cells.part_cell, its_parts) / np.bincount(cells.part_cell)
            good &= (kept <= _PROGRESS) & (np.bincount(cells.witness_cell, its_witnesses) > 0)
        for marks, cell in ((parts, cells.part_cell), (witnesses, cells.witness_cell)):
            marks[:, ~good[cell]] = [[True], [False]]
        place = np.array([np.arange(count), count + good.cumsum() - 1])
        side, part = np.nonzero(parts)
        witness_side, witness = np.nonzero(witnesses)
        outward = (heights * good[cells.part_cell]).take(part, axis=1) * (1 - 2 * side)
        return _Cells(
            self._children(cells.labels, chosen, good),
            np.append(np.where(good, 0, cells.failures + 1), np.zeros(good.sum(), np.intp)),
            place[side, cells.part_cell[part]],
            cells.part_simplex[part],
            _trimmed(cells.part_corners.take(part, axis=0), outward),
            place[witness_side, cells.witness_cell[witness]],
            cells.witness_simplex[witness],
            cells.witness_point.take(witness, axis=0),
        )

    def _children(self, labels: Indices, chosen: Indices, good: Mask) -> Indices:
        """Record the good splits, and return the labels of the cells that follow."""
        below, above = len(self.depths) + np.arange(2 * good.sum()).reshape(2, -1)
        self.depths += 2 * [self.depths[label] + 1 for label in labels[good].tolist()]
        self.splits.append(np.column_stack([labels[good], chosen[good], below, above]))
        following = np.append(labels, above)
        following[np.flatnonzero(good)] = below
        return following

    def _numbered(self) -> SearchTree:
        splits, listed = np.vstack(self.splits), np.vstack(self.listed)
        listed = listed[np.argsort(listed[:, 0], kind="stable")]
        leaves, starts = np.unique(listed[:, 0], return_index=True)
        link = np.argsort(np.append(splits[:, 0], leaves))
        nodes = np.column_stack([splits[:, 1], link[splits[:, 2:]]])
        depths = np.array(self.depths)[leaves]
        if not len(nodes):  # C has no empty array, so a lone leaf hangs from both sides of a root
            nodes, depths = np.array([[0, 1, 1]]), depths + 1
        return SearchTree(nodes, np.append(starts, len(listed)), listed[:, 1], depths)


def _root(corners: Floats) -> _Cells:
    """All of space, with a witness near each corner of each simplex."""
    count, per_simplex, n = corners.shape
    points = (0.7 * corners + 0.3 * corners.mean(axis=1, keepdims=True)).reshape(-1, n)
    simplices, zero = np.arange(count), np.zeros(len(points), np.intp)
    owners = simplices.repeat(per_simplex)
    return _Cells(zero[:1], zero[:1], zero[:count], simplices, corners, zero, owners, points)


def _trimmed(corners: Floats, heights: Floats) -> Floats:
    """Where one corner alone is below a plane, draw the others in along their edges to it."""
    rows = np.flatnonzero(((heights < 0).sum(axis=0) == 1) & (heights.max(axis=0) > 0))
    over = heights[:, rows].T
    tip, depth = corners[rows, over.argmin(axis=1)][:, None], over.min(axis=1, keepdims=True)
    pulled = np.maximum(over, 0) / (np.maximum(over, 0) - depth)
    corners[rows] += pulled[..., None] * (tip - corners[rows])
    return corners
