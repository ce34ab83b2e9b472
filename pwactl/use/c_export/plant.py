"""What the C knows of the plant: its set point, and the limits that its inputs keep."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl._footprint import index_type
from pwactl.errors import InputError
from pwactl.plant.input_limits import InputLimits
from pwactl.proof.bounds.precision import Precision
from pwactl.use.c_export.source import Arrays, definitions, filled, scoped

if TYPE_CHECKING:
    from pwactl.plant.base import Plant


def plant_tables(
    system: Plant, precision: Precision, origin: Floats | None = None, one_input_each: bool = False
) -> Arrays:
    """The set point in two terms, and any limits that depend on the state.

    Args:
        origin: What the C takes offsets from, and calls its set point, if that is not the plant's.
        one_input_each: Whether to leave out a limit on several inputs, which is otherwise refused.
    """
    origin = system.set_point if origin is None else origin
    first = precision.rounded(origin)
    arrays = {"set_point": first, "set_point_rest": precision.rounded(origin - first)}
    limits = system.limits.rows
    if one_input_each:
        limits = limits[np.count_nonzero(limits.by_input, axis=1) == 1]
    if limits.is_joint.any():
        rows, kinds, inward = _limit_table(system, limits, origin)
        arrays["limits"] = precision.rounded_towards(rows, inward)
        arrays["limit_kinds"] = kinds.astype(index_type(kinds.max()))
    return arrays


def plant_source(system: Plant, arrays: Arrays, precision: Precision) -> str:
    """The section with ``offset_of`` and, if there are joint limits, ``keep_limits_at``."""
    text = filled(
        "plant.c",
        precision,
        states=system.n_states,
        inputs=system.n_inputs,
        limit_rows=len(arrays.get("limits", ())),
        tables=definitions(arrays, precision),
    )
    return scoped(text)


def plant_operations(arrays: Arrays) -> int:
    """The most floating-point operations of those two functions."""
    n = len(arrays["set_point"])
    return 2 * n + len(arrays.get("limits", ())) * (2 * n + 1)


def input_tables(system: Plant, control: Floats, precision: Precision) -> Arrays:
    """The range of the vertices' inputs, ``control``, rounded inward, and the set input within it.

    The range of a constant input may hold no number of this type. It then becomes the neighbour
    that is on the side of the limits' middle.
    """
    assert system.inputs is not None
    lower, upper = system.inputs.bounds
    least = precision.rounded_towards(control.min(axis=0), 1)
    greatest = precision.rounded_towards(control.max(axis=0), -1)
    neighbour = np.where(system.set_input < (lower + upper) / 2, least, greatest)
    least, greatest = np.where(least > greatest, neighbour, [least, greatest])
    if (outside := (greatest < lower) | (least > upper)).any():
        raise InputError(
            f"precision: no {precision.name} lies within the limits of input {outside.argmax() + 1}"
        )
    set_input = precision.rounded(system.set_input).clip(least, greatest)
    return {"set_input": set_input, "least_input": least, "greatest_input": greatest}


def _limit_table(
    system: Plant, limits: InputLimits, origin: Floats
) -> tuple[Floats, Indices, Floats]:
    """The limits that the fallback keeps at its own state.

    A row is an affine function of the state less the origin. Its *kind* is ``2 i`` if that is
    the most of input i, and ``2 i + 1`` if the least. A row of kind ``2 m`` is a side of a mode's
    region, and the next limit holds only where all such rows before it are at most 0.

    Returns:
        The rows (k, n + 1), their kinds (k,), and the sign of the safe way to round each number.
    """
    n, m = system.n_states, system.n_inputs
    limits = limits.about(origin, np.zeros(m), np.ones(n), np.ones(m))
    rows, kinds = [], list[int]()
    for index in range(len(limits.bounds)):
        which, *others = np.flatnonzero(limits.by_input[index])
        if others:
            raise InputError(
                "inputs: some limits depend on the state or the mode, and then the C keeps only "
                "limits on one input each. Take the limited combinations as the plant's inputs"
            )
        if not (modes := limits.in_force[:, index]).all():
            region = system.regions[modes.argmax()]
            rows += list(np.c_[region.A, region.A @ origin - region.b])
            kinds += [2 * m] * len(region.b)
        row = np.r_[-limits.by_state[index], limits.bounds[index]]
        rows.append(row / limits.by_input[index, which])
        kinds.append(2 * which + (limits.by_input[index, which] < 0))
    ways = [1 if kind % 2 else -1 for kind in kinds]  # A least rises. All else falls.
    return np.array(rows), np.array(kinds, np.intp), np.outer(ways, np.eye(n + 1)[n])
