"""The second phase of the paper's Algorithm 1."""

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


@dataclass(frozen=True)
class LowerCost(Phase):
    """The second phase: hold the rate, meet the constraints and lower the cost.

    Args:
        step: The convex step, unless the ``Synthesizer`` was given one.
        keep_region: Start from any valid candidate, and keep its region. Unless the user gave a
            rate, keep that of each shell of V too. Otherwise V must decrease on the whole mesh.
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
        for fraction in () if task.decay_rate else (1 / 2, 1 / 8, 1 / 32):
            if shortfall(constraints, system, candidate):  # No rate was demanded, so give some up.
                slower = candidate.replace(decay_rate=fraction * rate)
                candidate = yield from self._descend(task, slower, constraints)

    def _start(self, task: Task, candidate: Candidate) -> Candidate | None:
        """The candidate with the level to keep and the rate to hold."""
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
        # At the highest rate V has no room to move, so a fifth of it is given up for the cost.
        held = task.decay_rate or min(sought_rate(task), 0.8 * rate)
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
        hold = (  # On a large mesh, change only the inputs if that is all that is asked.
            self.keep_region
            and not needs_lyapunov
            and len(candidate.mesh.simplices) > affordable_simplices(task)
        )
        value, broken = (
            cost_value(cost, system, candidate),
            shortfall(constraints, system, candidate),
        )
        for _ in range(self.max_steps):
            candidate = step.within(task).apply(
                system,
                candidate.replace(decay_rate=rate),
                cost=cost,
                constraints=constraints,
                hold_lyapunov=hold,
                time_limit=task.seconds_left(),
            )
            yield candidate
            before, value = value, cost_value(cost, system, candidate)
            was_broken, broken = broken, shortfall(constraints, system, candidate)
            mending = broken < was_broken * 0.97  # Any slower, and a lower rate is the better cure.
            lowering = not broken and before - value > self.stall * abs(before)
            if not (mending or lowering) or (hold and not broken):  # A held V needs one step.
                break
        return candidate
