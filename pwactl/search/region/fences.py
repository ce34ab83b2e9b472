"""Rows that keep the mesh's border within the domain and off itself."""

from __future__ import annotations

import numpy as np
import shapely

from pwactl._arrays import Floats, Indices
from pwactl.geometry._faces import facet_corners
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.region.frames import frames
from pwactl.search.region.model import Model

NEIGHBOURS = 4  # the number of facing edges that each edge of the border is kept off


class Fences:
    """Simplices, of the mesh's vertices and of fixed points, that must keep their orientation."""

    def __init__(self, table: Floats, nodes: Indices, weights: Floats, floors: Floats) -> None:
        self.nodes, self.weights, self._floors = nodes, weights[:, None], floors
        self._x = slice(1, nodes.shape[1])
        spans = np.ptp(table[nodes, self._x], axis=1).max(axis=1, initial=0)
        self._units = spans ** (nodes.shape[1] - 1)

    def rows(self, table: Floats) -> Floats:
        return ((self._floors - frames(table[self.nodes, self._x])[1]) / self._units)[:, None]

    def slopes(self, table: Floats) -> Floats:
        gradients, sizes = frames(table[self.nodes, self._x])
        slopes = np.zeros((*self.nodes.shape, table.shape[1]))
        slopes[..., self._x] = -np.nan_to_num(gradients * (sizes / self._units)[:, None, None])
        return slopes[:, None]


def border_of(mesh: Triangulation) -> Indices:
    """Its facets, each ordered so that an inner point put last makes a positive determinant."""
    simplex, corner = np.nonzero(mesh.neighbours < 0)
    facets = mesh.simplices[simplex[:, None], facet_corners(mesh.dimension + 1)[corner]]
    if mesh.dimension > 1:
        whole = np.column_stack([facets, mesh.simplices[simplex, corner]])
        turned = frames(mesh.vertices[whole])[1] < 0
        facets[turned, :2] = facets[turned, 1::-1]
    return facets


def cones_of(mesh: Triangulation) -> tuple[Indices, Floats]:
    """The simplices that join the border to the set point, and their determinants."""
    facets = border_of(mesh)
    nodes = np.column_stack([facets, np.zeros(len(facets), np.intp)])
    return nodes, frames(mesh.vertices[nodes])[1]


def pierced(mesh: Triangulation, cones: Indices, points: Floats) -> tuple[Indices, Floats]:
    """The cone that holds the ray to each point, and how far out the point is, the border being 1."""
    weights = np.einsum("cja,pa->pcj", frames(mesh.vertices[cones])[0][:, :-1], points)
    best = (weights.min(axis=2) / (np.abs(weights).sum(axis=2) + 1e-300)).argmax(axis=1)
    return cones[best], weights[np.arange(len(points)), best].sum(axis=1)


def outline_of(model: Model) -> tuple[Floats, Indices]:
    """The corners and edges of a domain that is a polygon, with its inside on their right."""
    if not isinstance(domain := model.system.domain, Polygon):
        return np.zeros((0, 2)), np.zeros((0, 2), np.intp)
    shape = shapely.orient_polygons(domain.to_shapely(), exterior_cw=True)
    points, ring = shapely.get_coordinates(shapely.get_rings(shape), return_index=True)
    starts = np.flatnonzero(ring[1:] == ring[:-1])
    return model.scaling.scale_states(points), np.column_stack([starts, starts + 1])


def contacts(points: Floats, moving: Indices, fixed: Indices, reach: Floats) -> Indices:
    """Triangles that keep each ``moving`` edge off the nearest edges that face it, in the plane.

    Every edge has open ground on its right. Of two that face each other, the ends of one stay on
    the right of the other. ``reach`` is how far each point can move.
    """
    edges = np.vstack([moving, fixed])
    ends = points[edges]
    along = ends[:, 1] - ends[:, 0]
    normals = along[:, ::-1] * [1, -1] / np.linalg.norm(along, axis=1, keepdims=True)
    heights = np.einsum("ea,fka->efk", normals, ends) - (normals * ends[:, 0]).sum(1)[:, None, None]
    shared = (edges[:, None, None] == edges[None, :, :, None]).any(axis=3)
    clear, seen = np.where(shared, np.inf, heights).min(axis=2), heights.max(axis=2) > 1e-12
    facing = (seen & seen.T | (np.abs(heights).max(axis=2) < 1e-6)) & (normals @ normals.T < 0.5)
    facing &= ~shared.any(axis=2) | (normals @ normals.T < 0)
    first, second = np.nonzero(facing[: len(moving)])
    lines = shapely.linestrings(ends)
    gaps = np.full(facing.shape, np.inf)
    gaps[first, second] = shapely.distance(lines[first], lines[second])
    spans = reach[edges].max(axis=1)
    gaps[gaps > spans[:, None] + spans] = np.inf
    near = np.zeros(gaps.shape, bool)
    for part in slice(len(moving)), slice(len(moving), None):
        ranks = gaps[:, part].argsort(axis=1, kind="stable").argsort(axis=1)
        near[:, part] = (ranks < NEIGHBOURS) & np.isfinite(gaps[:, part])
    line, other = np.nonzero((near | near.T) & (clear >= clear.T))
    triangles = np.column_stack([np.repeat(edges[line, ::-1], 2, axis=0), edges[other].ravel()])
    return np.unique(triangles[~shared[line, other].ravel()], axis=0)


def is_embedded(model: Model, mesh: Triangulation) -> bool:
    """Whether a border in the plane is clear of itself and of the domain's outline."""
    if model.n != 2:
        return True
    border = shapely.multilinestrings(shapely.linestrings(mesh.vertices[border_of(mesh)]))
    if not border.is_simple:
        return False
    if not isinstance(domain := model.system.domain, Polygon):
        return True
    inside = shapely.transform(domain.to_shapely(), model.scaling.scale_states).buffer(1e-10)
    return bool(inside.covers(shapely.build_area(border)))
