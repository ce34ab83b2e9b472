"""By how much a controller's quadratic cost exceeds the least: one step of policy iteration.

Write the controller's cost to go as ``J = x' P x + W``, with the LQR's P. Then W is the integral of

    x' Q x  +  u' R u  +  2 x' P f(x, u)

along the closed loop, which a Markov chain on the vertices gives. This is 0 wherever the plant is
linear and the controller is the LQR, so there the chain makes no error. The input that lowers J
fastest is the *best input* ``t = -R^-1 B' grad(J) / 2``, or the nearest that the limits allow. The
*regret* is the integral, along the runs, of ``|u - t|^2`` in the norm of R, less what the limits
force. Each run's is divided by its J, so a regret of 0.01 is a cost about 1% above the least.

All is in scaled units. Shapes count N vertices, and S simplices with c corners.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.search.decrease import Decrease
from pwactl.search.inputs import admissible
from pwactl.search.markov import MarkovChain
from pwactl.search.problem import ScaledProblem
from pwactl.search.weights import Weights

# How far t may pass the limits, as a factor. J soars toward the limit of what can be recovered, and
# its gradient there is mostly error.
_FARTHEST = 2.0
# W is discounted at this many times the rate of the LQR's slowest pole, like the horizon of an MPC.
# With less, the chain's diffusion toward the region's border, where runs are slow, swamps it.
_DISCOUNT = 1.0


@dataclass(frozen=True, eq=False)
class Regret:
    """The regret of controllers that are near a given one.

    Attributes:
        best_inputs: (N, m), t. It is the LQR's on the simplices at the set point.
        dwell: (N,), the time that runs spend at each vertex, each divided by its cost.
        density: (N,), that over the sum of the determinants of the simplices at the vertex.
    """

    problem: ScaledProblem
    weights: Weights
    best_inputs: Floats
    dwell: Floats
    density: Floats

    @classmethod
    def of(cls, problem: ScaledProblem, weights: Weights, decrease: Decrease) -> Regret:
        """About the design of ``decrease``, whose cells are its simplices. Runs are nominal."""
        n, simplices, table = problem.n, decrease.cells, decrease.table
        x, u = table[:, 1 : 1 + n], table[:, 1 + n : 1 + n + problem.m]
        regulator, is_home = weights.regulator, table[:, 0] == 0
        slopes = np.nan_to_num(decrease.weight_gradients, posinf=0, neginf=0)
        velocities = problem.dynamics.velocity(decrease.x, decrease.u, decrease.modes[:, None])
        volumes = np.abs(decrease.determinants)

        def at_vertices(values: Floats) -> Floats:
            """(N,): the sum of ``values`` (S, c) over the corners at each vertex."""
            each = np.broadcast_to(values, simplices.shape)
            return np.bincount(simplices.ravel(), each.ravel(), len(table)).astype(float)

        chain = MarkovChain.of(
            simplices, velocities @ slopes.mT, is_home, _DISCOUNT * regulator.slowest
        )
        f, costates = velocities.reshape(-1, n)[chain.entered], 2 * x @ regulator.cost
        excess = chain.to_go(
            _squares(x, weights.q) + _squares(u, weights.r) + (costates * f).sum(1)
        )

        # grad(J) at each corner, (S, c, n), and the mean of B' grad(J) at each vertex, (N, m). It
        # is over the simplices that lie ahead, since J at a vertex depends on no others.
        ahead = ((decrease.x.mean(axis=1, keepdims=True) - decrease.x) * velocities).sum(axis=2)
        parts = volumes[:, None] * np.where(ahead > 0, 1.0, 1e-9)
        gradients = costates[simplices] + excess[simplices][:, None] @ slopes
        by_input = np.einsum("sjn,sjnm->msj", gradients, decrease.jacobians[1].mean(axis=1))
        means = np.column_stack([at_vertices(one * parts) / at_vertices(parts) for one in by_input])
        best = -np.linalg.solve(weights.r, means.T).T / 2
        plain = problem.input_limits[~problem.input_limits.is_joint]
        best = _FARTHEST * admissible(best / _FARTHEST, plain.at(x))
        in_fan = at_vertices(is_home[simplices].any(axis=1, keepdims=True)) > 0
        best[in_fan] = x[in_fan] @ regulator.gain.T

        # One set of runs starts evenly over the region, and one evenly in the log of the distance.
        by_distance = volumes / np.linalg.norm(decrease.x, axis=2).max(axis=1) ** n
        shares = (volumes / volumes.sum() + by_distance / by_distance.sum()) / (n + 1)
        lqr_costs = _squares(x, regulator.cost)
        costs = np.maximum(lqr_costs + excess, 0.1 * lqr_costs) + is_home  # Errors may sink W.
        dwell = chain.dwell(at_vertices(shares[:, None]) / costs)
        return cls(problem, weights, best, dwell, dwell / at_vertices(volumes[:, None]))

    def on(self, table: Floats, simplices: Indices, determinants: Floats) -> Floats:
        """(S,): the regret on each of ``simplices``, which may join the vertices in a new way."""
        _, u, best, allowed = self.at_gauss_points(table, simplices)
        misses = _squares(u - best, self.weights.r) - _squares(allowed - best, self.weights.r)
        return (misses.clip(0) * self.density[simplices]).sum(axis=1) * np.abs(determinants)

    def at_gauss_points(self, table: Floats, simplices: Indices) -> tuple[Floats, ...]:
        """x (S, c, n), and then (S, c, m) each: u, the best input, and that within the limits."""
        problem, points = self.problem, gauss_points(self.problem.n)
        n, m, limits = problem.n, problem.m, problem.input_limits
        x, u = np.split(points @ table[simplices, 1 : 1 + n + m], [n], axis=2)
        best = points @ self.best_inputs[simplices]
        room = limits.of_modes(problem.system.home_modes).at(x.reshape(-1, n))
        return x, u, best, admissible(best.reshape(-1, m), room).reshape(best.shape)


def gauss_points(n: int) -> Floats:
    """(c, c): barycentric weights of a point near each corner. Their mean is exact for squares."""
    toward_corner = 1 / np.sqrt(n + 2)
    return toward_corner * np.eye(n + 1) + (1 - toward_corner) / (n + 1)


def _squares(vectors: Floats, weight: Floats) -> Floats:
    """``v' weight v`` for each v along the last axis."""
    return ((vectors @ weight) * vectors).sum(axis=-1)
