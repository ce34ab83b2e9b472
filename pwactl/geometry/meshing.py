"""Meshing a domain: cut it into convex cells, triangulate them, then bisect."""

from collections.abc import Iterable, Iterator
from itertools import combinations, product

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from pwactl._arrays import Floats, finite_array
from pwactl.errors import InputError
from pwactl.geometry.cells import CellComplex
from pwactl.geometry.faces import facet_corners
from pwactl.geometry.planes import ON_PLANE, Plane, checked_plane, heights_above, settled_on
from pwactl.geometry.polygon import Polygon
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
    regions, planes = list(regions), [checked_plane(*plane, len(point)) for plane in surfaces]
    mesh = None
    if isinstance(domain, Polytope) and len(regions) > 2:
        mesh = _mesh_by_regions(domain, point, regions, planes)
    if mesh is None:
        if isinstance(domain, Polygon):
            cells = _polygon_cells(domain, point)
        else:
            cells = _polytope_cells(domain, point)
        sides = [plane for region in regions for plane in _sides(region)]
        mesh = _triangulated(cells, sides + planes)
    if abs(mesh.volumes.sum() / domain.volume - 1) > 1e-6 or not mesh.volumes.all():
        raise InputError(
            "surfaces: some very nearly meet in one place, which leaves flat simplices. "
            "Give their numbers in full precision"
        )
    return mesh if size is None else refine_to_size(mesh, size, extent)[0]


def _triangulated(cells: CellComplex, planes: list[Plane]) -> Triangulation:
    for normal, offset in planes:
        cells.cut(normal, offset)
        require_at_most(len(cells.cells), MAX_SIMPLICES, "simplices")
    mesh = Triangulation(cells.points, cells.simplices())
    return mesh.subset(np.ones(len(mesh.simplices), bool))[0]


def _mesh_by_regions(
    domain: Polytope, centre: Floats, regions: list[Polytope], planes: list[Plane]
) -> Triangulation | None:
    """A mesh with the regions themselves as cells, if they tile the domain face to face.

    It is far smaller than one where each region's sides cut the whole domain.
    """
    parts = [part for region in regions if (part := region.intersection(domain)).volume > 0]
    if not parts:
        return None
    cells = _shared_cells(parts, centre, domain.bounds)
    mesh = _triangulated(cells, [])
    simplex, corner = np.nonzero(mesh.neighbours < 0)
    lone = mesh.simplices[simplex[:, None], facet_corners(len(centre) + 1)[corner]]
    on_border = [heights_above(mesh.vertices, *side, cells.extent) == 0 for side in _sides(domain)]
    closed = np.array(on_border)[:, lone].all(axis=2).any(axis=0).all()
    sound = (np.abs(mesh.barycentric_gradients) @ cells.extent < 1 / ON_PLANE).all()
    if closed and sound and abs(mesh.volumes.sum() / domain.volume - 1) < 1e-9:
        return _triangulated(cells, planes) if planes else mesh
    return None


def _shared_cells(
    parts: list[Polytope], centre: Floats, bounds: tuple[Floats, Floats]
) -> CellComplex:
    """One cell for each part, with one vertex for corners that agree to rounding."""
    corners, extent = np.vstack([part.vertices for part in parts]), bounds[1] - bounds[0]
    unit = (corners - bounds[0]) / extent
    first = [min(near) for near in KDTree(unit).query_ball_point(unit, ON_PLANE / 4)]
    kept, labels = np.unique(first, return_inverse=True)
    cells = CellComplex(np.vstack([centre, corners[kept]]), [], extent)
    groups = np.split(labels + 1, np.cumsum([len(part.vertices) for part in parts])[:-1])
    for part, group in zip(parts, groups, strict=True):
        members, sides = np.append(0, group), list(_sides(part))
        heights = np.array([heights_above(cells.points[members], *s, extent) for s in sides])
        for side, on_side in zip(sides, heights == 0, strict=True):
            if on_side[1:].sum() >= len(centre):
                cells.add_side(members[on_side].tolist())
                movable = group[on_side[1:]]
                cells.points[movable] = settled_on(cells.points[movable], *side)
        cells.cells.append(frozenset((members if heights[:, 0].max() <= 0 else group).tolist()))
    return cells


def _sides(polytope: Polytope) -> Iterator[Plane]:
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
    corners, labels = np.unique(domain.triangles().reshape(-1, 2), axis=0, return_inverse=True)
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
