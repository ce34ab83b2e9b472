"""The barrier's rows that keep the border off itself and off obstacles, or draw it outward.

Each says that a point stays on its side of a facet: the simplex of the two keeps a positive
determinant. The point is the set point, another vertex, or a *fixed node* added to the table.
"""

from __future__ import annotations

import numpy as np
import shapely

from pwactl._arrays import Floats, Indices
from pwactl.geometry.frames import frames
from pwactl.search.moving_mesh.barrier import ROW_WEIGHT
from pwactl.search.moving_mesh.border import border_cones
from pwactl.search.moving_mesh.design import MeshDesign

_MOST_EDGES = 2000  # Contacts compare all pairs of edges, which takes 0.5 GB for this many.
_CONTACTS = 6  # The edges, and the walls, that each edge is kept off. More widen the banded matrix.
_PULL = 0.15  # The weight of the required states in all. They are worth about 15% of the region.


class OrientationRows:
    """The block ``-determinant / width^n <= 0``, for simplices on ``nodes`` (G, n + 1)."""

    def __init__(self, table: Floats, nodes: Indices, weight: float = ROW_WEIGHT) -> None:
        self.nodes, self.weights = nodes, np.full((len(nodes), 1), weight)
        n = nodes.shape[1] - 1
        self._x = slice(1, 1 + n)
        self._units = np.ptp(table[nodes, self._x], axis=1).max(axis=1) ** n

    def rows(self, table: Floats) -> Floats:
        return -(frames(table[self.nodes, self._x])[1] / self._units)[:, None]

    def slopes(self, table: Floats) -> Floats:
        """``d(determinant) / d x_i = determinant * grad(weight_i)``."""
        gradients, determinants = frames(table[self.nodes, self._x])
        slopes = np.zeros((*self.nodes.shape, table.shape[1]))
        sizes = (determinants / self._units)[:, None, None]
        slopes[..., self._x] = -np.nan_to_num(gradients * sizes)
        return slopes[:, None]


def clearance_rows(
    design: MeshDesign, table: Floats, trust: float
) -> tuple[Floats, OrientationRows]:
    """``table`` with a polygon's corners as fixed nodes, and the rows that keep the border clear.

    In a convex domain each facet keeps facing the set point, so the border cannot meet itself. A
    region that must wrap round an obstacle has each edge kept off the edges near it instead. One
    with a collar needs both kinds of row, since the collar is laid along rays from the set point.
    """
    corners, outline = design.problem.outline
    cones, determinants = border_cones(design.mesh)
    may_wrap = design.problem.n == 2
    if not may_wrap or len(cones) > _MOST_EDGES:
        return table, OrientationRows(table, cones[determinants > 0])
    first, table = len(table), _with_fixed_nodes(table, corners)
    points = table[:, 1:3]
    reach = 1.5 * trust * np.linalg.norm(points, axis=1)  # just over the trust box's half diagonal
    reach[first:] = 0
    triangles = _contacts(points, cones[:, :2], outline + first, reach)
    if design.problem.has_collar:
        triangles = np.vstack([triangles, cones])
    return table, OrientationRows(table, triangles)


def required_state_rows(design: MeshDesign, table: Floats) -> tuple[Floats, OrientationRows]:
    """``table`` with more fixed nodes, and the rows that draw the border toward required states.

    Each state near the border or beyond it gets a node on its ray, a little inside the border. The
    barrier then pushes the facet on that ray away from the node.
    """
    states, (cones, determinants) = design.problem.required_states, border_cones(design.mesh)
    cones = cones[determinants > 0]
    # (states, cones, n): each state in terms of each cone's edges. One cone has none negative.
    edge_gradients = frames(design.mesh.vertices[cones])[0][:, :-1]
    weights = np.einsum("cja,sa->scj", edge_gradients, states)
    cone = (weights.min(axis=2) / (np.abs(weights).sum(axis=2) + 1e-300)).argmax(axis=1)
    gauges = weights[np.arange(len(states)), cone].sum(axis=1)  # 1 on the border

    near = gauges > 0.97  # A state further inside is in no danger of being lost.
    # For a state in the region, the node is 1% nearer to the set point. For one outside, the node
    # is inside by half as much as the state is outside, so the row starts with some slack.
    points = states[near] / (1.01 + 1.5 * (gauges[near, None] - 1).clip(0))
    nodes = cones[cone[near]]
    nodes[:, -1] = len(table) + np.arange(len(points))
    table = _with_fixed_nodes(table, points)
    return table, OrientationRows(table, nodes, _PULL / max(len(points), 1))


def _with_fixed_nodes(table: Floats, points: Floats) -> Floats:
    inputs = table.shape[1] - 1 - points.shape[1]
    return np.vstack([table, np.pad(points, ((0, 0), (1, inputs)))])


def _contacts(points: Floats, moving: Indices, fixed: Indices, reach: Floats) -> Indices:
    """(G, 3): triangles that keep each ``moving`` edge off the nearest others, in the plane.

    Two edges cannot cross while both ends of one stay on their side of the other's line. Every edge
    has free space on its right. ``reach`` is how far each of the ``points`` can move.
    """
    edges, count = np.vstack([moving, fixed]), len(moving)
    ends = points[edges]  # (E, 2, 2)
    along = ends[:, 1] - ends[:, 0]
    normals = along[:, ::-1] * [1, -1] / np.linalg.norm(along, axis=1, keepdims=True)
    # (E, E, 2): how far each end of the second edge is to the right of the first edge's line.
    heights = np.einsum("ea,fka->efk", normals, ends) - (normals * ends[:, 0]).sum(1)[:, None, None]
    is_shared = (edges[:, None, None] == edges[None, :, :, None]).any(axis=3)

    # Two moving edges can meet only if they face each other across free space.
    sees = heights.max(axis=2) > 1e-12
    is_opposed = normals @ normals.T < np.where(is_shared.any(axis=2), 0, 0.5)
    can_meet = sees & sees.T & is_opposed
    can_meet[:, count:] = True

    # Of the edges within reach, each keeps the nearest few moving ones and the nearest few fixed.
    first, second = np.nonzero(can_meet[:count])
    lines, spans = shapely.linestrings(ends), reach[edges].max(axis=1)
    gaps = np.full(can_meet.shape, np.inf)
    gaps[first, second] = shapely.distance(lines[first], lines[second])
    near = gaps < spans[:, None] + spans
    for kind in slice(count), slice(count, None):
        ranks = gaps[:, kind].argsort(axis=1, kind="stable").argsort(axis=1)
        near[:, kind] &= ranks < _CONTACTS

    # Of each pair, the line is that of the edge which leaves the other more clearance.
    right, left = (np.where(is_shared, np.inf, side * heights).min(axis=2) for side in (1, -1))
    clearance = np.maximum(left, right)
    line, other = np.nonzero((near | near.T) & (clearance >= clearance.T) & (clearance > 0))
    bases = np.where((right > left)[line, other, None], edges[line, ::-1], edges[line])
    triangles = np.column_stack([np.repeat(bases, 2, axis=0), edges[other].ravel()])
    return np.unique(triangles[~is_shared[line, other].ravel()], axis=0)
