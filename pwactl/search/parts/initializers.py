"""Where the search starts."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.inputs import admissible
from pwactl.search.part import Part
from pwactl.search.parts.linear import centre_of, distances
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import lqr
from pwactl.search.scaling import Scaling
from pwactl.search.weights import given_weight, scaled_weight


class Initializer(Part, ABC):
    """Makes the first candidate. Subclass it and write ``initialize``."""

    @abstractmethod
    def initialize(self, system: Plant, mesh: Triangulation) -> Candidate:
        """A design to start from. Its V need not decrease anywhere.

        At the set point V is 0 and u is the set point's input. At every other vertex V is
        positive and u is within the limits.

        Args:
            system: The plant.
            mesh: A mesh to use, unless the initializer has one of its own.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def anchored(system: Plant, mesh: Triangulation, values: Floats, inputs: Floats) -> Candidate:
    """A candidate whose inputs are saturated, and which is exactly at rest at the set point."""
    centre, problem = centre_of(system, mesh.vertices), ScaledProblem(system)
    scaled = admissible(problem.scaling.scale_inputs(inputs), problem.limits_on(mesh))
    values, inputs = values.copy(), problem.scaling.unscale_inputs(scaled)
    values[centre], inputs[centre] = 0.0, system.set_input
    return Candidate(mesh, values, inputs)


@dataclass(frozen=True)
class RandomInitializer(Initializer):
    """The paper's first initialization: V is the distance to the set point, and u is random.

    Args:
        seed: The same seed gives the same inputs.
    """

    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed: expected a whole number, 0 or more, got {self.seed!r}")

    def initialize(self, system: Plant, mesh: Triangulation) -> Candidate:
        """Random admissible inputs for ``system`` at the vertices of ``mesh``."""
        draws = np.random.default_rng(self.seed).uniform(
            -1, 1, (len(mesh.vertices), system.n_inputs)
        )
        inputs = Scaling.of(system).unscale_inputs(draws)
        return anchored(system, mesh, distances(system, mesh.vertices), inputs)


class LQRInitializer(Initializer):
    """The paper's second initialization: saturated LQR, with V the root of its cost to go.

    Args:
        state_weight: Q in the plant's units: a number, a diagonal or a matrix. By default each
            state counts in halves of its range.
        input_weight: R, likewise.
    """

    def __init__(
        self, *, state_weight: ArrayLike | None = None, input_weight: ArrayLike | None = None
    ) -> None:
        self.state_weight = given_weight(state_weight, "state_weight")
        self.input_weight = given_weight(input_weight, "input_weight")

    def initialize(self, system: Plant, mesh: Triangulation) -> Candidate:
        """The LQR for ``system``, sampled at the vertices of ``mesh``."""
        problem = ScaledProblem(system)
        scaling = problem.scaling
        regulator = lqr(
            problem,
            state_weight=scaled_weight(self.state_weight, scaling.state, "state_weight"),
            input_weight=scaled_weight(self.input_weight, scaling.input, "input_weight"),
        )
        states = scaling.scale_states(mesh.vertices)
        values = np.linalg.norm(states @ np.linalg.cholesky(regulator.cost), axis=1)  # sqrt(x' P x)
        return anchored(system, mesh, values, scaling.unscale_inputs(states @ regulator.gain.T))

    def __repr__(self) -> str:
        given = (f"{name}={one.tolist()}" for name, one in vars(self).items() if one is not None)
        return f"LQRInitializer({', '.join(given)})"
