"""Recording each step of a run, and ranking its candidate."""

from __future__ import annotations

import numpy as np

from pwactl.proof.candidate import Candidate
from pwactl.search.assessment import assess
from pwactl.search.demands import lack_of, no_start
from pwactl.search.parts.costs import cost_value
from pwactl.search.start_region import startable_share
from pwactl.search.state import Entry, SearchState
from pwactl.search.submesh import inner_part
from pwactl.search.table_size import level_that_fits
from pwactl.search.task import Task

_RESERVES = 3  # Of each phase's candidates, to fall back on if the verifier refuses a better one.


def rank(task: Task, candidate: Candidate) -> None:
    """Record one step, and rank its ``candidate`` as the phase that made it asks."""
    system, state, phase = task.system, task.state, task.state.made_by
    assert phase is not None
    record = {
        "phase": phase.name,
        "step": len(state.history),
        "simplices": len(candidate.mesh.simplices),
        "decay_rate": candidate.decay_rate,
        "share": None,
        "cost": None,
    }
    if (found := judged(task, candidate)) is not None:
        valid, volume = found
        record.update(decay_rate=valid.decay_rate, share=volume / system.domain.volume)
        if task.cost is not None:
            record.update(
                cost=cost_value(
                    task.cost, system, inner_part(valid) if valid.outer_level else valid
                )
            )
        startable = startable_share(task, valid)
        lack = lack_of(task, valid, volume) if startable else no_start(task)
        volume *= startable or 1
        peers = [entry.rank[1] for entry in state.ranked if entry.rank[0] == (lack is None)]
        largest = max([volume, *peers])
        worth = largest if volume >= (1 - phase.sacrifice - 1e-12) * largest else volume
        _enter(state, Entry(valid, phase.name, (lack is None, worth, len(state.history)), lack))
    state.history, state.latest = (*state.history, record), candidate


def _enter(state: SearchState, entry: Entry) -> None:
    ranked = sorted([*state.ranked, entry], key=lambda one: one.rank, reverse=True)
    dropped = [one for one in ranked if one.phase == entry.phase][_RESERVES:]
    state.ranked = tuple(one for one in ranked if one not in dropped)


def judged(task: Task, candidate: Candidate) -> tuple[Candidate, float] | None:
    """The candidate with the largest level that the rate and the caps allow, and its volume."""
    found = assess(task, candidate)
    if found is None or found.decay_rate < (task.decay_rate or 0):
        return None
    task.state.longest_assessment = max(task.state.longest_assessment, found.seconds)
    valid = found.candidate
    if (level := level_that_fits(task, valid)) == np.inf:
        return valid, found.volume
    if level == 0:
        return None
    lower = valid.replace(level=min(level, found.level), outer_level=valid.outer_level and level)
    return judged(task, lower)
