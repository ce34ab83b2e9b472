"""One linear program: the farthest state whose Euler steps end in a given set.

    maximise    direction . x_0
    such that   x_{k+1} = x_k + t_k (A x_k + B u_k + e + rate (x_k - y))   for k < T,
                x_k and u_k keep their limits,
                x_T is in the hull of the targets, and y is in the hull of the centres.

Each x_k then has an input under which ``x' + rate (x - y)`` points into any convex set that holds
the trajectory. So the plant's own motion contracts that set toward y at ``rate``. That holds in
continuous time, whatever the steps t_k.
"""

from __future__ import annotations

from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.plant.input_limits import InputLimits
from pwactl.search.problem import HalfSpaces

_OPTIONS = {
    "output_flag": False,
    "presolve": "off",  # It would discard the last basis.
    "simplex_strategy": 4,  # primal, whose basis stays feasible when the objective changes
    "simplex_iteration_limit": 3000,  # A trajectory that needs more is not worth its time.
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-6,  # A feasible trajectory need not be quite the farthest.
}


@dataclass(frozen=True, eq=False)
class Motion:
    """One mode ``x' = a x + b u + e`` with its limits, and how it is to contract.

    ``centres`` is (k, n). With the origin alone, the set contracts toward the set point.
    """

    a: Floats
    b: Floats
    e: Floats
    state_limits: HalfSpaces
    input_limits: InputLimits
    rate: float
    centres: Floats


class TrajectoryProgram:
    """Trajectories of a ``motion``, in Euler ``steps`` (T,), to the hull of ``targets`` (k, n).

    Only the objective differs between solves, so each starts from the last one's basis.

    The unknowns are T + 2 blocks of n + m: each (x_k, u_k), then x_T, and then y. The last
    two leave their inputs unused. After them come the convex weights of the targets and of the
    centres. States are in units of the targets' reach, so that tolerances suit a small set too.
    """

    def __init__(self, motion: Motion, steps: Floats, targets: Floats) -> None:
        (n, m), count = motion.b.shape, len(steps)
        self._shape, self._unit = (count, n + m), np.abs(targets).max(axis=0)
        unit, state = np.r_[self._unit, np.ones(m)], np.eye(n, n + m)  # state @ block = x

        # x_k + t_k ((A + rate I) x_k + B u_k) - x_{k+1} - t_k rate y = -t_k e
        field = np.hstack([motion.a + motion.rate * np.eye(n), motion.b]) * unit / unit[:n, None]
        euler, k = np.zeros((count, n, count + 2, n + m)), np.arange(count)
        euler[k, :, k] = state + steps[:, None, None] * field
        euler[k, :, k + 1] = -state
        euler[k, :, -1] = -steps[:, None, None] * motion.rate * state
        drift = -np.outer(steps, motion.e / self._unit).ravel()

        # targets' weights - x_T = 0 and sum of weights = 1. Likewise for the centres and y.
        ends = np.zeros((2, n + 1, count + 2, n + m))
        ends[0, :n, count] = ends[1, :n, count + 1] = -state
        weights = [np.c_[p / self._unit, np.ones(len(p))].T for p in (targets, motion.centres)]
        totals = np.tile(np.r_[np.zeros(n), 1], 2)

        # limits @ (x_k, u_k) <= room. Those on a single unknown become its bounds.
        (walls, gaps), own = motion.state_limits, motion.input_limits
        limits = np.block([[walls, np.zeros((len(walls), m))], [own.by_state, own.by_input]])
        room = np.r_[gaps, own.bounds]
        lower, upper, limits, room = _as_bounds(limits * unit, room)

        blocks = [
            [sparse.coo_array(euler.reshape(count * n, -1)), None],
            [sparse.coo_array(ends.reshape(2 * n + 2, -1)), sparse.block_diag(weights)],
            [sparse.coo_array(np.kron(np.eye(count, count + 2), limits)), None],
        ]
        room = np.tile(room, count)
        free, zeros = np.full(2 * (n + m), np.inf), np.zeros(len(targets) + len(motion.centres))
        self._solver = _solver(
            sparse.bmat(blocks, format="csc"),
            rows=(np.r_[drift, totals, room - np.inf], np.r_[drift, totals, room]),
            columns=(
                np.r_[np.tile(lower, count), -free, zeros],
                np.r_[np.tile(upper, count), free, zeros + np.inf],
            ),
        )

    def farthest(self, direction: Floats) -> Floats | None:
        """The states (T, n) of the trajectory from farthest along ``direction``, if any."""
        n, cost = len(direction), -direction * self._unit
        self._solver.changeColsCost(n, np.arange(n), cost / np.abs(cost).max())
        self._solver.run()
        if self._solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = self._solver.getSolution().col_value[: self._shape[0] * self._shape[1]]
        return np.reshape(solution, self._shape)[:, :n] * self._unit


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
