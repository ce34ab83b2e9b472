"""The farthest state whose Euler steps end in a given set.

    maximise    direction . x_0
    such that   x_{k+1} = x_k + t_k (f(x_k, u_k) + rate (x_k - y))   for k < T,
                x_k and u_k keep their limits,
                x_T is in the hull of the targets, and y is in the hull of the centres.

Each x_k then has an input under which ``x' + rate (x - y)`` points into any convex set that holds
the trajectory. So the plant's own motion contracts that set toward y at ``rate``. That holds in
continuous time, whatever the steps t_k.

For an affine f this is one linear program. A curved f is linearised at the set point, and then
along each trajectory that results, in a trust region that shrinks, until the steps are f's own.
With ranges, each step is then that of the extreme model which is worst for it.
"""

from __future__ import annotations

from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Indices
from pwactl.plant.input_limits import InputLimits
from pwactl.search.hulls.convex import whitening
from pwactl.search.hulls.modes import Modes
from pwactl.search.problem import HalfSpaces

_OPTIONS = {
    "output_flag": False,
    "presolve": "off",  # It would discard the last basis.
    "simplex_strategy": 4,  # primal, whose basis stays feasible when the objective changes
    "simplex_iteration_limit": 3000,  # A trajectory that needs more is not worth its time.
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-6,  # A feasible trajectory need not be quite the farthest.
}

_LINEARISATIONS = 4  # the most further programs for a curved trajectory. Most need one or two.
_TRUST = 0.3  # the factor on the trust region from each to the next, which makes them converge
_STEP_ERROR = 0.1  # the share of the set's rate that the error in a step's velocity may cost


@dataclass(frozen=True, eq=False)
class Motion:
    """The mode with the index ``mode`` in ``modes``, its limits, and how it is to contract.

    ``centres`` is (k, n). With the origin alone, the set contracts toward the set point.
    """

    modes: Modes
    mode: int
    state_limits: HalfSpaces
    input_limits: InputLimits
    rate: float
    centres: Floats

    def linearised(self, z: Floats, members: Floats) -> tuple[Floats, Floats]:
        """J, (T, n, n + m), and e, (T, n), with ``f = J z + e`` near each z = (x, u).

        ``members`` (T, q) has the plant's model at each step.
        """
        dynamics, where = self.modes.dynamics, self._where(z)
        slopes = np.concatenate(dynamics.jacobians_of(members, *where), axis=2)
        return slopes, dynamics.velocity_of(members, *where) - np.einsum("tab,tb->ta", slopes, z)

    def worst_members(self, z: Floats, normals: Floats) -> Floats:
        """(T, q): at each z, the extreme model that moves fastest along that step's normal."""
        members = self.modes.members
        if len(members) == 1:
            return members.repeat(len(z), axis=0)
        velocities = self.modes.dynamics.velocity_of(members[:, None], *self._where(z))
        return members[np.einsum("kta,ta->kt", velocities, normals).argmax(axis=0)]

    def _where(self, z: Floats) -> tuple[Floats, Floats, Indices]:
        n = self.centres.shape[1]
        return z[:, :n], z[:, n:], np.full(len(z), self.modes.numbers[self.mode])


class TrajectoryProgram:
    """Trajectories of a ``motion``, in Euler ``steps`` (T,), to the hull of ``targets`` (k, n).

    Only the objective differs between directions, so each starts from the last one's basis.

    The unknowns are T + 2 blocks of n + m: each (x_k, u_k), then x_T, and then y. The last
    two leave their inputs unused. After them come the convex weights of the targets and of the
    centres. States are in units of the targets' reach, so that tolerances suit a small set too.
    """

    def __init__(self, motion: Motion, steps: Floats, targets: Floats) -> None:
        modes, count = motion.modes, len(steps)
        n, m = modes.b.shape[1:]
        self._motion, self._steps = motion, steps
        self._unit, self._white = np.r_[np.abs(targets).max(axis=0), np.ones(m)], whitening(targets)
        state = np.eye(n, n + m)  # state @ block = x

        # Each step's terms -x_{k+1} - t_k rate y. Those in x_k and u_k come in _solver_for.
        euler, k = np.zeros((count, n, count + 2, n + m)), np.arange(count)
        euler[k, :, k + 1] = -state
        euler[k, :, -1] = -steps[:, None, None] * motion.rate * state

        # targets' weights - x_T = 0 and sum of weights = 1. Likewise for the centres and y.
        ends = np.zeros((2, n + 1, count + 2, n + m))
        ends[0, :n, count] = ends[1, :n, count + 1] = -state
        weights = [np.c_[p / self._unit[:n], np.ones(len(p))].T for p in (targets, motion.centres)]
        totals = np.tile(np.r_[np.zeros(n), 1], 2)

        # limits @ (x_k, u_k) <= room. Those on a single unknown become its bounds.
        (walls, gaps), own = motion.state_limits, motion.input_limits
        limits = np.block([[walls, np.zeros((len(walls), m))], [own.by_state, own.by_input]])
        room = np.r_[gaps, own.bounds]
        lower, upper, limits, room = _as_bounds(limits * self._unit, room)

        # The rows: the Euler steps, the two ends, and the limits at each step.
        blocks = [
            [sparse.coo_array(euler.reshape(count * n, -1)), None],
            [sparse.coo_array(ends.reshape(2 * n + 2, -1)), sparse.block_diag(weights)],
            [sparse.coo_array(np.kron(np.eye(count, count + 2), limits)), None],
        ]
        self._matrix, room = sparse.bmat(blocks, format="csc"), np.tile(room, count)
        self._later_rows = np.r_[totals, room - np.inf], np.r_[totals, room]  # lower and upper
        self._bounds = np.tile(lower, (count, 1)), np.tile(upper, (count, 1))
        slopes, e = np.hstack([modes.a[motion.mode], modes.b[motion.mode]]), modes.e[motion.mode]
        self._at_rest = np.tile(slopes, (count, 1, 1)), np.tile(e, (count, 1))
        self._first = self._solver_for(*self._at_rest, *self._bounds)

    def farthest(self, direction: Floats) -> Floats | None:
        """The states (T, n) of the trajectory from farthest along ``direction``, if any."""
        z = self._solution(self._first, direction)
        if z is None:
            return None
        modes, n = self._motion.modes, len(direction)
        if modes.dynamics.is_affine and len(modes.members) == 1:
            return z[:, :n]
        # The dual values of the Euler steps are the costate: the set's outward normal at each step.
        duals = np.reshape(self._first.getSolution().row_dual[: len(z) * n], (len(z), n))
        members = self._motion.worst_members(z, -duals / self._unit[:n])
        return self._corrected(z, direction, members)

    def _corrected(self, z: Floats, direction: Floats, members: Floats) -> Floats | None:
        """The states of a trajectory near ``z`` whose steps are those of the ``members`` (T, q).

        If some steps never become so, it is the farthest of the tails that follow such a step.
        """
        solver, n = self._first, len(direction)
        used, best = self._at_rest, z[:0, :n]  # the (J, e) that gave z, and no states yet
        for attempt in range(_LINEARISATIONS + 1):
            model = self._motion.linearised(z, members)
            # The true velocity less the one that the step assumed, as a share of the set's radius.
            error = np.einsum("tab,tb->ta", model[0] - used[0], z) + model[1] - used[1]
            error = np.linalg.norm(error @ self._white, axis=1)
            faults = np.flatnonzero(~(error <= _STEP_ERROR * self._motion.rate))
            sound = z[faults.max(initial=-1) + 1 :, :n]
            if (sound @ direction).max(initial=0) > (best @ direction).max(initial=0):
                best = sound
            if not len(faults) or attempt == _LINEARISATIONS or np.isnan(error).any():
                break
            centre = z / self._unit
            # The first trust region is as wide as the whole trajectory.
            trust = _TRUST**attempt * 2 * np.abs(centre).max(axis=0).clip(1)
            bounds = (
                np.fmax(self._bounds[0], centre - trust),
                np.fmin(self._bounds[1], centre + trust),
            )
            basis, used, solver = solver.getBasis(), model, self._solver_for(*model, *bounds)
            solver.setBasis(basis)
            if (solution := self._solution(solver, direction)) is None:
                break
            z = solution
        return best if len(best) else None

    def _solver_for(self, slopes: Floats, e: Floats, lower: Floats, upper: Floats) -> highspy.Highs:
        """The program for ``f = slopes_k z_k + e_k``, with these bounds on each block z_k."""
        (_, n, width), unit = slopes.shape, self._unit
        # x_k + t_k (slopes_k z_k + rate x_k) + the other terms = -t_k e_k
        state = np.eye(n, width)
        field = (slopes + self._motion.rate * state) * unit / unit[:n, None]
        field = state + self._steps[:, None, None] * field
        k, row, column = np.nonzero(field)
        places = k * n + row, k * width + column
        matrix = self._matrix + sparse.csc_array(
            (field[k, row, column], places), self._matrix.shape
        )
        drift = -(self._steps[:, None] * (e / unit[:n])).ravel()
        # x_T and y are free, and the weights are not negative.
        free, zeros = np.full(2 * width, np.inf), np.zeros(matrix.shape[1] - lower.size - 2 * width)
        return _solver(
            matrix,
            rows=(np.r_[drift, self._later_rows[0]], np.r_[drift, self._later_rows[1]]),
            columns=(
                np.r_[lower.ravel(), -free, zeros],
                np.r_[upper.ravel(), free, zeros + np.inf],
            ),
        )

    def _solution(self, solver: highspy.Highs, direction: Floats) -> Floats | None:
        """(T, n + m): each (x_k, u_k), with x_0 as far along ``direction`` as it can be."""
        n, shape = len(direction), self._bounds[0].shape
        cost = -direction * self._unit[:n]
        solver.changeColsCost(n, np.arange(n), cost / np.abs(cost).max())
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        return np.reshape(solver.getSolution().col_value[: shape[0] * shape[1]], shape) * self._unit


def _solver(
    matrix: sparse.csc_array, rows: tuple[Floats, Floats], columns: tuple[Floats, Floats]
) -> highspy.Highs:
    """HiGHS, loaded with a ``matrix`` and the lower and upper bounds of its rows and columns."""
    model, solver = highspy.HighsLp(), highspy.Highs()
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_ = np.zeros(matrix.shape[1])
    model.row_lower_, model.row_upper_ = rows
    model.col_lower_, model.col_upper_ = columns
    model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
    model.a_matrix_.value_ = matrix.data
    for name, value in _OPTIONS.items():
        solver.setOptionValue(name, value)
    solver.passModel(model)
    return solver


def _as_bounds(rows: Floats, room: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Split half-spaces into lower and upper bounds on single variables, and the other rows."""
    single = np.count_nonzero(rows, axis=1) == 1
    ends = room[single, None] / np.where(rows[single] == 0, np.nan, rows[single])
    lower = np.where(rows[single] < 0, ends, -np.inf).max(axis=0, initial=-np.inf)
    upper = np.where(rows[single] > 0, ends, np.inf).min(axis=0, initial=np.inf)
    return lower, upper, rows[~single], room[~single]
