"""Modes from slabs, from other libraries' models, and with further states."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.io.keys import discrete_time
from pwactl.plant.mode import Mode
from pwactl.plant.values import as_vector, naming, numbers, shown

_AUTOMATIC_SYSTEM = r"sys\[\d+\](\$\w+)*"  # as python-control names one: sys[3]$linearized


def slab_modes(direction: Floats, breakpoints: ArrayLike, modes: Sequence[Mode]) -> list[Mode]:
    """``modes``, each in its slab of ``direction . x`` between successive ``breakpoints``."""
    with naming("breakpoints"):
        inner = as_vector(numbers(breakpoints), len(modes) - 1, "border between two modes")
        if (np.diff(inner) <= 0).any():
            raise InputError(f"must rise, got {shown(inner)}")
    if any(mode.region is not None for mode in modes):
        raise InputError("modes: the breakpoints give the regions, so a mode must not have its own")
    sides = np.array([direction, -direction])
    bounds = np.c_[np.r_[inner, np.inf], -np.r_[-np.inf, inner]]
    return [
        replace(mode, region=Polytope(sides[np.isfinite(b)], b[np.isfinite(b)]))
        for mode, b in zip(modes, bounds, strict=True)
    ]


def state_space_mode(model: Any) -> Mode:
    """The one mode of a python-control or scipy ``StateSpace``."""
    if not (hasattr(model, "A") and hasattr(model, "B")):
        raise InputError(
            f"model: expected a StateSpace, got a {type(model).__name__}. Limits concern the "
            "states, so convert it yourself, to the states that you mean"
        )
    if getattr(model, "dt", None):
        raise discrete_time(f"model: dt = {model.dt}", is_linear=True)
    with naming("model"):
        return Mode(model.A, model.B)


def state_space_names(model: Any) -> dict[str, Any]:
    """The names that the user gave a python-control model, as ``Plant``'s keywords."""
    names: dict[str, Any] = {}
    n, m = state_space_mode(model).B.shape
    for kind, symbol, count in ("state", "x", n), ("input", "u", m):
        labels = getattr(model, f"{kind}_labels", [])
        automatic = re.compile(rf"({_AUTOMATIC_SYSTEM}_)*{symbol}\[\d+\]")
        # An interconnection lists only once a label that two of its parts share.
        if len(labels) == count and not all(map(automatic.fullmatch, labels)):
            names[f"{kind}_names"] = labels
    name = getattr(model, "name", None)
    if name and not re.fullmatch(_AUTOMATIC_SYSTEM, str(name)):
        names["name"] = name
    return names


def extended(mode: Mode, **dynamics: Any) -> Mode:
    """``mode`` with other ``dynamics``, as ``Mode`` takes them, that have further states."""
    wider = Mode(name=mode.name, inputs=mode.inputs, **dynamics)
    rows = np.pad(mode.region.A, [(0, 0), (0, wider._n_states - mode._n_states)])
    return replace(wider, region=Polytope(rows, mode.region.b))


def integrating(mode: Mode, outputs: Mapping[int, Floats], set_point: Floats) -> Mode:
    """``mode`` with the rate ``output . (x - set_point)`` for some states, or for a new one."""
    n, models = len(set_point), []
    new = int(n in outputs)
    for one in mode._models:
        A, B, e = (
            np.pad(one.A, (0, new)),
            np.pad(one.B, [(0, new), (0, 0)]),
            np.pad(one.e, (0, new)),
        )
        for state, output in outputs.items():
            A[state, :n], e[state] = output, 0.0 - output @ set_point
        models.append((A, B, e))
    return extended(mode, models=models)


def driven_by_rates(mode: Mode, errors: Mapping[int, str]) -> Mode:
    """``mode`` with its inputs as last states, and their rates as the inputs.

    ``errors`` names a parameter to add to each of some inputs.
    """
    models = []
    for one in mode._models:
        n, m = one.B.shape
        A, e = np.pad(np.c_[one.A, one.B], [(0, m), (0, 0)]), [*one.e.tolist(), *[0.0] * m]
        for state, row in enumerate(one.B.tolist()):
            if terms := [f"({row[k]})*{name}" for k, name in errors.items() if row[k]]:
                e[state] = " + ".join([f"({e[state]})", *terms] if e[state] else terms)
        models.append((A, np.eye(n + m, m, -n), e))
    return extended(mode, models=models)


def spread(mode: Mode, nominal: Floats, factor: float) -> Mode:
    """``mode`` with its models at ``factor`` times their distance from their mean.

    ``nominal``, (models, n, n + m + 1), has their ``[A B e]`` at the nominal parameters.
    """
    n, mean = nominal.shape[1], nominal.mean(axis=0)
    moved = np.array([np.c_[one.A, one.B, one.e] for one in mode.models], object)
    for place, shift in np.ndenumerate((factor - 1) * (nominal - mean)):
        if shift and isinstance(moved[place], str):
            moved[place] = f"{moved[place]} + {float(shift)!r}"
        elif shift:
            moved[place] += shift
    rows = moved if factor else [mean]
    return replace(mode, models=tuple(Mode(one[:, :n], one[:, n:-1], one[:, -1]) for one in rows))
