"""Growing one contractive set, as the convex hull of ever more trajectories.

A round draws some facets ``g . x <= 1`` of the hull. For each it finds the trajectory into the hull
that starts farthest along g. Those that gain enough join the hull, without any states that are
*invalid*: where no input makes the hull contract under every mode that applies (``validity.py``).
A *horizon* is a trajectory's duration, and a *curved* plant is a nonlinear one.
The *gain* of a trajectory is ``max g . x - 1``: how far it passes its facet, over the set's radius.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.search.hulls.convex import Hull
from pwactl.search.hulls.modes import Modes
from pwactl.search.hulls.specification import Specification
from pwactl.search.hulls.trajectories import Motion, TrajectoryProgram
from pwactl.search.hulls.validity import invalid_points, needs_test

_MOST_ROUNDS = 60  # Only a lightly damped plant still gains after that many.
_IDLE_ROUNDS = 3  # This many in a row without gain end the growth. One may be bad luck.
_MOST_PASSES = 12  # of the test for invalid states in a round. Each computes a convex hull.
_LEAST_PROGRESS = 1e-5  # Toward a required state, any gain counts that is more than rounding.
_TRIES_PER_STATE = 4  # in a round, toward each required state, so that several horizons are tried
_EXPLORATION = 0.2  # the share of horizons that are drawn evenly, so that none is given up for good

# The odds that trajectories may go on beyond their mode's region, away from the set point. They
# then reach farther, but more of their states prove invalid, so a round needs both kinds.
_OUTWARD_ODDS = 0.7


@dataclass(eq=False)
class _Trajectory:
    """The ``states`` (k, n) of a trajectory that starts far along a facet's ``normal``.

    ``mode`` and ``horizon`` are indices, and ``tries`` counts the round's tries with that pair.
    """

    states: Floats
    normal: Floats
    mode: int
    horizon: int
    tries: int
    is_for_required_state: bool

    @property
    def gain(self) -> float:
        return float((self.states @ self.normal).max(initial=1) - 1)


class Growth:
    """Iterating gives the hull after each round, from the hull of the points ``start``.

    It ends when the hull stops gaining, or has all the facets that it may have.
    """

    def __init__(self, modes: Modes, wanted: Specification, start: Floats, seed: int) -> None:
        self.hull = Hull(start)
        self._modes, self._wanted, self._rng = modes, wanted, np.random.default_rng(seed)
        self._is_curved = not modes.dynamics.is_affine
        # (M, H): the mean gain of a trajectory, when that mode and horizon were last tried.
        self._mean_gains = np.ones((len(modes.numbers), len(wanted.fineness.horizons)))
        # The share of the last round's gains that proved valid. It starts as a guess.
        self._valid_share = 0.5 if self._is_curved else 1.0
        self._proposed = self._kept = 0.0  # the gains of all rounds, before and after the test

    @property
    def kept_share(self) -> float:
        """The share of all gains so far that proved valid."""
        return self._kept / self._proposed if self._proposed else 1.0

    def __iter__(self) -> Iterator[Hull]:
        fineness, idle = self._wanted.fineness, 0
        for count in range(1, _MOST_ROUNDS + 1):
            before = self.hull.size
            self._round()
            yield self.hull
            volume_gain = self.hull.size / before - 1
            misses_a_state = len(self._missed_states()) > 0
            # The least gain of a trajectory also sets the least gain in volume that is progress.
            least = _LEAST_PROGRESS / 10 if misses_a_state else fineness.least_gain / 2
            idle = 0 if volume_gain > least else idle + 1
            # A set that still grows is allowed more facets: twice as many for 5% in a round, or
            # for a required state. Sets that span several modes grow slowly, and need that.
            most_facets = fineness.facets * (1 + 20 * volume_gain + misses_a_state)
            # A curved plant's set starts with the last one's facets, about all that it may have.
            # It gets four rounds in any case.
            is_full = len(self.hull.facets) > most_facets and (count >= 4 or not self._is_curved)
            if is_full or idle == _IDLE_ROUNDS:
                return

    def untested(self) -> Hull:
        """The hull with one round's trajectories, valid or not."""
        trajectories = self._worthwhile(self._new_trajectories())
        return Hull(np.concatenate([self.hull.vertices, *(one.states for one in trajectories)]))

    def _round(self) -> None:
        """Add trajectories to the hull, and learn from how they fared."""
        trajectories = self._worthwhile(self._new_trajectories())
        proposed = sum(one.gain for one in trajectories)
        self.hull = self._with_valid_states(trajectories)
        for one in trajectories:
            self._mean_gains[one.mode, one.horizon] += one.gain / one.tries
        kept = sum(one.gain for one in trajectories)
        self._valid_share = kept / proposed if proposed else 1.0
        self._proposed, self._kept = self._proposed + proposed, self._kept + kept

    def _missed_states(self) -> Floats:
        return self._wanted.required[self.hull.gauge(self._wanted.required) > 1]

    def _new_trajectories(self) -> list[_Trajectory]:
        """One for each of some facets: those that shut out required states, and others by size."""
        hull, count = self.hull, self._wanted.fineness.trajectories
        missed = self._missed_states()[:count]
        blocking = (missed @ hull.normals.T).argmax(axis=1).repeat(_TRIES_PER_STATE)
        # Evenly spaced marks on the cumulative volume hit each facet in proportion to its cone.
        marks = (np.arange(count) + self._rng.random()) / count * hull.size
        facets = np.r_[blocking, np.searchsorted(hull.sizes.cumsum()[:-1], marks)]

        modes = self._worst_modes(facets)
        choices, found = np.c_[modes, self._drawn_horizons(modes)], []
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

    def _worst_modes(self, facets: Indices) -> Indices:
        """(k,): the mode with the greatest ``g . (a x + e)``, at a random corner of each facet."""
        hull, modes = self.hull, self._modes
        corners = self._rng.integers(hull.facets.shape[1], size=len(facets))
        near = hull.points[hull.facets[facets, corners]]
        outward = np.einsum("ka,ksa->ks", hull.normals[facets], modes.drifts(near))  # (k, M)
        applies = modes.applying_at(1.001 * near)  # just outside, where the new states will lie
        return np.where(applies, outward, -np.inf).argmax(axis=1)

    def _drawn_horizons(self, modes: Indices) -> Indices:
        """(k,): a horizon for each of ``modes``, with odds in proportion to its last gains."""
        odds = self._mean_gains / self._mean_gains.sum(axis=1, keepdims=True)
        odds = (1 - _EXPLORATION) * odds + _EXPLORATION / odds.shape[1]
        return (odds.cumsum(axis=1)[modes, :-1] < self._rng.random((len(modes), 1))).sum(axis=1)

    def _program(self, mode: int, horizon: int) -> TrajectoryProgram:
        """The program for trajectories into the hull, which stay where ``mode`` applies."""
        modes, wanted = self._modes, self._wanted
        may_pass = self._rng.random() < _OUTWARD_ODDS
        borders, room = (modes.outward_regions if may_pass else modes.regions)[mode]
        walls, distances = wanted.state_limits
        limits = np.r_[walls, borders], np.r_[distances, room]
        motion = Motion(modes, mode, limits, wanted.input_limits, wanted.rate, wanted.centres)
        return TrajectoryProgram(motion, wanted.fineness.step_lengths(horizon), self.hull.vertices)

    def _worthwhile(self, trajectories: list[_Trajectory]) -> list[_Trajectory]:
        """Those that gain enough to be worth their vertices, each cut where it enters the hull."""
        least_gain = self._wanted.fineness.least_gain
        gains = [one.gain for one in trajectories if one.gain > least_gain]
        # While the hull grows fast, a later round would swallow a trajectory that gains little.
        # So each must also gain 30% of what a typical one can expect to keep.
        typical = self._valid_share * float(np.median(gains or [0]))
        enough = max(least_gain, 0.3 * typical)

        kept, added = [], self.hull.points[:1]
        for one in sorted(trajectories, key=lambda one: -one.gain):
            # Count only the gain beyond the better trajectories. Those may yet prove invalid, so
            # they are relied on only as often as the last round's held.
            gain = one.gain
            if self._rng.random() <= self._valid_share:
                gain -= max((added @ one.normal).max() - 1, 0)
            if gain >= (_LEAST_PROGRESS if one.is_for_required_state else enough):
                overshoot = self._wanted.overshoot(one.horizon)[-len(one.states) : -1]
                has_entered = self.hull.gauge(one.states[1:]) <= 1 + overshoot
                one.states = one.states[: 1 + np.append(has_entered, True).argmax()]
                kept.append(one)
                added = np.r_[added, one.states]
        return kept

    def _with_valid_states(self, trajectories: list[_Trajectory]) -> Hull:
        """The hull with the ``trajectories``, each cut to what follows its last invalid state.

        A state is valid only because it leads to the next, so those before an invalid one are
        dropped with it. That changes the facets, so the test is repeated. To make the passes end,
        from the fourth on they drop 2, 4, 8, ... states counted from the fault, and the last drops
        every state that needs a test.
        """
        old, passes = self.hull.vertices, 0
        while trajectories := [one for one in trajectories if len(one.states)]:
            hull = Hull(np.concatenate([old, *(one.states for one in trajectories)]))
            invalid = invalid_points(self._modes, self._wanted, self.hull, hull)
            if not invalid.any():
                return hull
            passes += 1
            if passes == _MOST_PASSES:
                invalid = needs_test(self._modes, hull.points[len(old) :])
            dropped = 2 ** (passes - 3) if 3 < passes < _MOST_PASSES else 1  # from the fault on
            ends = np.cumsum([len(one.states) for one in trajectories])
            for one, faults in zip(trajectories, np.split(invalid, ends[:-1]), strict=True):
                if faults.any():
                    one.states = one.states[np.flatnonzero(faults)[-1] + dropped :]
        return self.hull
