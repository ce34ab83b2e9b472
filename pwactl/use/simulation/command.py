"""What a controller is asked for in the course of a run: each ``Sample``'s ``command``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.control.function import require_one_argument
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.use.simulation.schedule import Reader, Schedule, ScheduleLike, Value
from pwactl.use.simulation.timing import crossing_time

CommandLike = ScheduleLike | Callable[[float], Value]

_LEAST_PUSHES, _MOST_PUSHES = 8, 1000  # about so many in a run of hostile inputs
_AT_A_CORNER = 0.8  # the share of them. The others show what the filter passes.


@dataclass(frozen=True)
class Command:
    """A signal in time, which may differ from run to run.

    Attributes:
        at: From runs (k,) and their times (k,) to their commands (k, c).
        jumps: The times at which it is known to jump.
        is_in_steps: Whether it is constant between those.
    """

    at: Callable[[Indices, Floats], Floats]
    jumps: Floats
    is_in_steps: bool

    @classmethod
    def of(cls, schedule: Schedule) -> Command:
        """One that follows ``schedule``."""
        return cls(schedule.at, schedule.times[1:], is_in_steps=True)

    def clipped(self, lower: Floats, upper: Floats) -> Command:
        """The same within these ends."""
        return replace(self, at=lambda runs, times: self.at(runs, times).clip(lower, upper))


def as_command(given: CommandLike, stated: Mapping[str, float] | None, count: int) -> Command:
    """A constant, a schedule or a function of time, for a controller that takes the ``stated``."""
    if stated is not None and not stated:
        raise InputError(
            "command: this controller takes none. A tracker takes its plant's commands, a safety "
            "filter with no controller takes the wanted input, and a Controller of your own gets "
            "it as sample.command"
        )
    if callable(given):
        return _of_time(given, Reader("command", stated))
    return Command.of(Reader("command", stated, count).schedule(given))


def hostile_inputs(plant: Plant, count: int, until: float, seed: int) -> Command:
    """Wanted inputs that try a safety filter: mostly corners of the limits, each held for a while.

    The longer pushes would take the state across the domain, and the shorter ones shake it.
    """
    assert plant.inputs is not None
    random = np.random.default_rng([seed, 1])  # apart from the draws of the parameters
    typical = np.clip(crossing_time(plant), until / _MOST_PUSHES, until / _LEAST_PUSHES)
    lengths = typical * 2 ** random.uniform(-2, 1.5, 4 * int(until / typical))
    times = np.r_[0, np.cumsum(lengths)]
    times = times[times < until]
    corners, shape = plant.inputs.vertices, (count, len(times))
    # Never the same corner twice in a row, so that even a short run pushes more than one way.
    chosen = random.integers(len(corners), size=(count, 1))
    chosen = (chosen + random.integers(1, len(corners), shape).cumsum(axis=1)) % len(corners)
    within = random.dirichlet(np.ones(len(corners)), shape) @ corners
    at_a_corner = random.random((*shape, 1)) < _AT_A_CORNER
    return Command.of(
        Schedule(times, np.where(at_a_corner, corners[chosen], within).swapaxes(0, 1))
    )


def _of_time(function: Callable[[float], Value], reader: Reader) -> Command:
    require_one_argument(function, "command", "time")
    first = reader.value(function(0.0))

    def at(runs: Indices, times: Floats) -> Floats:
        distinct, places = np.unique(times, return_inverse=True)
        return np.vstack([reader.value(function(t), first) for t in distinct.tolist()])[places]

    return Command(at, np.empty(0), is_in_steps=False)
