"""The loop that a safety filter is proven for. It covers the stated loop, with the C in it.

The filter acts on a state that is measured or estimated, and that its C then reads with a little
rounding. To the kernel all of that is one measurement error, the *state error*.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.observer import Observer, with_rounded_sums


def checked_state_error(given: ArrayLike, system: Plant) -> Floats:
    """A user's or a file's ``state_error``, as one bound for each state."""
    bounds = finite_array(given, "state_error").ravel()
    if len(bounds) != system.n_states or (bounds < 0).any():
        raise InputError(f"state_error: expected {system.n_states} numbers from 0: {given!r:.60}")
    return bounds


def known_error(system: Plant, observer: Observer | None) -> Floats:
    """(n,): the most error in a state that the filter is told, the first one included."""
    if system.sensors is None:
        return system.loop.measurement_error
    if observer is None:
        raise InputError("observer: is missing, though the plant has sensors")
    if len(observer.error) != system.n_states:
        raise InputError(f"observer: has {len(observer.error)} states, not {system.n_states}")
    return np.maximum(observer.error, observer.start_error)


def filtered_plant(system: Plant, state_error: Floats) -> Plant:
    """``system`` with every state measured to within ``state_error``, and its sums in ``float``."""
    plant = system.with_loop(sensors=None, measurement_error=state_error)
    return with_rounded_sums(plant) if plant.loop.sample_time else plant
