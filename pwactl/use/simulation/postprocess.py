"""From the integrator's record to trajectories: settling, effort, sliding and switches."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pwactl._arrays import Floats, Indices, Mask, frozen
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate
from pwactl.use.simulation.filtering import Filtering
from pwactl.use.simulation.following import Following
from pwactl.use.simulation.goal import Goal
from pwactl.use.simulation.hold import Hold
from pwactl.use.simulation.integrator import Integrator
from pwactl.use.simulation.response import StepResponse
from pwactl.use.simulation.result import Trajectory, interpolate
from pwactl.use.simulation.step import Points
from pwactl.use.simulation.stopping import error_scale


@dataclass(frozen=True)
class Postprocessor:
    """Makes trajectories from the record of a finished ``integrator``."""

    integrator: Integrator
    plant: Plant
    certificate: Certificate | None
    goal: Goal
    following: Following | None  # None unless the runs are to follow the plant's commands
    load_times: Floats
    hold: Hold | None  # None under continuous feedback
    covered: Mask  # for each run, whether the certificate's claim holds for it
    waits: bool  # for the first input

    def trajectories(self) -> list[Trajectory]:
        """One for each start."""
        record = self.integrator.record()
        order = np.argsort(record.run, kind="stable")
        ends = np.cumsum(np.bincount(record.run))[:-1]
        return [self._trajectory(record[rows]) for rows in np.split(order, ends)]

    def _trajectory(self, recorded: Points) -> Trajectory:
        loop, stopping, run = self.integrator.loop, self.integrator.stopping, recorded.run[0]
        # Where a held input changes there are two rows, and the second is the one that goes on.
        rows = np.flatnonzero(np.diff(recorded.time, append=np.inf) > 0)
        points = recorded[rows]
        times, states = points.time, loop.states(points.position)
        velocities = loop.half * recorded.velocity[np.column_stack([rows[:-1], rows[:-1] + 1])]
        goal, responses = self.goal, tuple[StepResponse, ...]()
        if self.following:
            goal = self.following.goal(run, times[-1], goal)
            states_at = partial(interpolate, times, states, velocities)
            responses = self.following.responses(run, times, states_at)
        outcome, settling_time = self.integrator.outcomes[run], np.inf
        if outcome == "finished":
            settling_time = self._settling_time(goal, times, states, velocities)
            if not stopping.confirms_settling(run, settling_time):
                settling_time = np.inf
            if np.isfinite(settling_time):
                outcome = goal.outcome
            else:
                outcome = "at_rest" if stopping.is_at_rest(loop, recorded) else "unsettled"
        sliding = self._sliding(points)
        last_free = np.maximum.accumulate(np.arange(len(times)) * ~sliding)
        commands = loop.controller.commands_at(points.run, times) if loop.controller else None
        return Trajectory(
            system=self.plant,
            certificate=self.certificate,
            times=frozen(times),
            states=frozen(states),
            inputs=frozen(points.input),
            modes=frozen(points.mode[last_free]),
            sliding=frozen(sliding),
            switch_times=frozen(self._switch_times(points, sliding)),
            sample_time=self.hold.period if self.hold else None,
            settling_time=settling_time,
            effort=self._effort(times, points.input),
            outcome=outcome,
            _velocities=frozen(velocities),
            is_covered=bool(self.covered[run]),
            commands=None if commands is None else frozen(commands),
            filtering=self._filtering(points),
            commanded=self.following.plant.commands if self.following else None,
            responses=responses,
            load_times=tuple(self.load_times[self.load_times < times[-1]].tolist()),
            _waits=self.waits,
        )

    def _filtering(self, points: Points) -> Filtering | None:
        loop, end = self.integrator.loop, float(points.time[-1])
        if loop.controller is None or not loop.controller.filters:
            return None
        if self.hold:
            records = self._sampled_records[points.run[0]]
            return Filtering.of(
                self.hold.period * np.arange(len(records), dtype=float), records, end
            )
        measured = loop.states(points.position) + points.measurement_error
        records = loop.controller.records_at(points.run, measured, points.time)
        return Filtering.of(points.time, records, end)

    @cached_property
    def _sampled_records(self) -> list[np.ndarray]:
        return self.hold.records() if self.hold else []

    def _settling_time(
        self, goal: Goal, times: Floats, states: Floats, velocities: Floats
    ) -> float:
        outside = np.flatnonzero(goal.excess(states) > 0)
        if not len(outside):
            return 0.0
        if outside[-1] == len(times) - 1:
            return np.inf
        fine = np.linspace(times[outside[-1]], times[outside[-1] + 1], 33)
        excess = goal.excess(interpolate(times, states, velocities, fine))
        last = np.flatnonzero(excess[:-1] > 0)[-1]
        return float(np.interp(0, -excess[last : last + 2], fine[last : last + 2]))

    def _effort(self, times: Floats, inputs: Floats) -> float:
        design = self.integrator.loop.design
        if design.inputs is None:
            return 0.0
        lower, upper = design.inputs.bounds
        power = (((inputs - design.set_input) / (upper - lower) * 2) ** 2).sum(axis=1)
        mean = power[:-1] if self.hold else (power[:-1] + power[1:]) / 2
        return float(np.diff(times) @ mean)

    def _sliding(self, points: Points) -> Mask:
        """Whether the step from each point stays on a surface, with a mix of modes.

        Consecutive steps on a surface form a stretch. It slides if it is much longer than the
        tolerance and mixes modes more than once, since a crossing may do so for one step.
        """
        if self.integrator.loop.system.is_continuous:
            return np.zeros(len(points.time), bool)
        scale = error_scale(points.position)
        on = (
            np.abs(self._surface_distances(points.position))
            <= self.integrator.tolerance * scale[:, None]
        )
        along = (on[:-1] & on[1:]).any(axis=1)
        stretch = np.cumsum(~along)
        path = np.abs(np.diff(points.position, axis=0)).max(axis=1, initial=0) / scale[1:]
        extent = path + np.diff(points.time) / max(points.time[-1], 1e-300)
        long = np.bincount(stretch, along * extent) > 30 * self.integrator.tolerance
        mixed = np.bincount(stretch, along & points.mixed[1:]) > 1
        slides = along & (long & mixed)[stretch]
        return np.append(slides, slides[-1:] if len(slides) else False)

    def _switch_times(self, points: Points, sliding: Mask) -> Floats:
        crosses = (np.diff(points.mode) != 0) & ~sliding[:-1] & ~sliding[1:]
        steps = np.flatnonzero(crosses)
        steps = steps[~sliding[np.maximum(steps - 1, 0)]]
        changes = points.time[1:][np.diff(sliding)]
        return np.sort(np.concatenate([self._crossings(points, steps), changes]))

    def _crossings(self, points: Points, steps: Indices) -> Floats:
        """When each of ``steps`` first meets a switching surface."""
        before, after = (
            self._surface_distances(points.position[rows]) for rows in (steps, steps + 1)
        )
        crossed = (before * after <= 0) & (before != after)
        parts = np.divide(before, before - after, out=np.ones_like(before), where=crossed)
        part = np.where(crossed.any(axis=1), parts.min(axis=1, initial=1), 0)
        return points.time[steps] + part * np.diff(points.time)[steps]

    def _surface_distances(self, positions: Floats) -> Floats:
        normals, offsets = self.integrator.loop.surfaces
        return positions @ normals.T - offsets
