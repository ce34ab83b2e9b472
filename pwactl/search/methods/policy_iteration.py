"""Bringing the inputs of a finished region nearer to the best ones for the user's weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from pwactl.proof.candidate import Candidate
from pwactl.search.assessment import assess
from pwactl.search.moving_mesh.collar import whole_claim
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.schedule import Plan
from pwactl.search.moving_mesh.settings import SETTINGS
from pwactl.search.moving_mesh.start import design_of
from pwactl.search.moving_mesh.step import MovingMeshStep
from pwactl.search.notes import annotated
from pwactl.search.phase import Phase
from pwactl.search.task import Task


class PolicyIteration(Phase):
    """Rounds of the moving mesh with its vertices held, so that only the regret is lowered."""

    name = "cost"
    sacrifice = 1e-3  # The region changes only by the margins of its assessment.

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """One design for each round, if ``candidate`` is valid."""
        system = task.system
        if candidate is None or not assess(system, candidate, task.decay_rate or 0):
            return
        # On a fixed mesh too, only the region is needed, and it is meshed as a moving one is.
        task = replace(task, mesh=None)
        design, step = design_of(GrowthProblem(task), candidate), MovingMeshStep()
        for weight in SETTINGS.policy_rounds:
            start = annotated(design.candidate(), Plan(weight, overshoot=0, keeps_region=True))
            with task.calling(step):
                design = MeshDesign.noted_on(step.apply(system, start), task) or design
            yield whole_claim(design)
