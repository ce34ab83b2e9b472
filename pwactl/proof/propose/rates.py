"""How fast a candidate decays, and up to which level. These guide the search and prove nothing."""

from __future__ import annotations

import sys
from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.geometry.sublevel import fractions_below
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.proof.kernel.containment import inadmissible, missed_modes, off_domain, off_mode
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.topology import facet_tally, facets_of, switching_faces
from pwactl.proof.plain import centre_in, claim_of, problem_of, require_fit
from pwactl.proof.propose.bounds import least_rates, slope_bounds
from pwactl.proof.propose.covectors import CovectorSearch
from pwactl.proof.propose.levels import entry_levels
from pwactl.proof.propose.witnesses import Search

MARGIN = 1e-10  # of the rate, against the rounding of a few operations on rigorous bounds


@dataclass(frozen=True)
class Assessment:
    """A level and a decay rate that will pass the verifier, and the region's volume."""

    level: float
    decay_rate: float
    volume: float


def assess(system: Plant, candidate: Candidate, min_rate: float = 0) -> Assessment | None:
    """The largest level, at most the candidate's, whose region decays faster than ``min_rate``.

    None if no level serves. It heeds all that a search gets wrong by degrees. It does not look for
    a residual at the set point, or for overlap between modes or between distant simplices.
    """
    survey = _Survey.of(system, candidate)
    return survey.assess(min_rate) if survey else None


def with_claim(system: Plant, candidate: Candidate) -> Candidate:
    """The candidate with a level and a rate. What it states itself is never changed."""
    level, rate = candidate.level, candidate.decay_rate
    if level is not None and rate is not None:
        return candidate
    survey = _Survey.of(system, candidate)
    if level is None:
        found = survey.assess(max(rate or 0, 0)) if survey else None
        if survey and rate and rate > 0:  # the rate may be met with no margin, as in an exercise
            tight = survey.assess(rate * (1 - 1e-7))
            found = tight if tight and (not found or found.level < 0.999 * tight.level) else found
        level = found.level if found else _widest_level(candidate)
    if rate is None:
        rate = max(
            survey.rate_at(level) if survey and level <= survey.limit else 0, sys.float_info.min
        )
    return candidate.replace(level=level, decay_rate=rate)


def _widest_level(candidate: Candidate) -> float:
    values = candidate.lyapunov[candidate.mesh.boundary_vertices]
    return float(values[values > 0].min()) if (values > 0).any() else 1.0


class _Survey:
    """Bounds on the slopes of a candidate, and the ``limit`` that conditions 1 to 3 set."""

    def __init__(self, design: Design, mesh: Triangulation, entry: Floats, limit: float) -> None:
        self.design, self.mesh, self.entry = design, mesh, entry
        self.limit = limit = min(limit, self._first_fault())
        self.cells = design.cells[self._entry_of(design.cells.vertices) < limit]
        self.values, self.slopes = design.v[self.cells.vertices], slope_bounds(design, self.cells)
        self.cell_entry = self._entry_of(self.cells.vertices)

    @classmethod
    def of(cls, system: Plant, candidate: Candidate) -> _Survey | None:
        require_fit(system, candidate)
        mesh, centre = candidate.mesh, centre_in(system, candidate)
        if centre is None or candidate.lyapunov[centre] != 0:
            return None
        if (candidate.control[centre] != system.set_input).any():
            return None
        entry = entry_levels(mesh.simplices, candidate.lyapunov, centre)
        limit = float(entry[mesh.boundary_vertices].min(initial=candidate.level or entry.max()))
        kept = np.flatnonzero(entry[mesh.simplices].min(axis=1) < limit)
        if not 0 < limit < np.inf:
            return None
        claim = claim_of(candidate, system.modes_of(mesh), limit, 0.0)
        survey = cls(Design(problem_of(system), claim, centre, kept), mesh, entry, limit)
        return survey if survey.limit > 0 else None

    @np.errstate(all="ignore")
    def assess(self, min_rate: float) -> Assessment | None:
        # A region that ends where V stops falling would have the rate 0, so it ends a little short.
        target, shrink = min_rate * (1 + 3 * MARGIN), 1 - (1e-7 if min_rate > 0 else 1e-3)
        level = min(self.limit, self._first_slow(target, shrink))
        if level <= 0:
            return None
        rate = self._cell_rate(level)
        searches = self._searches(level, rate)
        if (sliding := self._face_rate(searches, level)) <= target:
            for search in searches:
                level = self._first_sliding(search, level, target, shrink)
            rate = self.rate_at(level) if level > 0 else 0
        else:
            rate = min(rate, sliding) * (1 - MARGIN)
        if not max(min_rate, 0) < rate < np.inf:
            return None
        meets = self.cell_entry < level
        volumes = self.mesh.volumes[self.design.kept[self.cells.host[meets]]]
        return Assessment(level, rate, float(volumes @ fractions_below(self.values[meets], level)))

    def rate_at(self, level: float) -> float:
        rate = self._cell_rate(level)
        return min(rate, self._face_rate(self._searches(level, rate), level)) * (1 - MARGIN)

    def _entry_of(self, vertices: Indices) -> Floats:
        return self.entry[vertices].min(axis=-1)

    def _first_fault(self) -> float:
        design, simplices = self.design, self.design.simplices
        if len(missed_modes(design)):
            return 0.0
        wrong = (design.v <= 0) & (np.arange(len(design.v)) != design.centre)
        wrong[inadmissible(design)] = True
        faulty = wrong[simplices].any(axis=1) | ~design.has_slope
        faulty |= off_domain(design, Search()) | off_mode(design)
        count, surplus = facet_tally(simplices, design.orientation)
        places = simplices[faulty], facets_of(simplices)[(count != 2) | (surplus != 0)]
        return min(float(self._entry_of(place).min(initial=np.inf)) for place in places)

    @np.errstate(all="ignore")
    def _first_slow(self, target: float, shrink: float) -> float:
        """The level at which the region first holds a point that decays no faster than target."""
        excess = self.slopes[:, 0] + target * self.values
        slow = ~(excess < 0) & (self.values > 0)
        rows = slow.any(axis=1)
        excess, slow, values = excess[rows], slow[rows], self.values[rows]
        share = np.nan_to_num(excess[:, :, None] / (excess[:, :, None] - excess[:, None]))
        turning = values[:, :, None] + share * (values[:, None] - values[:, :, None])
        turning = np.where(slow[:, :, None], values[:, None], turning)
        lowest = turning.min(axis=(1, 2), where=slow[:, None], initial=np.inf) * shrink
        return float(np.maximum(lowest, self.cell_entry[rows]).min(initial=np.inf))

    def _cell_rate(self, level: float) -> float:
        meets = self.cell_entry < level
        return float(least_rates(self.slopes[meets], self.values[meets], level).min())

    def _searches(self, level: float, enough: float) -> list[CovectorSearch]:
        found = switching_faces(self.design.simplices, self.design.modes)
        met = (faces[self._entry_of(faces.vertices) < level] for faces in found)
        return [CovectorSearch(self.design, faces, enough) for faces in met if len(faces)]

    def _face_rate(self, searches: list[CovectorSearch], level: float) -> float:
        return min((float(search.rates(level).min()) for search in searches), default=np.inf)

    def _first_sliding(
        self, search: CovectorSearch, level: float, target: float, shrink: float
    ) -> float:
        """Bisect for the level at which these faces first decay no faster than target."""
        entry = self._entry_of(search.faces.vertices)
        slow = (entry < level) & (search.rates(level) <= target) if level > 0 else entry < 0
        if not slow.any():
            return level
        search, entry = CovectorSearch(self.design, search.faces[slow]), entry[slow]
        floor = low = float(entry.min())
        for _ in range(20):
            middle = (low + level) / 2
            if (search.rates(middle)[entry < middle] <= target).any():
                level = middle
            else:
                low = middle
        return max(floor, low * shrink)
