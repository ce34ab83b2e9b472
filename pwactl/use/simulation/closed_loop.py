"""The closed loop as the integrator sees it: a vector field in coordinates without units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.base import Plant
from pwactl.use.simulation.course import Course
from pwactl.use.simulation.laws import Law, RunningController

Signal = Callable[[Floats], Floats]
"""From times (k,) to one vector of the state's size for each, (k, n)."""


@dataclass(frozen=True)
class ClosedLoop:
    """The plant of ``course`` under ``law``, which was made for ``design``.

    A position is the state's offset from the design's set point, over half its domain's extent.
    If ``is_sampled``, the law gives held inputs, and measures the state at instants of its own.
    Otherwise it is that of ``controller``, which must be told the time for the sake of its command.
    """

    course: Course
    design: Plant
    law: Law
    disturbance: Signal | None = None
    noise: Signal | None = None
    is_sampled: bool = False
    controller: RunningController | None = None

    @property
    def system(self) -> Plant:
        """The plant that runs."""
        return self.course.plant

    @cached_property
    def half(self) -> Floats:
        """The unit of position on each axis."""
        return self.design.extent / 2

    def positions(self, states: Floats) -> Floats:
        """``states`` without their units."""
        return (states - self.design.set_point) / self.half

    def states(self, positions: Floats) -> Floats:
        """``positions`` in the plant's units."""
        return self.design.set_point + positions * self.half

    def enter(self, runs: Indices, times: Floats) -> Floats:
        """Ready ``field`` for these times. Returns the disturbance and the noise, (k, 2, n)."""
        if self.controller and not self.is_sampled:
            self.controller.set_time(runs, times)
        values = np.zeros((len(times), 2, len(self.half)))
        for column, signal in enumerate((self.disturbance, self.noise)):
            if signal:
                values[:, column] = signal(times)
        return values

    def measurement_error(self, runs: Indices, signals: Floats) -> Floats:
        """What continuous feedback sees, less the state, (k, n)."""
        return signals[:, 1] + self.course.measurement_error[runs]

    def field(
        self, runs: Indices, positions: Floats, signals: Floats
    ) -> tuple[Floats, Floats, Indices]:
        """The velocity, the input and the mode at each position. No input gives a NaN velocity."""
        states = self.states(positions)
        measured = states + self.measurement_error(runs, signals)
        inputs, modes = self.law(measured, runs), self.system.mode_at(states)
        memory = self.course.memory
        with np.errstate(all="ignore"):
            stated = self.course.velocity(runs, memory.received(runs, states), inputs, modes)
            velocity = memory.velocity(runs, stated, measured - states)
            velocity = velocity + signals[:, 0] + self.course.disturbance[runs]
        velocity[~np.isfinite(velocity + inputs.sum(axis=1, keepdims=True))] = np.nan
        return velocity / self.half, inputs, modes

    @np.errstate(all="ignore")
    def renew_course(self, runs: Indices, positions: Floats) -> None:
        """Choose the parameters and errors with which ``runs`` go on from ``positions``."""
        states = self.states(positions)
        if not self.is_sampled:
            self.course.choose_measurement_error(runs, states, self.law)
        self.course.choose_plant(runs, states, self.law)

    def jacobian(self, positions: Floats, inputs: Floats, modes: Indices) -> Floats:
        """The nominal plant's Jacobian, with the input held. It is 0 where there is none."""
        with np.errstate(all="ignore"):
            matrices = self.system.jacobians(self.states(positions), inputs, modes)[0]
        matrices = self.course.memory.jacobian(np.where(np.isfinite(matrices), matrices, 0))
        return matrices * self.half / self.half[:, None]

    def leaves(self, runs: Indices, before: Floats, after: Floats, slack: float) -> Mask:
        """Whether each step is outside the domain by more than ``slack`` times its extent."""
        domain = self.system.domain
        points = [after] if len(domain.pieces) == 1 else [after, (before + after) / 2]
        states = self.course.memory.received(runs, self.states(np.array(points)))
        return np.logical_not(domain.contains(states, slack).all(axis=0))

    @cached_property
    def surfaces(self) -> tuple[Floats, Floats]:
        """The unit normals and the offsets of the switching surfaces."""
        pairs = self.system.surfaces
        return self._scaled([normal for normal, _ in pairs], [offset for _, offset in pairs])

    @cached_property
    def event_planes(self) -> tuple[Floats, Floats]:
        """The planes that a step stops at: the switching surfaces and the domain's sides."""
        sides = [self._scaled(piece.A, piece.b) for piece in self.system.domain.pieces]
        normals, offsets = zip(self.surfaces, *sides, strict=True)
        return np.vstack(normals), np.concatenate(offsets)

    def _scaled(self, normals: Floats | list, offsets: Floats | list) -> tuple[Floats, Floats]:
        rows = np.reshape(normals, (-1, len(self.half)))
        lengths = np.linalg.norm(rows * self.half, axis=1)
        return rows * self.half / lengths[:, None], (
            offsets - rows @ self.design.set_point
        ) / lengths
