"""What lies between a plant and its controller: sampling, delay, and errors on both sides.

At a sampling instant t_k the controller k reads the state, with an error. Its answer is applied
after a delay, with another error, and is held until the next answer replaces it:

    u(t) = k(x(t_k) + n_k) + d(t),    |n_k| <= measurement_error,    |d(t)| <= input_error,

where t - t_k <= sample_time + delay. Until the first answer arrives, the plant receives
``start_input`` in its place. With ``sensors``, the controller reads only those, and must estimate
the state from them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.io.schema import LoopPart, validated
from pwactl.plant.names import by_name
from pwactl.plant.signals import in_order
from pwactl.plant.values import as_vector, naming, one_number, quoted, shown

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

Bounds = ArrayLike | Mapping[str, float]
"""One bound for all, one for each, or some by name."""


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Loop:
    """The timing and the errors of the loop in which a controller runs. By default it is ideal.

    Args:
        sample_time: The longest time between two samples. They need not be evenly spaced.
        delay: The longest time from a sample until its input is applied.
        measurement_error: The largest error in the measured state: one number for all states, a
            list, or a dictionary by name, in which a state that is left out has none. In a
            plant's ``loop`` it is an array with one entry for each state.
        input_error: Likewise, the largest error in each input. It is added after the limits.
        start_input: What the actuator holds from the first sample until that sample's input
            arrives: a value for each input. By default it is the set input.
        sensors: In place of ``measurement_error``: the states and outputs that are measured, each
            with its largest error, as in ``{"angle": 0.003}``. The rest is estimated, which takes a
            sample time. If they are just the states, a plant's ``loop`` has them as its
            ``measurement_error``.
        included_dead_time: The part of ``delay`` that a linear model's dead time put there.
            ``with_loop`` keeps it, and adds it to a new delay.
    """

    sample_time: float
    delay: float
    measurement_error: Floats
    input_error: Floats
    start_input: Floats | None
    sensors: Mapping[str, float] | None
    included_dead_time: float

    def __init__(
        self,
        sample_time: float = 0,
        delay: float = 0,
        measurement_error: Bounds = 0,
        input_error: Bounds = 0,
        start_input: Bounds | None = None,
        sensors: Mapping[str, float] | Sequence[str] | None = None,
        included_dead_time: float = 0,
    ) -> None:
        times = {"sample_time": sample_time, "delay": delay}
        times["included_dead_time"] = included_dead_time
        errors = {"measurement_error": measurement_error, "input_error": input_error}
        others = {"start_input": start_input, "sensors": sensors}
        for field, value in validated(LoopPart, times | errors | others):
            with naming(field):
                self.__dict__[field] = _checked(value, may_be_negative=field == "start_input")
        if self.included_dead_time > self.delay:
            raise InputError(f"delay: must include the dead time of {self.included_dead_time:g}")
        if self.sensors and "measurement_error" in loop_entry(self):
            raise InputError(
                "give either sensors or measurement_error. The sensors have their own errors, and "
                "measurement_error says that every state is measured"
            )

    @property
    def age(self) -> float:
        """The greatest age of the sample behind an input: ``sample_time + delay``, rounded up."""
        total = self.sample_time + self.delay
        is_short = total < Fraction(self.sample_time) + Fraction(self.delay)
        return math.nextafter(total, math.inf) if is_short else total

    @property
    def needs_band(self) -> bool:
        """Whether the input may be the controller's answer for another state than the present."""
        has_input = np.size(self.input_error) > 0
        return has_input and (self.age > 0 or "measurement_error" in loop_entry(self))

    @property
    def is_noisy(self) -> bool:
        """Whether a controller acts on a state that is measured with an error, or estimated."""
        return self.needs_band and bool(self.sensors or "measurement_error" in loop_entry(self))

    @property
    def has_wait(self) -> bool:
        """Whether a run begins with a wait for its first input."""
        return self.needs_band and self.delay > 0

    @property
    def is_ideal(self) -> bool:
        """Whether the feedback is continuous, immediate and free of error."""
        return not loop_entry(self).keys() - {"start_input"}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Loop) and loop_entry(self) == loop_entry(other)

    def __hash__(self) -> int:
        return hash((self.sample_time, self.delay))

    def __reduce__(self) -> tuple[Any, ...]:
        values = (getattr(self, field.name) for field in fields(self))
        return Loop, tuple(dict(one) if isinstance(one, Mapping) else one for one in values)

    def __repr__(self) -> str:
        return f"Loop({', '.join(f'{key}={value!r}' for key, value in loop_entry(self).items())})"


LoopLike = Loop | Mapping[str, Any] | None


def _checked(value: Any, may_be_negative: bool) -> Any:
    """A time, an array or numbers by name, as a value that cannot be changed."""
    if isinstance(value, Mapping):
        bounds = {}
        for name, bound in value.items():
            with naming(name):
                bounds[name] = _checked(one_number(bound), may_be_negative)
        return MappingProxyType(bounds)
    if value is not None and not may_be_negative and np.any(value < 0):
        raise InputError(f"must not be negative, got {shown(value).strip('[]')}")
    return value


def loop_entry(loop: Loop) -> dict[str, Any]:
    """``loop`` as a problem file has it, without whatever is at its default."""
    entry = {}
    for field in fields(loop):
        value = getattr(loop, field.name)
        is_named = isinstance(value, Mapping)
        is_nonzero = np.any(list(value.values()) if is_named else value)
        if value is not None and (is_nonzero or field.name in ("start_input", "sensors")):
            entry[field.name] = dict(value) if is_named else np.asarray(value).tolist()
    return entry


def as_loop(given: LoopLike) -> Loop:
    """A ``Loop`` from a dictionary of its arguments. None is the ideal one."""
    if isinstance(given, Loop):
        return given
    return Loop() if given is None else Loop(**dict(validated(LoopPart, given)))


def fitted(loop: Loop, plant: Plant) -> Loop:
    """``loop`` with a bound for each state and input of ``plant``, and its sensors in order."""
    input_names = plant.input_names
    with naming("sensors"):
        sensors = _partial_sensors(loop, plant)
    with naming("measurement_error"):
        stated = loop.sensors if loop.sensors and not sensors else loop.measurement_error
        measurement_error = one_bound_each(stated, plant.state_names, "state")
    with naming("input_error"):
        input_error = one_bound_each(loop.input_error, input_names, "input")
    with naming("start_input"):
        start_input = None if loop.start_input is None else _whole(loop.start_input, input_names)
    errors: dict[str, Any] = {"measurement_error": measurement_error, "input_error": input_error}
    return replace(loop, **errors, start_input=start_input, sensors=sensors)


def with_dead_time(entry: Mapping[str, Any], dead_time: float) -> dict[str, Any]:
    """The ``entry`` of a loop, with ``dead_time`` added to its delay."""
    loop = as_loop(entry)
    delay, included = loop.delay + dead_time, loop.included_dead_time + dead_time
    return {**entry, "delay": delay, "included_dead_time": included}


def _partial_sensors(loop: Loop, plant: Plant) -> dict[str, float] | None:
    """The loop's sensors in their order, or None if they are just the states of ``plant``."""
    if not loop.sensors:
        return None
    names = in_order(loop.sensors, plant.outputs)
    kept = {one.name for one in plant.kept_states}
    if {*names, *kept} == {*plant.state_names}:
        return None
    for name in sorted(kept.intersection(names)):
        raise InputError(f"{quoted(name)} is kept by the controller, and needs no sensor")
    if not loop.sample_time:
        raise InputError("the state is estimated from one sample to the next: give a sample_time")
    return {name: loop.sensors[name] for name in names}


def _whole(given: Any, names: Sequence[str]) -> Floats:
    """A value for every input. None may be left out, since 0 and the set input are both likely."""
    if not names:
        raise InputError("the plant has no input")
    if not isinstance(given, Mapping):
        return as_vector(given if given.ndim else np.full(len(names), given), len(names), "input")
    values = by_name(given, names, np.zeros(len(names)), "input")
    if len(given) < len(names):
        raise InputError(f"expected a value for each of {', '.join(names)}")
    return values


def one_bound_each(bounds: Any, names: Sequence[str], each: str) -> Floats:
    """A loop's ``bounds`` as a number for each of ``names``, which are of the kind ``each``."""
    if isinstance(bounds, Mapping):
        return by_name(bounds, names, np.zeros(len(names)), each)
    if not names and bounds.any():
        raise InputError(f"the plant has no {each}")
    if bounds.ndim == 0 or not bounds.any():
        return np.full(len(names), bounds.max(initial=0))
    return as_vector(bounds, len(names), each)
