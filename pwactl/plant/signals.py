"""States and outputs that are picked by name, such as those that are measured."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, frozen
from pwactl.errors import InputError
from pwactl.plant.io.keys import name_hint
from pwactl.plant.values import quoted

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
