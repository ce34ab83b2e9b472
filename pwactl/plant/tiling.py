"""How regions divide a domain, found by clipping corners and with no solver."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope

TOLERANCE = 1e-9
"""The share of the domain's extent by which borders may disagree."""
_ON_PLANE = 1e-13


def _heights(points: Floats, rows: Floats) -> Floats:
    """How far each point is beyond each plane. A row is a normal and then a constant."""
    return points @ rows[:, :-1].T + rows[:, -1]


@dataclass(frozen=True)
class _Cell:
    """A convex set as its corners, and which of its planes each lies on."""

    corners: Floats
    on: Mask

    def clipped(self, row: Floats, margin: float = 0.0) -> _Cell:
        """The part where ``row . (z, 1) <= margin``."""
        height = self.corners @ row[:-1] + (row[-1] - margin)
        outside, inside = height > _ON_PLANE, height < -_ON_PLANE
        if not outside.any():
            return self
        on = self.on.astype(np.float32)
        low, high = np.nonzero(on[inside] @ on[outside].T >= self.corners.shape[1] - 1)
        low, high = np.flatnonzero(inside)[low], np.flatnonzero(outside)[high]
        shared = on[low] * on[high]
        is_edge = (shared @ on.T == shared.sum(1, keepdims=True)).sum(1) == 2
        low, high = low[is_edge], high[is_edge]
        along = (height[low] / (height[low] - height[high]))[:, None]
        cuts = self.corners[low] + along * (self.corners[high] - self.corners[low])
        planes = np.r_[self.on[~outside], shared[is_edge] > 0]
        on_row = np.r_[~inside[~outside], np.ones(len(cuts), bool)]
        return _Cell(np.r_[self.corners[~outside], cuts], np.c_[planes[:, planes.any(0)], on_row])

    def within(self, rows: Floats, margin: float = 0.0) -> _Cell:
        cell = self
        for row in rows[(_heights(self.corners, rows) > margin).any(0)]:
            cell = cell.clipped(row, margin)
        return cell


class Tiling:
    """The ``regions`` of a ``domain``, in coordinates where its bounding box is the unit cube."""

    def __init__(self, domain: Polytope | Polygon, regions: Sequence[Polytope]) -> None:
        self._origin, upper = domain.bounds
        self._extent = upper - self._origin
        self._regions = regions
        self._rows = [self._scaled(region) for region in regions]
        corners = np.array(list(product((0.0, 1.0), repeat=domain.dimension)))
        cube = _Cell(corners, np.c_[corners == 0, corners == 1])
        self._pieces = [cube.within(self._scaled(piece)) for piece in domain.pieces]
        self._corners = np.concatenate([piece.corners for piece in self._pieces])
        is_convex = isinstance(domain, Polytope)
        self._hull = self._pieces[0] if is_convex else cube
        self._walls = self._scaled(domain.pieces[0] if is_convex else Polytope.box(*domain.bounds))
        self._cells = [self._hull.within(rows, TOLERANCE) for rows in self._rows]

    def _scaled(self, polytope: Polytope) -> Floats:
        rows = np.c_[polytope.A * self._extent, polytope.A @ self._origin - polytope.b]
        size = np.abs(rows[:, :-1]).sum(1, keepdims=True)
        with np.errstate(over="ignore"):
            rows = (rows / size.clip(1e-300)).clip(-2, 2)
        rows[(size[:, 0] == 0) & (polytope.b >= 0), -1] = -1
        return rows

    def _points(self, corners: Floats) -> Floats:
        return self._origin + corners * self._extent

    def _neighbours(self, margin: float) -> list[list[int]]:
        """The pairs of regions that no side of either, moved out by ``margin``, keeps apart."""
        present = [index for index, cell in enumerate(self._cells) if len(cell.corners)]
        corners = [self._cells[index].corners for index in present]
        if len(present) < 2:
            return []
        starts = np.cumsum([0, *map(len, corners[:-1])])
        stacked = np.concatenate(corners)
        lowest = (np.minimum.reduceat(_heights(stacked, self._rows[i]), starts) for i in present)
        apart = np.array([(heights > margin).any(1) for heights in lowest])
        return list(np.array(present)[np.argwhere(np.triu(~(apart | apart.T), 1))].tolist())

    def _shared(self, first: int, second: int, margin: float) -> list[Floats]:
        """The corners of what two regions share in each piece, if widened by ``margin``."""
        rows = np.r_[self._rows[first], self._rows[second]]
        if not len(self._cells[first].within(rows[::-1], margin).corners):
            return []
        shared = (piece.within(rows, margin).corners for piece in self._pieces)
        return [self._points(corners) for corners in shared if len(corners)]

    def overlap(self) -> tuple[int, int, Floats] | None:
        """Two regions that share more than a border, and a point in both."""
        for first, second in self._neighbours(-1.5 * TOLERANCE):  # as the cells are widened
            for corners in self._shared(first, second, -TOLERANCE / 2):
                return first, second, corners.mean(0)
        return None

    def borders(self) -> Iterator[tuple[int, int, Floats]]:
        """Each pair of regions that touch, with the corners of their border."""
        for first, second in self._neighbours(TOLERANCE):
            if shared := self._shared(first, second, 0) or self._shared(first, second, TOLERANCE):
                yield first, second, np.concatenate(shared)

    def gap(self) -> Floats | None:
        """A point of the domain that no region holds."""
        filled = [rows for rows in self._rows if len(rows)]
        if len(filled) < len(self._rows):
            return None
        stacked, starts = np.concatenate(filled), np.cumsum([0, *map(len, filled[:-1])])
        left = [(piece, np.zeros(len(filled))) for piece in self._pieces]
        while left:
            cell, removed = left.pop()
            if not len(cell.corners):
                continue
            centre = cell.corners.mean(0)
            misfit = np.maximum.reduceat(stacked @ np.r_[centre, 1], starts) + removed
            if misfit.min() > TOLERANCE:
                return self._points(centre)
            removed = removed + np.where(np.arange(len(filled)) == misfit.argmin(), np.inf, 0)
            for row in filled[misfit.argmin()]:
                if _heights(cell.corners, row[None]).max(initial=0) > TOLERANCE:
                    left.append((cell.clipped(-row, -TOLERANCE), removed))
                    cell = cell.clipped(row)
        return None

    def flat(self) -> int | None:
        """A region that has no interior, and yet passes through the domain."""
        for index, (rows, cell) in enumerate(zip(self._rows, self._cells, strict=True)):
            if len(cell.corners) and not len(cell.within(rows, -TOLERANCE / 2).corners):
                depth = -(self._walls @ np.r_[cell.corners.mean(0), 1]).max()
                if depth > 1000 * TOLERANCE:
                    return index
        return None

    def surfaces(self) -> tuple[tuple[Floats, float], ...]:
        """The distinct planes that bound a region and cut the domain, as (normal, offset)."""
        found: list[tuple[Floats, float]] = []
        seen = np.empty((0, len(self._extent) + 1))
        for region, rows in zip(self._regions, self._rows, strict=True):
            sides = _heights(self._corners, rows)
            cuts = (sides.min(0) < -TOLERANCE) & (sides.max(0) > TOLERANCE)
            cell = self._hull.within(rows)
            on = np.abs(_heights(cell.corners, rows)) <= TOLERANCE
            for k in np.flatnonzero(cuts & on.any(0)):
                face = cell.corners[on[:, k]]
                is_facet = np.linalg.matrix_rank(face - face[0], TOLERANCE) >= face.shape[1] - 1
                distance = np.abs(np.r_[seen, -seen] - rows[k]).sum(1).min(initial=np.inf)
                if is_facet and distance > TOLERANCE / 2:
                    seen = np.r_[seen, rows[k : k + 1]]
                    found.append((region.A[k], float(region.b[k])))
        return tuple(found)
