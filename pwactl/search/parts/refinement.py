"""How the mesh grows finer when the search stalls."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, finite_array, positive_number
from pwactl.errors import InputError
from pwactl.geometry.faces import corner_pairs
from pwactl.geometry.refine import bisect, refine_fan, refine_to_size
from pwactl.geometry.triangulation import Size, Triangulation
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.part import Part
from pwactl.search.parts.linear import centre_of
from pwactl.search.rates import corner_rates


class RefinementPolicy(Part, ABC):
    """Moves a candidate to a finer mesh. Subclass it and write ``refine``."""

    @abstractmethod
    def refine(self, system: Plant, candidate: Candidate) -> Candidate | None:
        """The design on a finer mesh, as the next start, or None to stop refining.

        Args:
            system: The plant.
            candidate: The last design on the current mesh.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def _require_fraction(value: float, field: str) -> None:
    if positive_number(value, field) >= 1:
        raise InputError(f"{field}: expected a number between 0 and 1, got {value!r}")


def _longest_edges(system: Plant, mesh: Triangulation) -> Floats:
    """(S,): the longest edge of each simplex, as a fraction of the domain's extent."""
    ends = mesh.vertices[mesh.simplices[:, corner_pairs(mesh.dimension + 1)]]
    return np.linalg.norm((ends[:, :, 1] - ends[:, :, 0]) / system.extent, axis=2).max(axis=1)


@dataclass(frozen=True, kw_only=True)
class UniformRefinement(RefinementPolicy):
    """The paper's Algorithm 2: shrink the size that simplices may have, everywhere at once.

    A size is a longest edge, as a fraction of the domain's extent.

    Args:
        size: rho, a number or a function of (k, n) points. A coarser mesh is first brought to it.
        factor: gamma, by which the sizes shrink each time.
        min_size: rho_min. Refining stops before the least size would fall below it.
    """

    size: Size = 1.0
    factor: float = 0.5
    min_size: float = 0.05

    def __post_init__(self) -> None:
        if not callable(self.size):
            positive_number(self.size, "size")
        _require_fraction(self.factor, "factor")
        positive_number(self.min_size, "min_size")

    def refine(self, system: Plant, candidate: Candidate) -> Candidate | None:
        """Bisect the mesh of ``candidate`` until it obeys the next size on ``system``'s domain."""
        mesh = candidate.mesh
        allowed = self._sizes(mesh.vertices)[mesh.simplices].min(axis=1)
        scale = min(1.0, self.factor * (_longest_edges(system, mesh) / allowed).max())
        if scale * allowed.min() < self.min_size:
            return None
        finer = refine_to_size(mesh, lambda points: scale * self._sizes(points), system.extent)
        return candidate.carried(*finer)

    def _sizes(self, points: Floats) -> Floats:
        sizes = finite_array(
            self.size(points) if callable(self.size) else self.size, "size"
        ).ravel()
        if len(sizes) not in (1, len(points)) or sizes.min() <= 0:
            raise InputError("size: the function must give each point a number above 0")
        return np.broadcast_to(sizes, len(points))


@dataclass(frozen=True, kw_only=True)
class LocalRefinement(RefinementPolicy):
    """Bisect the simplices where V falls slowest.

    Args:
        fraction: The part of the simplices to bisect each time.
        min_size: A simplex whose longest edge, over the domain's extent, is below this stays whole.
    """

    fraction: float = 0.3
    min_size: float = 0.02

    def __post_init__(self) -> None:
        _require_fraction(self.fraction, "fraction")
        positive_number(self.min_size, "min_size")

    def refine(self, system: Plant, candidate: Candidate) -> Candidate | None:
        """Bisect the slowest simplices of ``candidate`` under the dynamics of ``system``."""
        mesh = candidate.mesh
        order = np.argsort(corner_rates(system, candidate).min(axis=1), kind="stable")
        slowest = order[: int(np.ceil(self.fraction * len(order)))]
        marked = slowest[_longest_edges(system, mesh)[slowest] >= self.min_size]
        return candidate.carried(*bisect(mesh, marked)) if len(marked) else None


@dataclass(frozen=True, kw_only=True)
class FanRefinement(RefinementPolicy):
    """Narrow the angles at the set point, which smaller simplices alone never do.

    Args:
        max_fan: Refining stops once this many simplices meet at the set point.
    """

    max_fan: int = 256

    def __post_init__(self) -> None:
        positive_number(self.max_fan, "max_fan")

    def refine(self, system: Plant, candidate: Candidate) -> Candidate | None:
        """Split each simplex of ``candidate`` that has the set point of ``system`` as a corner."""
        mesh = candidate.mesh
        centre = centre_of(system, mesh.vertices)
        if np.count_nonzero(mesh.simplices == centre) >= self.max_fan:
            return None
        return candidate.carried(*refine_fan(mesh, centre))
