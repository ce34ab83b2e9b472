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
        """The part within all ``rows``. The deepest cut goes first, and often spares the rest."""
        cell = self
        while len(cell.corners):
            depth = _heights(cell.corners, rows).max(0) - margin
            if not (cutting := depth > _ON_PLANE).any():
                break
            deepest = depth.argmax()
            cell, cutting[deepest] = cell.clipped(rows[deepest], margin), False
            rows = rows[cutting]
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
        self._boxes = np.array([(p.corners.min(0), p.corners.max(0)) for p in self._pieces])
        cells = (self._hull.within(rows) for rows in self._rows)
        self._cells = {index: cell for index, cell in enumerate(cells) if len(cell.corners)}
        self._sides = {
            index: self._rows[index][_heights(cell.corners, self._rows[index]).max(0) > -TOLERANCE]
            for index, cell in self._cells.items()
        }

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
        if len(self._cells) < 2:
            return []
        corners = [cell.corners for cell in self._cells.values()]
        stacked, starts = np.concatenate(corners), np.cumsum([0, *map(len, corners[:-1])])
        lowest = (np.minimum.reduceat(_heights(stacked, s), starts) for s in self._sides.values())
        apart = np.array([(heights > margin).any(1) for heights in lowest])
        pairs = np.argwhere(np.triu(~(apart | apart.T), 1))
        return list(np.array(list(self._cells))[pairs].tolist())

    def _shared(self, first: int, second: int, margin: float) -> list[Floats]:
        """The corners of what two regions share in each piece, if widened by ``margin``."""
        rows = np.r_[self._sides[second], self._sides[first]]
        common = self._cells[first].within(rows, margin).corners
        shared = [common]
        if len(common) and self._pieces[0] is not self._hull:
            near = (self._boxes[:, 0] <= common.max(0)) & (self._boxes[:, 1] >= common.min(0))
            shared = [
                self._pieces[k].within(rows, margin).corners for k in np.flatnonzero(near.all(1))
            ]
        return [self._points(corners) for corners in shared if len(corners)]

    def overlap(self) -> tuple[int, int, Floats] | None:
        """Two regions that share more than a border, and a point in both."""
        for first, second in self._neighbours(-TOLERANCE):
            for corners in self._shared(first, second, -TOLERANCE / 2):
                return first, second, corners.mean(0)
        return None

    def borders(self) -> Iterator[tuple[int, int, Floats]]:
        """Each pair of regions that touch, with the corners of their border."""
        for first, second in self._neighbours(2 * TOLERANCE):
            shared = self._shared(first, second, 0) or self._shared(first, second, 2 * TOLERANCE)
            if shared:
                yield first, second, np.concatenate(shared)

    def _uncovered(self, cells: list[_Cell]) -> Floats | None:
        """Take from each cell the region that holds its centre, and go on with what is left."""
        regions = list(self._sides.values())
        if not regions:
            return self._points(cells[0].corners.mean(0))
        if not all(map(len, regions)):
            return None
        stacked, starts = np.concatenate(regions), np.cumsum([0, *map(len, regions[:-1])])
        left: list[tuple[_Cell, list[int]]] = [(cell, []) for cell in cells]
        while left:
            cell, taken = left.pop()
            centre = cell.corners.mean(0)
            misfit = np.maximum.reduceat(_heights(centre, stacked), starts)
            misfit[taken] = np.inf
            if misfit.min() > TOLERANCE:
                return self._points(centre)
            rows, taken = regions[misfit.argmin()], [*taken, int(misfit.argmin())]
            for _ in rows:
                depth = _heights(cell.corners, rows).max(0, initial=0)
                if depth.max() <= 2 * TOLERANCE:
                    break
                left.append((cell.clipped(-rows[depth.argmax()], -2 * TOLERANCE), taken))
                cell = cell.clipped(rows[depth.argmax()])
        return None

    def gap(self) -> Floats | None:
        """A point of the domain that no region holds."""
        point = self._uncovered([self._hull])
        return None if point is None else self._uncovered(self._pieces)

    def flat(self) -> int | None:
        """A region that has no interior, and yet passes through the domain."""
        for index, cell in self._cells.items():
            is_flat = (_heights(cell.corners, self._sides[index]).min(0) > -TOLERANCE).any()
            if is_flat and _heights(cell.corners.mean(0), self._walls).max() < -1000 * TOLERANCE:
                return index
        return None

    def surfaces(self) -> tuple[tuple[Floats, float], ...]:
        """The distinct planes that bound a region and cut the domain, as (normal, offset)."""
        found: list[tuple[Floats, float]] = []
        seen = np.empty((0, len(self._extent) + 1))
        for index, cell in self._cells.items():
            region, rows = self._regions[index], self._rows[index]
            heights = _heights(self._corners, rows)
            cuts = (heights.min(0) < -TOLERANCE) & (heights.max(0) > TOLERANCE)
            on = np.abs(_heights(cell.corners, rows)) <= TOLERANCE
            for k in np.flatnonzero(cuts & on.any(0)):
                face = cell.corners[on[:, k]]
                is_facet = np.linalg.matrix_rank(face - face[0], TOLERANCE) >= face.shape[1] - 1
                distance = np.abs(np.r_[seen, -seen] - rows[k]).sum(1).min(initial=np.inf)
                if is_facet and distance > TOLERANCE / 2:
                    seen = np.r_[seen, rows[k : k + 1]]
                    found.append((region.A[k], float(region.b[k])))
        return tuple(found)
