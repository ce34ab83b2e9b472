"""A controller at work in a batch of runs, each with its own memory."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.control.controller import Controller, Sample, checked_inputs

Law = Callable[[Floats, Indices], Floats]
"""From states (k, n), and the run that each belongs to, to inputs (k, m). Asking changes no run."""


class RunningController:
    """``controller``, reset for a run from each of ``starts``."""

    def __init__(self, controller: Controller, starts: Floats, n_inputs: int) -> None:
        self._controller, self._n_inputs = controller, n_inputs
        self._memories = controller.reset_batch(starts)

    def step(self, runs: Indices, samples: Sample) -> Floats:
        """The inputs (k, m) of ``runs``, which have a row each in ``samples``."""
        inputs, self._memories[runs] = self._controller.step_batch(self._memories[runs], samples)
        return checked_inputs(inputs, len(runs), self._n_inputs)

    @property
    def law(self) -> Law | None:
        """The input at any states. None if the controller has memory, which asking would change."""
        if not self._controller.is_static:
            return None
        return lambda states, runs: self.step(runs, Sample(states))


def no_input(states: Floats, runs: Indices) -> Floats:
    """The law of a plant that has no input."""
    return np.empty((len(states), 0))
