"""Convex cells that meet face to face: cutting them by planes, then triangulating them."""

from __future__ import annotations

from functools import cache, reduce
from operator import and_, or_

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.geometry.planes import heights_above, settled_on

Cell = frozenset[int]


class CellComplex:
    """Cells as sets of vertices, with a bit for each plane that a vertex lies on.

    Vertex 0 is the centre. It belongs to the cells that hold it, but is the end of no edge.
    Only the side of a plane is judged with a tolerance. Edges and faces follow from the bits, so
    neighbours agree on them.
    """

    def __init__(self, points: Floats, cells: list[Cell], extent: Floats) -> None:
        self.points, self.cells, self.extent = points, cells, extent
        self.planes_at = [0] * len(points)
        self.next_bit = 1

    def add_side(self, vertices: list[int]) -> None:
        """Record that some vertices of the first cells lie on one plane."""
        for vertex in vertices:
            self.planes_at[vertex] |= self.next_bit
        self.next_bit <<= 1

    def cut(self, normal: Floats, offset: float, *, keep_above: bool = True) -> None:
        """Cut each cell that a plane crosses, and perhaps drop what lies above it."""
        heights = heights_above(self.points, normal, offset, self.extent)
        above, below = (set(np.flatnonzero(side).tolist()) for side in (heights > 0, heights < 0))
        crossings: dict[tuple[int, int], int] = {}
        cells = []
        for cell in self.cells:
            high, low = (cell & above) - {0}, (cell & below) - {0}
            if high and low:
                new = {
                    crossings.setdefault(edge, len(heights) + len(crossings))
                    for edge in self._edges(cell, high, low)
                }
                cells += [cell - above | new] + [cell - below | new] * keep_above
            elif keep_above or not high:
                cells.append(cell)
        if cells == self.cells:
            return
        self.cells = cells
        start, end = np.array(list(crossings), np.intp).reshape(-1, 2).T
        along = (heights[start] / (heights[start] - heights[end]))[:, None]
        middles = self.points[start] + along * (self.points[end] - self.points[start])
        self.points = np.vstack([self.points, middles])
        self.planes_at += [self.planes_at[i] & self.planes_at[j] for i, j in crossings]
        on_plane = np.flatnonzero(np.append(heights, np.zeros(len(middles))) == 0)
        self.add_side(on_plane.tolist())
        movable = on_plane[on_plane > 0]
        self.points[movable] = settled_on(self.points[movable], normal, offset)

    def simplices(self) -> Indices:
        """The pulling triangulation: each face is a cone from its first vertex."""

        @cache
        def pulled(face: Cell, dimension: int) -> list[tuple[int, ...]]:
            apex = min(face)
            if not dimension:
                return [(apex,)]
            far = [facet for facet in self._facets(face) if apex not in facet]
            return [(apex, *rest) for facet in far for rest in pulled(facet, dimension - 1)]

        n = self.points.shape[1]
        rows = [simplex for cell in self.cells for simplex in pulled(cell, n)]
        return np.array(rows, np.intp).reshape(-1, n + 1)

    def _edges(self, cell: Cell, high: Cell, low: Cell) -> list[tuple[int, int]]:
        """Two vertices end an edge if no third lies on all the planes that they share."""
        at, needed = self.planes_at, self.points.shape[1] - 1
        edges = []
        for start in sorted(high):
            near = [v for v in sorted(cell) if v and (at[v] & at[start]).bit_count() >= needed]
            for end in near:
                shared = at[start] & at[end]
                if end in low and sum(at[v] & shared == shared for v in near) == 2:
                    edges.append((start, end))
        return edges

    def _facets(self, face: Cell) -> list[Cell]:
        """The largest proper subsets of a face that lie on one plane."""
        bits = [self.planes_at[vertex] for vertex in face]
        planes = reduce(or_, bits) & ~reduce(and_, bits)
        sides = set()
        while planes:
            bit = planes & -planes
            sides.add(frozenset(v for v in face if self.planes_at[v] & bit))
            planes ^= bit
        return sorted((side for side in sides if not any(side < s for s in sides)), key=sorted)
