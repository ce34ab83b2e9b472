"""Modes from slabs, and from other libraries' models."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.io.keys import discrete_time
from pwactl.plant.model.mode import Mode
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
