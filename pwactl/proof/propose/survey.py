"""At which levels of V each condition first fails, and what rate holds below a level."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.sublevel import fractions_below
from pwactl.plant.base import Plant
from pwactl.proof.bounds.jumps import modes_agree
from pwactl.proof.bounds.rises import MARGIN, slope_bounds
from pwactl.proof.candidate import Candidate
from pwactl.proof.kernel.conditions import lacking_a_covector, sliding_faces
from pwactl.proof.kernel.containment import (
    inadmissible,
    missed_modes,
    off_domain,
    off_mode,
    outside_interval,
    past_joint_limits,
)
from pwactl.proof.kernel.decrease import Inequality, too_slow
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.sampling import ageing, noise_leaves_band
from pwactl.proof.kernel.topology import Faces, facet_tally, facets_of, switching_faces
from pwactl.proof.plain import centre_in, centre_of, claim_of, problem_of, require_fit
from pwactl.proof.propose.band import proposed_band
from pwactl.proof.propose.collar import level_inside_collar
from pwactl.proof.propose.covectors import CovectorSearch
from pwactl.proof.propose.levels import entry_levels
from pwactl.proof.propose.loose import loose_jumps
from pwactl.proof.propose.ratios import least_rates
from pwactl.proof.propose.witnesses import Search

TARGET_ROOM = 1.1  # A target that ends where V starts to fall would have the rate 0.
LEAST_TARGET = 1e-9  # of the level, where a disturbance keeps V from falling nowhere at all


def needs_target(system: Plant, candidate: Candidate) -> bool:
    """Whether something keeps the state from resting: a disturbance, or a filter's free input."""
    return candidate.interval is not None or system.is_disturbed


class Survey:
    """Bounds on the slopes of a candidate, and the levels at which its other conditions fail.

    Attributes:
        candidate: The one given, with any band, target and outer level that it lacked.
        entry: (N,), the level above which each vertex is in the region.
        widest: The highest level that the mesh and the candidate's own level allow.
        limit: The highest that all conditions allow, the decrease of V apart. It may be 0.
    """

    def __init__(self, system: Plant, candidate: Candidate, centre: int, min_rate: float) -> None:
        self.candidate, self.centre, mesh = candidate, centre, candidate.mesh
        self.problem, self.modes = problem_of(system, candidate), system.modes_of(mesh)
        self.entry = entry_levels(mesh.simplices, candidate.lyapunov, centre)
        whole = float(self.entry[mesh.boundary_vertices].min(initial=self.entry.max()))
        self.widest = self.limit = min(whole, candidate.level or np.inf)
        if not 0 < self.widest < np.inf:
            self.limit = 0.0
            return
        is_noisy = system.loop.is_noisy
        outer_level = min(whole, candidate.outer_level or np.inf) if is_noisy else self.widest
        has_target = needs_target(system, candidate)
        if system.loop.needs_band and candidate.band is None:
            band, share = proposed_band(self._design_at(outer_level), has_target)
            self.candidate = candidate.replace(band=band, noise_share=share)
        if is_noisy:
            self._set_collar_aside(outer_level)
        if self.limit > 0:
            self.design = self._design_at(self.limit)
            self.limit = min(self.limit, self._first_fault(), self._first_stale())
        if self.limit > 0 and has_target and candidate.target_level is None:
            self.candidate = self.candidate.replace(target_level=self._least_target(min_rate))
        if self.limit > 0:
            self.falls = replace(Inequality.of_lyapunov(self.design), low=self.target)

    @classmethod
    def of(cls, system: Plant, candidate: Candidate, min_rate: float) -> Survey | None:
        """None if the candidate fails at the set point itself. A target allows for ``min_rate``."""
        require_fit(system, candidate)
        centre = centre_in(system, candidate)
        if centre is None or candidate.lyapunov[centre] != 0:
            return None
        if (candidate.control[centre] != centre_of(system, candidate)[1]).any():
            return None
        survey = cls(system, candidate, centre, min_rate)
        return survey if 0 < survey.widest < np.inf else None

    @property
    def target(self) -> float:
        return self.candidate.target_level or 0.0

    @np.errstate(all="ignore")
    def level_and_rate(self, min_rate: float) -> tuple[float, float] | None:
        """The highest level at which V falls faster than ``min_rate``, and the rate there."""
        if self.limit <= self.target:
            return None
        # A region that ends where V stops falling would have the rate 0, so it ends a little short.
        wanted, shrink = min_rate * (1 + 3 * MARGIN), 1 - (1e-7 if min_rate > 0 else 1e-3)
        level = self.limit
        for faces, slopes in self._slopes:
            values, entry = self.design.v[faces.vertices], self._entry_of(faces.vertices)
            rows, lowest, highest = _slow_spans(slopes, values, wanted, self.target)
            first_slow = np.maximum(lowest * shrink, entry[rows])[highest >= self.target]
            level = float(first_slow.min(initial=level))
        if level <= self.target:
            return None
        rate = self._cell_rate(level)
        searches = self._searches(self.falls, level, rate)
        if (sliding := _face_rate(searches, level)) <= wanted:
            for search in searches:
                level = self._first_sliding(search, level, wanted, shrink)
            rate = self.rate_at(level)
        else:
            rate = min(rate, sliding) * (1 - MARGIN)
        return (level, rate) if max(min_rate, 0) < rate < np.inf else None

    def rate_at(self, level: float) -> float:
        """The rate that holds below ``level``, which is at most ``limit``."""
        if level <= self.target:
            return 0.0
        rate = self._cell_rate(level)
        return min(rate, _face_rate(self._searches(self.falls, level, rate), level)) * (1 - MARGIN)

    def volume_at(self, level: float) -> float:
        cells = self.design.cells[self._entry_of(self.design.cells.vertices) < level]
        volumes = self.candidate.mesh.volumes[self.design.kept[cells.host]]
        return float(volumes @ fractions_below(self.design.v[cells.vertices], level))

    def _design_at(self, level: float) -> Design:
        kept = np.flatnonzero(self._entry_of(self.candidate.mesh.simplices) < level)
        claim = claim_of(self.candidate, self.modes, level, 0.0)
        return Design(self.problem, claim, self.centre, kept)

    def _entry_of(self, vertices: Indices) -> Floats:
        return self.entry[vertices].min(axis=-1)

    def _first_entry(self, *places: Indices) -> float:
        """The level at which the region first meets one of these simplices or faces."""
        return min(float(self._entry_of(place).min(initial=np.inf)) for place in places)

    # The conditions other than the decrease of V

    def _first_fault(self) -> float:
        design = self.design
        if len(missed_modes(design)):
            return 0.0
        # The level is still open, so any corner may come to be on the rim.
        faulty = ~design.has_slope | off_domain(design, rim_level=0.0) | off_mode(design)
        return self._first_in_mesh(design, faulty | np.any(past_joint_limits(design), axis=1))

    def _first_in_mesh(self, design: Design, faulty: Mask) -> float:
        """The first of the ``faulty`` simplices, or of the faults of vertices and facets."""
        simplices = design.simplices
        wrong = (design.v <= 0) & (np.arange(len(design.v)) != design.centre)
        wrong[inadmissible(design)] = wrong[outside_interval(design)] = True
        if design.band is not None:
            wrong |= np.any(design.band < 0, axis=(1, 2))
        count, surplus = facet_tally(simplices, design.orientation)
        faulty = faulty | wrong[simplices].any(axis=1) | (design.orientation == 0)
        unmatched = facets_of(simplices)[(count != 2) | (surplus != 0)]
        return self._first_entry(simplices[faulty], unmatched)

    def _first_stale(self) -> float:
        design, places = self.design, [np.empty((0, 1), np.intp)]
        for inequality in ageing(design):
            for faces in design.cells, *self._loose:
                places.append(faces.vertices[too_slow(inequality, faces).any(axis=1)])
            for faces in sliding_faces(design, self.entry < design.level):
                faces = faces[~modes_agree(design, faces)] if len(faces) else faces
                places.append(lacking_a_covector(inequality, faces, 0.0, Search()).vertices)
        return self._first_entry(*places)

    def _set_collar_aside(self, outer_level: float) -> None:
        outer = self._design_at(outer_level)
        holds = min(outer_level, self._first_in_mesh(outer, noise_leaves_band(outer)))
        outer_level = holds or outer_level  # If none holds, the verifier is to say where.
        level = level_inside_collar(outer, self._entry_of(outer.simplices), outer_level, self.limit)
        self.widest = level if level > 0 else self.widest
        self.limit = max(level, 0.0) if holds else 0.0
        self.candidate = self.candidate.replace(outer_level=outer_level)

    # The decrease of V

    @cached_property
    def _loose(self) -> list[Faces]:
        has_slope = self.design.has_slope
        return [
            faces[np.all(has_slope[faces.around], axis=1)] for faces in loose_jumps(self.design)
        ]

    @cached_property
    def _cells(self) -> list[Faces]:
        """All that is judged under its host's own gradient: the simplices, and any loose faces."""
        groups = self.design.cells, *self._loose
        return [faces[self._entry_of(faces.vertices) < self.limit] for faces in groups]

    @cached_property
    def _slopes(self) -> list[tuple[Faces, Floats]]:
        return [(faces, slope_bounds(self.falls, faces)) for faces in self._cells if len(faces)]

    def _least_target(self, min_rate: float) -> float:
        """Just above the foot of the widest range of V in which it falls at ``min_rate``."""
        everywhere = replace(Inequality.of_lyapunov(self.design), low=-1.0)
        spans = []
        for faces in self._cells:
            slopes, values = slope_bounds(everywhere, faces), self.design.v[faces.vertices]
            spans.append(np.c_[_slow_spans(slopes, values, min_rate, -1.0)[1:]])
        for search in self._searches(replace(everywhere, low=0.0), self.limit, min_rate):
            values = self.design.v[search.faces.vertices]
            slow = (search.rates(self.limit) <= min_rate) | (values.min(axis=1) == 0)
            slow &= ~modes_agree(self.design, search.faces)
            spans.append(np.c_[values.min(axis=1), values.max(axis=1)][slow])
        starts, ends = np.vstack([[[0, 0], [self.limit, np.inf]], *spans]).T
        order = starts.argsort()
        feet, heads = np.maximum.accumulate(ends[order])[:-1], starts[order][1:].clip(0, self.limit)
        widest = (heads - feet).argmax()
        if not heads[widest] > feet[widest]:
            return self.limit / 2  # None holds, and the verifier is to say where.
        target = max(TARGET_ROOM * feet[widest], LEAST_TARGET * self.limit)
        return float(min(target, (feet[widest] + heads[widest]) / 2))

    def _cell_rate(self, level: float) -> float:
        rate = np.inf
        for faces, slopes in self._slopes:
            meets = self._entry_of(faces.vertices) < level
            places = self.falls.places(faces[meets], level)
            rate = float(least_rates(slopes[meets], places.values, places).min(initial=rate))
        return rate

    def _searches(self, falls: Inequality, level: float, enough: float) -> list[CovectorSearch]:
        found = switching_faces(self.design.simplices, self.design.modes)
        met = (faces[self._entry_of(faces.vertices) < level] for faces in found)
        return [CovectorSearch(falls, faces, enough) for faces in met if len(faces)]

    def _first_sliding(
        self, search: CovectorSearch, level: float, wanted: float, shrink: float
    ) -> float:
        """Bisect for the level at which these faces first decay no faster than ``wanted``."""
        entry = self._entry_of(search.faces.vertices)
        slow = (entry < level) & (search.rates(level) <= wanted) if level > 0 else entry < 0
        if not slow.any():
            return level
        search, entry = CovectorSearch(self.falls, search.faces[slow]), entry[slow]
        floor = low = float(entry.min())
        for _ in range(20):
            middle = (low + level) / 2
            if (search.rates(middle)[entry < middle] <= wanted).any():
                level = middle
            else:
                low = middle
        return max(floor, low * shrink)


def _face_rate(searches: list[CovectorSearch], level: float) -> float:
    return min((float(search.rates(level).min()) for search in searches), default=np.inf)


@np.errstate(all="ignore")
def _slow_spans(
    slopes: Floats, values: Floats, rate: float, low: float
) -> tuple[Indices, Floats, Floats]:
    """Where V falls no faster than ``rate``: a cell, and the least and the greatest V there.

    There is one entry for each cell above ``low`` and generator with such a place. The excess
    ``slope + rate V`` is linear, so those places form a polytope. Its corners are the slow
    vertices, and the points where the excess is 0 on the edges from them.
    """
    excess = slopes + rate * values[:, None]  # (C, K, c)
    slow = ~(excess < 0) & ((values > 0) | (low != 0))[:, None]
    rows, generators = np.nonzero(slow.any(axis=2) & (values.max(axis=1) > low)[:, None])
    excess, slow, values = excess[rows, generators], slow[rows, generators], values[rows]
    # [i, j]: on the edge from any vertex i to a slow vertex j
    share = np.nan_to_num(excess[:, :, None] / (excess[:, :, None] - excess[:, None]))
    turning = values[:, :, None] + share * (values[:, None] - values[:, :, None])
    turning = np.where(slow[:, :, None], values[:, None], turning)
    lowest = turning.min(axis=(1, 2), where=slow[:, None], initial=np.inf)
    return rows, lowest, turning.max(axis=(1, 2), where=slow[:, None], initial=-np.inf)
