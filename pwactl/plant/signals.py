"""States and outputs that are picked by name: to be measured, commanded, or held to an accuracy."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, frozen
from pwactl.errors import InputError
from pwactl.plant.io.keys import name_hint
from pwactl.plant.io.schema import Problem, validated
from pwactl.plant.values import naming, quoted

if TYPE_CHECKING:
    from pwactl.plant.outputs import Outputs


def in_order(names: Collection[str], outputs: Outputs) -> tuple[str, ...]:
    """These ``names`` as the C takes them: states in their order, and then outputs in theirs."""
    known = [*outputs.axes.names, *outputs]
    for name in names:
        if name not in known:
            raise InputError(f"unknown state or output {quoted(name)}: {name_hint(name, known)}")
    return tuple(name for name in known if name in names)


def _rows(names: Collection[str], outputs: Outputs) -> Floats:
    rows = [outputs[name] if name in outputs else outputs.row(name) for name in names]
    return frozen(np.reshape(rows, (len(names), len(outputs.axes.names))))


@dataclass(frozen=True, eq=False)
class Signals:
    """Some states and outputs of a plant, ``y = matrix @ x``. It is false if there are none.

    Attributes:
        names: The states in their order, and then the outputs in theirs.
        matrix: A row for each name, and a column for each state.
    """

    names: tuple[str, ...]
    matrix: Floats

    def __len__(self) -> int:
        return len(self.names)

    def __call__(self, x: ArrayLike) -> Floats:
        """Their values, (..., len(names)), at the states ``x`` (..., n)."""
        return np.asarray(x, float) @ self.matrix.T


@dataclass(frozen=True, eq=False)
class Sensors(Signals):
    """What a controller reads at each sample: ``matrix @ x + n``, with ``|n| <= errors``."""

    errors: Floats

    @classmethod
    def of(cls, errors: Mapping[str, float], outputs: Outputs) -> Self:
        """From the error of each measured state or output."""
        names = in_order(errors, outputs)
        return cls(names, _rows(names, outputs), frozen(np.array([errors[one] for one in names])))


@dataclass(frozen=True, eq=False)
class Commands(Signals):
    """What is commanded at run time: ``matrix @ x`` is to follow any value in [lower, upper]."""

    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, given: CommandsLike, outputs: Outputs, n_inputs: int) -> Self:
        """From the range of each commanded state or output."""
        given = given.to_dict() if isinstance(given, Commands) else given
        ranges = validated(Problem, {"domain": 0, "commands": given}).commands or {}
        with naming("commands"):
            names = in_order(ranges, outputs)
            if len(names) > n_inputs:
                raise InputError(
                    f"expected at most one for each input ({n_inputs}), got {len(names)}"
                )
            matrix = _rows(names, outputs)
            if names and _are_dependent(matrix):
                raise InputError(f"one of {', '.join(names)} follows from the rest: leave it out")
        lower, upper = np.reshape([ranges[name] for name in names], (-1, 2)).T
        return cls(names, matrix, frozen(lower), frozen(upper))

    def to_dict(self) -> dict[str, list[float]]:
        """The ranges as a problem file has them."""
        return dict(zip(self.names, np.c_[self.lower, self.upper].tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Accuracy(Signals):
    """How far ``matrix @ x`` may end from its command, or else from its value at the set point."""

    bounds: Floats

    @classmethod
    def of(cls, given: AccuracyLike, outputs: Outputs, commands: Commands) -> Self:
        """From a bound for each of some states and outputs, or one for all the ``commands``."""
        given = given.to_dict() if isinstance(given, Accuracy) else given
        bounds = validated(Problem, {"domain": 0, "accuracy": given}).accuracy or {}
        with naming("accuracy"):
            if not isinstance(bounds, Mapping):
                if not commands:
                    raise InputError(f"say of which state or output, as in {{x1: {bounds:g}}}")
                bounds = dict.fromkeys(commands.names, bounds)
            names = in_order(bounds, outputs)
        return cls(names, _rows(names, outputs), frozen(np.array([bounds[one] for one in names])))

    def to_dict(self) -> dict[str, float]:
        """The bounds as a problem file has them."""
        return dict(zip(self.names, self.bounds.tolist(), strict=True))


CommandsLike = Commands | Mapping[str, ArrayLike] | None
"""For each commanded state or output, ``(lower, upper)`` or one value."""
AccuracyLike = Accuracy | Mapping[str, float] | float | None
"""A bound for each of some states and outputs, or one for all that are commanded."""


def _are_dependent(rows: Floats) -> bool:
    """Whether one row is a combination of the others, whatever the units of rows and columns."""
    rows = rows / np.abs(rows).max(axis=0).clip(1e-300)
    return bool(np.linalg.matrix_rank(rows / np.abs(rows).max(axis=1, keepdims=True)) < len(rows))
