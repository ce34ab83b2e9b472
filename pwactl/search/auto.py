"""The default method: grow the largest region, calm its controller, then lower the user's cost."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from pwactl.errors import InputError, SynthesisError
from pwactl.geometry.polygon import Polygon
from pwactl.plant.pwa import PWASystem
from pwactl.proof.candidate import Candidate
from pwactl.proof.rates import assess
from pwactl.search.constraints import shortfall
from pwactl.search.decrease import region_part
from pwactl.search.diagnosis import require_stable_loop
from pwactl.search.ellipsoid import solve_ellipsoid
from pwactl.search.fit import fitted
from pwactl.search.hull.initializer import GrowHulls
from pwactl.search.laws import SaturatedGain
from pwactl.search.paper import Initialize, LowerCost, RaiseRate, Refine
from pwactl.search.phases import Composite, Phase
from pwactl.search.region import RegionPhase
from pwactl.search.smoothing import SmoothControl
from pwactl.search.step import SDPStep
from pwactl.search.task import Task

_GROWING = 0.85  # the part of a time limit that growth may take
_MANY = 4  # states


def auto_method(task: Task) -> list[Phase]:
    """The phases of ``method="auto"``."""
    own_step = task.step is not None and task.step != SDPStep()
    if task.controller is not None:
        parts = task.initializer, task.cost, task.refinement, own_step or None
        for field, part in zip(("initializer", "cost", "refinement", "step"), parts, strict=True):
            if part is not None:
                raise InputError(f"{field}: it shapes a controller, and one is given. Drop either")
        return [_Certify()]
    phases: list[Phase] = []
    if task.initializer is not None or own_step:
        phases += [Initialize(), _MakeValid(always=own_step)]
    phases.append(_Grow(own_start=bool(phases) or task.mesh is not None))
    if task.refinement is not None:
        phases += [_RefineOnce(), RegionPhase()]
    return [*phases, SmoothControl(), LowerCost(keep_region=True), _FallBack()]


class _Certify(Composite):
    """The region of the user's own controller."""

    def _trace(self, task: Task, candidate: Candidate | None) -> Iterator[tuple[Phase, Candidate]]:
        if isinstance(task.controller, SaturatedGain):
            require_stable_loop(task.system, task.controller.gain, task.decay_rate)
        yield from RegionPhase()._trace(task, candidate)


@dataclass(frozen=True)
class _MakeValid(Composite):
    """Convex steps on the user's first candidate, unless it has a region as it is."""

    always: bool

    def _trace(self, task: Task, candidate: Candidate | None) -> Iterator[tuple[Phase, Candidate]]:
        if self.always or not (candidate and assess(task.system, candidate, task.decay_rate or 0)):
            yield from RaiseRate()._trace(task, candidate)


@dataclass(frozen=True)
class _Grow(Composite):
    """Hulls, and then a moving mesh, unless the hulls suffice.

    With ``own_start`` the user has said where to begin, so there are no hulls.
    """

    own_start: bool

    def _trace(self, task: Task, candidate: Candidate | None) -> Iterator[tuple[Phase, Candidate]]:
        if math.isfinite(task.deadline):
            task = replace(task, deadline=task.deadline - (1 - _GROWING) * task.seconds_left())
        hulls = None
        if not self.own_start:
            for phase, hulls in GrowHulls()._trace(task, None):
                yield phase, hulls
        if hulls is None or not _suffice(task, hulls):
            yield from RegionPhase()._trace(task, candidate)


def _suffice(task: Task, hulls: Candidate) -> bool:
    """Whether a moving mesh has little hope of beating these hulls, given that they did not stall.

    They converge to the limit of a linear plant on a convex domain. And with many states, they
    afford far more simplices.
    """
    system = task.system
    if not isinstance(system, PWASystem) or isinstance(system.domain, Polygon):
        return False
    is_linear = all((part == part[0]).all() for part in (system.A, system.B, system.e))
    converge = is_linear and task.decay_rate is None
    if task.max_simplices or not (converge or (system.n_states >= _MANY and system.is_continuous)):
        return False
    found = assess(system, hulls, task.decay_rate or 0)
    if found is None or found.level < 0.99:
        return False
    if task.decay_rate is not None:
        return True
    try:
        return found.volume > 0.99 * solve_ellipsoid(system).share * system.domain.volume
    except SynthesisError:
        return False


class _RefineOnce(Phase):
    """The user's policy, applied to the best design so that it can grow further."""

    name = "refine"

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        policy = task.refinement
        if policy and candidate and (finer := policy.refine(task.system, candidate)):
            yield fitted(task.system, finer, f"{type(policy).__name__}.refine")


class _FallBack(Composite):
    """The paper's method, if there is no design yet that meets the user's constraints."""

    def _trace(self, task: Task, candidate: Candidate | None) -> Iterator[tuple[Phase, Candidate]]:
        valid = candidate is not None and candidate.level and candidate.decay_rate
        if (
            candidate
            and valid
            and not shortfall(task.constraints, task.system, region_part(candidate))
        ):
            return
        for first in Initialize().run(task, None):
            yield Initialize(), first
            yield from Refine((RaiseRate(), LowerCost(sacrifice=0.0)))._trace(task, first)
