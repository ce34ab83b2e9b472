"""The limits, set point and names of a plant with further states.

Each function returns changes for ``Plant.replace``. The plant itself extends its dynamics.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.sets import convex_pieces

if TYPE_CHECKING:
    from pwactl.plant.base import Plant


def _product(first: Polytope, second: Polytope) -> Polytope:
    """The points (x, y) with x in ``first`` and y in ``second``."""
    if first.is_box and second.is_box:
        return Polytope.box(*np.c_[np.array(first.bounds), np.array(second.bounds)])
    return Polytope(block_diag(first.A, second.A), np.r_[first.b, second.b])


def _with_states(plant: Plant, limits: Polytope, rest: Floats) -> dict[str, Any]:
    domain, *others = convex_pieces(plant.domain)
    if others:
        raise InputError("a domain that is not convex is possible only with two states")
    return {"domain": _product(domain, limits), "set_point": np.r_[plant.set_point, rest]}


def _require_no_error(bounds: Floats, field: str) -> None:
    """What an error does to a state that the controller integrates is not ours to guess."""
    if bounds.any():
        raise InputError(
            f"loop: {field}: does not carry over to further states. Add them first, and then give "
            "the errors with with_loop"
        )


def integrator(plant: Plant, output: Floats, limit: float, name: str) -> dict[str, Any]:
    """For one more state, the integral of ``output . x`` less its value at the set point."""
    _require_no_error(plant.loop.measurement_error, "measurement_error")
    [axis, *others] = np.flatnonzero(output)
    unit = "" if others or abs(output[axis]) != 1 else plant.state_units[axis]
    return _with_states(plant, Polytope.box([-limit], [limit]), np.zeros(1)) | {
        "state_names": (*plant.state_names, name),
        "state_units": (
            *plant.state_units,
            unit and plant.time_unit and f"{unit} {plant.time_unit}",
        ),
    }


def input_rates(plant: Plant, limits: Floats) -> dict[str, Any]:
    """For inputs that become states, and whose rates, up to ``limits``, are the new inputs."""
    assert plant.inputs is not None
    _require_no_error(plant.loop.measurement_error, "measurement_error")
    _require_no_error(plant.loop.input_error, "input_error")
    own = plant._input_limits
    if any(len(one.b) for one in plant._limits_by_mode()):
        raise InputError(
            "modes: inputs: a mode's own limits would make a domain that is not convex, once the "
            "inputs are states. Give those inputs the limits that hold in every mode"
        )
    changes, joint = _with_states(plant, plant.inputs, plant.set_input), own[own.is_joint]
    if len(joint.bounds):
        rows = Polytope(np.c_[joint.by_state, joint.by_input], joint.bounds)
        changes["domain"] = changes["domain"].intersection(rows)
    per_time = [
        unit and plant.time_unit and f"{unit}/{plant.time_unit}" for unit in plant.input_units
    ]
    return changes | {
        "state_names": plant.state_names + plant.input_names,
        "state_units": plant.state_units + plant.input_units,
        "inputs": Polytope.box(-limits, limits),
        "set_input": None,
        "input_names": [f"{name}_rate" for name in plant.input_names],
        "input_units": per_time,
    }
