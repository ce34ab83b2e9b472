"""A controller that is sampled, and whose inputs arrive late and are held."""

from __future__ import annotations

from collections import deque

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.use.simulation.integrator import Integrator
from pwactl.use.simulation.laws import Law
from pwactl.use.simulation.loop import Signal


class Hold:
    """Samples ``law`` every ``period``. As a law itself, it gives each run's held input.

    The first sample is of ``starts``. Until its input arrives, the plant gets ``resting_input``.
    """

    def __init__(
        self,
        law: Law,
        starts: Floats,
        resting_input: Floats,
        period: float,
        delay: float,
        noise: Signal | None = None,
    ) -> None:
        self.law, self.period, self.delay, self.noise = law, period, delay, noise
        self.lag = period + delay
        self._held = np.tile(resting_input, (len(starts), 1))
        self._pending: deque[tuple[Indices, Floats]] = deque()
        self._samples = 0
        self._sample(np.arange(len(starts)), starts)
        if not delay:
            self._deliver()

    def __call__(self, states: Floats, runs: Indices) -> Floats:
        return self._held[runs]

    def advance(self, integrator: Integrator) -> None:
        """Take the runs to the next instant at which a sample is taken or an input arrives."""
        sampling = self._samples * self.period
        arrival = (self._samples - len(self._pending)) * self.period + self.delay
        instant, rounding = min(sampling, arrival), 1e-9 * self.period
        until = integrator.stopping.until
        integrator.advance(until if instant > until - rounding else instant)
        runs = integrator.running
        if len(runs) and sampling <= instant + rounding:
            self._sample(runs, integrator.loop.states(integrator.now.position[runs]))
        if len(runs) and arrival <= instant + rounding:
            self._deliver()
            integrator.restart()

    def _sample(self, runs: Indices, states: Floats) -> None:
        if self.noise:
            states = states + self.noise(np.full(len(runs), self._samples * self.period))
        self._pending.append((runs, self.law(states, runs)))
        self._samples += 1

    def _deliver(self) -> None:
        runs, inputs = self._pending.popleft()
        self._held[runs] = inputs
