"""The sets of a curved plant, each of which reaches only a step beyond the one inside.

V is linear between two sets, and a plant's curvature costs a simplex the square of its width. So
the sets must lie close wherever f bends, and their rate is their margin for the curvature that is
left.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.hulls.convex import Hull, support
from pwactl.search.hulls.level_sets import LevelSets
from pwactl.search.hulls.specification import Specification
from pwactl.search.inputs import admissible

_FIRST_RATE = 0.3  # poles, of the first outer sets. Slower ones need many more simplices.
_LAST_RATE = 0.12  # poles, for the last ones, which four states can afford only if f bends little
_NEARLY_ALL = 0.7  # of the trajectories' gains. Where curvature limits a set, it keeps under 0.4.
_FINE_EFFORT = 0.5  # the share of effort for a last set that curvature does not limit
_GOOD_GAIN = 0.2  # After a set that adds this share of volume, another is tried at its rate.
_LEAST_GAIN = 0.03  # A set that adds less is not worth its simplices.
_MOST_SETS = 14  # Each multiplies the range of V by three, and this many by over a million.
_LEAST_STEP = 1.3  # Shorter steps would spend those sets on a small region.
_CHORD_ERROR = 0.2  # poles, the rate that curvature may cost over a step: less than a set has


class CurvedSets(LevelSets):
    """The sets of a plant with a mode that is not affine."""

    shrink = 0.985  # A set that is scaled is no longer quite valid, so it shrinks little.
    spare_share = 0.15
    demand_margin = 2.5  # Between its vertices, a set keeps only a third to a half of its rate.
    seconds_per_facet = 5e-3  # Bisection makes tens of simplices of each facet.

    def _add_sets(self) -> None:
        """The inner sets, and then outer ones at each rate in turn, while they grow well."""
        share_of_effort = 0.2 if self._problem.n < 4 else 0.08  # Bisection multiplies it.
        self._add_inner_sets(share_of_effort)
        last = self._outer_rate or (_LAST_RATE if self._problem.n < 4 else _FIRST_RATE)
        for rate in sorted({self._rate(max(_FIRST_RATE, last)), self._rate(last)}, reverse=True):
            gain = np.inf
            while 0 < len(self._sets) < _MOST_SETS and gain > _GOOD_GAIN:
                found = self._grown(self._outer_specification(rate, share_of_effort))
                if (gain := self._volume_gain(found)) > _LEAST_GAIN:
                    self._add(found)
        # Four states got coarse, fast sets to leave room for bisection. Where curvature has cost
        # the last two next to nothing, it will need little, and the room goes to one more set.
        if self._problem.n >= 4 and self._sets and min(self._kept_shares[-2:]) > _NEARLY_ALL:
            rate = self._rate(self._outer_rate or _LAST_RATE)
            found = self._grown(self._outer_specification(rate, _FINE_EFFORT))
            if self._volume_gain(found) > _LEAST_GAIN:
                self._add(found)

    def _specification(self, rate: float, share_of_effort: float) -> Specification:
        """With limits a step beyond the last set in each curved state, and some input held back."""
        wanted, n = super()._specification(rate, share_of_effort), self._problem.n
        # Between the vertices, the input that trajectories leave unused can offset curvature.
        inputs = wanted.input_limits
        inputs = replace(inputs, bounds=(0.96 if n < 4 else 0.9) * inputs.bounds)
        walls, distances = wanted.state_limits
        if self._modes.curved.any():
            axes = np.eye(n)[self._modes.curved]
            axes = np.r_[axes, -axes]
            # The first step is from an ellipsoid so small that f is straight on it.
            last = self._sets[-1].vertices if self._sets else self._on_ellipsoid(1e-3, 20)
            walls = np.r_[walls, axes]
            distances = np.r_[distances, self._step(last) * support(last, axes)]
        return replace(wanted, state_limits=(walls, distances), input_limits=inputs)

    def _step(self, points: Floats) -> float:
        """The factor s up to which f is nearly straight from x to s x, for 90% of ``points`` x.

        The inputs at both ends are the LQR's. The error is f at the middle, less the mean of f at
        the ends. Over the distance of the middle from the set point, that is a rate.
        """
        modes, hull, gain = self._modes, Hull(points), self._regulator.gain
        home, step = np.full((3, len(points)), modes.numbers[0]), _LEAST_STEP
        for trial in np.geomspace(_LEAST_STEP, 1e4, 100):
            x = np.array([points, trial * points])  # (2, k, n)
            u = np.array([admissible(end @ gain.T, modes.input_limits.at(end)) for end in x])
            x, u = (np.r_[ends, [ends.mean(axis=0)]] for ends in (x, u))
            near, far, middle = modes.dynamics.velocity(x, u, home)
            errors = hull.gauge(middle - (near + far) / 2) / ((1 + trial) / 2)
            if not np.quantile(errors, 0.9) < _CHORD_ERROR * self._pole:  # or f is undefined
                break
            step = trial
        return step
