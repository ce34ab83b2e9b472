"""Growing one contractive set, as the convex hull of ever more trajectories.

A round draws some facets ``g . x <= 1`` of the hull. For each it finds the trajectory into the hull
that starts farthest along g. Those that gain enough join the hull, but for their invalid states.

A vertex x is *valid* if one admissible input makes it point inward at the set's rate,

    g . f(x, u)  <=  -rate * (1 - max over centres y of g . y),

for each facet g at x, each mode that applies at x, and each generator f of that mode. A state of a
trajectory is valid for its own mode by construction, so the test is for the other modes.
A curved plant must also pass it at points of the faces that a new vertex makes, both on the hull
and between it and the set inside.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.input_limits import InputLimits
from pwactl.search.hulls.contraction import Pieces
from pwactl.search.hulls.convex import Hull, support
from pwactl.search.hulls.modes import Modes
from pwactl.search.hulls.settings import HullSettings
from pwactl.search.hulls.trajectories import Motion, TrajectoryProgram
from pwactl.search.problem import HalfSpaces


@dataclass(frozen=True, eq=False)
class Specification:
    """What one set is to be, in scaled units.

    Attributes:
        rate: It contracts at this rate toward the hull of ``centres`` (k, n).
        spare_rate: How much of that may go to leaving out vertices.
        horizons: (H,), ascending, the durations of trajectories to try.
        steps: (H,), the Euler steps of a trajectory, for each horizon.
        stretch: A trajectory's last step over its first.
        trajectories: How many each round tries.
        tolerance: The least gain, as a part of the radius, that is worth new vertices.
        facets: About the most that it should have.
        work: The most that its mesh may cost, whatever it still gains.
        required: (k, n), states that it should reach for before all others.
        state_limits, input_limits: Those that its trajectories keep.
        inner: (k, n), the vertices of the set that will lie inside it, if there is one.
        seed: (k, n), points that it starts from though they are not valid.
    """

    rate: float
    centres: Floats
    spare_rate: float
    horizons: Floats
    steps: Indices
    stretch: float
    trajectories: int
    tolerance: float
    facets: float
    work: float
    required: Floats
    state_limits: HalfSpaces
    input_limits: InputLimits
    inner: Floats
    seed: Floats

    def step_lengths(self, horizon: int) -> Floats:
        """(T,): the duration of each Euler step, for the horizon with this index."""
        lengths = np.geomspace(1, self.stretch, self.steps[horizon])
        return lengths / lengths.sum() * self.horizons[horizon]

    def overshoot(self, horizon: int) -> Floats:
        """(T,): how far each step may end outside the set, as a part of its radius.

        A step of length t that ends outside by d costs the rate d / t.
        """
        return self.spare_rate * self.step_lengths(horizon)


@dataclass(eq=False)
class _Trajectory:
    """The ``states`` (k, n) of a trajectory that starts far along a facet's ``normal``.

    ``mode`` and ``horizon`` are indices, and ``peers`` counts the round's tries with that pair.
    """

    states: Floats
    normal: Floats
    mode: int
    horizon: int
    peers: int
    is_for_required_state: bool

    @property
    def gain(self) -> float:
        """How far it reaches past its facet, as a part of the radius."""
        return float((self.states @ self.normal).max(initial=1) - 1)


class Growth:
    """Iterating gives the ``hull`` after each round, from the hull of the points ``start``."""

    def __init__(
        self, modes: Modes, wanted: Specification, start: Floats, settings: HullSettings
    ) -> None:
        self.hull = Hull(start)
        self._modes, self._wanted, self._settings = modes, wanted, settings
        self._rng = np.random.default_rng(0)
        # (M, H): the mean gain of a trajectory, when that mode and horizon were last tried.
        self._mean_gains = np.ones((len(modes.numbers), len(wanted.horizons)))
        self._valid_fraction = settings.first_valid_fraction  # of the last round's gains
        self._stride = 1.0  # the part of the way to the state limits that a trajectory may take

    def __iter__(self) -> Iterator[Hull]:
        while True:
            trajectories = self._worthwhile(self._new_trajectories())
            proposed = sum(one.gain for one in trajectories)
            self.hull = self._with_valid_states(trajectories)
            for one in trajectories:
                self._mean_gains[one.mode, one.horizon] += one.gain / one.peers
            kept = sum(one.gain for one in trajectories)
            self._valid_fraction = kept / proposed if proposed else 1.0
            is_too_bold = self._valid_fraction < self._settings.bold_fraction
            self._stride = self._stride / 2 if is_too_bold else min(2 * self._stride, 1.0)
            yield self.hull

    def _new_trajectories(self) -> list[_Trajectory]:
        """One for each of some facets: those that shut out required states, and others by size."""
        hull, count = self.hull, self._wanted.trajectories
        missed = self._wanted.required[hull.gauge(self._wanted.required) > 1][:count]
        blocking = (missed @ hull.normals.T).argmax(axis=1).repeat(self._settings.tries_per_state)
        marks = (np.arange(count) + self._rng.random()) / count * hull.size  # systematic sampling
        facets = np.r_[blocking, np.searchsorted(hull.sizes.cumsum()[:-1], marks)]

        choices, found = self._modes_and_horizons(facets), []
        for mode, horizon in np.unique(choices, axis=0):  # Each pair shares one linear program.
            chosen = np.flatnonzero((choices == (mode, horizon)).all(axis=1))
            program = self._program(mode, horizon)
            self._mean_gains[mode, horizon] = 1e-9  # not 0, so that the odds are always defined
            for k, normal in zip(chosen.tolist(), hull.normals[facets[chosen]], strict=True):
                if (states := program.farthest(normal)) is not None:
                    is_blocking = k < len(blocking)
                    found.append(
                        _Trajectory(states, normal, mode, horizon, len(chosen), is_blocking)
                    )
        return found

    def _modes_and_horizons(self, facets: Indices) -> Indices:
        """(k, 2): the mode that pushes out most at each facet, and a horizon drawn by gain."""
        hull, modes, rng = self.hull, self._modes, self._rng
        corners = rng.integers(hull.facets.shape[1], size=len(facets))
        near = hull.points[hull.facets[facets, corners]]
        outward = np.einsum("ka,ksa->ks", hull.normals[facets], modes.drifts(near))  # (k, M)
        applies = modes.applying_at(1.001 * near)  # just outside, where the new states will lie
        worst = np.where(applies, outward, -np.inf).argmax(axis=1)

        odds = self._mean_gains / self._mean_gains.sum(axis=1, keepdims=True)
        evenly = self._settings.exploration
        cumulative = ((1 - evenly) * odds + evenly / odds.shape[1]).cumsum(axis=1)[worst, :-1]
        return np.c_[worst, (cumulative < rng.random((len(worst), 1))).sum(axis=1)]

    def _program(self, mode: int, horizon: int) -> TrajectoryProgram:
        """The program for trajectories into the hull, which stay where ``mode`` applies."""
        modes, wanted = self._modes, self._wanted
        may_pass = self._rng.random() < self._settings.outward_odds
        normals, room = (modes.outward_regions if may_pass else modes.regions)[mode]
        targets, (walls, distances) = self.hull.points[self.hull.corners], wanted.state_limits
        distances = distances - (1 - self._stride) * (distances - support(targets, walls)).clip(0)
        limits = np.r_[walls, normals], np.r_[distances, room]
        motion = Motion(modes, mode, limits, wanted.input_limits, wanted.rate, wanted.centres)
        return TrajectoryProgram(motion, wanted.step_lengths(horizon), targets, self._settings)

    def _worthwhile(self, trajectories: list[_Trajectory]) -> list[_Trajectory]:
        """Those that gain enough on the hull and on better ones, each cut where it enters."""
        wanted, settings, kept, added = self._wanted, self._settings, [], self.hull.points[:1]
        gains = [one.gain for one in trajectories if one.gain > wanted.tolerance]
        typical = self._valid_fraction * float(np.median(gains or [0]))
        enough = max(wanted.tolerance, settings.relative_gain * typical)
        for one in sorted(trajectories, key=lambda one: -one.gain):
            gain = one.gain
            # A better one may yet prove invalid. Count on it as often as the last round's held.
            if self._rng.random() <= self._valid_fraction:
                gain -= max((added @ one.normal).max() - 1, 0)
            if gain >= (settings.least_progress if one.is_for_required_state else enough):
                overshoot = wanted.overshoot(one.horizon)[-len(one.states) : -1]
                has_entered = self.hull.gauge(one.states[1:]) <= 1 + overshoot
                one.states = one.states[: 1 + np.append(has_entered, True).argmax()]
                kept.append(one)
                added = np.r_[added, one.states]
        return kept

    def _with_valid_states(self, trajectories: list[_Trajectory]) -> Hull:
        """The hull with the ``trajectories``, each of which is cut to what follows its last fault.

        A state is valid only by its successor, so those before an invalid one go with it. That
        changes the facets, so the test is repeated.
        """
        old, settings, passes = self.hull.points[self.hull.corners], self._settings, 0
        while trajectories := [one for one in trajectories if len(one.states)]:
            hull = Hull(np.concatenate([old, *(one.states for one in trajectories)]))
            invalid = self._invalid(hull, len(old))
            if not invalid.any():
                return hull
            passes += 1
            if passes == settings.most_passes:
                invalid = self._needs_test(hull.points[len(old) :])
            is_hurried = settings.careful_passes < passes < settings.most_passes
            skipped = 2 ** (passes - settings.careful_passes) if is_hurried else 1
            ends = np.cumsum([len(one.states) for one in trajectories])
            for one, marks in zip(trajectories, np.split(invalid, ends[:-1]), strict=True):
                if marks.any():
                    one.states = one.states[np.flatnonzero(marks)[-1] + skipped :]
        return self.hull

    def _needs_test(self, states: Floats) -> Mask:
        """(k,): the states that are not valid by construction."""
        models = self._modes.applying_at(states).sum(axis=1) * self._modes.generators
        return (models > 1) | (not self._modes.dynamics.is_affine)

    def _invalid(self, hull: Hull, first: int) -> Mask:
        """Marks the vertices that are not valid, among the points from the ``first`` on."""
        modes, wanted, count = self._modes, self._wanted, len(hull.points)
        tested = self._needs_test(hull.points) & (np.arange(count) >= first)
        facets = Pieces(hull.points, hull.facets, hull.normals)
        # Cutting a trajectory short may cost the spare rate, and a rounded hull as much again.
        least = wanted.rate - 2 * wanted.spare_rate
        invalid = facets.slow_faces(modes, wanted.centres, least, (1,), tested)[:, 0]
        if not modes.dynamics.is_affine:
            tested[invalid] = False
            new = np.flatnonzero(tested)
            invalid = np.r_[invalid, self._too_curved(facets, new)]
            if not len(invalid) and len(wanted.inner):  # The costliest test comes last.
                invalid = self._too_curved(Pieces.between(hull, wanted.inner), new)
        return np.isin(np.arange(first, count), invalid)

    def _too_curved(self, pieces: Pieces, new: Indices) -> Indices:
        """For each face that fails between its corners, the farthest of its ``new`` ones."""
        wanted, points, blamed = self._wanted, pieces.points, np.zeros(0, np.intp)
        reach = np.zeros(len(points))  # 0 for the old points
        reach[new] = self.hull.gauge(points[new])
        is_seed = (points[:, None] == wanted.seed).all(axis=2).any(axis=1)
        for weights, part in self._settings.samples:
            rate = part * wanted.rate
            faces = pieces.slow_faces(self._modes, wanted.centres, rate, weights, reach > 0)
            # A seed's points are not valid, and will end inside. Nor need a face be blamed twice.
            faces = faces[~(is_seed[faces] | np.isin(faces, blamed)).any(axis=1)]
            blamed = np.union1d(blamed, faces[np.arange(len(faces)), reach[faces].argmax(axis=1)])
        return blamed
