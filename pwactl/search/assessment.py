"""A candidate's level, rate and volume, worked out once.

On a large mesh an assessment takes seconds, and several parts ask for the same one in turn. So it
travels with the candidate as a note, which any change to the candidate drops.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.proof.propose import rates
from pwactl.proof.propose.rates import Assessment
from pwactl.search.notes import annotated, note_on


@dataclass(frozen=True, eq=False)
class _Assessed:
    system: Plant
    found: Assessment


def assess(system: Plant, candidate: Candidate, min_rate: float = 0) -> Assessment | None:
    """The largest level, at most the candidate's, whose region decays faster than ``min_rate``."""
    note = note_on(candidate, _Assessed)
    is_current = note and note.system is system and note.found.level == candidate.level
    if note and is_current and note.found.decay_rate > min_rate:
        return note.found
    return rates.assess(system, candidate, min_rate)


def with_assessment(system: Plant, candidate: Candidate, found: Assessment) -> Candidate:
    """``candidate`` with the level and rate that were ``found`` for it, or on a larger mesh."""
    claimed = candidate.replace(level=found.level, decay_rate=found.decay_rate)
    return annotated(claimed, _Assessed(system, replace(found, candidate=claimed)))
