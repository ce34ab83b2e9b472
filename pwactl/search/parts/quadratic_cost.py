"""The cost that most users already have: the weights Q and R of an LQR or an MPC."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.inputs import admissible
from pwactl.search.parts.costs import Cost, Quadratic, summands
from pwactl.search.problem import ScaledProblem
from pwactl.search.rates import decrease_on
from pwactl.search.regret import Regret
from pwactl.search.weights import Weights, given_weight


class QuadraticCost(Cost):
    """The integral of ``x' Q x + u' R u`` along the runs, about the set point and its input.

    The default method designs for it while the region grows. The controller is then the LQR near
    the set point, and close to the constrained optimum elsewhere.

    Args:
        state_weight: Q in the plant's units: a number, a diagonal or a matrix, and positive
            semidefinite. By default each state counts in halves of its range.
        input_weight: R, likewise, and positive definite.
    """

    def __init__(
        self, state_weight: ArrayLike | None = None, input_weight: ArrayLike | None = None
    ) -> None:
        self.state_weight = given_weight(state_weight, "state_weight")
        self.input_weight = given_weight(input_weight, "input_weight")

    def quadratic(self, system: Plant, candidate: Candidate) -> Quadratic:
        """An estimate of the share by which the cost for ``system`` exceeds the least.

        It is the weighted distance of the inputs from those that a step of policy iteration
        would give ``candidate``.
        """
        problem = ScaledProblem(system)
        weights = Weights.of(problem, self.state_weight, self.input_weight)
        regret = Regret.of(problem, weights, decrease_on(problem, candidate))
        best = problem.scaling.unscale_inputs(
            admissible(regret.best_inputs, problem.limits_on(candidate.mesh))
        )
        root = np.linalg.cholesky(weights.r).T / problem.scaling.input
        rows = sparse.kron(sparse.diags_array(np.sqrt(regret.dwell)), root, format="csr")
        return Quadratic.squares(control=rows, target=rows @ best.ravel())

    def __repr__(self) -> str:
        given = (f"{name}={one.tolist()}" for name, one in vars(self).items() if one is not None)
        return f"QuadraticCost({', '.join(given)})"


def has_weights(cost: Cost) -> bool:
    """Whether ``cost`` is or holds a ``QuadraticCost``."""
    return any(isinstance(one, QuadraticCost) for one in summands(cost))


def weights_in(cost: Cost | None, problem: ScaledProblem) -> Weights | None:
    """The weights of the ``QuadraticCost`` that ``cost`` is or holds, if there is one."""
    found = [one for one in summands(cost) if isinstance(one, QuadraticCost)] if cost else []
    if len(found) > 1:
        raise InputError("cost: expected at most one QuadraticCost. Add their weights instead")
    return Weights.of(problem, found[0].state_weight, found[0].input_weight) if found else None
