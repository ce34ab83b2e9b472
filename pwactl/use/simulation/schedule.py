"""Values that change in steps, as users give them: ``{time: value}``, or one value for all time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, finite_array
from pwactl.errors import InputError
from pwactl.plant.io.keys import suggestion

Value = ArrayLike | Mapping[str, ArrayLike]
"""A number for each entry, or for some by name. In a batch it may hold those of each run."""
ScheduleLike = Value | Mapping[float, Value]

_ROUNDING = 1e-9  # so that a step at 0.3 is seen by the sample at 3 * 0.1, on whichever side it is


@dataclass(frozen=True)
class Schedule:
    """For each of k runs, c ``values`` (s, k, c), held from each of s ``times``. The first is 0."""

    times: Floats
    values: Floats

    def at(self, runs: Indices, now: Floats | float) -> Floats:
        """(len(runs), c): the values of ``runs``, each at its time."""
        return self.values[np.searchsorted(self.times, now * (1 + _ROUNDING), "right") - 1, runs]


@dataclass(frozen=True)
class Reader:
    """Reads the argument ``field`` for ``count`` runs.

    ``rest`` has the name of each entry, with its value before the first step. If it is None, there
    may be any number of entries, which have no names.
    """

    field: str
    rest: Mapping[str, float] | None
    count: int = 1

    def schedule(self, given: ScheduleLike) -> Schedule:
        """A step changes only the entries that it names."""
        steps = dict(in_order_of_time(given, self.field))
        if 0 not in steps and self.rest is None:
            raise InputError(f"{self.field}: the schedule must begin at the time 0")
        steps, values = {0.0: {}} | steps, list[Floats]()
        for value in steps.values():
            values.append(self.value(value, values[-1] if values else None))
        return Schedule(np.array(list(steps)), np.array(values))

    def value(self, given: Any, before: Floats | None = None) -> Floats:
        """(count, c). What it does not name stays as ``before``, or at rest."""
        if before is None and self.rest is not None:
            before = np.tile(np.array(list(self.rest.values()), float), (self.count, 1))
        if isinstance(given, Mapping):
            if self.rest is None or before is None:
                raise InputError(f"{self.field}: has no names for this controller, so give numbers")
            return self._named(given, list(self.rest), before)
        numbers = finite_array(given, self.field)
        size = None if before is None else before.shape[1]
        if size is None:
            has_rows = numbers.ndim == 2 and len(numbers) == self.count
        else:
            has_rows = numbers.shape == (self.count, size) or (size, *numbers.shape) == (
                1,
                self.count,
            )
        rows = numbers.reshape(self.count if has_rows else 1, -1)
        if size not in (None, rows.shape[1]):
            whose = ", as at first" if self.rest is None else f", for {list(self.rest)}"
            raise InputError(f"{self.field}: expected {size} number(s){whose}, got {rows.shape[1]}")
        return np.broadcast_to(rows, (self.count, rows.shape[1]))

    def _named(self, given: Mapping[Any, Any], names: Sequence[str], before: Floats) -> Floats:
        values = before.copy()
        for name, value in given.items():
            if name not in names:
                hint = suggestion(str(name), names) if names else "the plant has none"
                raise InputError(f"{self.field}: unknown name {name!r}: {hint}")
            numbers = finite_array(value, f"{self.field}: {name}").ravel()
            if len(numbers) not in (1, self.count):
                raise InputError(
                    f"{self.field}: {name}: expected one number, or one for each run, got "
                    f"{len(numbers)}. A schedule is written as {{time: {{{name!r}: value}}}}"
                )
            values[:, names.index(name)] = numbers
        return values


def in_order_of_time(given: Any, field: str) -> list[tuple[float, Any]]:
    """The steps of a schedule ``{time: value}``. Anything else is one value, from the time 0."""
    is_named = isinstance(given, Mapping) and all(isinstance(key, str) for key in given)
    if is_named and any(isinstance(value, Mapping) for value in given.values()):
        raise InputError(f"{field}: a schedule has its times outside, as {{time: {{name: value}}}}")
    if not isinstance(given, Mapping) or (given and is_named):
        return [(0.0, given)]
    if not given or not all(isinstance(time, Real) and 0 <= float(time) < np.inf for time in given):
        raise InputError(
            f"{field}: expected a schedule {{time: value}} with times from 0 up, got {given!r:.60}"
        )
    return [(float(time), given[time]) for time in sorted(given)]
