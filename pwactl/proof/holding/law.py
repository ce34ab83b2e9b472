"""A sampled controller near rest, where it is linear."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array
from pwactl.errors import InputError


@dataclass(frozen=True, init=False, eq=False)
class LinearLaw:
    """With the memory z, the readings y and the commands r in ``s = (z, y - y0, r - r0, 1)``,

        (next z, u) = matrix @ s + error,    |error| <= rounding @ |s|,

    in each sample at which ``conditions @ s + condition_rounding @ |s| <= 0``.

    The readings are the plant's sensors and then its kept states, or else all its states.

    Attributes:
        matrix: A row for each state of the memory, and then for each input.
        rounding: In the same shape. Zero by default.
        conditions: A row for each. By default there is none.
        condition_rounding: In the same shape. Zero by default.
        margin: How far inside its limits and the filter's interval each input must be, to be
            applied unchanged. One number serves for all.
        origin: (y0, r0), or None for 0. With one near the readings, the bound on the rounding need
            not grow with their distance from 0.
    """

    matrix: Floats
    rounding: Floats
    conditions: Floats
    condition_rounding: Floats
    margin: Floats
    origin: Floats | None

    def __init__(
        self,
        matrix: ArrayLike,
        rounding: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
        margin: ArrayLike = 0,
        origin: ArrayLike | None = None,
        condition_rounding: ArrayLike | None = None,
    ) -> None:
        gains = finite_array(matrix, "matrix")
        if gains.ndim != 2:
            raise InputError(f"matrix: expected rows of numbers, got shape {gains.shape}")
        none = np.zeros((0, gains.shape[1]))
        rows = finite_array(none if conditions is None else conditions, "conditions")
        if rows.shape[1:] != gains.shape[1:]:
            raise InputError(f"conditions: expected rows of {gains.shape[1]}, got {rows.shape}")
        self.__dict__.update(
            matrix=gains,
            rounding=_sizes(rounding, gains.shape, "rounding"),
            conditions=rows,
            condition_rounding=_sizes(condition_rounding, rows.shape, "condition_rounding"),
            margin=_sizes(margin, np.shape(margin), "margin"),
            origin=None if origin is None else finite_array(origin, "origin"),
        )


def _sizes(given: ArrayLike | None, shape: tuple[int, ...], field: str) -> Floats:
    sizes = finite_array(np.zeros(shape) if given is None else given, field)
    if sizes.shape != shape:
        raise InputError(f"{field}: expected the shape {shape}, got {sizes.shape}")
    if (sizes < 0).any():
        raise InputError(f"{field}: must not be negative")
    return sizes
