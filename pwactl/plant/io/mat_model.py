"""A model in a MAT file: its fields as matrices, and what they say of a plant."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.io.mat_file import Unread
from pwactl.plant.model.mode import Mode
from pwactl.plant.sets import SetLike
from pwactl.plant.values import naming, numbers


def is_cell_array(value: Any) -> bool:
    """Whether a value from a MAT file is a cell array."""
    return isinstance(value, np.ndarray) and value.dtype == object


def matrix(value: Any, *, null: float | None = None) -> Floats:
    """A value from a MAT file as finite numbers. ``null`` is an infinity that it may hold too."""
    if isinstance(value, Unread):
        raise InputError(f"expected a matrix of real numbers, but it {value.cause}")
    if not isinstance(value, np.ndarray) or is_cell_array(value):
        raise InputError("expected a matrix of real numbers")
    return numbers(value, null=null) if value.size else np.zeros(0)


class Model:
    """The ``fields`` of a struct, or the variables of a file. Each is checked when it is used."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields = fields

    def has(self, field: str) -> bool:
        """Whether ``field`` is there and not empty, which is how MATLAB leaves one unset."""
        return field in self.fields and np.size(self.fields[field]) > 0

    def require(self, *fields: str) -> None:
        """Refuse a model that lacks any of ``fields``."""
        if missing := [field for field in fields if field not in self.fields]:
            present = [field for field in fields if field in self.fields]
            raise InputError(f"has {', '.join(present)}, but no field {', '.join(missing)}")

    def cells(self, field: str, count: int | None = None) -> list[Floats]:
        """A field's matrix for each of ``count`` regions. They are empty if it is not set."""
        if count is not None and not self.has(field):
            return [np.zeros(0)] * count
        value = self.fields[field]
        if is_cell_array(value):
            named = {f"{field}{{{k}}}": cell for k, cell in enumerate(value.ravel("F"), 1)}
        else:
            named = {field: value}
        limits.require_at_most(len(named), limits.MAX_MODES, "modes")
        arrays = []
        for name, cell in named.items():
            with naming(name):
                arrays.append(matrix(cell))
        if count not in (None, len(arrays)):
            raise InputError(
                f"{field}: has {len(arrays)} cells, expected one for each region ({count})"
            )
        return arrays


@dataclass(frozen=True)
class Layout:
    """How a toolbox, or a habit, lays a plant out in a ``model``. This one is plain A and B.

    The other parts than the modes are read only if the user does not give them, and are None if
    the model lacks them.
    """

    model: Model

    description = "x' = A x + B u in continuous time, from the file's A and B"

    def modes(self) -> list[Mode]:
        """The dynamics."""
        [A], [B] = self.model.cells("A", 1), self.model.cells("B", 1)
        return [Mode(A, B)]

    def domain(self, n_states: int) -> SetLike:
        """The admissible states, where the layout has a field of its own for them."""
        return None

    def set_point(self, n_states: int) -> Floats | None:
        """The state to reach."""
        return np.zeros(n_states)

    def names(self, n_states: int, n_inputs: int) -> dict[str, Any]:
        """The names of the states and inputs, as keywords of ``Plant``."""
        return {}


def switched_modes(*columns: list[Floats]) -> list[Mode]:
    """The modes x' = A x + B u + e where G x <= h, from a list of each of A, B, e, G and h."""
    modes = []
    for index, (A, B, e, G, h) in enumerate(zip(*columns, strict=True), 1):
        with naming(name := f"region {index}"):
            region = {"A": G, "b": h} if G.size or h.size else None
            modes.append(Mode(A, B, e if e.size else None, region, name))
    return modes
