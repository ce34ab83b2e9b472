"""A controller that is sampled, and whose inputs arrive late and are held."""

from __future__ import annotations

from collections import deque

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.control.controller import Sample
from pwactl.plant.signals import Sensors
from pwactl.use.simulation.closed_loop import Signal
from pwactl.use.simulation.course import Course
from pwactl.use.simulation.integrator import Integrator
from pwactl.use.simulation.laws import RunningController
from pwactl.use.simulation.timing import Timing


class Hold:
    """Steps ``controller`` once in each sample. As a law, it gives each run's held input.

    The first sample is of ``starts``. Each has the measurement error of ``course``, and any
    ``noise``, and is read through any ``sensors``. The plant gets ``start_input`` while it waits
    for the first input.
    """

    def __init__(
        self,
        controller: RunningController,
        starts: Floats,
        start_input: Floats,
        timing: Timing,
        course: Course,
        noise: Signal | None = None,
        sensors: Sensors | None = None,
    ) -> None:
        self.controller, self.course, self.noise = controller, course, noise
        self._sensors = sensors
        self._records: list[tuple[Indices, np.ndarray]] = []  # of a filter, in each sample
        self.period, self.delay = timing.period, timing.delay
        self._held = np.tile(start_input, (len(starts), 1))
        self._pending: deque[tuple[Indices, Floats, Floats]] = deque()
        self._samples = 0
        course.memory.start_sampling(starts)
        self._sample(np.arange(len(starts)), starts)
        if not self.delay:
            self._deliver()
        elif timing.running:
            self._held[:] = self._pending[0][1]

    def __call__(self, states: Floats, runs: Indices) -> Floats:
        return self._held[runs]

    def advance(self, integrator: Integrator, time: float) -> None:
        """Take the runs to ``time`` or to their ends, through each sample and each arrival."""
        rounding, until = 1e-9 * self.period, integrator.stopping.until
        while len(integrator.running):
            sampling = self._samples * self.period
            arrival = (self._samples - len(self._pending)) * self.period + self.delay
            if (instant := min(sampling, arrival)) > time + rounding:
                # A step of the length of a rounding error would spoil the integrator's slopes.
                if (
                    time >= until
                    or (integrator.now.time < time - rounding)[integrator.running].any()
                ):
                    integrator.advance(time)
                return
            integrator.advance(until if instant > until - rounding else instant)
            runs = integrator.running
            if len(runs) and sampling <= instant + rounding:
                self._sample(runs, integrator.loop.states(integrator.now.position[runs]))
            if len(runs) and arrival <= instant + rounding:
                self._deliver()
                integrator.restart(runs)
            elif len(runs) and not self.course.memory.is_empty:  # Its rates change at each sample.
                integrator.restart(runs)

    def records(self) -> list[np.ndarray]:
        """For each run, what a controller that filters did in each of its samples."""
        runs, records = map(np.concatenate, zip(*self._records, strict=True))
        return np.split(records[np.argsort(runs, kind="stable")], np.cumsum(np.bincount(runs))[:-1])

    def _sample(self, runs: Indices, states: Floats) -> None:
        time, memory = self._samples * self.period, self.course.memory
        self.controller.set_time(runs, np.full(len(runs), time))
        with np.errstate(all="ignore"):
            self.course.choose_measurement_error(runs, states, self.controller.law)
        measured = states + self.course.measurement_error[runs]
        if self.noise:
            measured = measured + self.noise(np.full(len(runs), time))
        inputs = self.controller.step(runs, Sample(self._read(runs, measured), time, self.period))
        if self.controller.filters:
            records = self.controller.last_records(runs)
            self._records.append((runs, records))
            measured = records["state"]  # An integral sums the estimate.
        elif self._sensors is not None and not memory.is_empty:  # or what the readings suggest
            measured += self.course.sensor_error[runs] @ np.linalg.pinv(self._sensors.matrix).T
        with np.errstate(all="ignore"):
            rates = inputs + self.course.input_error[runs]
            sent = memory.step(runs, states, measured, rates, self.period)
        if memory.has_commands:
            self._held[runs] = inputs
        self._pending.append((runs, inputs, sent))
        self._samples += 1

    def _read(self, runs: Indices, states: Floats) -> Floats:
        """``Sample.measured``: the states, or else the readings and then the kept states."""
        if self._sensors is None:
            return states
        plant, readings = self.course.plant, self._sensors(states)
        if plant.sensors is not None:
            readings += self.course.sensor_error[runs]
        return np.hstack([readings, states[:, plant.kept.is_kept]])

    def _deliver(self) -> None:
        runs, inputs, sent = self._pending.popleft()
        self.course.memory.deliver(runs, sent)
        if not self.course.memory.has_commands:
            self._held[runs] = inputs
