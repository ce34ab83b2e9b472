"""Disturbances and measurement noise."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array
from pwactl.control.function import require_one_argument
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.use.simulation.closed_loop import Signal

TimeFunction = Callable[[float], ArrayLike]


def as_disturbance(function: TimeFunction, plant: Plant) -> Signal:
    """A function of time, as a signal. One that changes in steps is among the ``Loads``."""
    return _of_time(function, plant, "disturbance")


def as_noise(
    given: ArrayLike | TimeFunction | None, plant: Plant, seed: int, *, sampled: bool
) -> Signal | None:
    """Standard deviations or a function of time, as a signal."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed: expected a whole number from 0 up, got {seed!r}")
    if given is None:
        return None
    if not plant.n_inputs:
        raise InputError("noise: the plant has no input, so nothing measures its state")
    if callable(given):
        return _of_time(given, plant, "noise")
    if not sampled:
        raise InputError("noise: random noise needs sample_time. Or give a function of time")
    spread = np.full(plant.n_states, given) if np.isscalar(given) else given
    if ((spread := _vector(spread, plant, "noise")) < 0).any():
        raise InputError("noise: a standard deviation cannot be negative")
    generator = np.random.default_rng(seed)
    return lambda times: spread * generator.standard_normal((len(times), plant.n_states))


def _of_time(function: TimeFunction, plant: Plant, field: str) -> Signal:
    require_one_argument(function, field, "time")

    def signal(times: Floats) -> Floats:
        distinct, places = np.unique(times, return_inverse=True)
        return np.array([_vector(function(t), plant, field) for t in distinct.tolist()])[places]

    return signal


def _vector(value: ArrayLike, plant: Plant, field: str) -> Floats:
    vector = finite_array(value, field)
    if vector.size != plant.n_states:
        raise InputError(
            f"{field}: expected {plant.n_states} number(s), one a state, got shape {vector.shape}"
        )
    return vector.ravel()
