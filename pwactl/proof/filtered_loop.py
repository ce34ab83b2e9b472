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
from pwactl.plant.kept.sums import rounded_sums
from pwactl.proof.bounds.precision import FLOAT


def checked_state_error(given: ArrayLike, system: Plant) -> Floats:
    """A user's or a file's ``state_error``, as one bound for each state."""
    bounds = finite_array(given, "state_error").ravel()
    if len(bounds) != system.n_states or (bounds < 0).any():
        raise InputError(f"state_error: expected {system.n_states} numbers from 0: {given!r:.60}")
    return bounds


def known_error(system: Plant) -> Floats:
    """(n,): how far the state that the filter is told may be from the true one."""
    return system.loop.measurement_error


def filtered_plant(system: Plant, state_error: Floats | None) -> Plant:
    """``system`` with that error, or any greater ``state_error``, and its sums in ``float``."""
    error = known_error(system)
    if state_error is not None and len(state_error) == len(error):
        error = np.maximum(error, state_error)
    plant = system.with_loop(sensors=None, measurement_error=error)
    if plant.kept_states and plant.loop.sample_time:
        plant = plant.replace(kept_states=rounded_sums(plant, FLOAT.roundoff))
    return plant
