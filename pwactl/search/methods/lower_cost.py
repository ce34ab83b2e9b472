"""Lowering a cost by convex steps, at a fixed decay rate.

It is the second phase of Algorithm 1 of Lavaei and Bridgeman (docs/theory/paper-method.md), and the
last phase of the default method.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field

from pwactl._arrays import positive_number
from pwactl.proof.candidate import Candidate
from pwactl.search.assessment import assess
from pwactl.search.convex_step.rows import least_rate
from pwactl.search.convex_step.step import SDPStep
from pwactl.search.methods.aims import (
    affordable_simplices,
    all_constraints,
    least_useful_rate,
    sought_rate,
    stands_aside,
)
from pwactl.search.options import count
from pwactl.search.parts.constraints import (
    Constraint,
    constraint_moves_lyapunov,
    shortfall,
)
from pwactl.search.parts.costs import LeastChange, RegionSize, cost_moves_lyapunov, cost_value
from pwactl.search.phase import Phase
from pwactl.search.task import Task

_RATE_HELD = 0.8  # of the highest rate. At that rate itself V has no room to move for the cost.
_LOWER_RATES = 1 / 2, 1 / 8, 1 / 32  # of the first rate, tried in turn while a constraint is broken
# A step must leave less than this share of the constraints' violation. If it mends them any more
# slowly, a lower rate is the better cure.
_VIOLATION_LEFT = 0.97


@dataclass(frozen=True)
class LowerCost(Phase):
    """Hold the decay rate, meet the constraints and lower the cost.

    Args:
        step: The convex step, unless the ``Synthesizer`` was given one.
        keep_region: If True, start from any valid candidate, and keep its region. Unless the user
            gave a rate, also keep the rate that V has at each of its levels. If False, V must
            fall on the whole mesh.
        sacrifice: As for any phase.
        stall: A step that lowers the cost by less than this share of it is the last.
        max_steps: The most steps on one mesh, at one rate.
    """

    step: SDPStep = field(default_factory=SDPStep)
    _: KW_ONLY
    keep_region: bool = False
    sacrifice: float = 1.0
    stall: float = 3e-3
    max_steps: int = 30
    name = "cost"

    def __post_init__(self) -> None:
        positive_number(self.stall, "stall")
        object.__setattr__(self, "max_steps", count(self.max_steps, "max_steps"))

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Steps for ``task`` from ``candidate``, if that decays fast enough."""
        if task.controller is not None or stands_aside(self, task.system):
            return
        if candidate is None or (start := self._start(task, candidate)) is None:
            return
        system, candidate = task.system, start
        constraints = task.constraints if self.keep_region else all_constraints(task)
        candidate = yield from self._descend(task, candidate, constraints)
        rate = start.decay_rate or 2 * least_rate(system, start)
        for fraction in () if task.decay_rate else _LOWER_RATES:  # A demanded rate is never cut.
            if shortfall(constraints, system, candidate):
                slower = candidate.replace(decay_rate=fraction * rate)
                candidate = yield from self._descend(task, slower, constraints)

    def _start(self, task: Task, candidate: Candidate) -> Candidate | None:
        """The candidate with the level to keep and the rate to hold. None if no step can help."""
        if self.keep_region:
            if task.cost is None and not shortfall(task.constraints, task.system, candidate):
                return None
            found = assess(task, candidate)
            if found is None:
                return None
            return candidate.replace(level=found.level, decay_rate=task.decay_rate)
        whole = candidate.replace(level=None)
        rate = least_rate(task.system, whole)
        if rate < least_useful_rate(task):
            return None
        held = task.decay_rate or min(sought_rate(task), _RATE_HELD * rate)
        return whole.replace(decay_rate=held)

    def _descend(
        self, task: Task, candidate: Candidate, constraints: Sequence[Constraint]
    ) -> Generator[Candidate, None, Candidate]:
        """Steps at the rate of ``candidate``, until they stall. Returns the last."""
        system, step, rate = task.system, task.step or self.step, candidate.decay_rate
        cost = task.cost or (LeastChange() if self.keep_region else RegionSize())
        needs_lyapunov = cost_moves_lyapunov(cost, system, candidate) or any(
            constraint_moves_lyapunov(one, system, candidate) for one in constraints
        )
        inputs_only = (  # This saves time on a large mesh.
            self.keep_region
            and not needs_lyapunov
            and len(candidate.mesh.simplices) > affordable_simplices(task)
        )
        value = cost_value(cost, system, candidate)
        violation = shortfall(constraints, system, candidate)
        for _ in range(self.max_steps):
            candidate = step.within(task).apply(
                system,
                candidate.replace(decay_rate=rate),
                cost=cost,
                constraints=constraints,
                hold_lyapunov=inputs_only,
                time_limit=task.seconds_left(),
            )
            yield candidate
            last_value, value = value, cost_value(cost, system, candidate)
            last_violation, violation = violation, shortfall(constraints, system, candidate)
            if violation:
                goes_on = violation < _VIOLATION_LEFT * last_violation
            else:  # With V held the problem is convex, so one step solves it.
                has_gained = last_value - value > self.stall * abs(last_value)
                goes_on = not inputs_only and (last_violation > 0 or has_gained)
            if not goes_on:
                break
        return candidate
