"""Load steps: changes of the plant's parameters, and of a disturbance, at given times."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.plant.parameters import Range
from pwactl.use.simulation.course import Course
from pwactl.use.simulation.schedule import Reader, Schedule, ScheduleLike, in_order_of_time


@dataclass(frozen=True)
class Loads:
    """For each run of ``plant``, the parameters ``names``, and what is added to x'."""

    plant: Plant
    names: tuple[str, ...]
    parameters: Schedule
    disturbance: Schedule

    @classmethod
    def of(
        cls,
        plant: Plant,
        parameters: ScheduleLike | None,
        disturbance: ScheduleLike | None,
        count: int,
    ) -> Loads:
        """Before its first step, a parameter is nominal and the disturbance is 0."""
        nothing: ScheduleLike = {0.0: {}}
        steps = in_order_of_time(parameters, "parameters") if parameters is not None else []
        if not all(isinstance(step, Mapping) for _, step in steps):
            raise InputError(
                "parameters: expected {name: value}, or a schedule {time: {name: value}}, got "
                f"{parameters!r:.60}"
            )
        every = Reader("parameters", plant.parameters, count).schedule(parameters or nothing)
        is_named = [any(name in step for _, step in steps) for name in plant.parameters]
        names = tuple(name for name, named in zip(plant.parameters, is_named, strict=True) if named)
        pushes = Reader("disturbance", dict.fromkeys(plant.state_names, 0.0), count)
        return cls(
            plant,
            names,
            Schedule(every.times, every.values[..., np.array(is_named, bool)]),
            pushes.schedule(nothing if disturbance is None else disturbance),
        )

    @property
    def jumps(self) -> Floats:
        """The times of the steps after the start."""
        return np.union1d(self.parameters.times, self.disturbance.times)[1:]

    @property
    def are_as_stated(self) -> Mask:
        """For each run, whether it has no disturbance and its parameters keep their ranges."""
        return self._are_in_range & ~self.disturbance.values.any(axis=(0, 2))

    def plant_to_run(self) -> Plant:
        """The plant, with ranges that hold all the values. Only what has a range can vary."""
        if self._are_in_range.all() and self.plant.ranges.keys() >= set(self.names):
            return self.plant
        values, wider = self.parameters.values, {}
        for column, (name, stated) in enumerate(zip(self.names, self._ranges, strict=True)):
            ends = np.r_[stated, values[..., column].ravel()]
            wider[name] = Range(stated.nominal, float(ends.min()), float(ends.max()))
        try:  # Its commands may be out of reach under such loads, which is for the run to show.
            return self.plant.replace(
                parameters=self.plant.parameters | wider, commands=None, accuracy=None
            )
        except InputError as error:
            raise InputError(f"parameters: the plant cannot take these values: {error}") from None

    def apply(self, course: Course, time: float) -> None:
        """Give ``course`` the loads that hold from ``time`` on."""
        runs = np.arange(self.parameters.values.shape[1])
        course.disturbance = self.disturbance.at(runs, time)
        for name, values in zip(self.names, self.parameters.at(runs, time).T, strict=True):
            if name in course.plant.ranges:  # or else it is only ever given its nominal value
                course.fix(name, values)

    @property
    def _ranges(self) -> list[Range]:
        plant = self.plant
        return [
            plant.ranges.get(name) or Range(*[plant.parameters[name]] * 3) for name in self.names
        ]

    @property
    def _are_in_range(self) -> Mask:
        _, lower, upper = np.reshape(self._ranges, (-1, 3)).T
        values = self.parameters.values
        return ((lower <= values) & (values <= upper)).all(axis=(0, 2))
