"""The phases that lower a cost by rounds of the moving mesh, with its vertices held.

So the region and the target set stay as they are. Unlike convex steps, these rounds can keep the
conditions of a sampled or noisy loop, which are on a *band* of inputs about u.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from pwactl.proof.candidate import Candidate
from pwactl.search.assessment import assess
from pwactl.search.moving_mesh.collar import whole_claim
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.rounds import moved
from pwactl.search.moving_mesh.schedule import Plan
from pwactl.search.moving_mesh.start import design_of
from pwactl.search.moving_mesh.step import MovingMeshStep
from pwactl.search.parts.costs import Cost, RegionSize, cost_against_region, cost_value
from pwactl.search.parts.fit import require_kind
from pwactl.search.phase import Phase
from pwactl.search.task import Task

# The barrier weight in each round. A round ends with its cost about that share above the least.
_COST_ROUNDS = 0.1, 0.03, 0.01
# Under Q and R the cost is already near the least. Lower weights would leave V no slack.
_POLICY_ROUNDS = 1e-3, 3e-4, 3e-4


@dataclass(frozen=True)
class _HeldRegion(Phase):
    step: MovingMeshStep = field(default_factory=MovingMeshStep)
    name = "cost"
    sacrifice = 1e-3  # The region changes only by the margins of its assessment.

    def __post_init__(self) -> None:
        require_kind(self.step, MovingMeshStep, "step")

    def _rounds(
        self, design: MeshDesign, barrier_weights: Iterable[float], cost: Cost | None
    ) -> Iterator[MeshDesign]:
        task = design.problem.task
        for weight in barrier_weights:
            if not task.has_time():
                return
            plan = Plan(weight, overshoot=0, keeps_region=True)
            design, _ = moved(task.growth_step or self.step, design, plan, cost, task.constraints)
            yield design


@dataclass(frozen=True)
class LowerCostInLoop(_HeldRegion):
    """Lower the user's cost on a design that has a band or a target set, and keep its region.

    Args:
        step: The step, unless the ``Synthesizer`` was given a ``MovingMeshStep``.
    """

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Ever cheaper designs for ``task``, if ``candidate`` is valid."""
        system, cost = task.system, task.cost
        if cost is None or (start := _region_of(task, candidate)) is None:
            return
        if cost_against_region(cost, system, start.candidate()) is not None:
            return  # It was traded against the region while that grew.
        least = cost_value(cost, system, start.candidate())
        # A round heeds only a cost that has a RegionSize term. The region is held, so that term is
        # constant. The cost is scaled to start at 1.
        relative = RegionSize() + 1 / (abs(least) or 1) * cost
        for design in self._rounds(start, _COST_ROUNDS, relative):
            if (value := cost_value(cost, system, design.candidate())) < least:
                least = value
                yield whole_claim(design)


@dataclass(frozen=True)
class PolicyIteration(_HeldRegion):
    """Bring the inputs nearer to the best ones for a ``QuadraticCost``, and keep the region.

    Each round evaluates the cost to go of the present controller, and improves the inputs for it.

    Args:
        step: The step, unless the ``Synthesizer`` was given a ``MovingMeshStep``.
    """

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """One design for each round, if ``task`` has weights and ``candidate`` is valid."""
        if (start := _region_of(task, candidate)) is not None and start.problem.weights:
            yield from map(whole_claim, self._rounds(start, _POLICY_ROUNDS, None))


def _region_of(task: Task, candidate: Candidate | None) -> MeshDesign | None:
    """The region of ``candidate`` as a moving mesh, even if the user's mesh is fixed, or None."""
    if candidate is None or not assess(task, candidate):
        return None
    return design_of(GrowthProblem(replace(task, mesh=None)), candidate)
