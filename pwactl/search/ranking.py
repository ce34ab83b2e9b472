"""Recording each step of a run, and ranking its candidate.

A valid candidate that meets the user's demands beats any that does not. Next the larger volume
wins, and then the later step. A phase may improve something other than the region, and give up the
share ``sacrifice`` of it. So a volume that is within that share of the largest counts as the
largest, and its candidate wins by being later.
"""

from __future__ import annotations

import numpy as np

from pwactl.proof.candidate import Candidate
from pwactl.search.assessment import assess
from pwactl.search.demands import lack_of, no_start
from pwactl.search.parts.costs import cost_value
from pwactl.search.start_region import startable_share
from pwactl.search.state import Entry, MadeBy, Rank, SearchState
from pwactl.search.submesh import inner_part
from pwactl.search.table_size import level_that_fits
from pwactl.search.task import Task

# The next best are there to fall back on, if the verifier refuses the best. Each phase keeps a few
# of any size, and more while they take little memory.
_KEPT_PER_PHASE, _KEPT_SIMPLICES = 3, 100_000
_ROUNDING = 1e-12  # Volumes that differ by this share are equal.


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
            region = inner_part(valid) if valid.outer_level else valid  # without any collar
            record.update(cost=cost_value(task.cost, system, region))
        _enter(state, _entry(task, valid, volume, phase))
    state.history, state.latest = (*state.history, record), candidate


def _entry(task: Task, valid: Candidate, volume: float, phase: MadeBy) -> Entry:
    """A ``valid`` candidate whose region has this ``volume``, with its rank."""
    if startable := startable_share(task, valid):  # It is 1 unless the loop has a delay.
        lack = lack_of(task, valid, volume)
        volume *= startable
    else:
        lack = no_start(task)
    meets_demands, ranks = lack is None, [entry.rank for entry in task.state.ranked]
    largest = max([volume, *(one.volume for one in ranks if one.meets_demands == meets_demands)])
    if volume >= (1 - phase.sacrifice - _ROUNDING) * largest:
        volume = largest
    return Entry(valid, phase.name, Rank(meets_demands, volume, len(task.state.history)), lack)


def _enter(state: SearchState, entry: Entry) -> None:
    """Put ``entry`` in its place in the ranking, and drop the worst of its phase if need be."""
    ranked = sorted([*state.ranked, entry], key=lambda one: one.rank, reverse=True)
    own = [one for one in ranked if one.phase == entry.phase]
    sizes = np.cumsum([len(one.candidate.mesh.simplices) for one in own])
    dropped = own[max(_KEPT_PER_PHASE, int(np.sum(sizes <= _KEPT_SIMPLICES))) :]
    state.ranked = tuple(one for one in ranked if one not in dropped)


def judged(task: Task, candidate: Candidate) -> tuple[Candidate, float] | None:
    """``candidate`` at its highest valid level, and its region's volume. None if it has no level.

    At that level V falls at the user's rate, and the table is within the caps on its size.
    """
    found = assess(task, candidate) if task.is_served_by(candidate) else None
    if found is None or found.decay_rate < (task.decay_rate or 0):
        return None
    task.state.longest_assessment = max(task.state.longest_assessment, found.seconds)
    valid = found.candidate
    if (level := level_that_fits(task, valid)) == np.inf:
        return valid, found.volume
    if level == 0:
        return None
    # The table is too large. A lower level needs fewer simplices, and has its own rate and volume.
    lower = valid.replace(level=min(level, found.level), outer_level=valid.outer_level and level)
    return judged(task, lower)
