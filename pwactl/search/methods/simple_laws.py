"""The phase that keeps the default from doing worse than no feedback, or than saturated LQR."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from pwactl.errors import InputError, SynthesisError
from pwactl.proof.candidate import Candidate
from pwactl.search.assessment import assess
from pwactl.search.methods.grow_region import GrowRegion
from pwactl.search.parts.fit import require_kind
from pwactl.search.parts.laws import SaturatedGain
from pwactl.search.phase import Phase
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import lqr, regulators
from pwactl.search.small_region import share_brought_home
from pwactl.search.state import SearchState
from pwactl.search.task import Task

# A law is tried if a simulation brings home this many times the best region so far. A proof for it
# gets less than that, so a smaller lead would only cost time.
_PROMISING = 1.5
_CLEARLY_LARGER = 1.1  # A designed controller is faster, and is kept unless it loses by this much.
_FASTEST_SAMPLED = 0.25  # Above this ``age * |K B|``, even the plant x' = u has no band.
_EFFORT = 0.3  # at most. The input is given, so few vertices will do.


@dataclass(frozen=True)
class TrySimpleLaws(Phase):
    """Prove a region for no feedback and for saturated LQR, if the search has done far worse.

    The search is local, and always designs some feedback. That can fail where a stable plant is
    sampled slowly. It does nothing if the user has shaped the controller, or if a time limit has
    cut the search short.

    Args:
        growth: The phase that grows each law's region.
    """

    growth: GrowRegion = field(default_factory=GrowRegion)
    name = "simple laws"

    def __post_init__(self) -> None:
        require_kind(self.growth, GrowRegion, "growth")

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """The design of each law whose region is clearly larger than that of ``candidate``."""
        is_shaped = task.controller or task.cost or task.mesh or task.initializer or task.filter
        if is_shaped or not task.system.n_inputs or task.state.cut_short:
            return
        found, whole = candidate and assess(task, candidate), task.system.domain.volume
        best = found.volume / whole if found else 0.0
        if best and task.system.accuracy:  # A larger region would not make up for that.
            return
        for trial in _trials(task, best):
            design = self._grown(trial)
            found = design and assess(task, design)
            if found and found.volume > _CLEARLY_LARGER * best * whole:
                best = found.volume / whole
                yield found.candidate

    def _grown(self, trial: Task) -> Candidate | None:
        design = None
        with suppress(SynthesisError, InputError):  # It was only worth a try.
            *_, design = None, *self.growth.run(trial, None)
        if design is None or trial.system.loop.age or design.band is None:
            return design
        # An input that never changes needs no band, whatever the noise and the sample time.
        is_constant = not np.ptp(design.control, axis=0).any()
        return design.replace(band=0 * design.band) if is_constant else design


def _trials(task: Task, best: float) -> Iterator[Task]:
    """A task for each law that promises a share of the domain well above ``best``."""
    system, problem = task.system, ScaledProblem(task.system)
    nominal, zero = system.nominal(), np.zeros((system.n_inputs, system.n_states))
    unsampled = system.with_loop(sample_time=0, delay=0, included_dead_time=0)
    laws = [(unsampled, one, zero) for one in list(regulators(problem, gain=zero))[:1]]
    regulator, age = lqr(problem), system.loop.age * problem.scaling.rate
    if regulator.slowest and age * regulator.input_speed(problem) < _FASTEST_SAMPLED:
        laws.append((system, regulator, SaturatedGain.lqr(system).gain))
    for plant, regulator, gain in laws:
        if _PROMISING * best >= 1 or not task.has_time():
            return
        if best:
            simulated = share_brought_home(nominal, regulator, SaturatedGain(nominal, gain))
            if simulated is None or simulated.share - simulated.error < _PROMISING * best:
                continue
        law, effort = SaturatedGain(plant, gain), min(task.effort, _EFFORT)
        state = SearchState(longest_assessment=task.state.longest_assessment)
        yield replace(task, system=plant, controller=law, effort=effort, state=state)
