"""When a run stops, and whether it has then come to rest."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.use.simulation.closed_loop import ClosedLoop
from pwactl.use.simulation.goal import Goal
from pwactl.use.simulation.inclusion import largest
from pwactl.use.simulation.step import Points

SCALE_FLOOR = 1e-3  # of the half-extent: nearer the set point, errors are absolute
_ORBIT_PATH = 60  # a path of about eight laps, over the distance from the set point
# The drift that a run may have left, over its distance from the set point:
_STOPPING_DRIFT = 1e-5  # to be stopped as at rest
_RESTING_DRIFT = 1e-2  # to be called at rest at a given final time: the settling tolerance
_FIRST_MARK = 500  # in ages of a sample. A slower drift than 1% in that time counts as rest.


def error_scale(positions: Floats) -> Floats:
    """The distance from the set point, with a floor. Errors and moves are measured against it."""
    return np.maximum(largest(positions), SCALE_FLOOR)


class StoppingRule:
    """Stop at the time ``until``.

    If the loop is ``autonomous``, a run that reaches the set point stays there, and may skip ahead.
    """

    def __init__(self, until: float, *, autonomous: bool = False) -> None:
        self.until, self.autonomous = until, autonomous
        self.duration = until  # about how long a run lasts

    def time_scale(self, times: Floats) -> Floats | float:
        """A time that is long beside any step."""
        return self.until

    def is_over(self, points: Points, moves: Floats) -> Mask:
        """Whether each run ends at ``points``, to which it has just come by ``moves``."""
        return points.time >= self.until

    def confirms_settling(self, runs: Indices, entries: Floats | float) -> Mask:
        """Whether runs that stay within the goal from these times to their ends have settled."""
        return np.ones(np.shape(runs), bool)

    def is_at_rest(self, loop: ClosedLoop, run: Points) -> bool:
        """Whether one finished ``run`` has all but stopped.

        Its drift is its greatest speed in the last tenth of its time, kept up for as long again as
        the run, or for the plant's slowest time constant if that is longer.
        """
        speed = largest(run.velocity[run.time >= 0.9 * self.until]).max()
        horizon = max(self.until, _slowest_time(loop, run[np.array([0])]))
        return bool(speed * horizon < _RESTING_DRIFT * error_scale(run.position[-1]))


class UntilSettled(StoppingRule):
    """Stop near the set point, after a stay in the ``goal``, at rest, or on a periodic orbit.

    A stay must last the goal's dwell, and half as long as the run took to get there. A run counts
    as on an orbit once it has gone a long way without coming 1% closer. ``lag`` is how long the
    controller may take to answer.
    """

    def __init__(self, loop: ClosedLoop, starts: Floats, goal: Goal, lag: float) -> None:
        super().__init__(np.inf)
        count = len(starts)
        first = Points.starting(loop, np.arange(count), np.zeros(count), starts)
        self.loop, self.goal, self.duration = loop, goal, _slowest_time(loop, first) + lag
        self._last_outside = np.zeros(count)  # the time, of the goal
        self._closest = largest(starts)
        self._path = np.zeros(count)  # its relative length, since the run last came closer
        self._halfway = np.zeros(count)  # when that path was half of what ends a run
        self._at_rest = np.zeros(count, bool)
        first_mark = max(_FIRST_MARK * lag, self.duration)
        self._mark_time = np.full(count, first_mark if lag and loop.course.has_errors else np.inf)
        self._mark = np.full(starts.shape, np.inf)  # the position at the last such time

    def time_scale(self, times: Floats) -> Floats:
        return 50 * np.maximum(times, self.duration)

    def is_over(self, points: Points, moves: Floats) -> Mask:
        runs, distance, scale = points.run, largest(points.position), error_scale(points.position)
        closer = distance < 0.99 * self._closest[runs]
        self._closest[runs[closer]] = distance[closer]
        self._path[runs] = np.where(closer, 0, self._path[runs] + moves / scale)
        early = self._path[runs] < _ORBIT_PATH / 2
        self._halfway[runs[early]] = points.time[early]
        drift = largest(points.velocity) * np.maximum(points.time, self.duration)
        radius = self.goal.radius
        arrived = (distance < radius) & (drift < 30 * radius)  # not just passing through
        self._at_rest[runs] = (drift < _STOPPING_DRIFT * scale) & (points.time > self.duration)
        self._at_rest[runs] |= self._only_jitters(points)
        orbits = self._path[runs] > _ORBIT_PATH
        return arrived | self._has_stayed(points) | self._at_rest[runs] | orbits

    def _only_jitters(self, points: Points) -> Mask:
        """Errors keep a sampled run moving. It rests if it has hardly moved as its time doubled."""
        runs = points.run
        due = points.time >= self._mark_time[runs]
        moved = largest(points.position - self._mark[runs])
        self._mark[runs[due]], self._mark_time[runs[due]] = (
            points.position[due],
            2 * points.time[due],
        )
        return due & (moved < _RESTING_DRIFT * error_scale(points.position))

    def _has_stayed(self, points: Points) -> Mask:
        if self.goal.dwell == np.inf:
            return np.zeros(len(points.run), bool)
        outside = self.goal.excess(self.loop.states(points.position)) > 0
        self._last_outside[points.run[outside]] = points.time[outside]
        entry = self._last_outside[points.run]
        return points.time - entry >= np.maximum(self.goal.dwell, entry / 2)

    def confirms_settling(self, runs: Indices, entries: Floats | float) -> Mask:
        """An orbit counts only if its later laps all lie within the goal."""
        return (self._path[runs] <= _ORBIT_PATH) | (entries <= self._halfway[runs])

    def is_at_rest(self, loop: ClosedLoop, run: Points) -> bool:
        return bool(self._at_rest[run.run[0]])


def _slowest_time(loop: ClosedLoop, starts: Points) -> float:
    """The plant's longest time constant at ``starts``. With none, distance over speed."""
    jacobians = loop.jacobian(starts.position, starts.input, starts.mode)
    fastest = np.abs(jacobians).max()
    rates = np.abs(np.linalg.eigvals(jacobians))
    speed = np.nan_to_num(largest(starts.velocity) / error_scale(starts.position)).max()
    return 1 / (rates.min(where=rates > 1e-6 * fastest, initial=fastest) or speed or 1)
