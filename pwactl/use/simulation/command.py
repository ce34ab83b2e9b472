"""What a controller is asked for in the course of a run: each ``Sample``'s ``command``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, finite_array
from pwactl.control.function import require_one_argument
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.plant.io.keys import suggestion
from pwactl.use.simulation.timing import crossing_time

Value = ArrayLike | Mapping[str, float]
CommandLike = Value | Mapping[float, Value] | Callable[[float], Value]

_ROUNDING = 1e-9  # so that a step at 0.3 is seen by the sample at 3 * 0.1, on whichever side it is
_LEAST_PUSHES, _MOST_PUSHES = 8, 1000  # about so many in a run of hostile inputs
_AT_A_CORNER = 0.8  # the share of them. The others show what the filter passes.


@dataclass(frozen=True)
class Command:
    """A signal in time, which may differ from run to run.

    Attributes:
        at: From runs (k,) and their times (k,) to their commands (k, c).
        jumps: The times at which it is known to jump.
    """

    at: Callable[[Indices, Floats], Floats]
    jumps: Floats

    @classmethod
    def in_steps(cls, times: Floats, values: Floats) -> Command:
        """``values`` (s, c), or (runs, s, c), each held from its time on. The first time is 0."""

        def at(runs: Indices, now: Floats) -> Floats:
            steps = np.searchsorted(times, now * (1 + _ROUNDING), "right") - 1
            return values[steps] if values.ndim == 2 else values[runs, steps]

        return cls(at, times[1:])


def as_command(given: CommandLike, stated: Mapping[str, float] | None) -> Command:
    """A constant, a schedule or a function of time, for a controller that takes the ``stated``."""
    if stated is not None and not stated:
        raise InputError(
            "command: this controller takes none. A safety filter with no controller takes the "
            "wanted input, and a Controller of your own gets it as sample.command"
        )
    names = None if stated is None else list(stated)
    rest = None if stated is None else np.array(list(stated.values()))
    if callable(given):
        return _of_time(given, names, rest)
    times, values = list[float](), list[Floats]()
    for time, value in in_order_of_time(given, "command"):
        if time > 0 and not times:
            if rest is None:
                raise InputError("command: the schedule must begin at the time 0")
            times, values = [0.0], [rest]
        values.append(_value(value, names, values[-1] if values else rest))
        times.append(time)
    return Command.in_steps(np.array(times), np.array(values))


def in_order_of_time(given: Any, field: str) -> list[tuple[float, Any]]:
    """The steps of a schedule ``{time: value}``. Anything else is one value, from the time 0."""
    if not isinstance(given, Mapping) or (given and all(isinstance(key, str) for key in given)):
        return [(0.0, given)]
    if not given or not all(isinstance(time, Real) and 0 <= float(time) < np.inf for time in given):
        raise InputError(
            f"{field}: expected a schedule {{time: value}} with times from 0 up, got {given!r:.60}"
        )
    return [(float(time), given[time]) for time in sorted(given)]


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
    return Command.in_steps(times, np.where(at_a_corner, corners[chosen], within))


def _of_time(
    function: Callable[[float], Value], names: list[str] | None, rest: Floats | None
) -> Command:
    require_one_argument(function, "command", "time")
    first = _value(function(0.0), names, rest)

    def at(runs: Indices, times: Floats) -> Floats:
        distinct, places = np.unique(times, return_inverse=True)
        return np.array([_value(function(t), names, first) for t in distinct.tolist()])[places]

    return Command(at, np.empty(0))


def _value(given: Any, names: list[str] | None, before: Floats | None) -> Floats:
    """One command, (c,). A dictionary changes only the entries of ``before`` that it names."""
    if isinstance(given, Mapping):
        if names is None or before is None:
            raise InputError("command: this controller's commands have no names, so give numbers")
        for name in given.keys() - names:
            raise InputError(f"command: unknown name {name!r}: {suggestion(str(name), names)}")
        given = [given.get(name, old) for name, old in zip(names, before, strict=True)]
    value = finite_array(given, "command").ravel()
    if before is not None and len(value) != len(before):
        whose = f", for {names}" if names else ", as at first"
        raise InputError(f"command: expected {len(before)} number(s){whose}, got {len(value)}")
    return value
