"""One linear program: the farthest state whose Euler steps end in a given hull."""

from __future__ import annotations

from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.search.hulls.inclusion import HalfSpaces

_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "simplex_strategy": 4,  # primal, whose basis stays feasible when the objective changes
    "simplex_iteration_limit": 3000,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-6,
}


@dataclass(frozen=True, eq=False)
class Course:
    """The motion ``x' = a x + b u + e + rate (x - y)`` within ``walls`` and input ``limits``.

    The point y is fixed along a trajectory, anywhere in the hull of ``anchors``. If this motion
    stays in a convex set, the plant's own motion contracts the set toward y at ``rate``.
    """

    a: Floats
    b: Floats
    e: Floats
    walls: HalfSpaces
    limits: HalfSpaces
    rate: float
    anchors: Floats


class Shooter:
    """Trajectories on a ``course``, in the given ``steps``, into the hull of ``targets``.

    Only the objective differs between shots, so each starts from the last one's basis. The
    unknowns are each step's state and input, the end, the anchor, and those two points' weights.
    """

    def __init__(self, course: Course, steps: Floats, targets: Floats) -> None:
        (n, m), count = course.b.shape, len(steps)
        self._shape, self._unit = (count, n + m), np.abs(targets).max(axis=0)
        unit = np.concatenate([self._unit, np.ones(m)])
        rows = sparse.block_diag([course.walls[0], course.limits[0]]).toarray() * unit
        lower, upper, rows, room = _as_bounds(rows, np.r_[course.walls[1], course.limits[1]])
        field = np.hstack([course.a + course.rate * np.eye(n), course.b])
        moves, k = np.zeros((count, n, count + 2, n + m)), np.arange(count)
        moves[k, :, k] = np.eye(n, n + m) + np.multiply.outer(steps, field * unit / unit[:n, None])
        moves[k, :, k + 1] = -np.eye(n, n + m)
        moves[k, :, -1] = np.multiply.outer(steps, -course.rate * np.eye(n, n + m))
        mixed = np.zeros((2, n + 1, count + 2, n + m))
        mixed[[0, 1], :n, [count, count + 1]] = -np.eye(n, n + m)
        weights = [np.c_[p / self._unit, np.ones(len(p))].T for p in (targets, course.anchors)]
        blocks = [
            [sparse.coo_array(moves.reshape(count * n, -1)), None],
            [sparse.coo_array(mixed.reshape(2 * n + 2, -1)), sparse.block_diag(weights)],
            [sparse.coo_array(np.kron(np.eye(count, count + 2), rows)), None],
        ]
        equal = np.append(-np.outer(steps, course.e / self._unit), np.eye(n + 1)[[n, n]])
        free, shares = np.full(2 * (n + m), np.inf), np.zeros(len(targets) + len(course.anchors))
        self._solver = _solver(
            sparse.bmat(blocks, format="csc"),
            (np.r_[equal, np.full(count * len(room), -np.inf)], np.r_[equal, np.tile(room, count)]),
            (
                np.r_[np.tile(lower, count), -free, shares],
                np.r_[np.tile(upper, count), free, shares + np.inf],
            ),
        )

    def shoot(self, direction: Floats) -> Floats | None:
        """The states of the trajectory that starts farthest along ``direction``, if any."""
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
