"""The barrier's rows that keep the border off itself and off obstacles, or draw it outward.

Each says that a point stays on its side of a facet: the simplex of the two keeps a positive
determinant. The point is the set point, another vertex, or a *fixed node* added to the table.
"""

from __future__ import annotations

import numpy as np
import shapely

from pwactl._arrays import Floats, Indices
from pwactl.geometry.frames import frames
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.moving_mesh.barrier import ROW_WEIGHT
from pwactl.search.moving_mesh.border import border_cones, border_facets, is_star_shaped
from pwactl.search.moving_mesh.design import MeshDesign

_MOST_EDGES = 2000  # Contacts compare all pairs of edges, which takes 0.5 GB for this many.
_CONTACTS = 6  # The edges, and the walls, that each edge is kept off. More widen the banded matrix.
_COLLAR_ROOM = 1.5  # times its offsets, which will differ a little in the next round
_PULL = 0.15  # The weight of the required states in all. They are worth about 15% of the region.


class OrientationRows:
    """The block ``-determinant / width^n <= 0``, for simplices on ``nodes`` (G, n + 1).

    Their corners may be moved by fixed ``shifts`` (G, n + 1, n).
    """

    def __init__(
        self, table: Floats, nodes: Indices, weight: float = ROW_WEIGHT, shifts: Floats | float = 0
    ) -> None:
        self.nodes, self.weights = nodes, np.full((len(nodes), 1), weight)
        n = nodes.shape[1] - 1
        self._x, self._shifts = slice(1, 1 + n), shifts
        self._units = np.ptp(table[nodes, self._x], axis=1).max(axis=1) ** n

    def rows(self, table: Floats) -> Floats:
        return -(frames(table[self.nodes, self._x] + self._shifts)[1] / self._units)[:, None]

    def slopes(self, table: Floats) -> Floats:
        """``d(determinant) / d x_i = determinant * grad(weight_i)``."""
        gradients, determinants = frames(table[self.nodes, self._x] + self._shifts)
        slopes = np.zeros((*self.nodes.shape, table.shape[1]))
        sizes = (determinants / self._units)[:, None, None]
        slopes[..., self._x] = -np.nan_to_num(gradients * sizes)
        return slopes[:, None]


def clearance_rows(
    design: MeshDesign, table: Floats, trust: float
) -> tuple[Floats, list[OrientationRows]]:
    """``table`` with a polygon's corners as fixed nodes, and the rows that keep the border clear.

    If each facet keeps facing the set point, the border cannot meet itself. In the plane a region
    may wind, and each edge is kept off the edges near it instead, with room for their collars.
    """
    problem, (corners, outline) = design.problem, design.problem.outline
    cones, determinants = border_cones(design.mesh)
    facing = OrientationRows(table, cones[determinants > 0])
    if not (problem.may_wind or len(outline)) or len(cones) > _MOST_EDGES:
        return table, [facing]
    first, table = len(table), _with_fixed_nodes(table, corners)
    points = table[:, 1:3]
    reach = 1.5 * trust * np.linalg.norm(points, axis=1)  # just over the trust box's half diagonal
    reach[first:] = 0
    triangles = _contacts(points, cones[:, :2], outline + first, reach)
    shifts = np.pad(_COLLAR_ROOM * design.offsets, ((0, len(table) - len(design.values)), (0, 0)))
    is_self = np.all(triangles < first, axis=1)  # A collar may leave the domain.
    contacts = OrientationRows(table, triangles, shifts=shifts[triangles] * is_self[:, None, None])
    return table, [contacts] if problem.may_wind or not problem.has_collar else [contacts, facing]


def required_state_rows(design: MeshDesign, table: Floats) -> tuple[Floats, OrientationRows]:
    """``table`` with more fixed nodes, and the rows that draw the border toward required states.

    Each state near the border or beyond it gets a node a little inside one facet. The barrier then
    pushes that facet away from the node.
    """
    states, mesh = design.problem.required_states, design.mesh
    by_rays = mesh.dimension > 2 or not len(states) or is_star_shaped(mesh)
    facets, on_border, inward, beyond = (_along_rays if by_rays else _to_nearest_edges)(
        mesh, states
    )
    near = beyond > -0.03  # A state further inside is in no danger of being lost.
    if not by_rays:  # An arm will come round to a far state. A pull would bend it off the flow.
        near &= beyond < 0.03
    # For a state in the region, the node is 1% further in. For one outside, the node is inside by
    # half as much as the state is outside, so the row starts with some slack.
    depths = 0.01 + np.maximum(-beyond, beyond / (2 + 3 * beyond.clip(0)))
    points = (on_border + depths[:, None] * inward)[near]
    nodes = np.column_stack([facets[near], len(table) + np.arange(len(points))])
    table = _with_fixed_nodes(table, points)
    return table, OrientationRows(table, nodes, _PULL / max(len(points), 1))


# For k states: a facet for each (k, n), a point on it (k, n), the step inward from there (k, n),
# and by how many such steps the state is outside (k,).
_Approach = tuple[Indices, Floats, Floats, Floats]


def _along_rays(mesh: Triangulation, states: Floats) -> _Approach:
    """The facet on each state's ray. The step leads to the set point."""
    cones, determinants = border_cones(mesh)
    cones = cones[determinants > 0]
    # (states, cones, n): each state in terms of each cone's edges. One cone has none negative.
    weights = np.einsum("cja,sa->scj", frames(mesh.vertices[cones])[0][:, :-1], states)
    cone = (weights.min(axis=2) / (np.abs(weights).sum(axis=2) + 1e-300)).argmax(axis=1)
    gauges = weights[np.arange(len(states)), cone].sum(axis=1)  # 1 on the border
    on_border = states / gauges[:, None].clip(1e-300)
    return cones[cone, :-1], on_border, -on_border, gauges - 1


def _to_nearest_edges(mesh: Triangulation, states: Floats) -> _Approach:
    """The edge that is nearest to each state. The step is along its normal, and has length 1."""
    edges = border_facets(mesh)
    starts, along = mesh.vertices[edges[:, 0]], np.diff(mesh.vertices[edges], axis=1)[:, 0]
    shares = (np.vecdot(states[:, None] - starts, along) / np.vecdot(along, along)).clip(0, 1)
    nearest = starts + shares[..., None] * along  # (states, edges, 2)
    distances = np.linalg.norm(states[:, None] - nearest, axis=2)
    state, edge = np.arange(len(states)), distances.argmin(axis=1)
    inward = along[edge, ::-1] * [-1, 1] / np.linalg.norm(along[edge], axis=1, keepdims=True)
    sides = np.where(mesh.locate(states)[0] < 0, 1, -1)
    return edges[edge], nearest[state, edge], inward, sides * distances[state, edge]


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
