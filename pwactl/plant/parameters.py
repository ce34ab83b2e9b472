"""The named parameters of a plant, each a number or a range."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from pwactl import limits
from pwactl.errors import InputError
from pwactl.plant.dynamics.expressions.graph import Graph
from pwactl.plant.dynamics.expressions.parameter_box import ParameterBox
from pwactl.plant.io.schema import Problem, RangePart, validated
from pwactl.plant.text.notation import as_parsed
from pwactl.plant.values import DASHES, naming, one_number, quoted

PLUS_OR_MINUS = re.compile(r"\+/?-|\N{PLUS-MINUS SIGN}")


class Range(NamedTuple):
    """The values of a parameter. It may move between ``lower`` and ``upper`` in any way."""

    nominal: float
    lower: float
    upper: float

    def widened(self, factor: float) -> Range:
        """With both ends at ``factor`` times their distance from the nominal value."""
        lower, upper = (
            end if end == self.nominal else (1 - factor) * self.nominal + factor * end
            for end in (self.lower, self.upper)
        )
        return Range(self.nominal, min(lower, self.nominal), max(upper, self.nominal))


class Nominal(float):
    """The nominal value of a parameter that has a range. Given to a plant, it stands for that."""

    whole: Range

    @classmethod
    def of(cls, values: Range) -> float:
        """The nominal one of ``values``: a plain number if there is no other."""
        if values.lower == values.upper:
            return values.nominal
        number = cls(values.nominal)
        number.whole = values
        return number


ParameterLike = float | str | Mapping[str, float] | Range
"""A number, text such as ``"3 +- 10%"`` or ``"3 +- 0.5"``, or ``{nominal, lower, upper}``."""


def checked_parameters(given: Mapping[str, ParameterLike] | None) -> dict[str, Range]:
    """A user's parameters as ranges. That of a plain number has no width."""
    values = validated(Problem, {"domain": 0, "parameters": given}).parameters or {}
    with naming("parameters"):
        found = {}
        for name, value in values.items():
            with naming(name if name.isidentifier() else quoted(name)):
                found[name] = _checked(_range(value))
        count = sum(one.lower < one.upper for one in found.values())
        limits.require_at_most(count, limits.MAX_RANGES, "ranges")
    return found


def _range(value: Any) -> Range:
    if isinstance(value, Nominal):
        return value.whole
    if isinstance(value, Range | Mapping):
        ends = value._asdict() if isinstance(value, Range) else value
        return Range(**dict(validated(RangePart, ends)))
    if isinstance(value, str) and len(parts := PLUS_OR_MINUS.split(value.translate(DASHES))) == 2:
        return _tolerance(parts[0], parts[1].strip())
    try:
        return Range(*[one_number(value)] * 3)
    except InputError as error:
        raise InputError(
            f"{error}. A range is written as '3 +- 10%', '3 +- 0.5' or {{nominal, lower, upper}}"
        ) from None


def _tolerance(nominal: str, tolerance: str) -> Range:
    """The ends are worked out in decimals, so they are the numbers that one would have typed."""
    middle, radius = (
        Fraction(repr(one_number(text))) for text in (nominal, tolerance.removesuffix("%"))
    )
    if radius < 0:
        raise InputError(f"the tolerance must not be negative, got {quoted(tolerance)}")
    if tolerance.endswith("%"):
        if radius and not middle:
            raise InputError("a percentage of 0 is no range: give the tolerance as a number")
        radius *= abs(middle) / 100
    return Range(*(one_number(middle + side * radius) for side in (0, -1, 1)))


def _checked(values: Range) -> Range:
    nominal, lower, upper = values
    if lower > upper:
        raise InputError(f"the range is empty: lower, {lower!r}, is above upper, {upper!r}")
    if not lower <= nominal <= upper:
        raise InputError(f"the range from {lower!r} to {upper!r} excludes its nominal, {nominal!r}")
    return values


def parameter_nodes(
    graph: Graph,
    first: int,
    nominal: Mapping[str, float],
    ranges: Mapping[str, Range],
    taken: Collection[str],
    further: Sequence[tuple[str, Range]],
) -> tuple[dict[str, int], ParameterBox]:
    """The node of each parameter, and the box of those with ranges.

    These become the variables of ``graph`` from ``first`` on. The names in ``taken`` are refused.
    The box ends with the ``further`` ranges, which no expression can name.
    """
    nodes, used = {}, {as_parsed(name) for name in taken}
    variables = {name: first + index for index, name in enumerate(ranges)}
    for name, value in nominal.items():
        if as_parsed(name) in used or not name.isidentifier():
            raise InputError(f"parameters: {quoted(name)} is not a name, or is already taken")
        nodes[name] = graph.variable(variables[name]) if name in ranges else graph.number(value)
        used.add(as_parsed(name))
    every = [*ranges.items(), *further]
    table = np.array([one for _, one in every]).reshape(-1, 3)
    return nodes, ParameterBox(graph, first, [name for name, _ in every], table)
