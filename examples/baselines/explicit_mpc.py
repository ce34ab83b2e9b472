"""Explicit MPC of a piecewise affine plant: one parametric QP for each sequence of modes.

It needs ppopt, from the ``baselines`` extra, and runs it on GLPK and daqp, which need no licence.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely
from ppopt.mp_solvers.solve_mpqp import mpqp_algorithm, solve_mpqp
from ppopt.mpqp_program import MPQP_Program
from ppopt.solver import Solver
from scipy.linalg import solve_discrete_are
from scipy.optimize import linprog

import pwactl
from baselines.common import cells, home_mode, weights

SAMPLE_TIME = 0.1
TOLERANCE = 1e-7


class Piece(NamedTuple):
    """A critical region. With z = (x, 1), the input there is ``law @ z`` and the cost z' cost z."""

    region: pwactl.Polytope
    law: np.ndarray
    cost: np.ndarray


class Plan(NamedTuple):
    """A QP in w = (u_0, ..., u_N-1, x, 1): minimise w' cost w with ``rows @ w <= 0``."""

    cost: np.ndarray
    rows: np.ndarray


class ExplicitMPC:
    """The controller, as a table of pieces. Where pieces overlap, the cheapest one rules."""

    def __init__(self, system: pwactl.PWASystem, horizon: int) -> None:
        model = EulerModel.of(system)
        plans = (model.plan(modes) for modes in model.feasible_sequences(horizon))
        self.pieces = [piece for plan in plans for piece in solve_plan(plan, system)]
        rows = [homogeneous(piece.region) for piece in self.pieces]
        self._rows = np.concatenate(rows)
        self._first_rows = np.cumsum([0, *map(len, rows[:-1])])
        self._laws = np.array([piece.law for piece in self.pieces])
        self._costs = np.array([piece.cost for piece in self.pieces])

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """The input at each state, and NaN where the MPC is infeasible."""
        z = np.insert(np.atleast_2d(states), np.shape(states)[-1], 1, axis=1)
        inside = np.maximum.reduceat(z @ self._rows.T, self._first_rows, axis=1) <= TOLERANCE
        costs = np.einsum("ka,pab,kb->kp", z, self._costs, z, optimize=True)
        best = np.where(inside, costs, np.inf).argmin(axis=1)
        inputs = np.einsum("kma,ka->km", self._laws[best], z)
        inputs[~inside.any(axis=1)] = np.nan
        return inputs if np.ndim(states) > 1 else inputs[0]

    def feasible_set(self) -> shapely.Geometry:
        """The union of the pieces, for a plant with two states."""
        hulls = [shapely.MultiPoint(piece.region.vertices).convex_hull for piece in self.pieces]
        return shapely.union_all(shapely.buffer(hulls, TOLERANCE, join_style="bevel"))


@dataclass(frozen=True)
class EulerModel:
    """The plant in discrete time, ``x+ = steps[mode] @ (x, u, 1)``, with its terminal choices."""

    system: pwactl.PWASystem
    steps: np.ndarray
    terminal_cost: np.ndarray
    terminal_set: pwactl.Polytope

    @classmethod
    def of(cls, system: pwactl.PWASystem) -> "EulerModel":
        """Discretise, and take the terminal set and cost from the LQR of the origin's mode."""
        home, (q, r) = home_mode(system), weights(system)
        a, b = np.eye(system.n_states) + SAMPLE_TIME * system.A, SAMPLE_TIME * system.B
        cost = solve_discrete_are(a[home], b[home], q, r)
        gain = -np.linalg.solve(r + b[home].T @ cost @ b[home], b[home].T @ cost @ a[home])
        unsaturated = pwactl.Polytope(system.inputs.A @ gain, system.inputs.b)
        admissible = cells(system)[home].intersection(unsaturated)
        steps = np.concatenate([a, b, SAMPLE_TIME * system.e[..., None]], axis=2)
        return cls(system, steps, cost, invariant_set(a[home] + b[home] @ gain, admissible))

    def plan(self, modes: tuple[int, ...]) -> Plan:
        """The QP of the runs that pass through ``modes`` and end in the terminal set."""
        system, (q, r) = self.system, weights(self.system)
        count = len(modes) * system.n_inputs
        inputs, state, one = np.split(np.eye(count + system.n_states + 1), [count, -1])
        cost, rows, parts = 0, [], cells(system)
        for mode, u in zip(modes, np.split(inputs, len(modes)), strict=True):
            cost += state.T @ q @ state + u.T @ r @ u
            rows.append(homogeneous(parts[mode]) @ np.r_[state, one])
            rows.append(homogeneous(system.inputs) @ np.r_[u, one])
            state = self.steps[mode] @ np.r_[state, u, one]
        rows.append(homogeneous(self.terminal_set) @ np.r_[state, one])
        return Plan(cost + state.T @ self.terminal_cost @ state, np.concatenate(rows))

    def feasible_sequences(self, length: int) -> list[tuple[int, ...]]:
        """Built from the end, since each tail of a feasible sequence is feasible."""
        sequences: list[tuple[int, ...]] = [()]
        for _ in range(length):
            longer = [(mode, *tail) for tail in sequences for mode in range(len(self.steps))]
            sequences = [modes for modes in longer if has_interior(self.plan(modes).rows)]
        return sequences


def solve_plan(plan: Plan, system: pwactl.PWASystem) -> Iterator[Piece]:
    """The critical regions of one QP, with the state as its parameter."""
    n, m = system.n_states, system.n_inputs
    count = len(plan.cost) - n - 1
    on_inputs, on_state, constant = np.split(plan.rows, [count, -1], axis=1)
    quadratic, mixed, linear = np.split(2 * plan.cost[:count], [count, -1], axis=1)
    program = MPQP_Program(
        A=on_inputs,
        b=-constant,
        F=-on_state,
        Q=quadratic,
        H=mixed,
        c=linear,
        A_t=np.array(system.domain.A),
        b_t=np.array(system.domain.b)[:, None],
        solver=Solver({"lp": "glpk", "qp": "daqp"}),
    )
    for region in solve_mpqp(program, mpqp_algorithm.combinatorial_graph).critical_regions:
        optimum = np.r_[np.c_[region.A, region.b], np.eye(n + 1)]
        polytope = pwactl.Polytope(region.E, region.f.ravel())
        yield Piece(polytope, optimum[:m], optimum.T @ plan.cost @ optimum)


def invariant_set(loop: np.ndarray, admissible: pwactl.Polytope) -> pwactl.Polytope:
    """The largest set in which ``x+ = loop @ x`` stays admissible, for a stable ``loop``."""
    invariant, rows = admissible, admissible.A @ loop
    while (broken := (invariant.vertices @ rows.T > admissible.b + TOLERANCE).any(axis=0)).any():
        invariant = invariant.intersection(pwactl.Polytope(rows[broken], admissible.b[broken]))
        rows = rows @ loop
    return pwactl.Polytope.from_vertices(invariant.vertices)


def homogeneous(polytope: pwactl.Polytope) -> np.ndarray:
    """The rows with ``rows @ (x, 1) <= 0`` on the polytope."""
    return np.c_[polytope.A, -polytope.b]


def has_interior(rows: np.ndarray) -> bool:
    """Whether a ball fits in the set where ``rows @ (w, 1) <= 0``."""
    with_radius = np.c_[rows[:, :-1], np.linalg.norm(rows[:, :-1], axis=1)]
    ball = linprog(-np.eye(rows.shape[1])[-1], with_radius, -rows[:, -1], bounds=(None, None))
    return bool(ball.success and -ball.fun > TOLERANCE)
