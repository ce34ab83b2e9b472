"""Growing one contractive set, as the convex hull of ever more trajectories.

A round draws some facets ``g . x <= 1`` of the hull. For each it finds the trajectory into the hull
that starts farthest along g. Those that gain enough join the hull, but for their invalid states.

A vertex x is *valid* if one admissible input makes it point inward at the set's rate,

    g . f(x, u)  <=  -rate * (1 - max over centres y of g . y),

for each facet g at x, each mode that applies at x, and each generator f of that mode. A state of a
trajectory is valid for its own mode by construction, so the test is for the other modes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.search.decrease import Decrease
from pwactl.search.hulls.convex import Hull, support
from pwactl.search.hulls.modes import AffineModes
from pwactl.search.hulls.settings import HullSettings
from pwactl.search.hulls.trajectories import Motion, TrajectoryProgram
from pwactl.search.inputs import RateRows, fastest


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
        required: (k, n), states that it should reach for before all others.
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
    required: Floats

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
        self, modes: AffineModes, wanted: Specification, start: Floats, settings: HullSettings
    ) -> None:
        self.hull = Hull(start)
        self._modes, self._wanted, self._settings = modes, wanted, settings
        self._rng = np.random.default_rng(0)
        # (M, H): the mean gain of a trajectory, when that mode and horizon were last tried.
        self._mean_gains = np.ones((len(modes.numbers), len(wanted.horizons)))
        self._valid_fraction = 1.0  # of the last round's gains

    def __iter__(self) -> Iterator[Hull]:
        while True:
            trajectories = self._worthwhile(self._new_trajectories())
            proposed = sum(one.gain for one in trajectories)
            self.hull = self._with_valid_states(trajectories)
            for one in trajectories:
                self._mean_gains[one.mode, one.horizon] += one.gain / one.peers
            kept = sum(one.gain for one in trajectories)
            self._valid_fraction = kept / proposed if proposed else 1.0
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
        limits = np.r_[modes.state_limits[0], normals], np.r_[modes.state_limits[1], room]
        model = modes.a[mode], modes.b[mode], modes.e[mode]
        motion = Motion(*model, limits, modes.input_limits, wanted.rate, wanted.centres)
        targets = self.hull.points[self.hull.corners]
        return TrajectoryProgram(motion, wanted.step_lengths(horizon), targets)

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
                overshoot = wanted.overshoot(one.horizon)[:-1]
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
                invalid = np.any(self._needs_test(hull.points[len(old) :]), axis=1)
            is_hurried = settings.careful_passes < passes < settings.most_passes
            skipped = 2 ** (passes - settings.careful_passes) if is_hurried else 1
            ends = np.cumsum([len(one.states) for one in trajectories])
            for one, marks in zip(trajectories, np.split(invalid, ends[:-1]), strict=True):
                if marks.any():
                    one.states = one.states[np.flatnonzero(marks)[-1] + skipped :]
        return self.hull

    def _needs_test(self, states: Floats) -> Mask:
        """(k, M): the modes that apply to each state, unless it is valid by construction."""
        applies = self._modes.applying_at(states)
        return applies & (applies.sum(axis=1, keepdims=True) * self._modes.generators > 1)

    def _invalid(self, hull: Hull, first: int) -> Mask:
        """Marks the vertices that are not valid, among the points from the ``first`` on."""
        modes, wanted, count = self._modes, self._wanted, len(hull.points)
        tested = self._needs_test(hull.points)
        tested[:first] = False
        facet, corner, mode = np.nonzero(tested[hull.facets])

        # One cell for each facet, vertex and mode. The gauge of the hull has the gradient g there.
        inputs = np.zeros((count, modes.b.shape[2]))
        table = np.column_stack([np.ones(count), hull.points, inputs])
        cells, normals = hull.facets[facet, corner][:, None], hull.normals[facet]
        decrease = Decrease(modes.dynamics, table, cells, modes.numbers[mode], covector=normals)
        heights = 1 - support(wanted.centres, hull.normals)  # of each facet above the centres
        rows = RateRows.of(decrease, heights[facet, None])
        rates = rows.least(
            rows.rates(fastest(rows, modes.input_limits.at(hull.points), inputs)), count
        )
        # Cutting a trajectory short may cost the spare rate, and a rounded hull as much again.
        return rates[first:] < wanted.rate - 2 * wanted.spare_rate
