"""The paper's method: the two phases of Algorithm 1, inside Algorithm 2."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pwactl.errors import InputError
from pwactl.geometry.refine import bisect, refine_fan
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.proof.rates import assess
from pwactl.search.constraints import (
    Constraint,
    MustContain,
    constraint_moves_lyapunov,
    shortfall,
)
from pwactl.search.costs import LeastChange, RegionSize, cost_moves_lyapunov, cost_value
from pwactl.search.decrease import decreasing_part, fan_part, least_rate
from pwactl.search.fit import fitted
from pwactl.search.initializers import LQRInitializer, lqr
from pwactl.search.inputs import best_inputs
from pwactl.search.linear import centre_of
from pwactl.search.phases import Composite, Phase
from pwactl.search.refinement import FanRefinement, RefinementPolicy, UniformRefinement
from pwactl.search.scaling import Scaling
from pwactl.search.step import SDPStep
from pwactl.search.task import Task

_STEPS = 30  # The most that a phase takes on one mesh.
_STALL = 3e-3  # A step that gains less, relatively, ends a phase.
_FIRST, _AMPLE, _FINEST = 50, 1000, 5000  # Simplices: to start on, to be content with, to try.


def paper_method(task: Task) -> list[Phase]:
    """The phases of ``method="paper"``."""
    for field, given in ("controller", task.controller is not None), ("effort", task.effort != 1):
        if given:
            raise InputError(f"{field}: the paper's method cannot use it. Use method='auto'")
    # Whatever meets a user's cost better is better, but the default cost stands for the region.
    lower_cost = LowerCost(sacrifice=0.0 if task.cost is None else 1.0)
    return [Initialize(), Refine((RaiseRate(), lower_cost))]


def _aim(task: Task) -> float:
    """The rate that is large enough: the user's, or half that of the LQR's slowest pole."""
    return task.decay_rate or lqr(task.system)[2] / 2 or Scaling.of(task.system).rate / 20


def _least(task: Task) -> float:
    """The rate at or below which a design is of no use."""
    return task.decay_rate or _aim(task) / 100


def _ample(task: Task) -> int:
    """The simplices on which steps are still quick. The literal LMI is solved densely."""
    return _AMPLE // 8 if task.step and task.step.solver == "picos" else _AMPLE


def _fast(task: Task, candidate: Candidate) -> bool:
    return least_rate(task.system, candidate.replace(level=None)) >= _least(task)


def _best_part(task: Task, designs: list[Candidate]) -> Candidate | None:
    """Corollary 1, for whichever design then has the largest region."""
    system = task.system
    if task.initializer is None:  # A stall on states that cannot be recovered leaves V distorted.
        designs = [*designs, LQRInitializer().initialize(system, designs[0].mesh)]
    designs = designs + [one.replace(control=best_inputs(system, one)) for one in designs]
    parts = filter(None, (decreasing_part(system, one, _least(task)) for one in designs))
    return max(parts, key=lambda one: _volume(system, one), default=None)


def _volume(system: Plant, candidate: Candidate) -> float:
    found = assess(system, candidate)
    return found.volume if found else 0.0


def _wishes(task: Task) -> tuple[Constraint, ...]:
    held = () if task.must_contain is None else (MustContain(task.must_contain),)
    return task.constraints + held


def first_mesh(system: Plant, most: float = math.inf) -> Triangulation:
    """A coarse mesh of the domain, with at most ``most`` simplices if there is such a mesh.

    A corner of a level set costs a rate of about the motion's frequency times half the angle at
    the set point. So the less damped the LQR, the finer the fan.
    """
    a, b = (matrices.mean(axis=0) for matrices in Scaling.of(system).linearised(system))
    poles = np.linalg.eigvals(a - b @ lqr(system)[0])
    ringing = max((abs(pole.imag / pole.real) for pole in poles if pole.real < 0), default=0)
    fan = min((2 * math.pi * ringing) ** (system.n_states - 1), _AMPLE / 4)
    mesh = finer = system.triangulate()
    centre = centre_of(system, mesh.vertices)
    while len(finer.simplices) <= most:
        mesh = finer
        if np.count_nonzero(mesh.simplices == centre) < fan and len(mesh.simplices) < _AMPLE:
            finer = refine_fan(mesh, centre)[0]
        elif len(mesh.simplices) < _FIRST:
            finer = bisect(mesh, mesh.volumes > 0)[0]
        else:
            break
    return mesh


class Initialize(Phase):
    """Ask the initializer for a candidate, unless there is one already."""

    name = "initialize"

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """The first candidate for ``task``, if ``candidate`` is None."""
        if candidate is None:
            mesh = task.mesh or first_mesh(task.system, task.max_simplices or math.inf)
            initializer = task.initializer or LQRInitializer()
            first = initializer.initialize(task.system, mesh)
            yield fitted(task.system, first, f"{type(initializer).__name__}.initialize")


class RaiseRate(Phase):
    """The first phase: raise the rate on the whole mesh until it is large enough, or stalls.

    If that falls short, Corollary 1 keeps the part of the mesh where V does decrease, or else
    the fan at the set point, and the phase goes on there.
    """

    name = "rate"

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Steps for ``task`` from ``candidate``, whose level does not matter."""
        if candidate is None:
            return
        first = candidate.replace(level=None)
        last = yield from self._climb(task, first)
        if not _fast(task, last):
            part = _best_part(task, [first, last]) or fan_part(last)
            if len(part.mesh.simplices) < len(last.mesh.simplices) or _fast(task, part):
                yield part
                yield from self._climb(task, part)

    def _climb(self, task: Task, candidate: Candidate) -> Generator[Candidate, None, Candidate]:
        system, step, aim = task.system, task.step or SDPStep(), _aim(task)
        limits = [
            c for c in task.constraints if not constraint_moves_lyapunov(c, system, candidate)
        ]
        rate, broken = least_rate(system, candidate), shortfall(limits, system, candidate)
        for _ in range(_STEPS):
            if rate >= aim * (1 + 1e-6) and not broken:
                break
            candidate = step.apply(
                system, candidate, constraints=limits, time_limit=task.seconds_left()
            )
            yield candidate
            before, rate = rate, least_rate(system, candidate)
            was_broken, broken = broken, shortfall(limits, system, candidate)
            if rate - before < 3 * _STALL * (aim - rate) and broken >= was_broken * (1 - _STALL):
                break
        return candidate


@dataclass(frozen=True, kw_only=True)
class LowerCost(Phase):
    """The second phase: hold the rate, meet the constraints and lower the cost.

    Args:
        keep_region: Start from any valid candidate, and keep its region. Unless the user gave a
            rate, keep that of each shell of V too. Otherwise V must decrease on the whole mesh.
        sacrifice: As for any phase.
    """

    keep_region: bool = False
    sacrifice: float = 1.0
    name = "cost"

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Steps for ``task`` from ``candidate``, if that decays fast enough."""
        if candidate is None or (start := self._start(task, candidate)) is None:
            return
        system, candidate = task.system, start
        wishes = task.constraints if self.keep_region else _wishes(task)
        candidate = yield from self._descend(task, candidate, wishes)
        rate = start.decay_rate or 2 * least_rate(system, start)
        for fraction in () if task.decay_rate else (1 / 2, 1 / 8, 1 / 32):
            if shortfall(wishes, system, candidate):  # The rate is ours to give up.
                slower = candidate.replace(decay_rate=fraction * rate)
                candidate = yield from self._descend(task, slower, wishes)

    def _start(self, task: Task, candidate: Candidate) -> Candidate | None:
        """The candidate with the level to keep and the rate to hold."""
        if self.keep_region:
            if task.cost is None and not shortfall(task.constraints, task.system, candidate):
                return None
            found = assess(task.system, candidate, task.decay_rate or 0)
            if found is None:
                return None
            return candidate.replace(level=found.level, decay_rate=task.decay_rate)
        whole = candidate.replace(level=None)
        rate = least_rate(task.system, whole)
        if rate < _least(task):
            return None
        return whole.replace(decay_rate=task.decay_rate or min(_aim(task), 0.8 * rate))

    def _descend(
        self, task: Task, candidate: Candidate, wishes: Sequence[Constraint]
    ) -> Generator[Candidate, None, Candidate]:
        system, step, rate = task.system, task.step or SDPStep(), candidate.decay_rate
        cost = task.cost or (LeastChange() if self.keep_region else RegionSize())
        needs_lyapunov = cost_moves_lyapunov(cost, system, candidate) or any(
            constraint_moves_lyapunov(wish, system, candidate) for wish in wishes
        )
        hold = (
            self.keep_region and not needs_lyapunov and len(candidate.mesh.simplices) > _ample(task)
        )
        value, broken = cost_value(cost, system, candidate), shortfall(wishes, system, candidate)
        for _ in range(_STEPS):
            candidate = step.apply(
                system,
                candidate.replace(decay_rate=rate),
                cost=cost,
                constraints=wishes,
                hold_lyapunov=hold,
                time_limit=task.seconds_left(),
            )
            yield candidate
            before, value = value, cost_value(cost, system, candidate)
            was_broken, broken = broken, shortfall(wishes, system, candidate)
            mending = broken < was_broken * (1 - 10 * _STALL)
            lowering = not broken and before - value > _STALL * abs(before)
            if not (mending or lowering) or (hold and not broken):  # A held V needs one step.
                break
        return candidate


class _DefaultRefinement(RefinementPolicy):
    """Shorter edges everywhere, and narrower angles at the set point."""

    def refine(self, system: Plant, candidate: Candidate) -> Candidate | None:
        mesh = candidate.mesh
        if system.n_states > 2:  # Halving every edge would multiply the simplices too fast.
            finer: Candidate | None = candidate.carried(*bisect(mesh, mesh.volumes > 0))
        else:
            finer = UniformRefinement(min_size=1e-3).refine(system, candidate)
        finer = finer and FanRefinement(max_fan=_FINEST).refine(system, finer)
        return finer if finer and len(finer.mesh.simplices) <= _FINEST else None


@dataclass(frozen=True)
class Refine(Composite):
    """Algorithm 2: run ``phases``, refine the mesh, and go on from the last solution.

    It ends when the policy does, or when the objectives are met and a finer mesh gained under 1%.
    """

    phases: Sequence[Phase]
    name = "refine"

    def _trace(self, task: Task, candidate: Candidate | None) -> Iterator[tuple[Phase, Candidate]]:
        policy = task.refinement or _DefaultRefinement()
        score = gap = math.inf
        while candidate is not None:
            whole = latest = candidate
            for phase in self.phases:
                for maker, latest in phase._trace(task, latest):  # noqa: B020
                    whole = latest if latest.mesh is candidate.mesh else whole
                    yield maker, latest
            whole = whole.replace(level=None, decay_rate=None)
            old_score, score = score, _score(task, latest)
            old_gap, gap = gap, _least(task) - least_rate(task.system, whole)
            content = score < math.inf and not 0 < gap < min(0.75 * old_gap, _least(task))
            own = task.refinement is None
            rough = own and len(whole.mesh.simplices) < _ample(task) / 5
            if content and not rough and old_score - score < 0.01 * abs(score):
                return
            most = _ample(task) if content and own and not rough else math.inf
            if (finer := policy.refine(task.system, whole)) is None:
                return
            candidate = fitted(task.system, finer, f"{type(policy).__name__}.refine")
            if len(candidate.mesh.simplices) > min(most, task.max_simplices or math.inf):
                return
            yield self, candidate


def _score(task: Task, candidate: Candidate) -> float:
    """What a round achieved, the less the better. It is infinite unless the objectives are met."""
    system, whole = task.system, candidate.replace(level=None)
    if not _fast(task, whole) or shortfall(_wishes(task), system, whole):
        return math.inf
    if task.cost is not None:
        return cost_value(task.cost, system, whole)
    return -_volume(system, whole)
