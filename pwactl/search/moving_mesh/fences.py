"""Rows that keep the mesh's border within the domain and off itself."""

from __future__ import annotations

import numpy as np
import shapely

from pwactl._arrays import Floats, Indices
from pwactl.geometry._faces import facet_corners
from pwactl.geometry.frames import frames
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.moving_mesh.model import Model

NEIGHBOURS = 6  # the number of walls, and of other edges, that each edge of the border is kept off
STAR = 1.0  # the weight of a facet's cone in the barrier, which resists notches
GOAL = 0.15  # the weight of the states that the region must contain, against its log volume


class Fences:
    """The block that keeps simplices, of vertices and fixed points, from turning over."""

    def __init__(self, table: Floats, nodes: Indices, weight: float) -> None:
        self.nodes, self.weights = nodes, np.full((len(nodes), 1), weight)
        self._x = slice(1, nodes.shape[1])
        self._units = np.ptp(table[nodes, self._x], axis=1).max(axis=1) ** (nodes.shape[1] - 1)

    def rows(self, table: Floats) -> Floats:
        return -(frames(table[self.nodes, self._x])[1] / self._units)[:, None]

    def slopes(self, table: Floats) -> Floats:
        gradients, sizes = frames(table[self.nodes, self._x])
        slopes = np.zeros((*self.nodes.shape, table.shape[1]))
        slopes[..., self._x] = -np.nan_to_num(gradients * (sizes / self._units)[:, None, None])
        return slopes[:, None]


def fences_of(
    model: Model, mesh: Triangulation, table: Floats, trust: float
) -> tuple[Floats, list[Fences], list[Fences]]:
    """``table`` with fixed points added, the fences, and those that draw the border to goals.

    In a convex domain every facet keeps facing the set point, so the border cannot meet itself.
    A goal that is near the border or beyond it gets a fixed point on its ray, a little inside.
    """
    if model.keeps_mesh or model.n == 1:
        return table, [], []
    (corners, edges), (cones, sizes) = outline_of(model), cones_of(mesh)
    facing, gauges = _pierced(mesh, cones[sizes > 0], model.goals)
    near = gauges > 0.97
    facing, goals = facing[near], model.goals[near] / (1.5 * gauges[near, None] - 0.49).clip(1.01)
    posts, first = np.vstack([corners.reshape(-1, model.n), goals]), len(table)
    table = np.vstack([table, np.pad(posts, ((0, 0), (1, model.m)))])
    if model.n == 2 and (len(edges) or (sizes <= 0).any()):
        reach = (
            1.5 * trust * np.linalg.norm(table[:, 1:3], axis=1) * (np.arange(len(table)) < first)
        )
        fence = Fences(table, _contacts(table[:, 1:3], cones[:, :2], edges + first, reach), 0.1)
    else:
        fence = Fences(table, cones[sizes > 0], STAR)
    facing[:, -1] = np.arange(len(table) - len(goals), len(table))
    return table, [fence], [Fences(table, facing, GOAL / max(len(goals), 1))]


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


def _pierced(mesh: Triangulation, cones: Indices, points: Floats) -> tuple[Indices, Floats]:
    """The cone round the ray to each point, and how far out the point is: 1 on the border."""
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


def _contacts(points: Floats, moving: Indices, fixed: Indices, reach: Floats) -> Indices:
    """Triangles that keep each ``moving`` edge off the nearest others, in the plane.

    Of two edges, the ends of one stay on their side of the other's line. Every edge has open
    ground on its right, and two that move count only if they face each other across it.
    ``reach`` is how far each point can move.
    """
    edges, count = np.vstack([moving, fixed]), len(moving)
    ends = points[edges]
    along = ends[:, 1] - ends[:, 0]
    normals = along[:, ::-1] * [1, -1] / np.linalg.norm(along, axis=1, keepdims=True)
    heights = np.einsum("ea,fka->efk", normals, ends) - (normals * ends[:, 0]).sum(1)[:, None, None]
    shared = (edges[:, None, None] == edges[None, :, :, None]).any(axis=3)
    right, left = (np.where(shared, np.inf, side * heights).min(axis=2) for side in (1, -1))
    sees = heights.max(axis=2) > 1e-12
    counted = sees & sees.T & (normals @ normals.T < np.where(shared.any(axis=2), 0, 0.5))
    counted[:, count:] = True
    first, second = np.nonzero(counted[:count])
    lines, spans = shapely.linestrings(ends), reach[edges].max(axis=1)
    gaps = np.full(counted.shape, np.inf)
    gaps[first, second] = shapely.distance(lines[first], lines[second])
    near = gaps < spans[:, None] + spans
    for part in slice(count), slice(count, None):
        near[:, part] &= gaps[:, part].argsort(axis=1, kind="stable").argsort(axis=1) < NEIGHBOURS
    clear = np.maximum(left, right)
    line, other = np.nonzero((near | near.T) & (clear >= clear.T) & (clear > 0))
    bases = np.where((right > left)[line, other, None], edges[line, ::-1], edges[line])
    triangles = np.column_stack([np.repeat(bases, 2, axis=0), edges[other].ravel()])
    return np.unique(triangles[~shared[line, other].ravel()], axis=0)


def is_embedded(model: Model, mesh: Triangulation) -> bool:
    """Whether a border in the plane is clear of itself and of the domain's outline."""
    if model.n != 2 or model.keeps_mesh:
        return True
    border = shapely.multilinestrings(shapely.linestrings(mesh.vertices[border_of(mesh)]))
    if not border.is_simple:
        return False
    if not isinstance(domain := model.system.domain, Polygon):
        return True
    inside = shapely.transform(domain.to_shapely(), model.scaling.scale_states).buffer(1e-10)
    return bool(inside.covers(shapely.build_area(border)))
