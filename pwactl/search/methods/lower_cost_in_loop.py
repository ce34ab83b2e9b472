"""Lowering the user's cost where the design has a band or a target, which convex steps lack."""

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
from pwactl.search.parts.costs import RegionSize, cost_against_region, cost_value
from pwactl.search.phase import Phase
from pwactl.search.task import Task


class LowerCostInLoop(Phase):
    """Rounds of the moving mesh with its vertices held, so that the region and target stay."""

    name = "cost"
    sacrifice = 1e-3  # The region changes only by the margins of its assessment.

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Ever cheaper designs for ``task``, if ``candidate`` is valid."""
        system, cost, rate = task.system, task.cost, task.decay_rate or 0
        if cost is None or candidate is None or not assess(system, candidate, rate):
            return
        # On a fixed mesh too, only the region is needed, and it is meshed as a moving one is.
        task = replace(task, mesh=None)
        design, step = design_of(GrowthProblem(task), candidate), MovingMeshStep()
        if cost_against_region(cost, system, design.candidate()) is not None:
            return  # It was traded against the region while that grew.
        least = cost_value(cost, system, design.candidate())
        relative = RegionSize() + 1 / (abs(least) or 1) * cost
        for weight in SETTINGS.cost_rounds:
            if not task.has_time():
                return
            start = annotated(design.candidate(), Plan(weight, overshoot=0, keeps_region=True))
            with task.calling(step):
                result = step.apply(system, start, cost=relative, constraints=task.constraints)
            design = MeshDesign.noted_on(result, task) or design
            if (value := cost_value(cost, system, result)) < least:
                least = value
                yield whole_claim(design)
