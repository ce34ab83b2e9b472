"""The first phase of the paper's Algorithm 1."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import KW_ONLY, dataclass, field

from pwactl._arrays import positive_number
from pwactl.proof.candidate import Candidate
from pwactl.search.assessment import assess
from pwactl.search.convex_step.rows import decreasing_part, least_rate
from pwactl.search.convex_step.step import SDPStep
from pwactl.search.inputs import best_inputs
from pwactl.search.methods.aims import (
    is_fast_enough,
    least_useful_rate,
    region_volume,
    sought_rate,
    stands_aside,
)
from pwactl.search.options import count
from pwactl.search.parts.constraints import (
    constraint_moves_lyapunov,
    shortfall,
)
from pwactl.search.parts.initializers import LQRInitializer
from pwactl.search.phase import Phase
from pwactl.search.submesh import fan_part
from pwactl.search.task import Task


@dataclass(frozen=True)
class RaiseRate(Phase):
    """The first phase: raise the rate on the whole mesh until it is large enough, or stalls.

    If that falls short, Corollary 1 keeps the part of the mesh where V does decrease, or else
    the fan at the set point, and the phase goes on there.

    Args:
        step: The convex step, unless the ``Synthesizer`` was given one.
        unless_valid: Leave a candidate as it is if it has a region already.
        stall: A step that closes less than this share of the gap to the sought rate is the last.
        max_steps: The most steps on one mesh.
    """

    step: SDPStep = field(default_factory=SDPStep)
    _: KW_ONLY
    unless_valid: bool = False
    stall: float = 0.01
    max_steps: int = 30
    name = "rate"

    def __post_init__(self) -> None:
        positive_number(self.stall, "stall")
        object.__setattr__(self, "max_steps", count(self.max_steps, "max_steps"))

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Steps for ``task`` from ``candidate``, whose level does not matter."""
        if candidate is None or task.controller is not None or stands_aside(self, task.system):
            return
        if self.unless_valid and assess(task, candidate):
            return
        first = candidate.replace(level=None)
        last = yield from self._climb(task, first)
        if not is_fast_enough(task, last):
            part = _best_part(task, [first, last]) or fan_part(last)
            if len(part.mesh.simplices) < len(last.mesh.simplices) or is_fast_enough(task, part):
                yield part
                yield from self._climb(task, part)

    def _climb(self, task: Task, candidate: Candidate) -> Generator[Candidate, None, Candidate]:
        system, step, aim = task.system, task.step or self.step, sought_rate(task)
        limits = [
            c for c in task.constraints if not constraint_moves_lyapunov(c, system, candidate)
        ]
        rate, broken = least_rate(system, candidate), shortfall(limits, system, candidate)
        for _ in range(self.max_steps):
            if rate >= aim * (1 + 1e-6) and not broken:
                break
            candidate = step.within(task).apply(
                system, candidate, constraints=limits, time_limit=task.seconds_left()
            )
            yield candidate
            before, rate = rate, least_rate(system, candidate)
            was_broken, broken = broken, shortfall(limits, system, candidate)
            is_mending = broken < was_broken * (1 - self.stall)
            if rate - before < self.stall * (aim - rate) and not is_mending:
                break
        return candidate


def _best_part(task: Task, designs: list[Candidate]) -> Candidate | None:
    """Corollary 1, for whichever design then has the largest region."""
    system = task.system
    if task.initializer is None:  # A stall on states that cannot be recovered leaves V distorted.
        designs = [*designs, LQRInitializer().initialize(system, designs[0].mesh)]
    designs = designs + [one.replace(control=best_inputs(system, one)) for one in designs]
    parts = filter(None, (decreasing_part(system, one, least_useful_rate(task)) for one in designs))
    return max(parts, key=lambda one: region_volume(system, one), default=None)
