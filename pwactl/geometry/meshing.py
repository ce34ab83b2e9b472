"""Meshing a domain: cut it into convex cells, triangulate them, then bisect."""

from collections.abc import Iterable, Iterator
from itertools import combinations, product

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array
from pwactl.errors import InputError
from pwactl.geometry._cells import CellComplex
from pwactl.geometry.planes import ON_PLANE, checked_plane, heights_above
from pwactl.geometry.polygon import Polygon, triangles_of
from pwactl.geometry.polytope import Polytope
from pwactl.geometry.refine import refine_to_size
from pwactl.geometry.triangulation import Size, Triangulation
from pwactl.limits import MAX_SIMPLICES, require_at_most


def mesh_domain(
    domain: Polytope | Polygon,
    *,
    centre: ArrayLike,
    regions: Iterable[Polytope] = (),
    surfaces: Iterable[tuple[ArrayLike, float]] = (),
    size: Size | None = None,
) -> Triangulation:
    """A conforming mesh of a bounded domain.

    Args:
        domain: What to cover.
        centre: A point of the domain. It becomes vertex 0, with exactly these coordinates.
        regions: Each simplex lies inside or outside each of these.
        surfaces: Planes ``(normal, offset)`` that no simplex crosses.
        size: The longest edge as a fraction of the domain's extent on each axis: a number, or a
            function of (k, n) points. By default the mesh is as coarse as it can be.
    """
    lower, upper = domain.bounds
    extent, point = upper - lower, finite_array(centre, "centre").ravel()
    if not 0 < domain.volume < np.inf:
        raise InputError("domain: only a bounded set with some volume can be meshed")
    if len(point) != domain.dimension or not domain.contains(point, ON_PLANE):
        raise InputError(f"centre: {point.tolist()} is not a point of the domain")
    if isinstance(domain, Polygon):
        cells = _polygon_cells(domain, point)
    else:
        cells = _polytope_cells(domain, point)
    planes = [plane for region in regions for plane in _sides(region)] + list(surfaces)
    for normal, offset in planes:
        cells.cut(*checked_plane(normal, offset, domain.dimension))
        require_at_most(len(cells.cells), MAX_SIMPLICES, "simplices")
    mesh = Triangulation(cells.points, cells.simplices())
    mesh = mesh.subset(np.ones(len(mesh.simplices), bool))[0]
    return mesh if size is None else refine_to_size(mesh, size, extent)[0]


def _sides(polytope: Polytope) -> Iterator[tuple[Floats, float]]:
    return ((a, b) for a, b in zip(polytope.A, polytope.b, strict=True) if a.any())


def _polytope_cells(domain: Polytope, centre: Floats) -> CellComplex:
    """One cell: the bounding box, cut down to the domain."""
    lower, upper = domain.bounds
    points = np.vstack([centre, list(product(*zip(lower, upper, strict=True)))])
    cells = CellComplex(points, [frozenset(range(len(points)))], upper - lower)
    for normal, offset in _sides(Polytope.box(lower, upper)):
        on_side = heights_above(points, normal, offset, cells.extent) == 0
        cells.add_side(np.flatnonzero(on_side).tolist())
    for normal, offset in _sides(domain):
        cells.cut(normal, offset, keep_above=False)
    return cells


def _polygon_cells(domain: Polygon, centre: Floats) -> CellComplex:
    """One cell for each triangle of the polygon."""
    corners, labels = np.unique(triangles_of(domain).reshape(-1, 2), axis=0, return_inverse=True)
    points, triangles = np.vstack([centre, corners]), np.sort(labels.reshape(-1, 3) + 1).tolist()
    cells = CellComplex(points, [], domain.bounds[1] - domain.bounds[0])
    sides = {}
    for start, end in sorted({edge for cell in triangles for edge in combinations(cell, 2)}):
        normal = (points[end] - points[start])[::-1] * [1, -1]
        heights = heights_above(points, normal, normal @ points[start], cells.extent)
        sides[start, end] = np.sign(heights)
        cells.add_side([start, end] if heights[0] else [0, start, end])
    for i, j, k in triangles:
        facing = [(sides[i, j], k), (sides[i, k], j), (sides[j, k], i)]
        holds = all(side[0] in (0, side[far]) for side, far in facing)
        cells.cells.append(frozenset([0, i, j, k] if holds else [i, j, k]))
    return cells
