"""Plants with further states, which the controller keeps: integrals, and commands that ramp.

Each public function returns changes for ``Plant.replace``.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.input_limits import joint_set
from pwactl.plant.kept.states import KeptState
from pwactl.plant.loop import loop_entry
from pwactl.plant.model.mode import Mode, ModeLike
from pwactl.plant.names import expression_places
from pwactl.plant.parameters import Range
from pwactl.plant.sets import convex_pieces
from pwactl.plant.text.notation import as_parsed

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
        "outputs": {name: np.pad(row, (0, len(kept))) for name, row in plant.outputs.items()},
        "kept_states": (*plant.kept_states, *kept),
        "loop": loop_entry(plant.loop) | {"measurement_error": noise},
    }


def integrator(plant: Plant, output: Floats, limit: float, name: str) -> dict[str, Any]:
    """For one more state, the integral of ``output . x`` less its value at the set point."""
    [axis, *others] = np.flatnonzero(output)
    unit = "" if others or abs(output[axis]) != 1 else plant.state_units[axis]
    kept = KeptState(name, "integral", dict(zip(plant.state_names, output.tolist(), strict=True)))
    changes = _with_states(plant, Polytope.box([-limit], [limit]), np.zeros(1), [kept])
    units = (*plant.state_units, unit and plant.time_unit and f"{unit} {plant.time_unit}")
    rates = integrating(plant, {plant.n_states: output}, plant.set_point)
    return changes | rates | {"state_units": units}


def integrating(plant: Plant, outputs: Mapping[int, Floats], set_point: Floats) -> dict[str, Any]:
    """For the rate ``output . (x - set_point)`` of some states, or of a new one."""

    def error(output: Floats) -> str:
        rows = zip(output.tolist(), plant.state_names, set_point.tolist(), strict=True)
        terms = [
            f"{factor!r}*({_written(name, f'x{k + 1}')} - {rest!r})"
            for k, (factor, name, rest) in enumerate(rows)
            if factor
        ]
        return " + ".join(terms) or "0"

    def of_texts(texts: Sequence[str]) -> list[str]:
        errors = {state: error(output) for state, output in outputs.items()}
        return list((dict(enumerate(texts)) | errors).values())

    def of_matrices(one: Mode) -> ModeLike:
        n = plant.n_states
        new = int(n in outputs)
        A, B, e = (
            np.pad(one.A, (0, new)),
            np.pad(one.B, [(0, new), (0, 0)]),
            np.pad(one.e, (0, new)),
        )
        for state, output in outputs.items():
            A[state, :n], e[state] = output, 0.0 - output @ set_point
        return A, B, e

    return _with_dynamics(plant, of_texts, of_matrices)


def _error_names(plant: Plant) -> dict[int, str]:
    """For each input that has an error, a free name for a parameter to stand for it."""
    taken, names = {*plant.parameters, *plant.state_names, *plant.input_names, *plant.outputs}, {}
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
    if plant.kept.commands and errors.any():
        raise InputError(
            "loop: input_error: is that of a rate, which would now stay in the controller. Give "
            "the actuator's error before the first rate limit"
        )
    if any(mode.inputs is not None for mode in plant.modes):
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
    ranges = {name: Range(0, -errors[k], errors[k]) for k, name in _error_names(plant).items()}
    per_time = [
        unit and plant.time_unit and f"{unit}/{plant.time_unit}" for unit in plant.input_units
    ]
    changes |= _driven_by_rates(plant, list(rates.values()))
    return changes | {
        "state_units": plant.state_units + plant.input_units,
        "inputs": Polytope.box(-limits, limits),
        "set_input": None,
        "input_names": list(rates.values()),
        "input_units": per_time,
        "parameters": plant.parameters | ranges,
        "loop": changes["loop"] | {"input_error": 0, "start_input": None},
    }


def _driven_by_rates(plant: Plant, rates: Sequence[str]) -> dict[str, Any]:
    """For dynamics with the inputs, plus their errors, as last states, and ``rates`` as inputs."""
    n, m, errors = plant.n_states, plant.n_inputs, _error_names(plant)
    places = expression_places(plant.state_names, plant.input_names)
    inputs = {as_parsed(word): place - n for word, place in places.items() if place >= n}

    def as_state(word: re.Match[str]) -> str:
        if (index := inputs.get(as_parsed(word[0]))) is None:
            return word[0]
        state = _written(plant.input_names[index], f"x{n + index + 1}")
        return f"({state} + {errors[index]})" if index in errors else state

    def of_texts(texts: Sequence[str]) -> list[str]:
        of_commands = [_written(name, f"u{k + 1}") for k, name in enumerate(rates)]
        return [re.sub(r"\w+", as_state, text) for text in texts] + of_commands

    def of_matrices(one: Mode) -> ModeLike:
        A, e = np.pad(np.c_[one.A, one.B], [(0, m), (0, 0)]), [*one.e.tolist(), *[0.0] * m]
        for state, row in enumerate(one.B.tolist()):
            if terms := [f"({row[k]})*{name}" for k, name in errors.items() if row[k]]:
                e[state] = " + ".join([f"({e[state]})", *terms] if e[state] else terms)
        return A, np.eye(n + m, m, -n), e

    return _with_dynamics(plant, of_texts, of_matrices)


def _with_dynamics(
    plant: Plant,
    of_texts: Callable[[Sequence[str]], list[str]],
    of_matrices: Callable[[Mode], ModeLike],
) -> dict[str, Any]:
    """For modes whose expressions, or whose (A, B, e), are changed by these functions."""
    modes = []
    for mode in plant.model.stated:
        if mode.dynamics:
            wider = Mode(dynamics=of_texts(mode.dynamics))
        else:
            wider = Mode(models=[of_matrices(one) for one in mode.each_model])
        rows = np.pad(mode.region.A, [(0, 0), (0, wider.n_states - mode.n_states)])
        region = Polytope(rows, mode.region.b)
        modes.append(replace(wider, region=region, name=mode.name, inputs=mode.inputs))
    return plant.model.argument(modes)


def _written(name: str, usual: str) -> str:
    """How an expression refers to a variable."""
    return name if name.isidentifier() else usual
