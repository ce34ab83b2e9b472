"""The start region of a delayed loop: the functions Z and S of condition 8, by linear programs.

With the level as the unit, T the delay and f a velocity under the start input, the rows are

    V <= Z <= S                          at each vertex,
    T grad(W) . f  <=  S - Z             for W = Z and S, at each corner of each simplex and face,
    Z >= 1 + mu excess                   on each simplex where the start input breaks a joint limit,
                                         or a sample would age out of its band, by that excess.

Each such simplex has its own mu >= 0.

The second kind are many, so each enters the program only once it is broken. The volume of ``S < 1``
is not linear in S. So the first program makes the mean of S least, and each later one follows the
volume's gradient for a limited step.
"""

from __future__ import annotations

from dataclasses import replace

import highspy
import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Indices
from pwactl.geometry.frames import frames
from pwactl.geometry.sublevel import fractions_below
from pwactl.plant.base import Plant
from pwactl.plant.dynamics import Doubles
from pwactl.proof.bounds.rises import rise_bounds
from pwactl.proof.candidate import Candidate
from pwactl.proof.kernel.decrease import too_slow
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.sampling import ageing
from pwactl.proof.kernel.start import Wait, breaks_a_limit
from pwactl.proof.kernel.topology import Faces
from pwactl.proof.plain import whole_design
from pwactl.proof.propose.loose import loose_jumps
from pwactl.proof.propose.start import barred_vertices, mended_start, proposed_start
from pwactl.search.moving_mesh.rounding import spare_level
from pwactl.search.state import is_copy
from pwactl.search.submesh import region_simplices
from pwactl.search.task import Task

_INPUT_MARGIN = 2e-3  # of each input's span: more than the rounding of exported code adds
_CLEAR = 1e-6  # of the level: the slack in an exact row, ten times the solver's tolerance
_MEAN_WEIGHT = 0.02  # The share of the volume that is worth a unit of mean S, which bounds V.
_STEPS = 12  # along the volume's gradient. More add less than a thousandth.
_LEAST_GAIN = 1e-4  # of the volume: a step that promises less ends the search
_FIRST_TRUST = 0.5  # of each S's gap to the level, so that few vertices cross it in one step
_DISTRUST = 3  # A step that loses merit divides the trust by this: few steps can be spent on it.
_DIFFERENCE = 0.2  # of that gap: a difference this wide sees past the kinks of the volume
_MOST_PASSES = 60  # of adding broken rows, for one objective. About ten are usual.
_BARRED_WEIGHT = 0.01  # of a vertex with an excess in the mean of S. It keeps S finite there.
_STATE_PRICE = 1e3  # on S above the level at a required state. It outweighs any volume.


def startable_share(task: Task, candidate: Candidate) -> float:
    """The share of a valid design's simplices, by volume, on which the band allows for the start.

    It is 1 with no delay, and 0 if the set point is not among them.
    """
    if not task.system.loop.has_wait:
        return 1.0
    known = task.state.startable
    if known is None or not is_copy(candidate, known[0]):
        known = task.state.startable = candidate, _startable_share(task.system, candidate)
    return known[1]


def _startable_share(system: Plant, candidate: Candidate) -> float:
    design = _region_design(system, candidate)
    volumes = candidate.mesh.volumes[design.kept]
    if candidate.interval is not None:  # A filter's band is not asked to allow for a broken limit.
        admitted = design.kept[~breaks_a_limit(Wait(design, 0 * design.v))]
        design = Design(design.problem, design.claim, design.centre, admitted)
        if not len(admitted):
            return 1.0
    if design.centre in (stale := _stale_vertices(design)):
        return 0.0
    stale_share = candidate.mesh.volumes[design.kept] @ np.isin(design.simplices, stale).any(axis=1)
    return float(1 - stale_share / volumes.sum())


def with_start(task: Task, candidate: Candidate, steps: int = _STEPS) -> Candidate:
    """A valid ``candidate`` with the Z and S of a large start region, or none if none is found.

    That region holds the task's required states if it can.
    """
    design = _region_design(task.system, candidate)
    program = _StartProgram(task, candidate, design)
    best = program.solve(program.mean)
    if best is None:
        return candidate.replace(start=proposed_start(design))
    if not program.holds_states(best):  # The attempt has cost volume, for nothing.
        return with_start(replace(task, must_contain=None), candidate, steps)
    trust, merit = _FIRST_TRUST, program.merit(best)
    for _ in range(steps):
        if not task.has_time():
            break
        prices = program.prices(best)
        found = program.solve(prices, best[:, 1], trust)
        if found is None or prices @ (best - found)[:, 1] < _LEAST_GAIN:
            break
        if (new_merit := program.merit(found)) > merit:
            best, merit = found, new_merit
        else:
            trust /= _DISTRUST
    return candidate.replace(start=mended_start(design, best * design.level))


def _region_design(system: Plant, candidate: Candidate) -> Design:
    return whole_design(system, candidate, kept=np.flatnonzero(region_simplices(candidate)))


def _stale_vertices(design: Design) -> Indices:
    """Those of the simplices on which condition 6 fails under the start input."""
    no_limits = replace(design.problem, in_force=np.zeros_like(design.problem.in_force))
    return barred_vertices(
        Wait(Design(no_limits, design.claim, design.centre, design.kept), design.v)
    )


def _excesses(wait: Wait, design: Design) -> tuple[Indices, Floats]:
    """The simplices on which something fails under the start input, and by how much: two (k, c).

    Each excess is convex on its simplex, and is scaled to at most 1 in size.
    """
    normals, bounds = wait.problem.joint_limits
    by_limit = (np.c_[wait.x, wait.applied[0]] @ normals.T - bounds)[wait.simplices]
    by_limit = np.where(wait.problem.in_force[wait.modes, None], by_limit, -1).mT  # (C, r, c)
    parts = [(wait.simplices.repeat(len(bounds), axis=0), by_limit.reshape(-1, by_limit.shape[2]))]
    stated = Wait(design, design.v)  # with no margin on the input, as the band has little to spare
    for one in ageing(stated):
        stale = stated.cells[np.any(too_slow(one, stated.cells), axis=1)]  # decided exactly
        rises, widths = rise_bounds(one, stale).max(axis=1), one.scale[stale.vertices]
        parts.append((stale.vertices, rises + one.rate * widths))
    simplices, excess = map(np.vstack, zip(*parts, strict=True))
    fails = (excess > 0).any(axis=1)
    return simplices[fails], excess[fails] / np.abs(excess[fails]).max(axis=1, keepdims=True)


class _Drift:
    """The rows ``T grad(W) . f <= S - Z`` at the corners of ``faces``, by the host's gradient."""

    def __init__(self, wait: Wait, faces: Faces) -> None:
        self.vertices, self.hosts = faces.vertices, wait.simplices[faces.host]
        self._weight_gradients = wait.problem.delay * frames(wait.x[self.hosts])[0]
        sets, where = wait.velocities, (Doubles, faces.around, faces.corners)
        generators, radius = sets.generators(*where), sets.radius(*where)
        shape = len(faces), -1, *generators.shape[-2:]  # (F, G, c, n)
        self._generators = generators.reshape(shape)
        self._radius = np.broadcast_to(0 if radius is None else radius, generators.shape).reshape(
            shape
        )

    def flows(self, values: Floats) -> Floats:
        """(F, c, n + 1): ``T f . grad(weight_i)``, for the f at each corner that raises W most."""
        p = (values[self.hosts][:, None] @ self._weight_gradients)[:, None]  # (F, 1, 1, n)
        velocities = self._generators + np.sign(p) * self._radius
        worst = (velocities * p).sum(axis=3).argmax(axis=1)[:, None, :, None]
        return np.take_along_axis(velocities, worst, axis=1)[:, 0] @ self._weight_gradients.mT


class _StartProgram:
    """The unknowns are Z and S at the N vertices, then each mu, then each required state's excess.

    Attributes:
        mean: (N,), the weights of the mean of S over the region's simplices.
    """

    def __init__(self, task: Task, candidate: Candidate, design: Design) -> None:
        system, mesh = task.system, candidate.mesh
        self._count, self._simplices = len(design.v), design.simplices
        self._shares = mesh.volumes[design.kept] / mesh.volumes[design.kept].sum()
        self.mean = self._at_vertices(self._shares[:, None] / self._simplices.shape[1])
        values = design.v / design.level
        # Exported code has a slightly lower level, and the start region is to be large there too.
        self._spare = spare_level(values[self._simplices], self._shares)

        error = system.loop.input_error + _INPUT_MARGIN * np.ptp(design.u[design.used], axis=0)
        wait = Wait(_region_design(system.with_loop(input_error=error), candidate), design.v)
        groups = wait.cells, *wait.switching_faces, *loose_jumps(wait)
        self._drifts = [_Drift(wait, faces) for faces in groups if len(faces)]

        simplices, excess = _excesses(wait, design)
        # A face between modes that fails on its own bars its vertices outright.
        stale = np.setdiff1d(_stale_vertices(design), simplices)
        values[stale] = np.maximum(values[stale], 1)
        # S cannot be low where there is an excess. To aim for that would keep each mu at 0.
        self.mean[simplices[excess > 0]] *= _BARRED_WEIGHT
        limits, states = self._excess_rows(simplices, excess), self._state_rows(task, candidate)
        # It gets no count of threads: HiGHS fails if that differs from an earlier solver's.
        self._solver = highspy.Highs()
        self._solver.silent()
        lower = np.r_[values, values, np.zeros(limits.shape[1] - 2 * self._count + states.shape[0])]
        self._solver.addVars(len(lower), lower, np.full(len(lower), np.inf))
        self._least = values
        eye = sparse.eye_array(self._count)
        self._add(sparse.hstack([eye, -eye]), 0)
        self._add(limits, -1 - _CLEAR)
        self._states, excess = states, np.arange(limits.shape[1], len(lower))
        before = sparse.csr_array((len(excess), self._count))
        between = sparse.csr_array((len(excess), limits.shape[1] - 2 * self._count))
        self._add(
            sparse.hstack([before, states, between, -sparse.eye_array(len(excess))]),
            1 - self._spare,
        )
        self._solver.changeColsCost(len(excess), excess, np.full(len(excess), _STATE_PRICE))

    def solve(self, prices: Floats, about: Floats | None = None, trust: float = 0) -> Floats | None:
        """(N, 2): the Z and S with the least ``prices . S``. None if the solver fails.

        If S is to stay ``about`` some values, it moves by the share ``trust`` of its scale there.
        """
        count, solver = self._count, self._solver
        columns = np.arange(count, 2 * count)
        solver.changeColsCost(count, columns, prices)
        if about is not None:
            room = trust * (np.abs(1 - about) + self._spare)
            solver.changeColsBounds(
                count, columns, np.maximum(about - room, self._least), about + room
            )
        for _ in range(_MOST_PASSES):
            solver.run()
            if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return None
            start = np.reshape(solver.getSolution().col_value[: 2 * count], (2, count)).T
            if not (broken := self._broken_rows(start)).shape[0]:
                break
            self._add(broken, 0)
        return start

    def holds_states(self, start: Floats) -> bool:
        """Whether S is below the level at each required state on the mesh."""
        return bool((self._states @ start[:, 1] < 1).all())

    def merit(self, start: Floats) -> float:
        """The start region's share of the simplices, less the prices of S."""
        s = start[:, 1]
        share = self._shares @ fractions_below(s[self._simplices], 1 - self._spare)
        return float(share - _MEAN_WEIGHT * self.mean @ s.clip(max=1))

    def prices(self, start: Floats) -> Floats:
        """(N,): about the merit that is lost as S rises at each vertex, by central differences."""
        corners, level = start[self._simplices, 1], 1 - self._spare
        steps = _DIFFERENCE * (np.abs(corners - level) + self._spare)
        lost = np.empty(corners.shape)
        for corner, unit in enumerate(np.eye(corners.shape[1])):
            lower, higher = (
                fractions_below(corners + way * unit * steps, level) for way in (-1, 1)
            )
            lost[:, corner] = (lower - higher) / (2 * steps[:, corner])
        return self._at_vertices(self._shares[:, None] * lost) + _MEAN_WEIGHT * self.mean

    def _broken_rows(self, start: Floats) -> sparse.csr_array:
        """For each vertex and each of Z and S, the row of the drift that is broken most, if any."""
        count, gaps, rows = self._count, start[:, 1] - start[:, 0], []
        for drift in self._drifts:
            for column, values in enumerate(start.T):
                flows, at = drift.flows(values), drift.vertices.ravel()
                excess = (flows @ values[drift.hosts][..., None]).ravel() - gaps[at]
                order = np.flatnonzero(excess > _CLEAR)
                order = order[np.argsort(-excess[order], kind="stable")]
                chosen = order[np.unique(at[order], return_index=True)[1]]
                face, corner = np.unravel_index(chosen, drift.vertices.shape)
                ones = np.ones(len(chosen))
                columns = np.c_[column * count + drift.hosts[face], at[chosen], count + at[chosen]]
                rows.append(_matrix(np.c_[flows[face, corner], ones, -ones], columns, 2 * count))
        return sparse.vstack(rows, format="csr")

    def _excess_rows(self, simplices: Indices, excess: Floats) -> sparse.csr_array:
        """``mu excess - Z``, at each corner of these ``simplices``."""
        first, (count, c) = 2 * self._count, simplices.shape
        columns = np.c_[first + np.arange(count).repeat(c), simplices.ravel()]
        return _matrix(np.c_[excess.ravel(), -np.ones(excess.size)], columns, first + count)

    def _state_rows(self, task: Task, candidate: Candidate) -> sparse.csr_array:
        """(k, N): the weights that give S at each required state on the mesh."""
        mesh = candidate.mesh
        states = np.zeros((0, mesh.dimension)) if task.must_contain is None else task.must_contain
        simplex, weights = mesh.locate(states)
        return _matrix(weights[simplex >= 0], mesh.simplices[simplex[simplex >= 0]], self._count)

    def _add(self, rows: sparse.sparray, upper: float) -> None:
        matrix = sparse.csr_array(rows)
        count = matrix.shape[0]
        lowers, uppers = np.full(count, -np.inf), np.full(count, upper, float)
        starts = matrix.indptr[:-1]
        self._solver.addRows(count, lowers, uppers, matrix.nnz, starts, matrix.indices, matrix.data)

    def _at_vertices(self, at_corners: Floats) -> Floats:
        """(N,): the sums of ``at_corners``, which broadcasts to (C, n + 1)."""
        terms = np.broadcast_to(at_corners, self._simplices.shape)
        return np.bincount(self._simplices.ravel(), terms.ravel(), self._count).astype(float)


def _matrix(entries: Floats, columns: Indices, width: int) -> sparse.csr_array:
    """The rows with these ``entries`` in these ``columns``, both (k, c). Repeats are summed."""
    rows = np.indices(entries.shape)[0]
    where = rows.ravel(), columns.ravel()
    return sparse.csr_array((entries.ravel(), where), shape=(len(entries), width))
