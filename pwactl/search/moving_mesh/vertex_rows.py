"""The barrier's rows that are linear in the (V, x, u) of one node: limits, and the trust box."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.search.moving_mesh.barrier import CUSHION, AffineRows
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.fixed_mesh import value_bounds
from pwactl.search.moving_mesh.rounding import RoundingRoom
from pwactl.search.moving_mesh.schedule import Plan
from pwactl.search.moving_mesh.surfaces import sides_of

_WIDEST_BAND = 2.0  # in half-ranges of the input, so that no useful band is ruled out
_WIDTH_WEIGHT = 0.05  # of the rows on the least and the greatest width, which seldom bind
# An inner vertex keeps this share of V, and of 1 - V, in a round. Without that, V collapses toward
# the set point, and the loop settles about 10% later.
_VALUE_KEPT = 0.3

# For N nodes, normals (N, r, d) and offsets (N, r) of ``normals @ (V, x, u) <= offsets``. Nodes
# differ in how many rows they need, so an infinite offset stands for no row.
_Rows = tuple[Floats, Floats]


def vertex_rows(design: MeshDesign, held: Mask, plan: Plan) -> AffineRows:
    """The rows at every vertex. ``held`` marks those on surfaces, (N, P).

    The set point has only those on the widths of a band, and only if it is disturbed.
    """
    problem, count = design.problem, len(design.values)
    if problem.mesh_is_fixed:
        parts = [_between(*value_bounds(design), 0, problem.d)]
    else:
        parts = [_between(*_value_steps(design), 0, problem.d), _position_rows(design, held, plan)]
    # A given law that does not saturate keeps its limits by where the vertices go.
    follows_law = problem.law is not None and not problem.mesh_is_fixed
    if problem.designs_input or (follows_law and not problem.law_saturates):
        plain = problem.input_limits[~problem.input_limits.is_joint]
        normals, room = plain.by_input, plain.bounds
        normals = np.pad(normals, ((0, 0), (problem.u.start, problem.d - problem.u.stop)))
        if problem.law is not None:  # Its input goes on growing across the collar.
            room = room / (1 + design.collar)
        parts.append((np.tile(normals, (count, 1, 1)), np.tile(room, (count, 1))))
    for _, offsets in parts:
        offsets[0] = np.inf
    if problem.system.limits.are_joint and (problem.designs_input or follows_law):
        parts.append(_joint_limit_rows(design))
    least, most = design.least_widths[:, 0], np.full(count, _WIDEST_BAND)
    parts += [_between(least, most, column, problem.d) for column in range(problem.d)[problem.w]]
    first = 0 if problem.pairs and problem.has_target else 1
    normals, offsets = (np.concatenate(part, axis=1)[first:] for part in zip(*parts, strict=True))
    nodes = np.arange(first, count)[:, None]
    rows = AffineRows(nodes, normals[:, :, None], offsets)
    rows.weights[:, offsets.shape[1] - 2 * design.widths.shape[1] :] = _WIDTH_WEIGHT
    return rows


def auxiliary_rows(table: Floats, room: Floats) -> AffineRows:
    """Each column at the auxiliary nodes, which end the ``table``, shifts by at most ``room``."""
    nodes, d = np.arange(len(table) - len(room), len(table)), table.shape[1]
    lower, upper = table[nodes] - room, table[nodes] + room
    shifting = [0, *np.flatnonzero(room[:, 1:].any(axis=0)) + 1]
    parts = [_between(lower[:, column], upper[:, column], column, d) for column in shifting]
    normals, offsets = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
    return AffineRows(nodes[:, None], normals[:, :, None], offsets)


def _joint_limit_rows(design: MeshDesign) -> _Rows:
    """``G x + H u + max(-H, 0) below + max(H, 0) above <= h``, where a limit is in force."""
    problem, limits = design.problem, design.problem.input_limits
    normals = np.zeros((len(limits.bounds), problem.d))
    normals[:, problem.x], normals[:, problem.u] = limits.by_state, limits.by_input
    by_widths = np.hstack([-limits.by_input, limits.by_input]).clip(0)
    normals[:, problem.u.stop :] = np.tile(by_widths, problem.pairs)
    offsets = np.where(np.isfinite(design.limits[1]), limits.bounds, np.inf)
    if (room := RoundingRoom.of(design)) is not None and room.fades:  # The export widens the band.
        offsets = offsets - room.margins(design.mesh.vertices) @ np.abs(limits.by_input).T
    if problem.law is not None and problem.loop is None:
        # A law that saturates lies exactly on its limit, where a barrier would have no slack.
        offsets = offsets + CUSHION * problem.law_saturates
    return np.tile(normals[limits.is_joint], (len(offsets), 1, 1)), offsets[:, limits.is_joint]


def _between(lower: Floats, upper: Floats, column: int, d: int) -> _Rows:
    """``lower <= table[:, column] <= upper``."""
    normals = np.zeros((len(lower), 2, d))
    normals[..., column] = 1, -1
    return normals, np.column_stack([upper, -lower])


def _value_steps(design: MeshDesign) -> tuple[Floats, Floats]:
    """The least and the greatest V of each vertex of a moving mesh in this round."""
    values, target = design.values, design.target
    lower, upper = target + _VALUE_KEPT * (values - target), 1 - _VALUE_KEPT * (1 - values) + 1e-8
    is_held = design.mesh.boundary_vertices | (values <= target)  # V is no unknown there.
    return np.where(is_held, -np.inf, lower), np.where(is_held, np.inf, upper)


def _position_rows(design: MeshDesign, held: Mask, plan: Plan) -> _Rows:
    """The trust box round each vertex, and the walls and surfaces that it could pass within it.

    A vertex of the border may overshoot a surface, or else the region could never enter a new mode.
    """
    problem, mesh, sides = design.problem, design.mesh, sides_of(design)
    x, walls = mesh.vertices, len(problem.walls)
    distances = np.linalg.norm(x, axis=1, keepdims=True)
    planes = np.vstack([problem.walls, problem.surfaces, -problem.surfaces])

    # (N, planes): the planes that each vertex must stay below.
    binds = np.zeros((len(x), len(planes)), bool)
    binds[mesh.boundary_vertices, :walls] = True
    simplex, surface = np.nonzero(np.hstack([sides < 0, sides > 0]))
    binds[mesh.simplices[simplex], walls + surface[:, None]] = True
    binds[:, walls:] &= ~np.tile(held, 2)
    offsets = np.tile(planes[:, -1], (len(x), 1))
    offsets[:, walls:] += plan.overshoot * distances * mesh.boundary_vertices[:, None]

    # Keep those within reach, moved to the first columns.
    half_side = plan.trust * distances
    binds &= x @ planes[:, :-1].T + half_side * np.abs(planes[:, :-1]).sum(axis=1) > offsets
    kept = np.argsort(~binds, axis=1, kind="stable")[:, : binds.sum(axis=1).max()]
    offsets = np.take_along_axis(np.where(binds, offsets, np.inf), kept, axis=1)

    box = np.vstack([np.eye(problem.n), -np.eye(problem.n)])
    normals = np.concatenate([np.tile(box, (len(x), 1, 1)), planes[kept, :-1]], axis=1)
    offsets = np.hstack([x @ box.T + half_side, offsets])
    return np.pad(normals, ((0, 0), (0, 0), (1, problem.d - problem.x.stop))), offsets
