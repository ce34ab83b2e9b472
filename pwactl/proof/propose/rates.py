"""The level, rate and target that a candidate can claim. They guide a search, and prove nothing."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.proof.propose.survey import Survey, needs_target


@dataclass(frozen=True)
class Assessment:
    """A level and a decay rate that will pass the verifier, and the region's volume.

    ``candidate`` claims them, with any band, target and outer level that they rest on. ``seconds``
    is the time that finding them took, from which a search foresees the verifier's.
    """

    level: float
    decay_rate: float
    volume: float
    candidate: Candidate = field(compare=False, repr=False)
    seconds: float = field(default=0.0, compare=False, repr=False)


def assess(system: Plant, candidate: Candidate, min_rate: float = 0) -> Assessment | None:
    """The largest level, at most the candidate's, whose region decays faster than ``min_rate``.

    None if no level serves. It heeds all that a search gets wrong by degrees. It does not look for
    a residual at the set point, or for overlap between modes or between distant simplices.
    """
    began = time.monotonic()
    survey = Survey.of(system, candidate, min_rate)
    if survey is None or (found := survey.level_and_rate(min_rate)) is None:
        return None
    level, rate = found
    claimed = survey.candidate.replace(level=level, decay_rate=rate)
    return Assessment(level, rate, survey.volume_at(level), claimed, time.monotonic() - began)


def with_claim(system: Plant, candidate: Candidate) -> Candidate:
    """The candidate with all that its plant needs it to claim. What it states is never changed.

    It has no rate if it stated none, and no positive one is found.
    """
    level, rate = candidate.level, candidate.decay_rate
    if level is not None and rate is not None and not _lacks_loop_claims(system, candidate):
        return candidate
    survey = Survey.of(system, candidate, max(rate or 0, 0))
    if level is None:
        found = survey.level_and_rate(max(rate or 0, 0)) if survey else None
        if survey and rate and rate > 0:  # the rate may be met with no margin, as in an exercise
            tight = survey.level_and_rate(rate * (1 - 1e-7))
            found = tight if tight and (not found or found[0] < 0.999 * tight[0]) else found
        level = found[0] if found else survey.widest if survey else _widest_level(candidate)
    if rate is None:
        found_rate = survey.rate_at(level) if survey and level <= survey.limit else 0
        rate = found_rate if found_rate > 0 else None
    completed = survey.candidate if survey else candidate
    outer_level = candidate.outer_level or completed.outer_level
    return completed.replace(level=level, decay_rate=rate, outer_level=outer_level)


def _lacks_loop_claims(system: Plant, candidate: Candidate) -> bool:
    loop = system.loop
    return (
        (loop.needs_band and candidate.band is None)
        or (loop.is_noisy and candidate.outer_level is None)
        or (needs_target(system, candidate) and candidate.target_level is None)
    )


def _widest_level(candidate: Candidate) -> float:
    values = candidate.lyapunov[candidate.mesh.boundary_vertices]
    return float(values[values > 0].min()) if (values > 0).any() else 1.0
