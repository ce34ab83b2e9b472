"""The arguments of a ``PWASystem`` for a linear model: its mode, outputs, sensors and loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.io.schema import Labels, LinearPart, Problem, TransferPart, validated
from pwactl.plant.linear import sources
from pwactl.plant.linear.coordinates import derivative_name, readable
from pwactl.plant.linear.sampling import continuous, unheld
from pwactl.plant.linear.state_space import StateSpace
from pwactl.plant.loop import LoopLike, as_loop, loop_entry, one_bound_each, with_dead_time
from pwactl.plant.model.mode import Mode
from pwactl.plant.names import Axes, default_names, one_each
from pwactl.plant.notes import Note
from pwactl.plant.sets import SetLike, as_set
from pwactl.plant.values import as_vector, naming, numbers

_OF_THE_MODEL = ("dead_time", "gain", "output_names")  # the keywords that are not the plant's


@dataclass(frozen=True, eq=False)
class _Converted:
    """A model in continuous time, whose matrices may hold expressions, and its names."""

    model: StateSpace
    state_names: Sequence[str]
    output_names: Sequence[str]

    @property
    def has_own_states(self) -> bool:
        """Whether the states are the user's."""
        return self.model.states is not None


def linear_arguments(
    model: Any, domain: SetLike, keywords: dict[str, Any], field: str = "model"
) -> dict[str, Any]:
    """The constructor's arguments, but for ``inputs``. Messages call the ``model`` by ``field``."""
    keywords = sources.names_of(model) | {k: v for k, v in keywords.items() if v is not None}
    stated = {key: keywords.pop(key) for key in _OF_THE_MODEL if key in keywords}
    given = validated(
        Problem, {"domain": 0} | {k: keywords.get(k) for k in ("parameters", "outputs")}
    )
    with naming("loop"):
        loop = as_loop(keywords.get("loop"))
    with naming(field), np.errstate(all="ignore"):
        part = sources.as_part(model, loop.sample_time)
        part = validated(type(part), dict(part) | stated)
        sources.require_known_names(part, given.parameters or {})
        found = _converted(part, keywords.get("state_names"))
        dead_time = found.model.dead_time + sources.dead_time_of(part)
        B, parameters = _with_gain(found.model.B, given.parameters or {}, part.gain)
    with naming("loop"):
        keywords["loop"] = _timed_loop(_with_sensors(loop, found), part.sample_time, dead_time)
    keywords["description"] = _described(keywords, _notes(part, found, dead_time))
    keywords["outputs"] = _outputs(found, given.outputs or {})
    keywords |= {"parameters": parameters, "state_names": found.state_names}
    keywords = {"set_point": "auto", "set_input": "auto"} | keywords
    if not found.has_own_states:
        domain = _on_outputs(domain, found)
        keywords |= _by_outputs(keywords, found) | _state_units(keywords, found)
    return keywords | {"modes": Mode(found.model.A, B), "domain": domain}


def sampled_arguments(
    mode: Mode, sample_time: float, keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """The constructor's arguments for ``x[k + 1] = A x[k] + B u[k] + e``, with its states kept."""
    A, both = unheld(mode.A, np.c_[mode.B, mode.e], sample_time)
    with naming("loop"):
        loop = _timed_loop(keywords.get("loop"), sample_time, 0.0)
    changes = {"loop": loop, "description": _described(keywords, {Note.HOLD: f"{sample_time:g}"})}
    return {**keywords, **changes, "modes": Mode(A, both[:, :-1], both[:, -1])}


def _timed_loop(loop: LoopLike, sample_time: float, dead_time: float) -> dict[str, Any]:
    """``loop`` with a model's ``sample_time``, and with its ``dead_time`` added to the delay."""
    entry = loop_entry(as_loop(loop))
    own = entry.get("sample_time", sample_time)
    if sample_time and abs(own / sample_time - max(round(own / sample_time), 1)) > 1e-9:
        raise InputError(
            f"sample_time: must be the model's, {sample_time:g}, or a multiple of it: the model "
            "says nothing of the time between its samples"
        )
    return with_dead_time(entry | {"sample_time": own}, dead_time)


def _described(keywords: Mapping[str, Any], notes: Mapping[Note, str]) -> str | None:
    """The user's description, followed by the ``notes`` with their particulars."""
    description = validated(Labels, {"description": keywords.get("description")}).description
    for note, particulars in notes.items():
        description = note.added_to(description, particulars)
    return description


def _converted(part: LinearPart, state_names: Any) -> _Converted:
    if isinstance(part, TransferPart) and state_names is not None:
        raise InputError("has no states of yours to name. Name its outputs, under output_names")
    if isinstance(part, TransferPart) and sources.has_expressions(part) and not part.sample_time:
        [first, *others] = (ratio for row in sources.ratios_of(part) for ratio in row)
        if not others:
            return _with_expressions(*first, _output_names(part, 1))
    given = sources.state_space_of(part)
    model, outputs = continuous(given), _output_names(part, len(given.C))
    for name, row in zip(outputs, model.C, strict=True):
        if not row.any():
            raise InputError(f"the output {name} is always 0: leave it out")
    names = validated(Labels, {"states": state_names}).states
    if model.states is None:
        model, chosen = readable(model, outputs)
        if clashes := sorted({*chosen} & {*(names or ())} - {*outputs}):
            raise InputError(
                "loses its states when its poles at z = 0 become a delay, and "
                f"{clashes[0]!r} would name another state than yours. Leave out state_names"
            )
        return _Converted(model, chosen, outputs)
    if names is not None and len(names) == len(model.states):  # without those that store inputs
        return _Converted(model, names, outputs)
    names = one_each(names, default_names("x", len(given.A)), "states", "state")
    return _Converted(model, [names[k] for k in model.states], outputs)


def _output_names(part: LinearPart, count: int) -> tuple[str, ...]:
    usual = default_names("y", count) if count > 1 else ("y",)
    names = one_each(part.output_names, usual, "output_names", "output")
    if len(set(names)) < count or not all(map(str.isidentifier, names)):
        raise InputError(
            "output_names: expected distinct words of letters, digits and underscores, got "
            + ", ".join(map(repr, names))
        )
    return names


def _with_expressions(num: Floats, den: Floats, output_names: Sequence[str]) -> _Converted:
    """The observable form of a ratio in s, whose coefficients may be expressions in parameters.

    With no zero the states are the output and its derivatives, as ``readable`` would give them.
    """
    b, a = (list(np.trim_zeros(one.tolist(), "f")) for one in (num, den))
    if not 0 < len(b) < len(a):
        raise InputError("expected a numerator that is not 0, and has a lower degree than den")

    def over_first(value: Any, sign: str = "") -> Any:
        """A coefficient over the denominator's first, as text."""
        if not value:
            return 0.0
        return f"{sign}({value})" if a[0] == 1 else f"{sign}({value})/({a[0]})"

    n, y = len(a) - 1, output_names[0]
    A = np.eye(n, k=1).astype(object)
    B = np.array([[0.0]] * (n - len(b)) + [[over_first(one)] for one in b], object)
    if len(b) == 1:
        A[-1] = [over_first(one, "-") for one in a[:0:-1]]
        names = [derivative_name(y, k) for k in range(n)]
    else:
        A[:, 0] = [over_first(one, "-") for one in a[1:]]
        names = [y, *default_names("z", n - 1)]
    return _Converted(StateSpace(A, B, np.eye(1, n), np.zeros((1, 1))), names, output_names)


def _with_gain(B: Floats, parameters: dict[str, Any], gain: Any) -> tuple[Floats, dict[str, Any]]:
    """B times a ``gain``, if there is one, and the ``parameters`` that then include it."""
    if gain is None:
        return B, parameters
    if "gain" in parameters:
        raise InputError("gain: becomes a parameter, and there is one of that name")
    scaled = [[f"({entry})*gain" if entry else 0.0 for entry in row] for row in B.tolist()]
    return np.array(scaled, object), parameters | {"gain": gain}


def _outputs(found: _Converted, further: dict[str, Any]) -> dict[str, Any]:
    """The model's outputs, but for those that are states of the same name, and ``further`` ones."""
    states = dict(zip(found.state_names, np.eye(len(found.state_names)), strict=True))
    pairs = zip(found.output_names, found.model.C, strict=True)
    own = {name: row for name, row in pairs if not np.array_equal(states.get(name, 0), row)}
    for name in own.keys() & further.keys():
        raise InputError(f"outputs: {name!r} is already an output of the model")
    return own | further


def _with_sensors(loop: LoopLike, found: _Converted) -> dict[str, Any]:
    """``loop`` with the outputs as its sensors, unless it has others.

    A ``measurement_error`` is that of the outputs. But if the states are the user's, one that has
    a number for each state or names a state says that they are all measured.
    """
    entry, outputs, C = loop_entry(as_loop(loop)), found.output_names, found.model.C
    errors = as_loop(loop).measurement_error
    if isinstance(errors, Mapping):
        is_of_states = not errors.keys() <= {*outputs}
    else:
        is_of_states = errors.size == len(found.state_names) > len(outputs)
    if "sensors" in entry or (found.has_own_states and is_of_states):
        return entry
    with naming("measurement_error"):
        each = one_bound_each(errors, outputs, "output").tolist()
    entry.pop("measurement_error", None)
    order = C.argmax(axis=1)
    if sorted(order) == list(range(C.shape[1])) and np.array_equal(C, np.eye(len(C))[order]):
        outputs = [found.state_names[k] for k in order]  # The outputs are just the states.
    return entry | {"sensors": dict(zip(outputs, each, strict=True))}


def _on_outputs(domain: SetLike, found: _Converted) -> SetLike:
    """A domain in numbers is one of the outputs, since the user has not seen the states."""
    parts = domain if isinstance(domain, list | tuple) else [domain]
    if all(isinstance(part, str) for part in parts):
        return domain
    with naming("domain"):
        given = as_set(domain, Axes(found.output_names, "output"))
        if np.array_equal(found.model.C, np.eye(len(found.state_names))):
            return given
        if not isinstance(given, Polytope):
            raise InputError("must be convex, as the plant has other states than these outputs")
    return Polytope(given.A @ found.model.C, given.b)


def _by_outputs(keywords: Mapping[str, Any], found: _Converted) -> dict[str, Any]:
    """Likewise for a set point in numbers."""
    point = keywords.get("set_point")
    if point is None or isinstance(point, Mapping) or (isinstance(point, str) and point == "auto"):
        return {}
    with naming("the set point (equilibrium.x)"):
        values = as_vector(numbers(point), len(found.output_names), "output")
    return {"set_point": dict(zip(found.output_names, values.tolist(), strict=True))}


def _state_units(keywords: Mapping[str, Any], found: _Converted) -> dict[str, Any]:
    """Likewise for units. Those of the outputs' derivatives follow, and the rest have none."""
    given = validated(Labels, {key: keywords.get(key) for key in ("state_units", "time_unit")})
    if given.state_units is None or len(given.state_units) != len(found.output_names):
        return {}
    units = dict(zip(found.output_names, given.state_units, strict=True))
    for (name, unit), order in product([*units.items()], range(1, len(found.state_names))):
        if unit and given.time_unit:
            power = f"^{order}" if order > 1 else ""
            units.setdefault(derivative_name(name, order), f"{unit}/{given.time_unit}{power}")
    return {"state_units": [units.get(name, "") for name in found.state_names]}


def _notes(part: LinearPart, found: _Converted, dead_time: float) -> dict[Note, str]:
    """What was done to the model, for the plant's description."""
    notes = {Note.HOLD: f"{part.sample_time:g}"} if part.sample_time else {}
    if dead_time:
        notes[Note.DEAD_TIME] = f"{dead_time:.6g}"
    if not found.has_own_states and {*found.state_names} != {*found.output_names}:
        notes[Note.STATES] = ", ".join(found.state_names)
    return notes
