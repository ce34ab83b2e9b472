"""A safety filter in the moving mesh.

The table has 2 m more columns, the *leeway* l and h of the interval ``[u - l, u + h]``. Any input
in it may be applied, so it widens the velocities as a band does. V need fall only on the border.

u itself keeps the limits, and shows that some input does. The interval may pass them a little, so
that in spite of the barrier an input which is on a limit passes unchanged. The objective gains

    -weight * log(mean over the region of l + h)      for each input.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.proof.bounds.precision import FLOAT
from pwactl.proof.candidate import Candidate
from pwactl.proof.covered_filter import LEAST_LEEWAY
from pwactl.search.moving_mesh.barrier import AffineRows
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.loop import FARTHEST
from pwactl.search.moving_mesh.problem import GrowthProblem

# These are in half-ranges of the input.
_FIRST_LEEWAY = 0.01  # So little that a controller's design stays valid, or nearly so.
_OVERHANG = 0.03  # past a plain limit: a few times the slack that the last round's barrier keeps
_ROOM_TO_PASS = 0.05  # on each side of an input that must pass, for a controller to work in
_WEIGHT = 0.2  # of the rows on the leeway, where one on a limit has 0.5


def with_leeway(design: MeshDesign) -> MeshDesign:
    """``design`` with a first interval round its u."""
    return replace(design, leeway=np.full(design.leeway.shape, _FIRST_LEEWAY))


def leeway_rows(design: MeshDesign) -> AffineRows:
    """At each vertex: room for the C's rounding on both sides of u, and at most the overhang."""
    problem, count, unit = design.problem, len(design.values), np.eye(design.problem.d)
    lower, upper = problem.scaling.scale_inputs(problem.system.limits.input_bounds)
    normals = np.vstack([-unit[problem.leeway], _to_ends(problem)])
    offsets = np.r_[-np.tile(_least_leeway(problem), 2), np.r_[-lower, upper] + _OVERHANG]
    nodes, every = np.arange(count)[:, None], (count, 1, 1, 1)
    return AffineRows(
        nodes, np.tile(normals[:, None], every), np.tile(offsets, (count, 1)), _WEIGHT
    )


def passing_rows(design: MeshDesign) -> list[AffineRows]:
    """The rows that keep the inputs of the aim's ``must_pass`` in the interval, on the mesh so far.

    Each state keeps its barycentric weights during the round, and so moves with its simplex.
    """
    problem, aim = design.problem, design.problem.task.filter
    if aim is None or aim.must_pass is None:
        return []
    x, u = np.hsplit(aim.must_pass, [problem.n])
    simplex, weights = design.mesh.locate(problem.scaling.scale_states(x))
    is_held, u = simplex >= 0, problem.scaling.scale_inputs(u)
    normals = -weights[is_held, None, :, None] * _to_ends(problem)[:, None]
    offsets = np.c_[u, -u][is_held] - _ROOM_TO_PASS
    return [AffineRows(design.mesh.simplices[simplex[is_held]], normals, offsets)]


def _to_ends(problem: GrowthProblem) -> Floats:
    """(2 m, d): takes a row of the table to ``-lower = l - u``, and then to ``upper = u + h``."""
    unit = np.eye(problem.d)
    return unit[problem.leeway] + np.vstack([-unit[problem.u], unit[problem.u]])


def _least_leeway(problem: GrowthProblem) -> Floats:
    """(m,): twice what the C in ``float`` needs. It interpolates u, not u less the set input."""
    scaling = problem.scaling
    largest = np.minimum(np.abs(scaling.set_input / scaling.input), FARTHEST) + 2 + _OVERHANG
    return 2 * LEAST_LEEWAY * FLOAT.value_error(problem.n) * largest


def interval_widths(leeway: Floats) -> Floats:
    """(N, m): l + h."""
    return leeway.reshape(len(leeway), 2, -1).sum(axis=1)


def mean_widths(leeway: Floats, nodes: Indices) -> Floats:
    """(C, m): their mean on each of the simplices ``nodes``."""
    return interval_widths(leeway)[nodes].mean(axis=1)


def passing_reward(
    design: MeshDesign, table: Floats, volumes: Floats, weight_gradients: Floats
) -> tuple[float, Floats]:
    """The objective's term, with its sign turned, and its gradient (N, d).

    At ``table`` the simplices have these ``volumes`` (S,) and ``weight_gradients`` (S, c, n).
    """
    problem, nodes, weight = design.problem, design.mesh.simplices, design.passing_weight
    shares, widths = volumes / volumes.sum(), mean_widths(table[:, problem.leeway], nodes)
    means = shares @ widths
    by_corner = np.zeros((*nodes.shape, table.shape[1]))
    # A simplex that is wider than the mean raises it by growing: d(volume) = volume grad(weight).
    gains = shares * (widths / means - 1).sum(axis=1)
    by_corner[..., problem.x] = gains[:, None, None] * weight_gradients
    by_corner[..., problem.leeway] = (
        np.tile(np.outer(shares, 1 / means), 2)[:, None] / nodes.shape[1]
    )
    gradient = np.zeros(table.shape)
    np.add.at(gradient, nodes, by_corner)
    return weight * float(np.log(means).sum()), weight * gradient


def worth(design: MeshDesign, nodes: Indices) -> Floats:
    """(C,): what volume on the simplices ``nodes`` adds to the objective. It is 1 on average."""
    if not design.leeway.any():
        return np.ones(len(nodes))
    mesh = design.mesh
    means = mesh.volumes @ mean_widths(design.leeway, mesh.simplices) / mesh.volumes.sum()
    return 1 + design.passing_weight * (mean_widths(design.leeway, nodes) / means - 1).sum(axis=1)


def log_passed(candidate: Candidate) -> float:
    """The sum of the logs of the interval's mean widths on the mesh. For a controller, 0."""
    if candidate.interval is None:
        return 0.0
    mesh, widths = candidate.mesh, np.diff(candidate.interval, axis=1)[:, 0]
    means = mesh.volumes @ widths[mesh.simplices].mean(axis=1) / mesh.volumes.sum()
    return float(np.log(means).sum())
