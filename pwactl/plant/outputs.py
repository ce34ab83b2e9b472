"""Named linear combinations of the states: ``y = C x``."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl import limits
from pwactl._arrays import Floats, frozen
from pwactl.errors import InputError
from pwactl.plant.io.schema import Labels, Problem, validated
from pwactl.plant.names import Axes, default_names, one_each
from pwactl.plant.text.inequalities import coefficients
from pwactl.plant.text.notation import as_parsed
from pwactl.plant.values import as_vector, naming, numbers, quoted

OutputLike = str | ArrayLike
"""The name of a state or an output, text such as ``"x1 - 2*x2"``, or a number for each state."""
OutputsLike = Mapping[str, OutputLike] | None


class Outputs(Mapping[str, Floats]):
    """The outputs ``y = C x`` of a plant: for each name, its row of C.

    Args:
        given: Each output by its name: text such as ``"x1 - 2*x2"``, which may name earlier
            outputs, or a coefficient for each state.
        state_names: The plant's.
        input_names: Likewise. No output may share a name with a state or an input.
    """

    def __init__(
        self, given: OutputsLike, state_names: Sequence[str], input_names: Sequence[str] = ()
    ) -> None:
        self._state_names, self._rows = tuple(state_names), dict[str, Floats]()
        values = validated(Problem, {"domain": 0, "outputs": given}).outputs or {}
        limits.require_at_most(len(values), limits.MAX_OUTPUTS, "outputs")
        for name, value in values.items():
            with naming(f"outputs: {quoted(name)}"):
                _require_free(name, [*state_names, *input_names, *self])
                self._rows[name] = frozen(self.row(value))

    @property
    def matrix(self) -> Floats:
        """C, with a row for each output and a column for each state."""
        return np.reshape(list(self.values()), (len(self), len(self._state_names)))

    @property
    def axes(self) -> Axes:
        """The names in which a set of states may be written: the states' and the outputs'."""
        return Axes(self._state_names, "state", self)

    def row(self, value: OutputLike) -> Floats:
        """The coefficient of each state in a state, an output, a sum of these as text, or a row."""
        names = self._state_names
        if isinstance(value, str) and value in names:
            return np.eye(len(names))[names.index(value)]
        if isinstance(value, str) and not value.lstrip().startswith("["):
            return coefficients(value, self.axes)
        row = as_vector(numbers(value), len(names), "state")
        if not row.any():
            raise InputError("must not be zero")
        return row

    def to_dict(self) -> dict[str, list[float]]:
        """The outputs as a problem file has them."""
        return {name: row.tolist() for name, row in self.items()}

    def __call__(self, x: ArrayLike) -> Floats:
        """The outputs, (..., p), at the states ``x`` (..., n)."""
        return np.asarray(x, float) @ self.matrix.T

    def __getitem__(self, name: str) -> Floats:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Outputs) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"Outputs({self.to_dict()})"


def outputs_among(keywords: Mapping[str, Any], n_states: int) -> Outputs:
    """Those of a plant that is yet to be built with these ``keywords``."""
    given = validated(Labels, {"states": keywords.get("state_names")}).states
    names = one_each(given, default_names("x", n_states), "state_names", "state")
    return Outputs(keywords.get("outputs"), names)


def _require_free(name: str, taken: Sequence[str]) -> None:
    if not name.isidentifier():
        raise InputError("is not a name: use letters, digits and underscores, and a letter first")
    if as_parsed(name) in map(as_parsed, taken):
        raise InputError("is already the name of a state, an input or an output")
    if re.fullmatch(r"[xu]\d+", as_parsed(name)):
        raise InputError("is kept for the numbered states and inputs: choose another name")
