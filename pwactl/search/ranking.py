"""Ranking the candidates of a run, and turning the best into a certificate."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError, Reason, SynthesisError, VerificationError
from pwactl.geometry.cpa import CPAFunction
from pwactl.plant.equilibrium import NOT_AT_REST
from pwactl.proof.candidate import Candidate
from pwactl.proof.certificate import ClosedLoopCertificate, certify
from pwactl.search.assessment import assess
from pwactl.search.diagnosis import known_of_the_set_point
from pwactl.search.notes import annotated, note_on, notes_on
from pwactl.search.parts.constraints import shortfall
from pwactl.search.parts.costs import cost_value
from pwactl.search.phase import MadeBy
from pwactl.search.start_region import startable_share, with_start
from pwactl.search.submesh import inner_part
from pwactl.search.table_size import level_that_fits, too_small
from pwactl.search.task import Task

_RESERVES = 3  # Of each phase's candidates, to fall back on if the verifier refuses a better one.
_RETREATS = 3  # To a lower level of a refused candidate. Each costs a run of the verifier.


@dataclass(frozen=True, eq=False)
class _Entry:
    """A candidate that looks valid, with its level and rate, and what it lacks, if anything."""

    candidate: Candidate
    phase: str
    rank: tuple[bool, float, int]
    lack: SynthesisError | None


@dataclass
class Ranking:
    """The state of one run. Its fields are replaced and never changed, so a copy is a snapshot."""

    task: Task
    settings: dict[str, Any]
    history: tuple[dict[str, Any], ...] = ()
    entries: tuple[_Entry, ...] = ()
    latest: Candidate | None = None
    errors: tuple[SynthesisError, ...] = field(default=(), repr=False)
    ending: str = "running"

    @property
    def leader(self) -> Candidate | None:
        """The best valid candidate, or else the latest."""
        return self.entries[0].candidate if self.entries else self.latest

    @property
    def solver_failed(self) -> bool:
        """Whether a solver's failure cut a phase short."""
        return any(error.reason == Reason.SOLVER_FAILED for error in self.errors)

    def add(self, candidate: Candidate) -> None:
        """Record one step, and rank its ``candidate`` as the phase that made it asks."""
        task, system, phase = self.task, self.task.system, note_on(candidate, MadeBy)
        assert phase is not None
        record = {
            "phase": phase.name,
            "step": len(self.history),
            "simplices": len(candidate.mesh.simplices),
            "decay_rate": candidate.decay_rate,
            "share": None,
            "cost": None,
        }
        if (judged := _judged(task, candidate)) is not None:
            valid, volume = judged
            record.update(decay_rate=valid.decay_rate, share=volume / system.domain.volume)
            if task.cost is not None:
                record.update(
                    cost=cost_value(
                        task.cost, system, inner_part(valid) if valid.outer_level else valid
                    )
                )
            startable = startable_share(system, valid)
            lack = _lack(task, valid, volume) if startable else _no_start(task)
            volume *= startable or 1
            peers = [entry.rank[1] for entry in self.entries if entry.rank[0] == (lack is None)]
            largest = max([volume, *peers])
            worth = largest if volume >= (1 - phase.sacrifice - 1e-12) * largest else volume
            valid = annotated(valid, *notes_on(candidate))
            self._enter(_Entry(valid, phase.name, (lack is None, worth, len(self.history)), lack))
        self.history, self.latest = (*self.history, record), candidate

    def _enter(self, entry: _Entry) -> None:
        ranked = sorted([*self.entries, entry], key=lambda one: one.rank, reverse=True)
        dropped = [one for one in ranked if one.phase == entry.phase][_RESERVES:]
        self.entries = tuple(one for one in ranked if one not in dropped)

    def certificate(self) -> ClosedLoopCertificate:
        """The best candidate that the exact verifier passes, or an error that says why none is."""
        history = [dict(record) for record in self.history]
        provenance = self.settings | {"ending": self.ending, "history": history}
        refusal, task, lack = None, self.task, None
        waiting = [(entry.rank[1:], entry.candidate) for entry in self.entries if not entry.lack]
        for _ in range(len(waiting) + _RETREATS):
            if not waiting:
                break
            rank, candidate = waiting.pop(0)
            if task.system.loop.has_wait:
                candidate = with_start(task, candidate)
                if (missing := _lack_at_start(task, candidate)) is not None:
                    lack = lack or missing
                    continue
            try:
                return certify(task.system, candidate, provenance=provenance)
            except VerificationError as error:
                refusal = refusal or error
                if smaller := _short_of_the_faults(task, error):
                    waiting.append(((smaller[1], rank[1]), smaller[0]))
                    waiting.sort(key=lambda one: one[0], reverse=True)
        for violation in (
            refusal.verdict.violations if refusal and refusal.verdict is not None else ()
        ):
            if NOT_AT_REST in violation.message:
                raise InputError(violation.message)
        raise lack or self._why_none(refusal)

    def _why_none(self, refusal: VerificationError | None) -> SynthesisError:
        if self.ending == "interrupted":
            return SynthesisError("interrupted before any certificate", Reason.INTERRUPTED)
        if refusal is not None:
            return SynthesisError(
                f"the exact verifier refused every design that looked valid ({refusal}). Try "
                "another mesh or method"
            )
        budget = {"time_limit": "time limit", "max_steps": "budget of steps"}.get(self.ending)
        errors = [error for error in self.errors if error.reason != Reason.SOLVER_FAILED]
        errors += [entry.lack for entry in self.entries if entry.lack]
        errors += [] if budget else self.errors
        if budget:
            lack = f" So far, {errors[0]}" if errors else ""
            # The user's conditions are the cause whenever a design was valid but for them.
            unmet = errors and errors[0].reason == Reason.CONSTRAINTS_UNMET
            return SynthesisError(
                f"the {budget} was spent before any certificate. Raise {self.ending}.{lack}",
                Reason.CONSTRAINTS_UNMET if unmet else Reason.BUDGET_SPENT,
            )
        return errors[0] if errors else self._nothing_valid()

    def _nothing_valid(self) -> SynthesisError:
        task = self.task
        valid = self.latest and task.max_bytes and assess(task.system, self.latest)
        if valid and (error := too_small(task, valid.candidate)):
            return error
        rates = [one["decay_rate"] for one in self.history if one["decay_rate"] is not None]
        best = f" The best rate on a whole mesh was {max(rates):.3g}." if rates else ""
        if task.constraints:
            rate = f" at the rate {task.decay_rate:g}" if task.decay_rate else ""
            return SynthesisError(
                f"the search found no design under {', '.join(map(repr, task.constraints))} that "
                f"decays{rate}.{best} Try without the constraints to see what the plant allows",
                Reason.CONSTRAINTS_UNMET,
            )
        if task.decay_rate is not None:
            return SynthesisError(
                f"the decay rate {task.decay_rate:g} is out of this search's reach.{best} Ask for "
                "less or for none, widen the input limits, or give a finer mesh",
                Reason.RATE_OUT_OF_REACH,
            )
        if task.controller is not None:
            return SynthesisError("the search proved no region for the controller that you gave")
        return SynthesisError(
            f"the search proved no region round the set point.{best} "
            f"{known_of_the_set_point(task.system)} Try a mesh that is smaller or finer there, or "
            "another method or initializer"
        )


def _judged(task: Task, candidate: Candidate) -> tuple[Candidate, float] | None:
    """The candidate with the largest level that the rate and the caps allow, and its volume."""
    found = assess(task.system, candidate, task.decay_rate or 0)
    if found is None or found.decay_rate < (task.decay_rate or 0):
        return None
    task.log.longest_assessment = max(task.log.longest_assessment, found.seconds)
    valid = found.candidate
    if (level := level_that_fits(task, valid)) == np.inf:
        return valid, found.volume
    if level == 0:
        return None
    lower = valid.replace(level=min(level, found.level), outer_level=valid.outer_level and level)
    return _judged(task, lower)


def _short_of_the_faults(task: Task, refusal: VerificationError) -> tuple[Candidate, float] | None:
    """The refused candidate at a level below all its faults, and its volume, if that will do."""
    if refusal.verdict is None:
        return None
    candidate, faults = refusal.verdict.candidate, refusal.verdict.violations
    level = min(candidate.lyapunov[list(one.vertices)].min(initial=np.inf) for one in faults)
    if not 0 < level < (candidate.level or 0):
        return None
    smaller = _judged(task, candidate.replace(level=level))
    return None if smaller is None or _lack(task, *smaller) else smaller


def _lack(task: Task, candidate: Candidate, volume: float) -> SynthesisError | None:
    """Which of the user's conditions a valid ``candidate`` breaks."""
    if task.must_contain is None and not task.constraints:
        return None
    system, part = task.system, inner_part(candidate)
    best = f"the best region covers {volume / system.domain.volume:.3g} of the domain"
    if broken := [one for one in task.constraints if shortfall([one], system, part)]:
        return SynthesisError(
            f"no design met {', '.join(map(repr, broken))}: {best}. Loosen the constraints, lower "
            "the decay rate, or give a finer mesh",
            Reason.CONSTRAINTS_UNMET,
        )
    if task.must_contain is None:
        return None
    missed = _missed_state(task, part, part.lyapunov, "region")
    if missed is None and system.loop.has_wait:  # The first program decides which states it holds.
        return _lack_at_start(task, with_start(task, part, steps=0))
    return missed


def _lack_at_start(task: Task, candidate: Candidate) -> SynthesisError | None:
    """What the start region of ``candidate`` lacks, in a loop with a delay."""
    if candidate.start is None:
        return _no_start(task)
    part = inner_part(candidate)
    assert part.start is not None
    return _missed_state(task, part, part.start[:, 1], "start region")


def _no_start(task: Task) -> SynthesisError:
    system = task.system
    return SynthesisError(
        "a design holds for a loop that is running, but none has a start region: no state is "
        f"proven to stay in its region while the start input {system.start_input.tolist()} acts "
        f"for the delay of {system.loop.delay:g}. Try a shorter delay or another start_input",
        Reason.NOT_ROBUST,
    )


def _missed_state(task: Task, part: Candidate, values: Floats, name: str) -> SynthesisError | None:
    """The error for a required state outside ``values < level``, which is called ``name``."""
    system, function, level = task.system, CPAFunction(part.mesh, values), part.level or 0
    if task.must_contain is None or (held := function(task.must_contain) < level).all():
        return None
    state, parts = task.must_contain[~held][0], np.linspace(0, 1, 101)
    way = function(system.set_point + np.outer(parts, state - system.set_point)) < level
    share = function.sublevel_volume(level) / system.domain.volume
    advice = "Lower the decay rate, or widen" if task.decay_rate else "Raise effort, or widen"
    return SynthesisError(
        f"no {name} that was found holds the state {state.tolist()}: the best {name} covers "
        f"{share:.3g} of the domain, and reaches {parts[way].max(initial=0):.0%} of the way to it. "
        f"{advice} the limits",
        Reason.STATE_OUT_OF_REACH,
    )
