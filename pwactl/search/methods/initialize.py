"""The first phase of every built-in method."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pwactl.geometry.refine import bisect, refine_fan
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.methods.aims import QUICK_SIMPLICES
from pwactl.search.parts.fit import fitted
from pwactl.search.parts.initializers import Initializer, LQRInitializer
from pwactl.search.parts.linear import centre_of
from pwactl.search.phase import Phase
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import lqr
from pwactl.search.task import Task


def first_mesh(system: Plant, most: float = math.inf) -> Triangulation:
    """A coarse mesh of the domain, with at most ``most`` simplices if there is such a mesh.

    A corner of a level set costs a rate of about the motion's frequency times half the angle at
    the set point. To keep half the rate of a pole ``-a + i w``, the angles must be below ``a / w``.
    So the less damped the LQR, the finer the fan.
    """
    poles, quick = lqr(ScaledProblem(system)).poles, QUICK_SIMPLICES
    turning = max((abs(pole.imag / pole.real) for pole in poles if pole.real < 0), default=0)
    fan = min((2 * math.pi * turning) ** (system.n_states - 1), quick / 4)
    mesh = finer = system.triangulate()
    centre = centre_of(system, mesh.vertices)
    while len(finer.simplices) <= most:
        mesh = finer
        if np.count_nonzero(mesh.simplices == centre) < fan and len(mesh.simplices) < quick:
            finer = refine_fan(mesh, centre)[0]
        elif len(mesh.simplices) < 50:  # Fewer leave V too little freedom.
            finer = bisect(mesh, mesh.volumes > 0)[0]
        else:
            break
    return mesh


@dataclass(frozen=True)
class Initialize(Phase):
    """Ask an initializer for the first candidate, unless there is one or a controller is given.

    Args:
        initializer: The one to ask, unless the ``Synthesizer`` was given one.
    """

    initializer: Initializer = field(default_factory=LQRInitializer)
    name = "initialize"

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """The first candidate for ``task``, if ``candidate`` is None."""
        if candidate is not None or task.controller is not None:
            return
        initializer = task.initializer or self.initializer
        mesh = task.mesh or first_mesh(task.system, task.max_simplices or math.inf)
        first = initializer.within(task).initialize(task.system, mesh)
        yield fitted(task.system, first, f"{type(initializer).__name__}.initialize")
