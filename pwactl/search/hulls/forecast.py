"""Foreseeing how long hulls will take to finish and to prove, under a time limit.

The number of a hull's facets gives a first guess. But cuts along many surfaces multiply the
simplices, and sliding faces or a slow machine multiply the time for each. So where time may be
short, the mesh is made and counted, and now and then a whole design is timed.
"""

from __future__ import annotations

import time
from collections.abc import Callable

from pwactl.proof.candidate import Candidate
from pwactl.search.task import Task

_TO_PROVE = 3  # times a design's own seconds: to finish it, and to verify it
_GUESS_ERROR = 100  # the factor by which a guess may be too low
_COUNT_ERROR = 3  # likewise, once a mesh of the same sets has been counted
_STALE = 3  # A timing serves until there are this many times the simplices.


class Forecast:
    """The seconds that a design takes.

    Args:
        task: It has the time limit.
        guess: The seconds for a unit of work, which is about a facet.
        finish: Makes a design of a mesh. None to go by the guess alone.
    """

    def __init__(
        self, task: Task, guess: float, finish: Callable[[Candidate], object] | None
    ) -> None:
        self._task, self._finish = task, finish
        self._per_work, self._error = guess, _GUESS_ERROR
        self._per_simplex, self._timed_simplices = 0.0, 0

    def begin_set(self) -> None:
        """A further set adds a shell of simplices, of which earlier counts say little."""
        self._error = _GUESS_ERROR

    def affords(self, work: float, meshed: Callable[[], Candidate] | None = None) -> bool:
        """Whether there is time for a design of this much ``work``. ``meshed`` makes its mesh."""
        may_be_short = 0 < self._task.seconds_left() < self._error * self._per_work * work
        if meshed and self._finish and may_be_short:
            self._per_work, self._error = self._seconds_for(meshed()) / work, _COUNT_ERROR
        return self._task.has_time(self._per_work * work)

    def _seconds_for(self, design: Candidate) -> float:
        assert self._finish is not None
        count = len(design.mesh.simplices)
        can_try = self._per_simplex * count < self._task.seconds_left()
        if can_try and count > _STALE * self._timed_simplices:
            began = time.monotonic()
            self._finish(design)
            self._per_simplex = _TO_PROVE * (time.monotonic() - began) / count
            self._timed_simplices = count
        return self._per_simplex * count
