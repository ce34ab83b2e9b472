"""Nested hulls as an initializer, and as the first phase of the default method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from pwactl._arrays import positive_number
from pwactl.errors import InputError, SynthesisError
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.plant.pwa import PWASystem
from pwactl.proof.candidate import Candidate
from pwactl.search.hull.lifting import lifted
from pwactl.search.hull.nest import Nest
from pwactl.search.initializers import Initializer
from pwactl.search.phases import Phase
from pwactl.search.task import Task

_RETRIES = 8  # with less effort, to fit a cap on the simplices


@dataclass(frozen=True, kw_only=True)
class HullInitializer(Initializer):
    """Nested convex hulls of trajectories: a start that is valid, on a mesh of its own.

    Args:
        effort: Above 1, more simplices and a larger region. Below 1, fewer.
    """

    effort: float = 1.0

    def __post_init__(self) -> None:
        positive_number(self.effort, "effort")

    def initialize(self, system: Plant, mesh: Triangulation) -> Candidate:
        """The hulls for the piecewise affine ``system``. They need no ``mesh``."""
        if not isinstance(system, PWASystem):
            raise InputError("initializer: HullInitializer needs a piecewise affine plant")
        nests = list(Nest(system, Task(system, effort=self.effort)))
        if not nests:
            raise SynthesisError("no convex set about the set point contracts: try LQRInitializer")
        return lifted(system, nests[-1])


class GrowHulls(Phase):
    """Yield the nest of hulls each time that it gains one."""

    name = "hulls"

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Hulls for ``task``, from the set point outward. They do not build on ``candidate``."""
        system, cap = task.system, task.max_simplices
        if not isinstance(system, PWASystem):
            return
        for _ in range(_RETRIES):
            count = 0
            for shells in Nest(system, task):
                result = lifted(system, shells)
                count = len(result.mesh.simplices)
                yield result
            if cap is None or count <= cap or not task.seconds_left():
                return
            task = replace(task, effort=task.effort * min(cap / count, 0.7))
