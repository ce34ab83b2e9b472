"""The choice of each step's length, and of when a run is over."""

from __future__ import annotations

import warnings

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.use.simulation.ending import FLOOR, Ending, reach
from pwactl.use.simulation.inclusion import largest
from pwactl.use.simulation.loop import Loop
from pwactl.use.simulation.step import Points, step
from pwactl.use.simulation.terrain import Terrain

_STRIDE = 0.1  # the longest move, as a fraction of the distance from the set point
_SLACK = 10  # how far a run may be outside the domain, in tolerances
_LEAST_STEPS = 64 * np.pi  # not a round number, or every step could end on a zero of a sine
_PATIENCE = 2000  # the tries in which a run must get somewhere
_BLOCK = 1000  # steps, which are stored as one array
_LOOSENED = (
    "a run made no headway, so its tolerance was loosened. A controller or a signal that is random "
    "or has a state of its own needs sample_time"
)


class Integrator:
    """Advances a batch of runs together, each with steps of its own length, and records them."""

    def __init__(
        self,
        loop: Loop,
        starts: Floats,
        ending: Ending,
        tolerance: float,
        terrain: Terrain | None = None,
    ) -> None:
        count = len(starts)
        self.loop, self.ending, self.tolerance = loop, ending, tolerance
        self.terrain = terrain
        self.outcomes = np.full(count, "", dtype=object)
        self.now = Points.starting(loop, np.arange(count), np.zeros(count), starts.copy())
        self._blocks: list[Points] = []
        self._recent = [self.now[self.now.run]]
        self._refuse_undefined(self.now)
        self._length = 1e-4 * ending.time_scale(self.now.time) * np.ones(count)
        self._obstacle = np.zeros(count)  # the time at which the last refused step ended
        self._safe = np.zeros(count)  # a step short enough to pass over the obstacle
        self._tries = np.zeros(count, int)
        self._looseness = np.ones(count)
        self._progress = np.zeros(count)
        self._has_moved = np.zeros(count, bool)

    @property
    def running(self) -> Indices:
        """The runs that are not over."""
        return np.flatnonzero(self.outcomes == "")

    def restart(self) -> None:
        """Forget the past, because the law has jumped."""
        old = self.now[self.running]
        new = Points.starting(self.loop, old.run, old.time, old.position)
        new.between, new.mode = old.between, old.mode
        self.now[old.run] = new
        self._recent.append(new)
        self._refuse_undefined(new)

    def advance(self, until: float) -> None:
        """Take every run to the time ``until``, or to its end."""
        while len(runs := (going := self.running)[self.now.time[going] < until]):
            self._try(self.now[runs], until)
            if len(self._recent) > _BLOCK:
                self._blocks.append(Points.joined(self._recent))
                self._recent = []

    def take_record(self) -> Points:
        """Every point since the last call. Those of each run are in order of time."""
        parts, self._blocks, self._recent = self._blocks + self._recent, [], []
        return Points.joined(parts)

    def _try(self, old: Points, until: float) -> None:
        runs, scale = old.run, reach(old.position)
        tolerances = self.tolerance * self._looseness[runs]
        allowed = tolerances * scale / (self.terrain.steepness(old) if self.terrain else 1)
        wanted = self._next_length(old, scale)
        length = np.minimum(wanted, self._time_to_event(old, allowed))
        length = np.maximum(length, 4 * np.spacing(old.time))
        last = old.time + 1.001 * length >= until
        length = np.where(last, until - old.time, length)
        new, error = step(self.loop, old, length, allowed)
        new.time[last] = until

        move = largest(new.position - old.position)
        undefined = np.isnan(error)
        outside = self.loop.leaves(old.position, new.position, _SLACK * self.tolerance)
        error = np.where(undefined | outside, np.fmax(error, move / allowed), error)
        jumped = error * allowed > self.tolerance**0.25 * move
        error = np.maximum(error, (move / (2 * _STRIDE * scale)).clip(max=10) ** 3)
        if self.terrain:
            rows = np.flatnonzero((error <= 1) & ~undefined)
            error[rows[~self.terrain.follow(old[rows], new[rows], tolerances[rows])]] = 10
        passed = error <= 1
        self._plan(old, length, wanted, error, passed)
        self.outcomes[runs[passed & outside]] = "left_domain"
        self.outcomes[runs[passed & undefined]] = "no_input"

        taken = passed & ~undefined
        new.slope[jumped], new.last_step[jumped] = 0, np.inf
        pace = move / scale + 2 * length / self.ending.time_scale(old.time)
        self._progress[runs[taken]] += (pace + last)[taken]
        self._accept(new[taken], move[taken])
        self._watch(runs)

    def _next_length(self, old: Points, scale: Floats) -> Floats:
        """As long as the error and the stride allow, but short of what stopped the last try."""
        runs = old.run
        haste = np.maximum(
            largest(old.velocity) / (_STRIDE * scale),
            _LEAST_STEPS / self.ending.time_scale(old.time),
        )
        ahead = self._obstacle[runs] - old.time
        careful = np.where(ahead > 0, np.maximum(ahead / 3, self._safe[runs]), np.inf)
        return np.minimum(np.minimum(self._length[runs], 1 / haste), careful)

    def _time_to_event(self, old: Points, allowed: Floats) -> Floats:
        """The time to come just short of the next barrier, or from there to pass just over it."""
        normals, offsets = self.loop.barriers
        gaps, near = offsets - old.position @ normals.T, allowed[:, None] / 8
        closing = old.velocity @ normals.T * np.where(gaps < 0, -1, 1)
        way = np.abs(gaps) + np.where(np.abs(gaps) > 2 * near, -near, near / 2)
        return 1 / (closing / way).max(axis=1, initial=1e-300)

    def _plan(
        self, old: Points, length: Floats, wanted: Floats, error: Floats, passed: Mask
    ) -> None:
        """Set the next length from this step's error."""
        growth = 0.85 / np.cbrt(error.clip(5e-3, 100))
        cut_short = passed & (length < wanted)
        self._length[old.run] = np.maximum(length * growth, wanted * cut_short)
        refused = old.run[~passed]
        self._obstacle[refused] = (old.time + length)[~passed]
        self._safe[refused] = 0.7 * length[~passed] / error[~passed].clip(max=1e6)

    def _accept(self, new: Points, move: Floats) -> None:
        if self.ending.may_skip:
            self._park(new)
        self.now[new.run] = new
        self._recent.append(new)
        over = self.ending.is_over(new, move) & (self.outcomes[new.run] == "")
        self.outcomes[new.run[over]] = "finished"

    def _park(self, new: Points) -> None:
        """Take runs that rest at the set point, to within the error, straight to the final time."""
        distance, speed = largest(new.position), largest(new.velocity)
        self._has_moved[new.run[distance > FLOOR]] = True
        error = self.tolerance * FLOOR
        resting = (distance < error) & (speed * new.time <= 1e3 * error * self._has_moved[new.run])
        new.velocity[resting] = 0
        if resting.any():
            self._recent.append(new[resting])
            new.time[resting] = self.ending.until

    def _watch(self, runs: Indices) -> None:
        """Loosen the tolerance of a run that gets nowhere, and give it up if that does not help."""
        self._tries[runs] += 1
        due = runs[(self._tries[runs] % _PATIENCE == 0) & (self.outcomes[runs] == "")]
        pace = self._progress[due] / _PATIENCE / self.tolerance**0.5
        self._looseness[due[pace < 0.1]] *= 10
        self._looseness[due[pace > 3]] = 1
        self._progress[due] = 0
        self.outcomes[due[self._looseness[due] * self.tolerance > 0.1]] = "stalled"
        if (pace < 0.1).any():
            warnings.warn(_LOOSENED, stacklevel=2)

    def _refuse_undefined(self, points: Points) -> None:
        self.outcomes[points.run[np.isnan(points.velocity).any(axis=1)]] = "no_input"
