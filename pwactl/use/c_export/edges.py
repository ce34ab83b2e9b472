"""For a mesh in the plane: the edges that each ray from the origin crosses, in their order.

The vertices are numbered by their angle round the origin, and the nearer first at equal angles.
*Slab* p is the wedge between vertices p - 1 and p. Every ray in it crosses the same edges in the
same order, so a call can bisect them. An edge from vertex a to b is among them if a < p <= b,
counted round the circle. To save memory a few slabs share one list, and each skips the others'.

Every decision here is exact, in integers. docs/theory/rounding.md counts on that.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

import numpy as np

from pwactl._arrays import Indices
from pwactl.geometry.faces import row_keys

Point = tuple[int, int]
NOWHERE = -1  # in place of a triangle
# Each further slab adds about three edges to a list. With this many for each edge that a ray
# crosses, a list is half as long again as it could be. Shorter ones cost memory, and gain little.
_SLABS_PER_CROSSING = 1 / 6


@dataclass(frozen=True)
class EdgeLists:
    """The lists of one mesh. A *sector* is the quarter of the plane round +x, +y, -x or -y.

    Attributes:
        order: The mesh's vertex for each new number. The origin is last.
        first_vertices: (5,), where each sector's vertices start.
        first_lists: (4,), where its lists start.
        slabs_per_list: How many slabs share a list.
        slabs: Those of each list.
        starts: List i holds the entries from ``starts[i]`` up to ``starts[i + 1]``.
        edges: (entries, 2), by the new numbers, anticlockwise. Entry 0 stands for the origin.
        before: (entries,), the triangle that a ray leaves by each edge, or ``NOWHERE``.
    """

    order: Indices
    first_vertices: Indices
    first_lists: Indices
    slabs_per_list: int
    slabs: list[range]
    starts: Indices
    edges: Indices
    before: Indices


def build_edge_lists(
    points: list[Point], triangles: Indices, fits: Callable[[int, int], bool]
) -> EdgeLists:
    """The shortest lists that fit, for ``triangles`` that do not overlap.

    Args:
        points: The vertices. One of them is (0, 0), inside the mesh.
        fits: Whether there is memory for so many lists, with so many entries in all.
    """
    bearings = [_bearing(*point) for point in points]
    order = np.array(sorted(range(len(points)), key=bearings.__getitem__))
    first_vertices = np.searchsorted([bearings[vertex][0] for vertex in order], range(5))
    sweep = _Sweep([points[vertex] for vertex in order], np.argsort(order)[triangles])
    slabs_per_list = _fewest_slabs(sweep.spans, first_vertices, fits)
    sectors = [list(_groups(*ends, slabs_per_list)) for ends in pairwise(first_vertices)]

    groups, lists = [slabs for sector in sectors for slabs in sector], []
    for slabs in groups:
        sweep.turn_to(slabs[0])
        sweep.listed = sweep.crossed.copy()
        sweep.turn_to(slabs[-1])
        lists.append(np.array(sweep.listed))
    entries, origin = np.concatenate(lists), len(points) - 1
    return EdgeLists(
        order,
        first_vertices,
        first_lists=np.cumsum([0, *map(len, sectors[:-1])]),
        slabs_per_list=slabs_per_list,
        slabs=groups,
        starts=np.cumsum([1, *map(len, lists)]),
        edges=np.vstack([[origin, origin], sweep.edges[entries]]),
        before=np.r_[NOWHERE, sweep.before[entries]],
    )


class _Sweep:
    """A ray that turns anticlockwise from slab 0, past ``points`` that are in that order.

    Attributes:
        edges: (E, 2), anticlockwise and in ascending order. No ray crosses those at the origin.
        spans: (E, 2), the vertices at which the ray meets each, and leaves it.
        before: (E,), the triangle on the origin's side of each.
        crossed: The edges that the ray crosses now, from the origin outward.
        listed: All that it has crossed since this was last set, in an order that suits each slab.
    """

    def __init__(self, points: list[Point], triangles: Indices) -> None:
        self._points, self._slab = points, 0
        self.edges, self.before = _directed_edges(points, triangles)
        self._ends = self.edges.tolist()
        # The lips of a slit have vertices at the same point. No call can end between two such
        # twins, so the ray passes them at once.
        twins: dict[Point, int] = {}
        first_twin = [twins.setdefault(point, vertex) for vertex, point in enumerate(points)]
        self.spans = np.array(first_twin)[self.edges]
        self._starting: list[list[int]] = [[] for _ in points]
        self._ending: list[list[int]] = [[] for _ in points]
        self.crossed: list[int] = []
        self.listed: list[int] = []
        for edge, (start, end) in enumerate(self.spans.tolist()):
            self._starting[start].append(edge)
            self._ending[end].append(edge)
            if start > end:
                self._insert(edge)

    def turn_to(self, slab: int) -> None:
        """Pass the vertices before ``slab``."""
        for vertex in range(self._slab, slab):
            for edge in self._ending[vertex]:
                self.crossed.remove(edge)
            for edge in self._starting[vertex]:
                self._insert(edge)
        self._slab = slab

    def _insert(self, edge: int) -> None:
        place = bisect_left(self.crossed, True, key=lambda other: self._is_nearer(edge, other))
        self.listed.insert(self.listed.index(self.crossed[place - 1]) + 1 if place else 0, edge)
        self.crossed.insert(place, edge)

    def _is_nearer(self, edge: int, other: int) -> bool:
        """Whether an ``edge`` that starts on the ray is nearer than one that the ray crosses.

        Where two edges lie on each other, the ray leaves a triangle before it enters the next.
        """
        start, end = (self._points[vertex] for vertex in self._ends[other])
        for vertex in self._ends[edge]:
            if side := _turn(start, end, self._points[vertex]):
                return side > 0
        return bool(self.before[edge] != NOWHERE)


def _turn(first: Point, second: Point, third: Point) -> int:
    """Twice the area of a triangle, which is negative if its corners run clockwise."""
    (x, y), (x2, y2), (x3, y3) = first, second, third
    return (x2 - x) * (y3 - y) - (y2 - y) * (x3 - x)


def _bearing(x: int, y: int) -> tuple[int, Fraction, int]:
    """A point's sector, its slope in that, and its distance. The origin comes after all sectors."""
    for sector, (along, across) in enumerate([(x, y), (y, -x), (-x, -y), (-y, x)]):
        if -along <= across < along:
            return sector, Fraction(across, along), along
    return 4, Fraction(0), 0


def _directed_edges(points: list[Point], triangles: Indices) -> tuple[Indices, Indices]:
    """Each edge that misses the origin, and the triangle on the origin's side of it."""
    is_clockwise = [_turn(*(points[i] for i in corners)) < 0 for corners in triangles.tolist()]
    triangles = np.where(np.c_[is_clockwise], triangles[:, ::-1], triangles)
    sides = triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)  # The triangle is on their left.
    kept = np.flatnonzero((sides != len(points) - 1).all(axis=1))
    sides, owners = sides[kept], kept // 3
    # A side along a ray counts as anticlockwise if it runs outward, as its ends are numbered.
    forward = np.array(
        [(_turn((0, 0), points[a], points[b]) or b - a) > 0 for a, b in sides.tolist()]
    )
    sides = np.where(forward[:, None], sides, sides[:, ::-1])
    _, first, edge_of = np.unique(row_keys(sides), return_index=True, return_inverse=True)
    before = np.full(len(first), NOWHERE)
    before[edge_of[forward]] = owners[forward]
    return sides[first], before


def _groups(first: int, last: int, size: int) -> Iterator[range]:
    """The slabs from ``first`` to ``last`` of a sector, in groups that share a list."""
    return (range(slab, min(slab + size, last + 1)) for slab in range(first, last + 1, size))


def _fewest_slabs(spans: Indices, first_vertices: Indices, fits: Callable[[int, int], bool]) -> int:
    """The fewest slabs that should share a list and let the lists fit, or else a sector's."""
    slabs = np.arange(first_vertices[-1] + 1)
    started, ended = (np.searchsorted(np.sort(column), slabs) for column in spans.T)
    crossed = np.sum(spans[:, 0] > spans[:, 1]) + started - ended
    most = int(np.diff(first_vertices).max()) + 1
    for size in range(min(max(2, int(crossed.mean() * _SLABS_PER_CROSSING)), most), most + 1):
        groups = [group for ends in pairwise(first_vertices) for group in _groups(*ends, size)]
        first, last = np.array([(group[0], group[-1]) for group in groups]).T
        if fits(len(groups), 1 + int(np.sum(crossed[first] + started[last] - started[first]))):
            break
    return size
