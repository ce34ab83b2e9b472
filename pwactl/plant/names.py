"""The names and units of states and inputs."""

import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.io.keys import name_hint
from pwactl.plant.io.schema import Labels
from pwactl.plant.values import naming, one_number, quoted


class Axes(NamedTuple):
    """The variables in which a set is written.

    Attributes:
        names: One for each axis.
        kind: ``"state"``, ``"input"`` or ``"output"``.
        outputs: Further names, each with its coefficient on every axis.
    """

    names: Sequence[str]
    kind: str
    outputs: Mapping[str, Floats] = MappingProxyType({})

    @property
    def symbol(self) -> str:
        """The letter of the default names."""
        return {"state": "x", "input": "u", "output": "y"}[self.kind]


def default_names(symbol: str, count: int) -> tuple[str, ...]:
    """x1, x2, ... for the ``symbol`` x."""
    return tuple(f"{symbol}{index + 1}" for index in range(count))


def positions(names: Sequence[str], symbol: str) -> dict[str, int]:
    """The index of each word by which an inequality may call a variable.

    A name such as "cart position" cannot be written there. Beside one that is no plain word,
    x1, x2, ... (for the ``symbol`` x) serve too, unless that would be ambiguous.
    """
    own = {name: index for index, name in enumerate(names)}
    usual = {name: index for index, name in enumerate(default_names(symbol, len(names)))}
    is_ambiguous = any(
        usual.get(name) != own[name] for name in own if re.fullmatch(rf"{symbol}\d+", name)
    )
    return own if is_ambiguous or all(map(str.isidentifier, names)) else own | usual


def expression_places(states: Sequence[str], inputs: Sequence[str]) -> dict[str, int]:
    """The place in (x, u) of each word by which the dynamics may call a variable.

    x1, x2, ... and u1, u2, ... serve beside the given names, unless that would be ambiguous.
    """
    own = {name: place for place, name in enumerate([*states, *inputs])}
    found = dict(own)
    for symbol, start, count in ("x", 0, len(states)), ("u", len(states), len(inputs)):
        usual = {name: start + k for k, name in enumerate(default_names(symbol, count))}
        if all(usual.get(name) == own[name] for name in own if re.fullmatch(rf"{symbol}\d+", name)):
            found |= usual
    return found


def one_each(
    given: Sequence[str] | None, default: tuple[str, ...], field: str, each: str
) -> tuple[str, ...]:
    """The ``given`` words, which must be as many as the ``default`` ones that they replace."""
    if given is not None and len(given) != len(default):
        raise InputError(
            f"{field}: expected one for each {each} ({len(default)}), got {len(given)}"
        )
    return default if given is None else tuple(given)


def by_name(given: Mapping[str, float], names: Sequence[str], others: Floats, each: str) -> Floats:
    """``others``, which has a number for each of ``names``, with the ``given`` ones put in."""
    values = others.copy()
    for name, value in given.items():
        if name not in names:
            hint = name_hint(str(name), names) if names else f"the plant has no {each}"
            raise InputError(f"unknown {each} {quoted(name)}: {hint}")
        with naming(name):
            values[names.index(name)] = one_number(value)
    return values


class Named:
    """The words of a plant: what it is, and what its states, inputs and units are called."""

    def _take_labels(self, given: Labels, n: int, m: int) -> None:
        self.name, self.description = given.name or "", given.description or ""
        self.source, self.time_unit = given.source or "", given.time_unit or ""
        self.state_names = one_each(given.states, default_names("x", n), "states", "state")
        self.input_names = one_each(
            given.input_names, default_names("u", m), "input_names", "input"
        )
        self.state_units = one_each(given.state_units, ("",) * n, "state_units", "state")
        self.input_units = one_each(given.input_units, ("",) * m, "input_units", "input")
        _require_distinct(self.state_names + self.input_names)

    @property
    def state_labels(self) -> tuple[str, ...]:
        """The states' names with their units."""
        return _labels(self.state_names, self.state_units)

    @property
    def input_labels(self) -> tuple[str, ...]:
        """The inputs' names with their units."""
        return _labels(self.input_names, self.input_units)


def _require_distinct(names: Sequence[str]) -> None:
    """Refuse a blank name, or one that two states or inputs share."""
    for index, name in enumerate(names):
        if not name or name in names[:index]:
            raise InputError(f"states, input_names: the name {quoted(name)} is blank or repeated")


def _labels(names: Sequence[str], units: Sequence[str]) -> tuple[str, ...]:
    """Each name with its unit, as in ``angle [rad]``."""
    return tuple(f"{n} [{unit}]" if unit else n for n, unit in zip(names, units, strict=True))
