"""Modes from slabs, and from other libraries' models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.linear.arguments import sampled_arguments
from pwactl.plant.linear.sources import names_of, sample_time_of
from pwactl.plant.loop import as_loop
from pwactl.plant.model.mode import Mode
from pwactl.plant.values import as_vector, naming, numbers, shown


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


def state_space_arguments(model: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The mode and the names of a python-control or scipy ``StateSpace``, beside ``keywords``."""
    if not (hasattr(model, "A") and hasattr(model, "B")):
        raise InputError(
            f"model: expected a StateSpace, got a {type(model).__name__}. For a transfer function, "
            "use PWASystem.from_linear_model"
        )
    arguments = {key: names for key, names in names_of(model).items() if key != "output_names"}
    arguments |= keywords
    with naming("loop"):
        loop_time = as_loop(keywords.get("loop")).sample_time
    with naming("model"):
        mode, sample_time = Mode(model.A, model.B), sample_time_of(model, loop_time)
        if sample_time:
            return sampled_arguments(mode, sample_time, arguments)
    return arguments | {"modes": mode}
