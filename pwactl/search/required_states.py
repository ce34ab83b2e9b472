"""The states that the region must hold, so that a run may start from those of ``must_contain``."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.base import dynamics_of
from pwactl.plant.fixed_step import FixedStep
from pwactl.search.scaling import Scaling
from pwactl.search.task import Task

# The fewest and the most integration steps in half a delay. They need not be exact: the states only
# aim the search, and the start region is checked afterwards.
_STEPS = 4, 100


@np.errstate(all="ignore")
def required_states(task: Task) -> Floats:
    """(k, n): those of ``must_contain``, and with a delay, where they drift under the start input.

    Each plant at a corner of the ranges is followed for half the delay, and for all of it.
    """
    system, states = task.system, task.must_contain
    if states is None or not system.loop.has_wait:
        return np.zeros((0, system.n_states)) if states is None else states
    dynamics, half = dynamics_of(system), system.loop.delay / 2
    x = np.repeat(states, len(dynamics.members), axis=0)
    members = np.tile(dynamics.members, (len(states), 1))
    u = np.tile(system.start_input, (len(x), 1))

    def velocity(x: Floats) -> Floats:
        return dynamics.velocity_of(members, x, u, system.mode_at(x))

    # Four steps to the plant's unit of scaled time.
    steps, found = int(np.clip(4 * half * Scaling.of(system).rate, *_STEPS)), [states]
    step = FixedStep(half / steps, system.n_states)
    for _ in range(2):
        for _ in range(steps):
            x = step(velocity, x)
        found.append(x[np.isfinite(x).all(axis=1)])
    return np.unique(np.vstack(found), axis=0)
