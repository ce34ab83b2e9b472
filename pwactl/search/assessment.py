"""A candidate's level, rate and volume.

On a large mesh an assessment takes seconds, and several parts ask for the same one in turn. So the
search's state keeps the last one that a part handed on.
"""

from __future__ import annotations

from dataclasses import replace

from pwactl.proof.candidate import Candidate
from pwactl.proof.propose import rates
from pwactl.proof.propose.rates import Assessment
from pwactl.search.state import is_copy
from pwactl.search.task import Task


def assess(task: Task, candidate: Candidate, min_rate: float | None = None) -> Assessment | None:
    """The largest level, at most the candidate's, whose region decays faster than ``min_rate``.

    By default that is the rate that the user asked for, if any.
    """
    known, min_rate = task.state.assessed, (task.decay_rate or 0) if min_rate is None else min_rate
    is_current = known and known.level == candidate.level and known.decay_rate > min_rate
    if known and is_current and is_copy(candidate, known.candidate):
        return known
    return rates.assess(task.system, candidate, min_rate)


def with_assessment(task: Task, candidate: Candidate, found: Assessment) -> Candidate:
    """``candidate`` with the level and rate that were ``found`` for it, or on a larger mesh."""
    claimed = candidate.replace(level=found.level, decay_rate=found.decay_rate)
    task.state.assessed = replace(found, candidate=claimed)
    return claimed
