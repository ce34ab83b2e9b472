"""A sampled controller near rest, where it is linear."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array
from pwactl.errors import InputError


@dataclass(frozen=True, init=False, eq=False)
class LinearLaw:
    """With the memory z, the readings y and the commands r in ``s = (z, y, r, 1)``,

        (next z, u) = matrix @ s + error,    |error| <= rounding @ |terms @ s|,

    in each sample at which ``conditions @ s + condition_rounding @ |terms @ s| <= 0``.

    The readings are the plant's sensors and then its kept states, or else all its states.

    Attributes:
        matrix: A row for each state of the memory, and then for each input.
        terms: A row for each quantity with whose size the rounding grows. By default they are s.
        rounding: The rows of ``matrix``, with a column for each term. Zero by default.
        conditions: A row for each. By default there is none.
        condition_rounding: Those rows, with a column for each term. Zero by default.
        margin: How far inside its limits and the filter's interval each input must be, to be
            applied unchanged. One number serves for all.
    """

    matrix: Floats
    terms: Floats
    rounding: Floats
    conditions: Floats
    condition_rounding: Floats
    margin: Floats

    def __init__(
        self,
        matrix: ArrayLike,
        rounding: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
        margin: ArrayLike = 0,
        terms: ArrayLike | None = None,
        condition_rounding: ArrayLike | None = None,
    ) -> None:
        gains = finite_array(matrix, "matrix")
        if gains.ndim != 2:
            raise InputError(f"matrix: expected rows of numbers, got shape {gains.shape}")
        s = np.eye(gains.shape[1])
        rows = _rows(s[:0] if conditions is None else conditions, len(s), "conditions")
        sized = _rows(s if terms is None else terms, len(s), "terms")
        self.__dict__.update(
            matrix=gains,
            terms=sized,
            rounding=_sizes(rounding, (len(gains), len(sized)), "rounding"),
            conditions=rows,
            condition_rounding=_sizes(
                condition_rounding, (len(rows), len(sized)), "condition_rounding"
            ),
            margin=_sizes(margin, np.shape(margin), "margin"),
        )


def _rows(given: ArrayLike, width: int, field: str) -> Floats:
    rows = finite_array(given, field)
    if rows.shape[1:] != (width,):
        raise InputError(f"{field}: expected rows of {width}, got {rows.shape}")
    return rows


def _sizes(given: ArrayLike | None, shape: tuple[int, ...], field: str) -> Floats:
    sizes = finite_array(np.zeros(shape) if given is None else given, field)
    if sizes.shape != shape:
        raise InputError(f"{field}: expected the shape {shape}, got {sizes.shape}")
    if (sizes < 0).any():
        raise InputError(f"{field}: must not be negative")
    return sizes
