"""Growing one hull: shoot trajectories past its facets, and keep those that are valid."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.search.hulls.convex import Hull, support
from pwactl.search.hulls.inclusion import Inclusion
from pwactl.search.hulls.shooting import Course, Shooter
from pwactl.search.inputs import RateRows, fastest

_STRETCH = 4  # a trajectory's last step over its first: the first ones shape the hull
_PASSES = 12  # of discarding invalid points, before all that answer for several modes go


@dataclass(frozen=True, eq=False)
class Layer:
    """What one hull is to be.

    Attributes:
        rate: It contracts at this rate toward the hull of ``anchors``.
        horizons: The durations of trajectories to try.
        steps: The Euler steps of a trajectory, for each of the horizons.
        shots: The trajectories of each round.
        tolerance: The least gain, as a fraction of the radius, that is worth new vertices.
        facets: About the most that it should have.
        wanted: States that it should reach for before all others.
    """

    rate: float
    anchors: Floats
    horizons: Floats
    steps: Indices
    shots: int
    tolerance: float
    facets: float
    wanted: Floats

    @property
    def spare(self) -> float:
        """The part of the rate that may go to rounding off the hull."""
        return self.rate * (0.3 if len(self.anchors) == 1 else 0.002)

    @property
    def play(self) -> float:
        """How far any step may end outside the hull, as a fraction of its radius."""
        return float(self.spare * self.durations(0)[0])

    def durations(self, horizon: int) -> Floats:
        """The length of each Euler step, for one of the horizons."""
        lengths = np.geomspace(1, _STRETCH, self.steps[horizon])
        return lengths * self.horizons[horizon] / lengths.sum()


@dataclass(eq=False)
class _Shot:
    """A trajectory from far along ``direction``, one of ``tries`` of its mode and horizon."""

    states: Floats
    direction: Floats
    mode: int
    horizon: int
    tries: int
    urgent: bool

    @property
    def gain(self) -> float:
        return float((self.states @ self.direction).max(initial=1) - 1)


class Growth:
    """Iterating gives ever larger valid hulls for a ``layer``, from the points ``start``."""

    def __init__(self, plant: Inclusion, layer: Layer, start: Floats) -> None:
        self.plant, self.layer, self.hull = plant, layer, Hull(start)
        self._rng = np.random.default_rng(0)
        self._payoffs = np.ones((len(plant.a), len(layer.horizons)))
        self._luck = 1.0  # the part of the last round's gains that proved valid

    def __iter__(self) -> Iterator[Hull]:
        while True:
            shots = self._worthwhile(self._volley())
            hoped = sum(shot.gain for shot in shots)
            self.hull = self._valid_part(shots)
            for shot in shots:
                self._payoffs[shot.mode, shot.horizon] += shot.gain / shot.tries
            self._luck = sum(shot.gain for shot in shots) / hoped if shots else 1.0
            yield self.hull

    def _volley(self) -> list[_Shot]:
        """One round of shots, at facets drawn by size, and at those that shut out wanted states."""
        hull, layer, rng = self.hull, self.layer, self._rng
        marks = (np.arange(layer.shots) + rng.random()) / layer.shots * hull.size
        facets = np.searchsorted(hull.sizes.cumsum()[:-1], marks)
        missed = layer.wanted[hull.gauge(layer.wanted) > 1][: layer.shots]
        facets = np.r_[np.repeat((missed @ hull.normals.T).argmax(axis=1), 4), facets]
        directions, shots = hull.normals[facets], []
        courses = self._courses(facets)
        for mode, horizon in np.unique(courses, axis=0):
            chosen = np.flatnonzero((courses == (mode, horizon)).all(axis=1))
            shooter = self._shooter(mode, layer.durations(horizon))
            self._payoffs[mode, horizon] = 1e-9
            for k in chosen:
                if (states := shooter.shoot(directions[k])) is not None:
                    urgent = int(k) < len(facets) - layer.shots
                    shots.append(_Shot(states, directions[k], mode, horizon, len(chosen), urgent))
        return shots

    def _courses(self, facets: Indices) -> Indices:
        """For each facet, the mode that is worst near it, and a horizon drawn by past payoffs."""
        hull, plant, rng = self.hull, self.plant, self._rng
        corners = rng.integers(hull.facets.shape[1], size=len(facets))
        near = hull.points[hull.facets[facets, corners]]
        outward = np.einsum("ka,ksa->ks", hull.normals[facets], plant.drifts(near))
        modes = np.where(plant.binding(1.001 * near), outward, -np.inf).argmax(axis=1)
        odds = self._payoffs / self._payoffs.sum(axis=1, keepdims=True)
        odds = (0.8 * odds + 0.2 / odds.shape[1]).cumsum(axis=1)[modes, :-1]
        return np.c_[modes, (odds < rng.random((len(modes), 1))).sum(axis=1)]

    def _shooter(self, mode: int, steps: Floats) -> Shooter:
        """Mostly free to leave the mode's region outward. Within it, fewer shots are discarded."""
        plant, layer = self.plant, self.layer
        normals, room = (plant.shadows if self._rng.random() < 0.7 else plant.regions)[mode]
        walls = np.r_[plant.walls[0], normals], np.r_[plant.walls[1], room]
        motion = plant.a[mode], plant.b[mode], plant.e[mode]
        return Shooter(
            Course(*motion, walls, plant.limits, layer.rate, layer.anchors),
            steps,
            self.hull.points[self.hull.corners],
        )

    def _worthwhile(self, shots: list[_Shot]) -> list[_Shot]:
        """The shots that gain enough on the hull and on better shots, cut where they enter it."""
        least = self.layer.tolerance
        typical = np.median([shot.gain for shot in shots if shot.gain > least] or [0])
        enough = max(least, 0.3 * self._luck * float(typical))
        kept, added = [], self.hull.points[:1]
        for shot in sorted(shots, key=lambda shot: -shot.gain):
            gain = min(shot.gain, shot.gain + 1 - (added @ shot.direction).max())
            if self._rng.random() > self._luck:  # The better shot may yet be discarded.
                gain = shot.gain
            if gain >= (1e-5 if shot.urgent else enough):
                spare = np.append(0, self.layer.spare * self.layer.durations(shot.horizon)[:-1])
                inside = self.hull.gauge(shot.states) <= 1 + spare
                shot.states = shot.states[: np.append(inside, True).argmax()]
                kept.append(shot)
                added = np.r_[added, shot.states]
        return kept

    def _valid_part(self, shots: list[_Shot]) -> Hull:
        """The hull with the shots, less each one's states up to its last invalid one."""
        old = self.hull.points[self.hull.corners]
        attempt = 0
        while shots := [shot for shot in shots if len(shot.states)]:
            hull = Hull(np.concatenate([old, *(shot.states for shot in shots)]))
            failed = self._failures(hull, len(old))
            if not failed.any():
                return hull
            if (attempt := attempt + 1) == _PASSES:
                failed = self.plant.binding(hull.points[len(old) :]).sum(axis=1) > 1
            ends = np.cumsum([len(shot.states) for shot in shots])
            for shot, marks in zip(shots, np.split(failed, ends[:-1]), strict=True):
                if marks.any():  # A shot that keeps failing loses ever more.
                    extra = 2 ** (attempt - 3) if 3 < attempt < _PASSES else 1
                    shot.states = shot.states[np.flatnonzero(marks)[-1] + extra :]
        return self.hull

    def _failures(self, hull: Hull, first: int) -> Mask:
        """Marks the points, from the ``first`` on, that no input turns inward under every mode."""
        plant, (count, m) = self.plant, (len(hull.points), self.plant.b.shape[2])
        binding = plant.binding(hull.points)
        binding[:first] = binding[binding.sum(axis=1) == 1] = False  # valid by construction
        facet, corner, mode = np.nonzero(binding[hull.facets])
        order: Indices = np.argsort(hull.facets[facet, corner], kind="stable")
        vertex, facet, mode = hull.facets[facet, corner][order], facet[order], mode[order]
        normals = hull.normals[facet]
        gaps = (1 - support(self.layer.anchors, hull.normals))[facet]
        rows = RateRows(
            vertex,
            -np.einsum("ra,ra->r", normals, plant.drifts(hull.points)[vertex, mode]) / gaps,
            -np.einsum("ra,ram->rm", normals, plant.b[mode]) / gaps[:, None],
        )
        rates = rows.rates(fastest(rows, plant.limits, np.zeros((count, m))))
        return rows.least(rates, count)[first:] < self.layer.rate - 2 * self.layer.spare
