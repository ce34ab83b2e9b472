"""When a run is over."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.use.simulation.inclusion import largest
from pwactl.use.simulation.loop import Loop
from pwactl.use.simulation.step import Points

FLOOR = 1e-3
_WANDER = 60  # about eight laps of an orbit
_STILL = 1e-5


def reach(positions: Floats) -> Floats:
    """The distance from the set point, with a floor. Errors and moves are measured against it."""
    return np.maximum(largest(positions), FLOOR)


class Ending:
    """Runs that last a given time. If ``may_skip``, nothing will stir one that is at rest."""

    def __init__(self, until: float, *, may_skip: bool = False) -> None:
        self.until, self.may_skip = until, may_skip
        self.span = until  # about how long a run lasts

    def time_scale(self, times: Floats) -> Floats | float:
        """A length of time that no step should approach."""
        return self.until

    def is_over(self, points: Points, moves: Floats) -> Mask:
        """Whether each run ends at ``points``, to which it has just come by ``moves``."""
        return points.time >= self.until

    def trusts(self, runs: Indices, entries: Floats | float) -> Mask:
        """Whether each run has settled, if it stays within the band from its entry to its end."""
        return np.ones(np.shape(runs), bool)


class OpenEnding(Ending):
    """Runs that go on until they are within ``depth`` of the set point, at rest, or in circles.

    ``lag`` is how long the controller may take to answer.
    """

    def __init__(self, loop: Loop, starts: Floats, depth: float, lag: float) -> None:
        super().__init__(np.inf)
        self.depth, self.span = depth, _slowest_time(loop, starts) + lag
        self._closest = largest(starts)
        self._wandered = np.zeros(len(starts))  # the path since the run last came closer
        self._halfway = np.zeros(len(starts))  # when that path was half of what ends a run

    def time_scale(self, times: Floats) -> Floats:
        return 50 * np.maximum(times, self.span)

    def is_over(self, points: Points, moves: Floats) -> Mask:
        runs, distance, scale = points.run, largest(points.position), reach(points.position)
        closer = distance < 0.99 * self._closest[runs]
        self._closest[runs[closer]] = distance[closer]
        self._wandered[runs] = np.where(closer, 0, self._wandered[runs] + moves / scale)
        early = self._wandered[runs] < _WANDER / 2
        self._halfway[runs[early]] = points.time[early]
        to_come = largest(points.velocity) * np.maximum(points.time, self.span)
        home = (distance < self.depth) & (to_come < 30 * self.depth)
        at_rest = (to_come < _STILL * scale) & (points.time > self.span)
        return home | at_rest | (self._wandered[runs] > _WANDER)

    def trusts(self, runs: Indices, entries: Floats | float) -> Mask:
        return (self._wandered[runs] <= _WANDER) | (entries <= self._halfway[runs])


def _slowest_time(loop: Loop, starts: Floats) -> float:
    """A time in which the plant's slowest motion would show."""
    count = len(starts)
    points = Points.starting(loop, np.arange(count), np.zeros(count), starts)
    jacobians = loop.jacobian(starts, points.input, points.mode)
    fastest = np.abs(jacobians).max()
    rates = np.abs(np.linalg.eigvals(jacobians))
    pace = np.nan_to_num(largest(points.velocity) / reach(starts)).max()
    return 1 / (rates.min(where=rates > 1e-6 * fastest, initial=fastest) or pace or 1)
