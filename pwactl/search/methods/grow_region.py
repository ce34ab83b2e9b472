"""The phase that makes the region large: a step and a refinement in turn, on a moving mesh."""

from __future__ import annotations

import math
import warnings
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pwactl.proof.candidate import Candidate
from pwactl.proof.propose.rates import Assessment
from pwactl.search.assessment import assess, with_assessment
from pwactl.search.diagnosis import require_stable_loop
from pwactl.search.methods.aims import all_constraints
from pwactl.search.moving_mesh.collar import whole_claim
from pwactl.search.moving_mesh.constraint_rows import meets
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.refinement import AdaptiveRefinement
from pwactl.search.moving_mesh.schedule import Plan, Report, Schedule
from pwactl.search.moving_mesh.settings import SETTINGS
from pwactl.search.moving_mesh.start import design_of, first_design
from pwactl.search.moving_mesh.step import MovingMeshStep
from pwactl.search.moving_mesh.target import target_cost
from pwactl.search.notes import CompleteDesign, annotated, note_on
from pwactl.search.parts.constraints import shortfall
from pwactl.search.parts.costs import cost_against_region
from pwactl.search.parts.fit import fitted, require_kind
from pwactl.search.parts.laws import SaturatedGain
from pwactl.search.parts.quadratic_cost import has_weights
from pwactl.search.parts.refinement import RefinementPolicy
from pwactl.search.phase import MadeBy, Phase
from pwactl.search.start_region import startable_share
from pwactl.search.submesh import inner_part
from pwactl.search.task import Task


@dataclass(frozen=True)
class GrowRegion(Phase):
    """Grow the region, by calling a step and then a refinement policy in every round.

    It starts from the region of the candidate that it is given. If there is none, or that is the
    design of a ``HullInitializer``, it starts from a small fan. It yields only valid candidates,
    each better than the last.

    Args:
        step: The step, unless the ``Synthesizer`` was given a ``MovingMeshStep``.
        refinement: The policy, unless the ``Synthesizer`` was given one. A mesh that it makes is
            passed over if it is beyond the budget that ``effort`` and ``max_simplices`` set.
    """

    step: MovingMeshStep = field(default_factory=MovingMeshStep)
    refinement: RefinementPolicy = field(default_factory=AdaptiveRefinement)
    name = "region"

    def __post_init__(self) -> None:
        require_kind(self.step, MovingMeshStep, "step")
        require_kind(self.refinement, RefinementPolicy, "refinement")

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Ever better regions for ``task``, starting from ``candidate``."""
        if isinstance(task.controller, SaturatedGain):
            require_stable_loop(task.system, task.controller.gain, task.decay_rate)
        if candidate is not None and _is_final(task, candidate):
            return
        if math.isfinite(task.deadline):
            kept_back = (1 - SETTINGS.time_share) * task.seconds_left()
            task = replace(task, deadline=task.deadline - kept_back)
        problem = GrowthProblem(task)
        has_served = yield from self._grown(problem, candidate)
        if problem.weights is None:
            return
        if has_served and (price := problem.weights.input_price) > 1:
            warnings.warn(
                "cost: the LQR of these weights is fast beside the loop's sample time and delay, "
                f"so the design is for an input weight {price:.3g} times as large",
                stacklevel=2,
            )
        if has_served or not task.seconds_left():
            return
        if (yield from self._grown(GrowthProblem(replace(task, cost=None)), candidate)):
            warnings.warn(
                "cost: no design was found for these weights, so the region was grown without the "
                "cost. Later phases lower it as far as the proof allows",
                stacklevel=2,
            )

    def _grown(
        self, problem: GrowthProblem, candidate: Candidate | None
    ) -> Generator[Candidate, None, bool]:
        """The rounds. Returns whether any design, or ``candidate``, met the user's conditions."""
        task = problem.task
        start = None if note_on(candidate, CompleteDesign) else candidate
        design, schedule = first_design(problem, start), Schedule(problem)
        rate_price = SETTINGS.rate_price if problem.chooses_rate and not problem.weights else 0.0
        best = leader = _Merit()
        given = _Merit.of(task, candidate).with_rate(rate_price)

        while schedule.goes_on:
            moved, report = self._moved(design, schedule.plan(design))
            result = whole_claim(moved)
            merit = _Merit.of(task, result)
            is_valid = merit.holds_on_whole_region and meets(moved, task.constraints)
            gained = merit > replace(best, score=best.score + SETTINGS.least_gain)
            design = schedule.record(design, moved, report, is_valid, gained)
            fits = len(result.mesh.simplices) <= schedule.budget.simplices
            if merit.found and fits:
                best, merit = max(best, merit), merit.with_rate(rate_price)
            if problem.weights:  # Each round lowers their cost, so a later one wins a near tie.
                leader = replace(best, score=best.score - SETTINGS.weighted_tie)
            if merit.found and fits and merit > leader:
                # Where a cost or the rate pays for a smaller region, that must take the lead.
                leader, paid_for = merit, 1.0 if merit.is_traded else rate_price
                sacrifice = max(self.sacrifice, paid_for if merit > given else 0.0)
                sacrifice = 1.0 if problem.weights else sacrifice  # Only these designs heed them.
                valid = with_assessment(task.system, merit.found.candidate, merit.found)
                yield annotated(valid, MadeBy(self.name, sacrifice))
            if schedule.goes_on:
                finer = self._refined(design, schedule.plan(design))
                is_smaller = len(finer.values) <= len(design.values)
                design = finer if is_smaller or schedule.budget.admits(finer) else design
        return best.meets_conditions or given.meets_conditions

    def _moved(self, design: MeshDesign, plan: Plan) -> tuple[MeshDesign, Report]:
        task = design.problem.task
        step, start = task.growth_step or self.step, annotated(design.candidate(), plan)
        with task.calling(step):
            result = step.apply(task.system, start, cost=task.cost, constraints=task.constraints)
        moved = _received(design, result, f"{type(step).__name__}.apply")
        return moved, note_on(result, Report) or Report.guessed(moved)

    def _refined(self, design: MeshDesign, plan: Plan) -> MeshDesign:
        task = design.problem.task
        policy = task.refinement or self.refinement
        with task.calling(policy):
            finer = policy.refine(task.system, annotated(design.candidate(), plan))
        if finer is None:
            return design
        return _received(design, finer, f"{type(policy).__name__}.refine")


@dataclass(frozen=True, order=True)
class _Merit:
    """How good a candidate is. One that meets the user's conditions beats any that does not.

    Attributes:
        meets_conditions: Whether it meets the constraints and holds the required states.
        score: The log of its region's volume, less what the cost sets against that.
        is_traded: Whether the cost, or the reach of a target set, weighs against the region.
        found: The level and the rate at which it is valid, if there are any.
        startable: The share of its simplices on which the band allows for a delayed start.
    """

    meets_conditions: bool = False
    score: float = -math.inf
    is_traded: bool = field(default=False, compare=False)
    found: Assessment | None = field(default=None, compare=False)
    startable: float = field(default=0.0, compare=False)

    @property
    def holds_on_whole_region(self) -> bool:
        """Whether it is valid up to V = 1, but for the margin that an assessment leaves."""
        return self.found is not None and self.found.level > 0.9999 and self.startable == 1

    def with_rate(self, price: float) -> _Merit:
        """With ``price`` times the log of its decay rate added to the score."""
        if self.found is None or not price:
            return self
        return replace(self, score=self.score + price * math.log(self.found.decay_rate))

    @classmethod
    def of(cls, task: Task, candidate: Candidate | None) -> _Merit:
        found = candidate and assess(task.system, candidate, task.decay_rate or 0)
        if not candidate or not found:
            return cls()
        conditions, cost = all_constraints(task), None
        if conditions or task.cost is not None:
            candidate = inner_part(found.candidate)
            cost = task.cost and cost_against_region(task.cost, task.system, candidate)
        is_met = not shortfall(conditions, task.system, candidate)
        startable = startable_share(task.system, found.candidate)
        volume = found.volume * max(startable, 1e-100)  # With none, the ranking is to say so.
        score = math.log(volume) - (cost or 0) - target_cost(task.system, found.candidate)
        is_traded = cost is not None or bool(found.candidate.target_level)
        return cls(is_met, score, is_traded, found, startable)


def _is_final(task: Task, candidate: Candidate) -> bool:
    """Whether ``candidate`` is near the limit, and no cost or constraint asks for another."""
    complete = note_on(candidate, CompleteDesign)
    if complete is None or not complete.is_near_limit:
        return False
    cost = task.cost
    if cost and (has_weights(cost) or cost_against_region(cost, task.system, candidate)):
        return False
    conditions = all_constraints(task)
    return not (conditions and shortfall(conditions, task.system, inner_part(candidate)))


def _received(given: MeshDesign, result: Candidate, source: str) -> MeshDesign:
    """The design that a part made from ``given``. Unless a built-in part made it, it is checked."""
    problem, system = given.problem, given.problem.system
    require_kind(result, Candidate, source)
    if (design := MeshDesign.noted_on(result, problem.task)) is not None:
        return design
    if problem.law is None:
        result = fitted(system, result, source)
    else:  # A given law may break its limits outside the region, so its inputs are not judged.
        at_rest = np.tile(system.set_input, (len(result.lyapunov), 1))
        fitted(system, result.replace(control=at_rest), source)
    return replace(design_of(problem, result), fan_rate=given.fan_rate, rate=given.rate)
