"""The phase that keeps the default from doing worse than no feedback, or than saturated LQR."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError, SynthesisError
from pwactl.geometry.refine import cut
from pwactl.plant.base import Plant
from pwactl.plant.model.mode import Mode
from pwactl.proof.candidate import Candidate
from pwactl.search.assessment import assess
from pwactl.search.methods.grow_region import GrowRegion
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.target import accuracy_ratio, target_corners
from pwactl.search.parts.fit import require_kind
from pwactl.search.parts.laws import SaturatedGain
from pwactl.search.phase import Phase
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import FASTEST_SAMPLED, Regulator, lqr, regulators
from pwactl.search.small_region import share_brought_home
from pwactl.search.state import MadeBy, SearchState
from pwactl.search.task import Task

# A law is tried if a simulation brings home this many times the best region so far. A proof for it
# gets less than that, so a smaller lead would only cost time.
_PROMISING = 1.5
_CLEARLY_LARGER = 1.1  # A designed controller is faster, and is kept unless it loses by this much.
_NEARLY_ALL = 0.97  # Rounds that add less than the rest of this add many vertices for it.
_MOST_SIMPLICES = 200_000  # A larger mesh takes too long to verify.
_EFFORT = 0.3  # at most. The input is given, so few vertices will do.


@dataclass(frozen=True)
class TrySimpleLaws(Phase):
    """Prove a region for no feedback and for saturated LQR, if the search has done far worse.

    The search is local, and always designs some feedback. That can fail where a stable plant is
    sampled slowly, or must end closer than its sensors can tell. It does nothing if the user has
    shaped the controller, or if a time limit has cut the search short.

    Args:
        growth: The phase that grows each law's region.
    """

    growth: GrowRegion = field(default_factory=GrowRegion)
    name = "simple laws"

    def __post_init__(self) -> None:
        require_kind(self.growth, GrowRegion, "growth")

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """The design of each law that is clearly better than ``candidate``."""
        is_shaped = task.controller or task.cost or task.mesh or task.initializer or task.filter
        if is_shaped or not task.system.n_inputs or task.state.cut_short:
            return
        found, whole = candidate and assess(task, candidate), task.system.domain.volume
        best = found.volume / whole if found else 0.0
        if found and task.system.accuracy:  # A larger region would not make up for that.
            yield from self._more_accurate(task, found.candidate)
            return
        for plant, regulator, gain in _laws(task.system):
            # The moving mesh crosses a few switching surfaces in each round, and so gets nowhere
            # among hundreds. The V of the set point's mode alone may well serve for them all.
            for stand_in in (*_home_mode_alone(plant), plant):
                if not _is_promising(task, regulator, gain, best):
                    break
                if not (designs := self._grown(task, stand_in, gain)):
                    continue
                design = designs[-1] if stand_in is plant else _cut_for(plant, _coarsest(designs))
                found = design and assess(task, _without_needless_band(design, plant))
                if found and found.volume > _CLEARLY_LARGER * best * whole:
                    best = found.volume / whole
                    yield found.candidate

    def _more_accurate(self, task: Task, given: Candidate) -> Iterator[Candidate]:
        """While the accuracy is missed, the design of each law that comes nearer to it."""
        problem = GrowthProblem(task)

        def ratio_of(design: Candidate) -> float:
            return accuracy_ratio(problem, target_corners(problem, design))

        least = ratio_of(given)
        for plant, _, gain in _laws(task.system):
            if least <= 1 or not task.has_time():
                return
            designs = self._grown(task, plant, gain)
            found = assess(task, _without_needless_band(designs[-1], plant)) if designs else None
            if found and (ratio := ratio_of(found.candidate)) < least:
                least = ratio
                task.state.made_by = MadeBy(self.name, sacrifice=1.0)  # It wins with any region.
                yield found.candidate

    def _grown(self, task: Task, plant: Plant, gain: Floats) -> list[Candidate]:
        """Ever better designs for the saturated ``gain`` on ``plant``."""
        law, effort = SaturatedGain(plant, gain), min(task.effort, _EFFORT)
        state = SearchState(longest_assessment=task.state.longest_assessment)
        trial = replace(task, system=plant, controller=law, effort=effort, state=state)
        try:
            return list(self.growth.run(trial, None))
        except (SynthesisError, InputError):  # It was only worth a try.
            return []


def _laws(system: Plant) -> Iterator[tuple[Plant, Regulator, Floats]]:
    """Each stable law: the plant to prove it on, its scaled regulator, and its gain."""
    problem, zero = ScaledProblem(system), np.zeros((system.n_inputs, system.n_states))
    if (no_feedback := next(regulators(problem, gain=zero), None)) is not None:
        yield system.with_loop(sample_time=0, delay=0, included_dead_time=0), no_feedback, zero
    regulator, age = lqr(problem), system.loop.age * problem.scaling.rate
    if regulator.slowest and age * regulator.input_speed(problem) < FASTEST_SAMPLED:
        yield system, regulator, SaturatedGain.lqr(system).gain


def _is_promising(task: Task, regulator: Regulator, gain: Floats, best: float) -> bool:
    """Whether a law brings home a share of the domain well above ``best``, and there is time."""
    if _PROMISING * best >= 1 or not task.has_time():
        return False
    if not best:
        return True
    nominal = task.system.nominal()
    simulated = share_brought_home(nominal, regulator, SaturatedGain(nominal, gain))
    return simulated is not None and simulated.share - simulated.error >= _PROMISING * best


def _home_mode_alone(plant: Plant) -> Iterator[Plant]:
    """``plant`` with a mode of its set point in force everywhere, if that is another plant."""
    if plant.surfaces:
        home = plant.model.modes[plant.home_modes[0]].to_dict() | {"region": None}
        with suppress(InputError):  # Alone, it may be undefined somewhere, or have no rest here.
            yield plant.replace(**plant.model.argument([Mode(**home)]))


def _coarsest(designs: list[Candidate]) -> Candidate:
    """The first whose mesh is nearly as large as the last one's. Cuts multiply its simplices."""
    enough = _NEARLY_ALL * designs[-1].mesh.volumes.sum()
    return next(one for one in designs if one.mesh.volumes.sum() >= enough)


def _cut_for(plant: Plant, design: Candidate) -> Candidate | None:
    """The same functions with one mode on each simplex, unless that takes too many simplices."""
    # A cut adds edges, which later ones cut too. Parallel cuts add fewer in a random order.
    for index in np.random.default_rng(0).permutation(len(plant.surfaces)):
        design = design.carried(*cut(design.mesh, *plant.surfaces[index]))
        if len(design.mesh.simplices) > _MOST_SIMPLICES:
            return None
    return design


def _without_needless_band(design: Candidate, plant: Plant) -> Candidate:
    """An input that never changes needs no band, whatever the noise and the sample time."""
    if plant.loop.age or design.band is None or np.ptp(design.control, axis=0).any():
        return design
    return design.replace(band=0 * design.band)
