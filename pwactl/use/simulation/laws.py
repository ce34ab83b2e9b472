"""A controller at work in a batch of runs, each with its own memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.lib.recfunctions import repack_fields

from pwactl._arrays import Floats, Indices
from pwactl.control.controller import Controller, Sample, checked_inputs
from pwactl.use.simulation.command import Command
from pwactl.use.simulation.filtering import FIELDS

Law = Callable[[Floats, Indices], Floats]
"""From states (k, n), and the run that each belongs to, to inputs (k, m). Asking changes no run."""


class RunningController:
    """``controller``, reset for a run from each of ``starts``, and told any ``command``."""

    def __init__(
        self, controller: Controller, starts: Floats, n_inputs: int, command: Command | None = None
    ) -> None:
        self._controller, self._n_inputs, self._command = controller, n_inputs, command
        self._memories = controller.reset_batch(starts)
        self._commands = self.commands_at(np.arange(len(starts)), np.zeros(len(starts)))
        self.filters = set(FIELDS) <= set(self._memories.dtype.names or ())

    def commands_at(self, runs: Indices, times: Floats) -> Floats | None:
        """The command of each of ``runs`` at its time, (k, c), if there are any."""
        return None if self._command is None else self._command.at(runs, times)

    def set_time(self, runs: Indices, times: Floats) -> None:
        """From now on, each of ``runs`` has the command of its time."""
        if self._commands is not None:
            self._commands[runs] = self.commands_at(runs, times)

    def step(self, runs: Indices, samples: Sample) -> Floats:
        """The inputs (k, m) of ``runs``, which have a row each in ``samples``."""
        if self._commands is not None:
            samples = replace(samples, command=self._commands[runs])
        inputs, self._memories[runs] = self._controller.step_batch(self._memories[runs], samples)
        return checked_inputs(inputs, len(runs), self._n_inputs)

    @property
    def law(self) -> Law | None:
        """The input at any states. None if the controller has memory, which asking would change."""
        if not self._controller.is_static:
            return None
        return lambda states, runs: self.step(runs, Sample(states))

    def last_records(self, runs: Indices) -> np.ndarray:
        """If it ``filters``: what the last step of each of ``runs`` did."""
        return repack_fields(self._memories[list(FIELDS)][runs])

    def records_at(self, runs: Indices, measured: Floats, times: Floats) -> np.ndarray:
        """If it ``filters`` and is static: what it does at these states and times."""
        samples = Sample(measured, command=self.commands_at(runs, times))
        return self._controller.step_batch(self._memories[runs], samples)[1]


def no_input(states: Floats, runs: Indices) -> Floats:
    """The law of a plant that has no input."""
    return np.empty((len(states), 0))
