"""The ``sysStruct`` of the Multi-Parametric Toolbox, written here in continuous time.

    x' = A{i} x + B{i} u + f{i}   where   guardX{i} x + guardU{i} u <= guardC{i},
    y  = C{i} x + D{i} u + g{i},

with x, u and y between xmin and xmax, umin and umax, and ymin and ymax. Those limits are read
from a model of any layout.
"""

from typing import Any

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.io.mat_model import Layout, Model, is_cell_array, matrix, switched_modes
from pwactl.plant.model.mode import Mode
from pwactl.plant.values import as_matrix, as_vector, naming

FIELDS = (
    *("A", "B", "f", "C", "D", "g", "guardX", "guardU", "guardC", "StateName", "InputName"),
    *("xmin", "xmax", "umin", "umax", "ymin", "ymax", "Pbnd"),
)


class SysStruct(Layout):
    """A struct with MPT's fields, of which only A is required."""

    description = "x' = A x + B u + f in continuous time, from an MPT sysStruct"

    def modes(self) -> list[Mode]:
        model = self.model
        count = len(model.cells("A"))
        if count > 1:
            model.require("A", "guardX", "guardC")
        if any(rows.any() for rows in model.cells("guardU", count)):
            raise InputError("guardU: is not zero, and pwactl's regions depend on the state alone")
        fields = ("A", "B", "f", "guardX", "guardC")
        return switched_modes(*(model.cells(field, count) for field in fields))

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


def state_limits(model: Model, n_states: int) -> Polytope:
    """The states within xmin, xmax and the limits on the outputs."""
    if model.has("Pbnd"):
        raise InputError(
            "Pbnd: limits the states, and is not read: give the domain with --lower and --upper "
            "(domain=)"
        )
    box = _between(np.eye(n_states), *_ends(model, "x", n_states, "state"))
    return box.intersection(output_limits(model, n_states))


def input_limits(model: Model, n_inputs: int) -> Polytope | None:
    """The inputs within umin and umax, if they are bounded."""
    return if_bounded(_between(np.eye(n_inputs), *_ends(model, "u", n_inputs, "input")))


def output_limits(model: Model, n_states: int) -> Polytope:
    """The states with ymin <= C x + g <= ymax."""
    if all(_is_infinite(model.fields.get(field, np.zeros(0))) for field in ("ymin", "ymax")):
        return Polytope.everywhere(n_states)
    with naming("ymin, ymax"):
        model.require("A", "C")
    C, D, g = (model.cells(f) if model.has(f) else [np.zeros(0)] for f in "CDg")
    switches = any(not np.array_equal(one, cells[0]) for cells in (C, g) for one in cells)
    if switches or any(one.any() for one in D):
        raise InputError(
            f"ymin, ymax: limit outputs that depend on the {'mode' if switches else 'input'}, "
            "which is not converted. Remove them, and state such limits in the problem file"
        )
    with naming("C"):
        rows = as_matrix(C[0], len(C[0]), n_states, "a column for each state")
    with naming("g"):
        offset = as_vector(g[0], len(rows), "output") if g[0].size else 0.0
    lower, upper = _ends(model, "y", len(rows), "output")
    return _between(rows, lower - offset, upper - offset)


def _ends(model: Model, symbol: str, size: int, each: str) -> tuple[Floats, Floats]:
    """The least and the greatest values of x, u or y: infinite where none is given."""
    ends = []
    for field, default in ((f"{symbol}min", -np.inf), (f"{symbol}max", np.inf)):
        with naming(field):
            given = matrix(model.fields.get(field, np.zeros(0)), null=default)
            ends.append(as_vector(given, size, each) if given.size else np.full(size, default))
    return ends[0], ends[1]


def _is_infinite(value: Any) -> bool:
    """MPT writes Inf for a limit that does not apply."""
    return isinstance(value, np.ndarray) and value.dtype == float and bool(np.isinf(value).all())


def _between(rows: Floats, lower: Floats, upper: Floats) -> Polytope:
    """The set ``lower <= rows z <= upper``, whose ends may be infinite."""
    bounds = np.r_[upper, -lower]
    return Polytope(np.r_[rows, -rows][np.isfinite(bounds)], bounds[np.isfinite(bounds)])


def if_bounded(limits: Polytope) -> Polytope | None:
    """``limits``, as a box if they are one, or None if they are unbounded."""
    if not limits.is_bounded:
        return None
    return Polytope.box(*limits.bounds) if limits.is_box and limits.volume > 0 else limits
