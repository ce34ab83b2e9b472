"""The phase that makes the region large: a step and a refinement in turn, on a moving mesh.

A *round* moves the vertices, V and u by a barrier method, and then remeshes. A ``Schedule`` sets
each round's barrier weight and trust, and ends the rounds. This file decides which of their designs
to yield. ``moving_mesh/__init__.py`` has the other words.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Generator, Iterator
from dataclasses import KW_ONLY, dataclass, field, replace

from pwactl._arrays import positive_number
from pwactl.errors import InputError
from pwactl.proof.candidate import Candidate
from pwactl.proof.propose.rates import Assessment
from pwactl.search.assessment import assess, with_assessment
from pwactl.search.diagnosis import require_stable_loop
from pwactl.search.methods.aims import all_constraints
from pwactl.search.moving_mesh.bisection import bisected
from pwactl.search.moving_mesh.collar import whole_claim
from pwactl.search.moving_mesh.constraint_rows import meets
from pwactl.search.moving_mesh.leeway import log_passed
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.refinement import AdaptiveRefinement
from pwactl.search.moving_mesh.rounds import moved, refined
from pwactl.search.moving_mesh.schedule import FIRST_BARRIER_WEIGHT, TRUST, Schedule
from pwactl.search.moving_mesh.start import first_design
from pwactl.search.moving_mesh.step import MovingMeshStep
from pwactl.search.moving_mesh.target import Reach, accuracy_ratio, target_corners
from pwactl.search.parts.constraints import shortfall
from pwactl.search.parts.costs import cost_against_region
from pwactl.search.parts.fit import require_kind
from pwactl.search.parts.laws import SaturatedGain
from pwactl.search.parts.quadratic_cost import has_weights
from pwactl.search.parts.refinement import RefinementPolicy
from pwactl.search.phase import Phase
from pwactl.search.start_region import startable_share
from pwactl.search.state import MadeBy, same_functions
from pwactl.search.submesh import inner_part
from pwactl.search.task import Task

_TIME_SHARE = 0.85  # of a time limit. The rest is for the phases that follow.
_LEAST_GAIN = 2e-4  # A round that adds less log volume counts as idle.
# With the user's Q and R, each round brings the inputs nearer to the optimal ones, which the score
# does not show. So a later design is yielded unless its region is this share below the largest.
_NEAR_TIE = 0.003


@dataclass(frozen=True)
class GrowRegion(Phase):
    """Grow the region, by calling a step and then a refinement policy in every round.

    It starts from the region of the candidate that it is given. If there is none, or that is the
    design of a ``HullInitializer``, it starts from a few small simplices round the set point. It
    yields only valid candidates, each better than the last.

    Args:
        step: The step, unless the ``Synthesizer`` was given a ``MovingMeshStep``.
        refinement: The policy, unless the ``Synthesizer`` was given one. A mesh that it makes is
            passed over if it is beyond the budget that ``effort`` and ``max_simplices`` set.
        trust: How far a vertex may move along each axis in one round, over its distance from the
            set point. Less takes more rounds, but fewer fail on a nonlinear plant.
        barrier_shrink: The factor on the barrier weight after a round of slow growth. Less ends
            the run sooner, but the vertices may jam before the region has its shape.
        last_barrier_weight: About the share of the region that is held back at the end. More
            leaves more slack in the decrease of V, and ends the run sooner.
    """

    step: MovingMeshStep = field(default_factory=MovingMeshStep)
    refinement: RefinementPolicy = field(default_factory=AdaptiveRefinement)
    _: KW_ONLY
    trust: float = TRUST
    barrier_shrink: float = 0.65
    last_barrier_weight: float = 0.006
    name = "region"

    def __post_init__(self) -> None:
        require_kind(self.step, MovingMeshStep, "step")
        require_kind(self.refinement, RefinementPolicy, "refinement")
        positive_number(self.trust, "trust")
        for name, limit in ("barrier_shrink", 1), ("last_barrier_weight", FIRST_BARRIER_WEIGHT):
            if (value := positive_number(getattr(self, name), name)) >= limit:
                raise InputError(f"{name}: expected a number between 0 and {limit}, got {value}")

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Ever better regions for ``task``, starting from ``candidate``."""
        if isinstance(task.controller, SaturatedGain):
            require_stable_loop(task.system, task.controller.gain, task.decay_rate)
        if candidate is not None and _needs_no_growth(task, candidate):
            return
        if math.isfinite(task.deadline):
            kept_back = (1 - _TIME_SHARE) * task.seconds_left()
            task = replace(task, deadline=task.deadline - kept_back)
        problem = GrowthProblem(task)
        succeeded = yield from self._grown(problem, candidate)
        if problem.weights is None:  # The rest concerns a user's Q and R.
            return
        if succeeded and (price := problem.weights.input_price) > 1:
            warnings.warn(
                "cost: the LQR of these weights is fast beside the loop's sample time and delay, "
                f"so the design is for an input weight {price:.3g} times as large",
                stacklevel=2,
            )
        if succeeded or not task.seconds_left():
            return
        # The user's Q and R gave no design, so try again without them.
        if (yield from self._grown(GrowthProblem(replace(task, cost=None)), candidate)):
            warnings.warn(
                "cost: no design was found for these weights, so the region was grown without the "
                "cost. Later phases lower it as far as the proof allows",
                stacklevel=2,
            )

    def _grown(
        self, problem: GrowthProblem, candidate: Candidate | None
    ) -> Generator[Candidate, None, bool]:
        """The rounds. Returns whether any design, or ``candidate``, met the user's demands."""
        task = problem.task
        start = None if same_functions(candidate, task.state.hulls) else candidate
        step, policy = task.growth_step or self.step, task.refinement or self.refinement
        design = first_design(problem, start)
        schedule = Schedule(problem, self.trust, self.barrier_shrink, self.last_barrier_weight)
        is_priced = problem.chooses_rate and task.system.is_exact and not problem.weights
        rate_price = step.rate_price if is_priced else 0.0
        given = _Merit.of(problem, candidate, step).with_rate(rate_price)
        # The schedule asks whether the region still gains, so ``best`` leaves the decay rate out.
        best = last_yielded = _Merit()

        while schedule.goes_on:
            after, report = moved(step, design, schedule.plan(design), task.cost, task.constraints)
            result = whole_claim(after)  # as a candidate, in the plant's units
            merit = _Merit.of(problem, result, step)
            is_valid = merit.holds_on_whole_region and meets(after, task.constraints)
            gained = merit > best.plus(_LEAST_GAIN)
            design = schedule.record(design, after, report, is_valid, gained)
            # The rounds go on without a bisected design. They mend it with no more vertices.
            finer = None if merit.holds_on_whole_region else bisected(after)
            if finer is not None and finer.claimed_simplices <= schedule.budget.simplices:
                merit = max(merit, _Merit.of(problem, whole_claim(finer), step))
            if (found := merit.found) and len(result.mesh.simplices) <= schedule.budget.simplices:
                best, merit = max(best, merit), merit.with_rate(rate_price)
                to_beat = best.plus(-_NEAR_TIE) if problem.weights else last_yielded
                if merit > to_beat:
                    last_yielded = merit
                    sacrifice = max(self.sacrifice, _sacrifice(problem, merit, given, rate_price))
                    task.state.made_by = MadeBy(self.name, sacrifice)
                    yield with_assessment(task, found.candidate, found)
            if schedule.goes_on:
                finer = refined(policy, design, schedule.plan(design))
                if len(finer.values) <= len(design.values) or schedule.budget.admits(finer):
                    design = finer
        return best.meets_demands or given.meets_demands


@dataclass(frozen=True, order=True)
class _Merit:
    """How good a candidate is. One that meets the user's demands beats any that does not.

    Attributes:
        meets_demands: Whether it meets the constraints and holds the required states.
        score: ``log(volume * startable) - cost - target_weight * log(reach of the target set)``.
            For a safety filter the last term is the reward for the inputs that it passes.
            The cost counts only if it has a ``RegionSize`` term, which says what volume is worth.
        is_traded: Whether the score has either of the last two terms.
        found: The level and the rate at which it is valid, if there are any.
        startable: The share of its volume where the proof allows for a late first input.
    """

    meets_demands: bool = False
    score: float = -math.inf
    is_traded: bool = field(default=False, compare=False)
    found: Assessment | None = field(default=None, compare=False)
    startable: float = field(default=0.0, compare=False)

    @property
    def holds_on_whole_region(self) -> bool:
        """Whether it is valid up to the border, V = 1, less the margin of an assessment."""
        return self.found is not None and self.found.level > 0.9999 and self.startable == 1

    def plus(self, amount: float) -> _Merit:
        """With ``amount`` added to the score."""
        return replace(self, score=self.score + amount)

    def with_rate(self, price: float) -> _Merit:
        """With ``price`` times the log of its decay rate added to the score."""
        if self.found is None or not price:
            return self
        return self.plus(price * math.log(self.found.decay_rate))

    @classmethod
    def of(
        cls, problem: GrowthProblem, candidate: Candidate | None, step: MovingMeshStep
    ) -> _Merit:
        """The merit of ``candidate``, which is the lowest possible unless it is valid."""
        task = problem.task
        found = candidate and assess(task, candidate)
        if not candidate or not found or not task.is_served_by(candidate):
            return cls()
        demands, cost = all_constraints(task), None
        if demands or task.cost is not None:
            candidate = inner_part(found.candidate)
            cost = task.cost and cost_against_region(task.cost, task.system, candidate)
        is_met = not shortfall(demands, task.system, candidate)
        startable = startable_share(task, found.candidate)
        # A design with no start region ranks last, but is yielded so that the error can say why.
        volume = found.volume * max(startable, 1e-100)
        score = math.log(volume) - (cost or 0)
        if task.filter is not None:
            score += step.passing_weight * log_passed(inner_part(found.candidate))
        elif found.candidate.target_level:
            corners = target_corners(problem, found.candidate)
            score -= step.target_weight * Reach.of(problem).log_size(corners)
            if (miss := accuracy_ratio(problem, corners)) > 1:
                is_met, score = False, -math.log(miss)
        is_traded = cost is not None or bool(found.candidate.target_level)
        return cls(is_met, score, is_traded, found, startable)


def _sacrifice(problem: GrowthProblem, merit: _Merit, given: _Merit, rate_price: float) -> float:
    """The share by which this region may be smaller than an earlier one, and still outrank it.

    The search ranks by volume alone, and ``merit`` counts more. So a design that beats the one that
    this phase was ``given`` may give up the region that its other gains are worth.
    """
    if problem.weights:
        return 1.0  # The earlier phases took no account of the user's Q and R.
    if merit <= given:
        return 0.0
    return 1.0 if merit.is_traded else rate_price


def _needs_no_growth(task: Task, candidate: Candidate) -> bool:
    """Whether ``candidate`` is hulls near the physical limit, and suits the cost and demands."""
    if not (task.state.hulls_suffice and same_functions(candidate, task.state.hulls)):
        return False
    cost = task.cost
    if cost and (has_weights(cost) or cost_against_region(cost, task.system, candidate)):
        return False
    demands = all_constraints(task)
    return not (demands and shortfall(demands, task.system, inner_part(candidate)))
