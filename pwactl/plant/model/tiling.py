"""How regions divide a domain, found by clipping corners and with no solver."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats, Mask
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope

TOLERANCE = 1e-9
"""The share of the domain's extent by which borders may disagree, besides rounding."""
MAX_CORNERS, MAX_CORNERS_IN_ALL = 5000, 50_000
_ON_PLANE = 1e-13


def _heights(points: Floats, rows: Floats) -> Floats:
    """How far each point is beyond each plane. A row is a normal and then a constant."""
    return points @ rows[:, :-1].T + rows[:, -1]


def _in_box(polytope: Polytope, origin: Floats, extent: Floats) -> Floats:
    """Its rows in coordinates where this box is the unit cube. Each normal has a 1-norm of 1."""
    rows = np.c_[polytope.A * extent, polytope.A @ origin - polytope.b]
    size = np.abs(rows[:, :-1]).sum(1, keepdims=True)
    with np.errstate(over="ignore"):
        rows = (rows / size.clip(1e-300)).clip(-2, 2)
    rows[(size[:, 0] == 0) & (polytope.b >= 0), -1] = -1
    return rows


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
        # Two corners span an edge if no third lies on all the planes that they share.
        touched, needed = self.on[outside].any(0), self.corners.shape[1] - 1
        near = np.flatnonzero(self.on[:, touched].sum(1) >= needed)
        on = self.on[near][:, touched].astype(np.float32)
        low, high = np.nonzero(on[inside[near]] @ on[outside[near]].T >= needed)
        low, high = np.flatnonzero(inside[near])[low], np.flatnonzero(outside[near])[high]
        shared = on[low] * on[high]
        is_edge = (shared @ on.T == shared.sum(1, keepdims=True)).sum(1) == 2
        low, high = near[low[is_edge]], near[high[is_edge]]
        along = (height[low] / (height[low] - height[high]))[:, None]
        cuts = self.corners[low] + along * (self.corners[high] - self.corners[low])
        planes = np.r_[self.on[~outside], self.on[low] & self.on[high]]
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
            limits.require_at_most(len(cell.corners), MAX_CORNERS, "corners of a region")
        return cell


class Tiling:
    """The ``regions`` of a ``domain``, in coordinates where its bounding box is the unit cube."""

    def __init__(self, domain: Polytope | Polygon, regions: Sequence[Polytope]) -> None:
        self._origin, upper = domain.bounds
        self._extent = upper - self._origin
        rounding = 2.0**-50 * (np.abs(domain.bounds) / self._extent).max()
        self._tolerance, self._regions = TOLERANCE + rounding, regions
        self._rows = [self._scaled(region) for region in regions]
        corners = np.array(list(product((0.0, 1.0), repeat=domain.dimension)))
        self._cube = cube = _Cell(corners, np.c_[corners == 0, corners == 1])
        self._pieces = [cube.within(self._scaled(piece)) for piece in domain.pieces]
        self._corners = np.concatenate([piece.corners for piece in self._pieces])
        is_convex = isinstance(domain, Polytope)
        self._hull = self._pieces[0] if is_convex else cube
        self._walls = self._scaled(domain.pieces[0] if is_convex else Polytope.box(*domain.bounds))
        self._boxes = np.array([(p.corners.min(0), p.corners.max(0)) for p in self._pieces])
        self._cells = dict(self._clipped_regions())
        self._sides = {
            index: self._rows[index][
                _heights(cell.corners, self._rows[index]).max(0) > -self._tolerance
            ]
            for index, cell in self._cells.items()
        }

    def _clipped_regions(self) -> Iterator[tuple[int, _Cell]]:
        """Each region that meets the domain's hull, with its part there."""
        corners = 0
        for index, rows in enumerate(self._rows):
            cell = self._hull.within(rows)
            corners += len(cell.corners)
            limits.require_at_most(corners, MAX_CORNERS_IN_ALL, "corners of all regions")
            if len(cell.corners):
                yield index, cell

    def _scaled(self, polytope: Polytope) -> Floats:
        return _in_box(polytope, self._origin, self._extent)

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
        for first, second in self._neighbours(-self._tolerance):
            for corners in self._shared(first, second, -self._tolerance / 2):
                return first, second, corners.mean(0)
        return None

    def borders(self) -> Iterator[tuple[int, int, Floats]]:
        """Each pair of regions that touch, with the corners of their border."""
        for first, second in self._neighbours(2 * self._tolerance):
            shared = self._shared(first, second, 0) or self._shared(
                first, second, 2 * self._tolerance
            )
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
            if misfit.min() > self._tolerance:
                return self._points(centre)
            rows, taken = regions[misfit.argmin()], [*taken, int(misfit.argmin())]
            for _ in rows:
                depth = _heights(cell.corners, rows).max(0, initial=0)
                if depth.max() <= 2 * self._tolerance:
                    break
                left.append((cell.clipped(-rows[depth.argmax()], -2 * self._tolerance), taken))
                cell = cell.clipped(rows[depth.argmax()])
        return None

    def _is_face_to_face(self) -> bool:
        """Whether each facet lies on a wall, or in one region beyond it. Then there is no gap."""
        regions = list(self._sides.values())
        if not regions or not all(map(len, regions)):
            return False
        stacked, starts = np.concatenate(regions), np.cumsum([0, *map(len, regions[:-1])])
        centres = np.array([cell.corners.mean(0) for cell in self._cells.values()])
        if _heights(centres, self._walls).max(1).min() > -10 * self._tolerance:
            return False  # the regions only touch the domain
        for cell, sides in zip(self._cells.values(), regions, strict=True):
            on_side = np.abs(_heights(cell.corners, sides)) <= self._tolerance
            beyond = _heights(centres, sides) > self._tolerance
            for on, is_beyond in zip(on_side.T, beyond.T, strict=True):
                facet = cell.corners[on]
                if _heights(facet, self._walls).min(0, initial=0).max() >= -self._tolerance:
                    continue
                misfit = np.maximum.reduceat(_heights(facet.mean(0), stacked), starts)
                nearest = np.where(is_beyond, misfit, np.inf).argmin()
                if not is_beyond.any() or _heights(facet, regions[nearest]).max() > self._tolerance:
                    return False
        return True

    def gap(self) -> Floats | None:
        """A point of the domain that no region holds."""
        if self._is_face_to_face():
            return None
        point = self._uncovered([self._hull])
        return None if point is None else self._uncovered(self._pieces)

    def flat(self, about: Floats | None = None) -> int | None:
        """A region that passes through the domain and is too thin to tell from a border.

        Given a point, a region is not flat if it can be told from one in some smaller box ``about``
        that point. So the answer does not depend on how far the domain reaches beyond.
        """
        for index, rows in enumerate(self._rows):
            cell = self._cells.get(index) or self._hull.within(rows, self._tolerance)
            if not len(cell.corners):
                continue
            centre = cell.corners.mean(0)
            if (
                (_heights(centre, rows) > -2 * self._tolerance).any()
                and _heights(centre, self._walls).max() < -10 * self._tolerance
                and not len(cell.within(rows, -2 * self._tolerance).corners)
                and not (about is not None and self._is_thick_near(index, about))
            ):
                return index
        return None

    @np.errstate(all="ignore")
    def _is_thick_near(self, index: int, point: Floats) -> bool:
        """Try boxes of the domain's shape, and of the shape in which each side is a diagonal."""
        region = self._regions[index]
        terms = np.abs(region.A) * self._extent
        least = terms.min(axis=1, keepdims=True, where=terms > 0, initial=np.inf)
        shapes = np.unique(np.vstack([np.ones(len(point)), np.fmin(least / terms, 1)]), axis=0)
        finest = 2.0**-50 * np.abs(point) / TOLERANCE  # In a smaller box, rounding looks thick.
        for shape, share in product(shapes[-8:], 0.1 ** np.arange(40)):
            extent = np.maximum(share * shape * self._extent, finest)
            rows = _in_box(region, point - extent / 2, extent)
            if len(self._cube.within(rows, -2 * TOLERANCE).corners):
                return True
        return False

    def surfaces(self) -> tuple[tuple[Floats, float], ...]:
        """The distinct planes that bound a region and cut the domain, as (normal, offset)."""
        found: list[tuple[Floats, float]] = []
        seen = np.empty((0, len(self._extent) + 1))
        for index, cell in self._cells.items():
            region, rows = self._regions[index], self._rows[index]
            heights = _heights(self._corners, rows)
            cuts = (heights.min(0) < -self._tolerance) & (heights.max(0) > self._tolerance)
            on = np.abs(_heights(cell.corners, rows)) <= self._tolerance
            for k in np.flatnonzero(cuts & on.any(0)):
                face = cell.corners[on[:, k]]
                is_facet = (
                    np.linalg.matrix_rank(face - face[0], self._tolerance) >= face.shape[1] - 1
                )
                distance = np.abs(np.r_[seen, -seen] - rows[k]).sum(1).min(initial=np.inf)
                if is_facet and distance > self._tolerance / 2:
                    seen = np.r_[seen, rows[k : k + 1]]
                    found.append((region.A[k], float(region.b[k])))
        return tuple(found)
