"""A controller's memory as one vector of numbers, which python-control takes as a state."""

from __future__ import annotations

from typing import Any

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError


def flattened(memory: Any) -> Floats:
    """The numbers in ``memory``: a number, an array, or a record of those, such as a filter's."""
    if names := _fields(memory):
        return np.concatenate([flattened(memory[name]) for name in names])
    if not isinstance(memory, int | float | np.generic | np.ndarray):
        raise InputError(
            "controller: python-control needs a memory that is one number or one NumPy array, "
            f"and reset gave a {type(memory).__name__}"
        )
    return np.ravel(memory).astype(float)


def restored(numbers: Floats, like: Any) -> Any:
    """The memory that ``flattened`` turns into ``numbers``, in the form of the memory ``like``."""
    if not (names := _fields(like)):
        return np.array(numbers, float).reshape(np.shape(like))[()]
    record, used = like.copy(), 0
    for name in names:
        size = len(flattened(like[name]))
        record[name] = restored(numbers[used : used + size], like[name])
        used += size
    return record


def _fields(memory: Any) -> tuple[str, ...]:
    return (memory.dtype.names or ()) if isinstance(memory, np.void) else ()
