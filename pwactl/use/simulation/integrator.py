"""Step-size control: each step is tried, then accepted or rejected by its estimated error."""

from __future__ import annotations

import warnings

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.use.simulation.closed_loop import ClosedLoop
from pwactl.use.simulation.inclusion import largest
from pwactl.use.simulation.lyapunov_guard import LyapunovGuard
from pwactl.use.simulation.step import Points, step
from pwactl.use.simulation.stopping import SCALE_FLOOR, StoppingRule, error_scale

_LONGEST_MOVE = 0.1  # as a fraction of the distance from the set point
_SLACK = 10  # how far a run may be outside the domain, in tolerances
_LEAST_STEPS = 64 * np.pi  # not a round number, or every step could end on a zero of a sine
_CHECK_INTERVAL = 2000  # the tries between two checks of a run's progress
_BLOCK = 1000  # steps, which are stored as one array
_JUMP_STEPS = 2  # a jump can spoil the step across it and the next


class Integrator:
    """Advances a batch of runs together, each with steps of its own length, and records them."""

    def __init__(
        self,
        loop: ClosedLoop,
        starts: Floats,
        stopping: StoppingRule,
        tolerance: float,
        guard: LyapunovGuard | None = None,
    ) -> None:
        count = len(starts)
        self.loop, self.stopping, self.tolerance, self.guard = loop, stopping, tolerance, guard
        self.outcomes = np.full(count, "", dtype=object)
        loop.renew_course(np.arange(count), starts)
        self.now = Points.starting(loop, np.arange(count), np.zeros(count), starts.copy())
        self._blocks: list[Points] = []
        self._recent = [self.now[self.now.run]]
        self._stop_undefined(self.now)
        self._length = 1e-4 * stopping.time_scale(self.now.time) * np.ones(count)
        self._rejected_at = np.zeros(count)  # the time at which the last rejected step ended
        self._safe_length = np.zeros(count)  # short enough to cross a jump that caused it
        self._mean_velocity = self.now.velocity.copy()  # over the last step
        self._abrupt_steps = np.zeros(count, int)  # in a row
        self._tries = np.zeros(count, int)
        self._looseness = np.ones(count)  # a factor on the tolerance
        self._progress = np.zeros(count)  # relative path plus relative time, since the last check
        self._has_moved = np.zeros(count, bool)

    @property
    def running(self) -> Indices:
        """The runs that are not over."""
        return np.flatnonzero(self.outcomes == "")

    def restart(self, runs: Indices) -> None:
        """Renew the course of ``runs``, and start their multistep formula afresh."""
        old = self.now[runs]
        self.loop.renew_course(runs, old.position)
        new = Points.starting(self.loop, old.run, old.time, old.position)
        new.mixed, new.mode = old.mixed, old.mode
        self.now[old.run] = new
        self._recent.append(new)
        self._stop_undefined(new)

    def advance(self, until: float) -> None:
        """Take every run to the time ``until``, or to its end."""
        while len(runs := (going := self.running)[self.now.time[going] < until]):
            old = self.now[runs]
            if (stale := self.loop.course.is_stale(runs, self.loop.states(old.position))).any():
                self.restart(runs[stale])
                continue
            self._try_step(old, until)
            if len(self._recent) > _BLOCK:
                self._blocks.append(Points.joined(self._recent))
                self._recent = []

    def record(self) -> Points:
        """Every point so far. Those of each run are in order of time."""
        return Points.joined(self._blocks + self._recent)

    def _try_step(self, old: Points, until: float) -> None:
        runs, scale = old.run, error_scale(old.position)
        tolerances = self.tolerance * self._looseness[runs]
        allowed = tolerances * scale / (self.guard.tightening(old) if self.guard else 1)
        wanted = self._next_length(old, scale)
        length = np.minimum(wanted, self._time_to_event(old, allowed))
        length = np.maximum(length, 4 * np.spacing(old.time))
        last = old.time + 1.001 * length >= until
        length = np.where(last, until - old.time, length)
        new, error = step(self.loop, old, length, allowed)
        new.time[last] = until

        # A step that ends a run must be as short as the allowed error, to place that end.
        move = largest(new.position - old.position)
        undefined = np.isnan(error)
        outside = self.loop.leaves(runs, old.position, new.position, _SLACK * self.tolerance)
        error = np.where(undefined | outside, np.fmax(error, move / allowed), error)
        abrupt = error * allowed > self.tolerance**0.25 * move  # if smooth, near tolerance**(2/3)
        error = np.maximum(error, (move / (2 * _LONGEST_MOVE * scale)).clip(max=10) ** 3)
        if self.guard:
            rows = np.flatnonzero((error <= 1) & ~undefined)
            error[rows[~self.guard.accept(old[rows], new[rows], tolerances[rows])]] = 10
        passed = error <= 1
        self._adapt_length(old, length, wanted, error, passed)
        self.outcomes[runs[passed & outside]] = "left_domain"
        self.outcomes[runs[passed & undefined]] = "no_input"

        taken = passed & ~undefined
        advance = move / scale + 2 * length / self.stopping.time_scale(old.time)
        self._progress[runs[taken]] += (advance + last)[taken]
        self._accept(self._reset_after_jumps(new[taken], abrupt[taken]), move[taken])
        self._check_progress(runs)

    def _next_length(self, old: Points, scale: Floats) -> Floats:
        """The length that the error allows, less after a rejection or for too long a move."""
        runs = old.run
        least_frequency = np.maximum(
            largest(old.velocity) / (_LONGEST_MOVE * scale),
            _LEAST_STEPS / self.stopping.time_scale(old.time),
        )
        ahead = self._rejected_at[runs] - old.time
        careful = np.where(ahead > 0, np.maximum(ahead / 3, self._safe_length[runs]), np.inf)
        return np.minimum(np.minimum(self._length[runs], 1 / least_frequency), careful)

    def _time_to_event(self, old: Points, allowed: Floats) -> Floats:
        """The time to come just short of the next event plane, or from there to just cross it."""
        normals, offsets = self.loop.event_planes
        gaps, near = offsets - old.position @ normals.T, allowed[:, None] / 8
        closing = old.velocity @ normals.T * np.where(gaps < 0, -1, 1)
        way = np.abs(gaps) + np.where(np.abs(gaps) > 2 * near, -near, near / 2)
        return 1 / (closing / way).max(axis=1, initial=1e-300)

    def _adapt_length(
        self, old: Points, length: Floats, wanted: Floats, error: Floats, passed: Mask
    ) -> None:
        """Set the next length. A step's error grows as its length cubed, or linearly at a jump."""
        growth = 0.85 / np.cbrt(error.clip(5e-3, 100))
        cut_short = passed & (length < wanted)
        self._length[old.run] = np.maximum(length * growth, wanted * cut_short)
        rejected = old.run[~passed]
        self._rejected_at[rejected] = (old.time + length)[~passed]
        self._safe_length[rejected] = 0.7 * length[~passed] / error[~passed].clip(max=1e6)

    def _reset_after_jumps(self, new: Points, abrupt: Mask) -> Points:
        """Follow a jump of the velocity with backward Euler, which does not extrapolate it.

        A step is ``abrupt`` if its correction is large beside its move. A long series of those at
        a steady velocity is no jump. It is a stiff plant, whose remainder has a steep slope that
        each reset would forget.
        """
        runs = new.run
        velocity = (new.position - self.now.position[runs]) / new.last_step[:, None]
        steady = largest(velocity - self._mean_velocity[runs]) < largest(velocity) / 2
        self._mean_velocity[runs] = velocity
        self._abrupt_steps[runs] = (self._abrupt_steps[runs] + 1) * abrupt
        jumped = abrupt & ~(steady & (self._abrupt_steps[runs] > _JUMP_STEPS))
        new.slope[jumped], new.last_step[jumped] = 0, np.inf
        return new

    def _accept(self, new: Points, move: Floats) -> None:
        if self.stopping.autonomous:
            self._skip_to_final_time(new)
        self.now[new.run] = new
        self._recent.append(new)
        over = self.stopping.is_over(new, move) & (self.outcomes[new.run] == "")
        self.outcomes[new.run[over]] = "finished"

    def _skip_to_final_time(self, new: Points) -> None:
        """Finish the runs that rest at the set point, to within the error."""
        distance, speed = largest(new.position), largest(new.velocity)
        self._has_moved[new.run[distance > SCALE_FLOOR]] = True
        error = self.tolerance * SCALE_FLOOR
        resting = (distance < error) & (speed * new.time <= 1e3 * error * self._has_moved[new.run])
        new.velocity[resting] = 0
        if resting.any():
            self._recent.append(new[resting])
            new.time[resting] = self.stopping.until

    def _check_progress(self, runs: Indices) -> None:
        """Loosen the tolerance of a run that hardly advances, and stop it if that does not help.

        Even a formula of first order advances by about ``sqrt(tolerance)`` in each step.
        """
        self._tries[runs] += 1
        due = runs[(self._tries[runs] % _CHECK_INTERVAL == 0) & (self.outcomes[runs] == "")]
        pace = self._progress[due] / _CHECK_INTERVAL / self.tolerance**0.5
        self._looseness[due[pace < 0.1]] *= 10
        self._looseness[due[pace > 3]] = 1
        self._progress[due] = 0
        self.outcomes[due[self._looseness[due] * self.tolerance > 0.1]] = "stalled"
        if (pace < 0.1).any():
            warnings.warn(
                f"a run made almost no headway in {_CHECK_INTERVAL:,} steps, so its tolerance was "
                "loosened, and it may be less accurate than was asked",
                stacklevel=2,
            )

    def _stop_undefined(self, points: Points) -> None:
        self.outcomes[points.run[np.isnan(points.velocity).any(axis=1)]] = "no_input"
