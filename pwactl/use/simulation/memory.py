"""The states that a controller keeps, computed as it does: from what it measures."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.plant.base import Plant


class Memory:
    """The kept states of ``count`` runs of ``plant``.

    Under sampling, each one runs in a straight line from one of the controller's values to the
    next. The plant gets a command in steps, as it arrives.
    """

    def __init__(self, plant: Plant, count: int) -> None:
        self._kept, self._set_point, n = plant.kept, plant.set_point, plant.n_states
        self._outputs = np.where(self._kept.is_command[:, None], 0, self._kept.rates[:, :n])
        self._is_sampled = False
        self._slopes, self._arrived = np.zeros((2, count, n))

    @property
    def is_empty(self) -> bool:
        """Whether the controller keeps no state."""
        return not self._kept

    @property
    def has_commands(self) -> bool:
        """Whether the inputs are rates, which stay in the controller and so are never late."""
        return bool(self._kept.is_command.any())

    def start_sampling(self, starts: Floats) -> None:
        """Until the first command arrives, the actuator holds the one in the start state."""
        self._is_sampled, self._arrived[:] = not self.is_empty, starts

    def drift(self, measurement_errors: Floats) -> Floats:
        """What errors of measurement (..., n) add to the rate of each integral."""
        return measurement_errors @ self._outputs.T

    def step(
        self, runs: Indices, states: Floats, measured: Floats, inputs: Floats, period: float
    ) -> Floats:
        """Take a sample, and return ``states`` with the commands that are sent."""
        slopes, sent = self.drift(measured - self._set_point), np.c_[states, inputs]
        for state, source in self._kept.commands.items():
            slopes[:, state] = sent[:, source]
            sent[:, state] += period * slopes[:, state]
        self._slopes[runs] = slopes
        return sent[:, : states.shape[1]]

    def deliver(self, runs: Indices, sent: Floats) -> None:
        """Let the commands of one ``step`` arrive."""
        self._arrived[runs] = sent

    def received(self, runs: Indices, states: Floats) -> Floats:
        """``states``, with each command as the plant has it."""
        if not self._is_sampled:
            return states
        return np.where(self._kept.is_command, self._arrived[runs], states)

    def velocity(self, runs: Indices, stated: Floats, measurement_errors: Floats) -> Floats:
        """The ``stated`` velocities, with the controller's own rates for what it keeps."""
        if self._is_sampled:
            return np.where(self._kept.is_kept, self._slopes[runs], stated)
        return stated if self.is_empty else stated + self.drift(measurement_errors)

    def jacobian(self, stated: Floats) -> Floats:
        """The ``stated`` Jacobians (k, n, n), less the parts that are held between samples."""
        if not self._is_sampled:
            return stated
        return np.where(self._kept.is_kept[:, None] | self._kept.is_command, 0, stated)
