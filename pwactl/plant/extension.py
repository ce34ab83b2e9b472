"""The limits, set point, names and loop of a plant with further states.

Each function returns changes for ``Plant.replace``. The plant itself extends its dynamics.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.input_limits import joint_set
from pwactl.plant.kept.states import KeptState
from pwactl.plant.loop import loop_entry
from pwactl.plant.parameters import Range
from pwactl.plant.sets import convex_pieces

if TYPE_CHECKING:
    from pwactl.plant.base import Plant


def _product(first: Polytope, second: Polytope) -> Polytope:
    """The points (x, y) with x in ``first`` and y in ``second``."""
    if first.is_box and second.is_box:
        return Polytope.box(*np.c_[np.array(first.bounds), np.array(second.bounds)])
    return Polytope(block_diag(first.A, second.A), np.r_[first.b, second.b])


def _with_states(
    plant: Plant, limits: Polytope, rest: Floats, kept: Sequence[KeptState]
) -> dict[str, Any]:
    domain, *others = convex_pieces(plant.domain)
    if others:
        raise InputError("a domain that is not convex is possible only with two states")
    noise = np.pad(plant.loop.measurement_error, (0, len(kept)))  # The controller knows its own.
    return {
        "domain": _product(domain, limits),
        "set_point": np.r_[plant.set_point, rest],
        "state_names": (*plant.state_names, *(one.name for one in kept)),
        "kept_states": (*plant.kept_states, *kept),
        "loop": loop_entry(plant.loop) | {"measurement_error": noise},
    }


def integrator(plant: Plant, output: Floats, limit: float, name: str) -> dict[str, Any]:
    """For one more state, the integral of ``output . x`` less its value at the set point."""
    [axis, *others] = np.flatnonzero(output)
    unit = "" if others or abs(output[axis]) != 1 else plant.state_units[axis]
    kept = KeptState(name, "integral", dict(zip(plant.state_names, output.tolist(), strict=True)))
    return _with_states(plant, Polytope.box([-limit], [limit]), np.zeros(1), [kept]) | {
        "state_units": (
            *plant.state_units,
            unit and plant.time_unit and f"{unit} {plant.time_unit}",
        ),
    }


def error_names(plant: Plant) -> dict[int, str]:
    """For each input that has an error, a free name for a parameter to stand for it."""
    taken, names = {*plant.parameters, *plant.state_names, *plant.input_names}, {}
    for index in np.flatnonzero(plant.loop.input_error).tolist():
        own = plant.input_names[index]
        name = f"{own if own.isidentifier() else f'u{index + 1}'}_error"
        while name in taken:
            name += "_"
        names[index] = name
    return names


def input_rates(plant: Plant, limits: Floats) -> dict[str, Any]:
    """For inputs that become states, and whose rates, up to ``limits``, are the new inputs.

    The actuator's error stays with the old input, as a parameter. What the actuator holds at the
    start is now part of the start state, so a start input does not carry over.
    """
    assert plant.inputs is not None
    errors = plant.loop.input_error
    if plant._kept.commands and errors.any():
        raise InputError(
            "loop: input_error: is that of a rate, which would now stay in the controller. Give "
            "the actuator's error before the first rate limit"
        )
    if any(len(one.b) for one in plant._limits_by_mode()):
        raise InputError(
            "modes: inputs: a mode's own limits would make a domain that is not convex, once the "
            "inputs are states. Give those inputs the limits that hold in every mode"
        )
    rates = {name: f"{name}_rate" for name in plant.input_names}
    kept = [KeptState(name, "command", {rate: 1.0}) for name, rate in rates.items()]
    changes = _with_states(plant, plant.inputs, plant.set_input, kept)
    stated = joint_set(plant.inputs, plant)
    if (is_joint := stated.A[:, : plant.n_states].any(axis=1)).any():
        rows = Polytope(stated.A[is_joint], stated.b[is_joint])
        changes["domain"] = changes["domain"].intersection(rows)
    ranges = {name: Range(0, -errors[k], errors[k]) for k, name in error_names(plant).items()}
    per_time = [
        unit and plant.time_unit and f"{unit}/{plant.time_unit}" for unit in plant.input_units
    ]
    return changes | {
        "state_units": plant.state_units + plant.input_units,
        "inputs": Polytope.box(-limits, limits),
        "set_input": None,
        "input_names": list(rates.values()),
        "input_units": per_time,
        "parameters": plant.parameters | ranges,
        "loop": changes["loop"] | {"input_error": 0, "start_input": None},
    }
