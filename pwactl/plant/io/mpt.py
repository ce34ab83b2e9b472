"""The ``sysStruct`` of the Multi-Parametric Toolbox, taken in continuous time.

    x' = A{i} x + B{i} u + f{i}   where   guardX{i} x + guardU{i} u <= guardC{i},
    y  = C{i} x + D{i} u + g{i},

with x, u and y between xmin and xmax, umin and umax, and ymin and ymax.
"""

from typing import Any

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.io.mat_model import Layout, is_cell_array, matrix, switched_modes
from pwactl.plant.mode import Mode
from pwactl.plant.sets import SetLike
from pwactl.plant.values import as_matrix, as_vector, naming

# Parts of the plant that are not converted. A certificate that ignored them would mislead.
_NOT_CONVERTED = {
    "noise": "a disturbance",
    "Aunc": "uncertain dynamics",
    "Bunc": "uncertain dynamics",
    "Uset": "a finite set of inputs",
    **dict.fromkeys(("dumin", "dumax"), "a limit on the input's change in one sample"),
    **dict.fromkeys(("dymin", "dymax"), "a limit on the output's change in one sample"),
}
FIELDS = (
    *("A", "B", "f", "C", "D", "g", "guardX", "guardU", "guardC", "StateName", "InputName"),
    *("xmin", "xmax", "umin", "umax", "ymin", "ymax", "Pbnd", *_NOT_CONVERTED),
)
_OWN_DOMAIN = "give the domain with --lower and --upper (domain=)"


class SysStruct(Layout):
    """A struct with MPT's fields, of which only A is required."""

    description = "x' = A x + B u + f in continuous time, from an MPT sysStruct"

    def modes(self) -> list[Mode]:
        model = self.model
        for field, meaning in _NOT_CONVERTED.items():
            if model.has(field) and not _is_infinite(model.fields[field]):
                raise InputError(
                    f"{field}: is MPT's field for {meaning}, which is not converted. "
                    "Remove the field to take the plant without it"
                )
        count = len(model.cells("A"))
        if count > 1:
            model.require("A", "guardX", "guardC")
        if any(rows.any() for rows in model.cells("guardU", count)):
            raise InputError("guardU: is not zero, and pwactl's regions depend on the state alone")
        fields = ("A", "B", "f", "guardX", "guardC")
        return switched_modes(*(model.cells(field, count) for field in fields))

    def domain(self, n_states: int) -> SetLike:
        if self.model.has("Pbnd"):
            raise InputError(f"Pbnd: limits the states, and is not read: {_OWN_DOMAIN}")
        domain = _between(np.eye(n_states), *self._limits("x", n_states, "state"))
        bounds = (self.model.fields.get(field, np.zeros(0)) for field in ("ymin", "ymax"))
        if not all(map(_is_infinite, bounds)):
            domain = domain.intersection(self._output_limits(n_states))
        return _if_bounded(domain)

    def inputs(self, n_inputs: int) -> SetLike:
        return _if_bounded(_between(np.eye(n_inputs), *self._limits("u", n_inputs, "input")))

    def names(self, n_states: int, n_inputs: int) -> dict[str, Any]:
        """The model's labels, if they can serve as names: text, one each, and all distinct."""
        found: dict[str, Any] = {}
        taken: list[str] = []
        for key, field, count in (
            ("state_names", "StateName", n_states),
            ("input_names", "InputName", n_inputs),
        ):
            value = self.model.fields.get(field, "")
            cells = value.flat if is_cell_array(value) else [value]
            words = [cell.strip() if isinstance(cell, str) else "" for cell in cells]
            if len(words) == count and all(words):
                found[key] = words
                taken += words
        return found if len(set(taken)) == len(taken) else {}

    def _limits(self, symbol: str, size: int, each: str) -> tuple[Floats, Floats]:
        """The least and the greatest values of x, u or y: infinite where none is given."""
        ends = []
        for field, default in ((f"{symbol}min", -np.inf), (f"{symbol}max", np.inf)):
            with naming(field):
                given = matrix(self.model.fields.get(field, np.zeros(0)), null=default)
                ends.append(as_vector(given, size, each) if given.size else np.full(size, default))
        return ends[0], ends[1]

    def _output_limits(self, n_states: int) -> Polytope:
        """The states with ymin <= C x + g <= ymax."""
        self.model.require("A", "C")
        C, D, g = (self.model.cells(f) if self.model.has(f) else [np.zeros(0)] for f in "CDg")
        switches = any(not np.array_equal(one, cells[0]) for cells in (C, g) for one in cells)
        if switches or any(one.any() for one in D):
            raise InputError(
                f"ymin, ymax: limit outputs that depend on the {'mode' if switches else 'input'}, "
                f"and pwactl limits the state alone: {_OWN_DOMAIN}"
            )
        with naming("C"):
            rows = as_matrix(C[0], len(C[0]), n_states, "a column for each state")
        with naming("g"):
            offset = as_vector(g[0], len(rows), "output") if g[0].size else 0.0
        lower, upper = self._limits("y", len(rows), "output")
        return _between(rows, lower - offset, upper - offset)


def _is_infinite(value: Any) -> bool:
    """MPT writes Inf for a limit that does not apply."""
    return isinstance(value, np.ndarray) and value.dtype == float and bool(np.isinf(value).all())


def _between(rows: Floats, lower: Floats, upper: Floats) -> Polytope:
    """The set ``lower <= rows z <= upper``, whose ends may be infinite."""
    bounds = np.r_[upper, -lower]
    return Polytope(np.r_[rows, -rows][np.isfinite(bounds)], bounds[np.isfinite(bounds)])


def _if_bounded(limits: Polytope) -> Polytope | None:
    if not limits.is_bounded:
        return None
    return Polytope.box(*limits.bounds) if limits.is_box and limits.volume > 0 else limits
