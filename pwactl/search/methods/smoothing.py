"""Lowering the controller's gain while V is held.

The fastest inputs jump between limits from one vertex to the next, and across a thin simplex that
is a huge gain, which a sampled or single-precision controller cannot follow.
"""

from __future__ import annotations

from collections.abc import Iterator

import clarabel
import numpy as np
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.proof.propose.rates import sliding_faces
from pwactl.search.convex_step.rows import region_part
from pwactl.search.inputs import INSIDE, RateRows, admissible
from pwactl.search.phase import Phase
from pwactl.search.scaling import Scaling
from pwactl.search.task import Task

_BLUR = 0.02  # the width of a switch in the input, over the distance from the set point
_KEPT = 0.5  # the part of its rate that each vertex keeps, at the least


class SmoothControl(Phase):
    """Blur the inputs, as far as each vertex's rate allows."""

    name = "smooth"
    sacrifice = 1e-3

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """One step for ``task``, if ``candidate`` is valid and has inputs."""
        if (
            candidate is not None
            and candidate.level
            and task.system.n_inputs
            and task.controller is None
        ):
            yield smoothed(task, region_part(candidate))


def smoothed(task: Task, candidate: Candidate) -> Candidate:
    """Minimise the inputs' change plus their squared gradient, one input at a time."""
    system, scaling, count = task.system, Scaling.of(task.system), len(candidate.lyapunov)
    inputs, limits = scaling.scale_inputs(candidate.control), scaling.input_limits(system)
    rows = RateRows.of(system, candidate)
    rates = rows.least(rows.rates(inputs), count)
    floors = np.minimum(rates, np.maximum(_KEPT * rates, (task.decay_rate or 0) * (1 + 1e-6)))
    held = candidate.lyapunov == 0
    for faces in sliding_faces(system, candidate.mesh):
        held[faces.vertices] = True
    mass, stiffness = _filter(system, candidate)
    for i in range(system.n_inputs):
        spare = (rows.rates(inputs) - floors[rows.vertex]).clip(0)
        room = (INSIDE * limits[1] - inputs @ limits[0].T).clip(0)
        down, up = (
            np.minimum(
                rows.least(_reach(spare, -sign * rows.slope[:, i]), count),
                _reach(room, sign * limits[0][:, i]).min(axis=1),
            )
            * ~held
            for sign in (-1, 1)
        )
        pull = stiffness @ inputs[:, i]
        inputs[:, i] += _least_in_box(mass + stiffness, pull, -down, up, task.seconds_left())
    control = scaling.unscale_inputs(admissible(inputs, limits))
    return candidate.replace(control=np.where(held[:, None], candidate.control, control))


def _reach(room: Floats, use: Floats) -> Floats:
    """How far one can go when each unit takes ``use`` of the ``room``."""
    return np.where(use > 1e-100, room / use.clip(1e-100), np.inf)


def _filter(system: Plant, candidate: Candidate) -> tuple[sparse.csc_array, sparse.csc_array]:
    """Mass and stiffness, weighted so that each doubling of the distance counts alike."""
    mesh, scaling = candidate.mesh, Scaling.of(system)
    count, corners = len(mesh.vertices), mesh.dimension + 1
    radii = np.linalg.norm(scaling.scale_states(mesh.vertices), axis=1)[mesh.simplices].max(axis=1)
    weights = mesh.volumes / radii**mesh.dimension
    weights *= count / weights.sum()
    slopes = mesh.barycentric_gradients * scaling.state * (_BLUR * radii)[:, None, None]
    blocks = weights[:, None, None] * (slopes @ slopes.transpose(0, 2, 1))
    places = np.repeat(mesh.simplices, corners), np.tile(mesh.simplices, corners).ravel()
    mass = np.bincount(mesh.simplices.ravel(), np.repeat(weights / corners, corners), count)
    return sparse.diags_array(mass), sparse.csc_array((blocks.ravel(), places), (count, count))


def _least_in_box(
    matrix: sparse.csc_array, linear: Floats, lower: Floats, upper: Floats, seconds: float
) -> Floats:
    """Minimise ``x' matrix x / 2 + linear' x`` between bounds that hold 0."""
    free = np.flatnonzero(upper - lower > 1e-9)
    result, eye = np.zeros(len(linear)), sparse.eye_array(len(free))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_iter = False, seconds, 30
    settings.tol_gap_rel, settings.direct_solve_method, settings.max_threads = 1e-6, "faer", 1
    if len(free):
        solver = clarabel.DefaultSolver(
            sparse.triu(matrix[free][:, free], format="csc"),
            linear[free],
            sparse.vstack([eye, -eye], format="csc"),
            np.r_[upper[free], -lower[free]],
            [clarabel.NonnegativeConeT(2 * len(free))],
            settings,
        )
        result[free] = np.nan_to_num(solver.solve().x)
    return result.clip(lower, upper)
