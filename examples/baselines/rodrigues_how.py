"""The method of Rodrigues and How, as the paper uses it.

It seeks one V = x'Px and a continuous feedback u = K x + w in each mode, such that V decays at one
rate on the whole domain. That is a bilinear matrix inequality, so it alternates between two LMIs:
the best feedback for the present P, and the best P for that feedback.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import picos
import shapely
from scipy.linalg import solve_continuous_are

import pwactl
from baselines.common import cells, home_mode, weights

TRIALS = 60
MAX_ROUNDS = 100
STAGNATION = 1e-3  # the least gain in the decay rate that earns another round


@dataclass(frozen=True)
class QuadraticDesign:
    """V = x' matrix x, and u = ``laws[mode] @ (x, 1)``. It is stabilizing if decay_rate > 0."""

    system: pwactl.PWASystem
    matrix: np.ndarray
    laws: np.ndarray
    decay_rate: float

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """The input at each state."""
        laws = self.laws[self.system.mode_at(states)]
        return np.einsum("...mn,...n->...m", laws[..., :-1], states) + laws[..., -1]

    def region(self) -> shapely.Polygon:
        """The largest level set of V in the domain, for a plant with two states."""
        rows, bounds = self.system.domain.A, self.system.domain.b
        level = (bounds**2 / (rows * np.linalg.solve(self.matrix, rows.T).T).sum(axis=1)).min()
        return ellipse(self.matrix / level)


def ellipse(matrix: np.ndarray) -> shapely.Polygon:
    """The set where x' matrix x <= 1."""
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    return shapely.Polygon(circle @ np.linalg.inv(np.linalg.cholesky(matrix)))


def best_start(system: pwactl.PWASystem, trials: int = TRIALS) -> np.ndarray:
    """The best P among the LQR's and some random ones, since the method finds a local optimum.

    This is the trial and error that the paper grants the method, and leaves out of its time.
    """
    home, n = home_mode(system), system.n_states
    factors = np.random.default_rng(0).normal(size=(trials, n, 2 * n))
    lqr = solve_continuous_are(system.A[home], system.B[home], *weights(system))
    starts = [matrix / matrix.trace() for matrix in (lqr, *factors @ factors.mT)]
    return max(starts, key=lambda matrix: best_feedback(system, matrix).decay_rate)


def rodrigues_how(
    system: pwactl.PWASystem, start: np.ndarray, enough: float = np.inf
) -> QuadraticDesign:
    """Alternate from P = ``start`` until the decay rate stagnates, or passes ``enough``."""
    design = best_feedback(system, start)
    for _ in range(MAX_ROUNDS):
        if design.decay_rate > enough:
            break
        previous, design = design, best_feedback(system, best_matrix(design))
        if design.decay_rate < previous.decay_rate + STAGNATION:
            return max(previous, design, key=lambda each: each.decay_rate)
    return design


def smallest_limit(
    system: pwactl.PWASystem, at_most: float, tolerance: float = 0.01, trials: int = TRIALS
) -> float:
    """The smallest u_max at which the method succeeds, by bisection; inf if past ``at_most``."""

    def succeeds(limit: float) -> bool:
        bound = np.full(system.n_inputs, limit)
        limited = system.replace(inputs=pwactl.Polytope.box(-bound, bound))
        starts = (best_start(limited, count) for count in sorted({0, trials}))  # the LQR's first
        return any(rodrigues_how(limited, start, enough=0).decay_rate > 0 for start in starts)

    if not succeeds(at_most):
        return np.inf
    fails, works = 0.0, at_most
    while works - fails > tolerance:
        middle = (fails + works) / 2
        fails, works = (fails, middle) if succeeds(middle) else (middle, works)
    return works


def best_feedback(system: pwactl.PWASystem, matrix: np.ndarray) -> QuadraticDesign:
    """With P fixed, the continuous and admissible feedback of the highest decay rate."""
    problem, rate = picos.Problem(), picos.RealVariable("rate")
    shape = (system.n_inputs, system.n_states + 1)
    laws = [picos.RealVariable(f"law{mode}", shape) for mode in range(len(system.modes))]
    corners = [np.insert(cell.vertices, system.n_states, 1, axis=1) for cell in cells(system)]
    problem.add_constraint(laws[home_mode(system)][:, system.n_states] == 0)
    for law, points in zip(laws, corners, strict=True):
        limits = np.tile(system.inputs.b[:, None], len(points))
        problem.add_constraint(picos.Constant(system.inputs.A) * law * points.T <= limits)
    for (first, one), (second, other) in itertools.combinations(enumerate(cells(system)), 2):
        points = np.r_[corners[first], corners[second]]
        shared = one.contains(points[:, :-1], 1e-9) & other.contains(points[:, :-1], 1e-9)
        if shared.any():
            problem.add_constraint((laws[first] - laws[second]) * row_space(points[shared]).T == 0)
    require_decay(problem, system, picos.Constant(matrix), laws, rate * picos.Constant(matrix))
    problem.set_objective("max", rate)
    problem.solve(solver="cvxopt")
    values = np.array([np.reshape(law.np, shape) for law in laws])
    return QuadraticDesign(system, matrix, values, float(rate.value))


def best_matrix(design: QuadraticDesign) -> np.ndarray:
    """With the feedback and the rate fixed, the P of trace 1 that leaves the widest margin."""
    n = design.system.n_states
    problem, margin = picos.Problem(), picos.RealVariable("margin")
    matrix = picos.SymmetricVariable("P", n)
    problem.add_constraint(matrix >> 1e-3 * picos.I(n))
    problem.add_constraint(picos.trace(matrix) == 1)
    laws = [picos.Constant(law) for law in design.laws]
    require_decay(
        problem, design.system, matrix, laws, design.decay_rate * matrix + margin * picos.I(n)
    )
    problem.set_objective("max", margin)
    problem.solve(solver="cvxopt")
    return np.reshape(matrix.np, (n, n))


def require_decay(
    problem: picos.Problem, system: pwactl.PWASystem, matrix: Any, laws: Sequence[Any], decay: Any
) -> None:
    """Add V' <= -x' decay x on each cell, by the S-procedure where the cell lacks the origin."""
    n = system.n_states
    state = picos.Constant(np.eye(n, n + 1))  # picks x from (x, 1)
    for mode, (cell, law) in enumerate(zip(cells(system), laws, strict=True)):
        loop = np.c_[system.A[mode], system.e[mode]] + picos.Constant(system.B[mode]) * law
        change = state.T * matrix * loop
        form = change + change.T + state.T * decay * state
        if mode == home_mode(system):
            problem.add_constraint(form[:n, :n] << 0)
            continue
        hull = pwactl.Polytope.from_vertices(cell.vertices)  # with no redundant row
        slacks = picos.Constant(np.c_[-hull.A, hull.b])  # slacks @ (x, 1) >= 0 on the cell
        multipliers = picos.SymmetricVariable(f"multipliers{mode}", len(hull.b))
        problem.add_constraint(multipliers >= 0)
        problem.add_constraint(form + slacks.T * multipliers * slacks << 0)


def row_space(points: np.ndarray) -> np.ndarray:
    """Independent rows with the span of ``points``. CVXOPT refuses a repeated equation."""
    return np.linalg.svd(points)[2][: np.linalg.matrix_rank(points, tol=1e-9)]
