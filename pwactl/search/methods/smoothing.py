"""Lowering the controller's gain while V is held.

The fastest inputs jump between limits from one vertex to the next. Across a thin simplex that is a
huge gain, which a sampled or single-precision controller cannot follow. So each input u0 is
replaced by the minimiser of

    the integral over the region of  ((u - u0)^2 + (width |x|)^2 |grad u|^2) / |x|^n,

within bounds at each vertex that keep the input limits and a part of the vertex's rate. This is a
low-pass filter in space. The weight ``1 / |x|^n`` makes each doubling of the distance count alike.
All is in scaled units.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import clarabel
import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Mask, positive_number
from pwactl.errors import InputError
from pwactl.proof.candidate import Candidate
from pwactl.search.decrease import Decrease
from pwactl.search.inputs import RateRows, admissible
from pwactl.search.methods.aims import stands_aside
from pwactl.search.phase import Phase
from pwactl.search.problem import ScaledProblem
from pwactl.search.rates import decrease_on
from pwactl.search.scaling import INSIDE
from pwactl.search.sliding import with_sliding_faces
from pwactl.search.solvers.in_time import solved_in_time
from pwactl.search.solvers.with_clarabel import minimise
from pwactl.search.submesh import region_part
from pwactl.search.task import Task

_RATE_MARGIN = 1e-6  # A demanded rate is exceeded by this share of itself, against rounding.
_ITERATIONS, _GAP = 30, 1e-6  # The solver may stop early: any iterate will do, once it is clipped.


@dataclass(frozen=True, kw_only=True)
class SmoothControl(Phase):
    """Smooth the inputs, as far as each vertex's rate allows.

    Args:
        width: The width of a switch in the input, over its distance from the set point. More gives
            a lower gain, and a loop that settles later.
        kept_rate: The share of its rate that each vertex keeps, at the least. Less leaves the
            filter more room, and lowers the certified rate.
    """

    width: float = 0.02
    kept_rate: float = 0.5
    name = "smooth"
    sacrifice = 1e-3  # V is held, so the region changes only by the margins of its assessment.

    def __post_init__(self) -> None:
        positive_number(self.width, "width")
        if positive_number(self.kept_rate, "kept_rate") > 1:
            raise InputError(f"kept_rate: expected a share, at most 1, got {self.kept_rate!r}")

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """One step for ``task``, if ``candidate`` is valid and has inputs."""
        has_free_inputs = task.system.n_inputs and task.controller is None
        if stands_aside(self, task.system):
            return
        if candidate is not None and candidate.level and has_free_inputs:
            yield _smoothed(task, region_part(candidate), self.width, self.kept_rate)


def _smoothed(task: Task, candidate: Candidate, width: float, kept_rate: float) -> Candidate:
    """``candidate`` after one quadratic program for each input in turn."""
    problem, count = ScaledProblem(task.system), len(candidate.lyapunov)
    scaling, (normals, room) = problem.scaling, problem.limits_on(candidate.mesh)
    decrease, inputs = decrease_on(problem, candidate), scaling.scale_inputs(candidate.control)
    rows, held = RateRows.of(decrease), _held_vertices(problem, decrease)
    mass, stiffness = _filter_matrices(decrease, width)

    rates = rows.least(rows.rates(inputs), count)  # (N,)
    demand = (
        max(task.decay_rate or 0, candidate.decay_rate or 0) / scaling.rate * (1 + _RATE_MARGIN)
    )
    floors = np.minimum(rates, np.maximum(kept_rate * rates, demand))
    for i in range(problem.m):
        spare_rate = (rows.rates(inputs) - floors[rows.vertex]).clip(0)  # (rows,)
        spare_input = (INSIDE * room - inputs @ normals.T).clip(0)  # (N, limits)
        down, up = (  # (N,): how far input i may move each way
            np.minimum(
                rows.least(_reach(spare_rate, -sign * rows.slope[:, i]), count),
                _reach(spare_input, sign * normals[:, i]).min(axis=1),
            )
            * ~held
            for sign in (-1, 1)
        )
        # For the change d, minimise d' M d / 2 + (u + d)' S (u + d) / 2.
        solve = partial(_least_in_box, mass + stiffness, stiffness @ inputs[:, i], -down, up)
        inputs[:, i] += solved_in_time(solve, task.seconds_left(), stiffness.nnz)
    control = scaling.unscale_inputs(admissible(inputs, (normals, room)))
    return candidate.replace(control=np.where(held[:, None], candidate.control, control))


def _held_vertices(problem: ScaledProblem, decrease: Decrease) -> Mask:
    """(N,): the set point, and the vertices of sliding faces, whose rows are not looked at here."""
    table = decrease.table
    held = table[:, 0] == 0
    if not problem.system.is_continuous:
        for faces in with_sliding_faces(table, decrease.cells, decrease.modes, ~held)[1]:
            held[faces.nodes[:, : faces.size]] = True
    return held


def _reach(room: Floats, use: Floats) -> Floats:
    """``room / use``: how far one can go when each unit takes ``use`` of the ``room``."""
    return np.where(use > 1e-100, room / use.clip(1e-100), np.inf)


def _filter_matrices(decrease: Decrease, width: float) -> tuple[sparse.sparray, sparse.sparray]:
    """The lumped mass matrix M and the stiffness matrix S of linear finite elements, (N, N)."""
    simplices, count = decrease.cells, len(decrease.table)
    corners = simplices.shape[1]
    distance = np.linalg.norm(decrease.x, axis=2).max(axis=1)  # |x| of each simplex, (S,)
    weights = np.abs(decrease.determinants) / distance ** (corners - 1)  # volume / |x|^n
    weights *= count / weights.sum()
    # S_ij = sum over simplices of weight (width |x|)^2 grad(hat_i) . grad(hat_j)
    slopes = decrease.weight_gradients * (width * distance)[:, None, None]
    blocks = weights[:, None, None] * (slopes @ slopes.mT)
    places = np.repeat(simplices, corners), np.tile(simplices, corners).ravel()
    mass = np.bincount(simplices.ravel(), np.repeat(weights / corners, corners), count)
    return sparse.diags_array(mass), sparse.csc_array((blocks.ravel(), places), (count, count))


def _least_in_box(
    matrix: sparse.csc_array, linear: Floats, lower: Floats, upper: Floats, seconds: float
) -> Floats:
    """Minimise ``d' matrix d / 2 + linear' d`` between bounds that hold 0."""
    free = np.flatnonzero(upper - lower > 1e-9)
    result, eye = np.zeros(len(linear)), sparse.eye_array(len(free))
    if len(free):
        solution = minimise(
            linear[free],
            sparse.vstack([eye, -eye]),
            np.r_[upper[free], -lower[free]],
            [clarabel.NonnegativeConeT(2 * len(free))],
            quadratic=matrix[free][:, free],
            seconds=seconds,
            max_iter=_ITERATIONS,
            tol_gap_rel=_GAP,
            direct_solve_method="faer",  # Its supernodes suit the fill-in of a mesh.
        )
        result[free] = np.nan_to_num(solution.point)
    return result.clip(lower, upper)
