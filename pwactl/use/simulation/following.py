"""Runs that are to follow a plant's commands: where they must end, and how they answer a step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pwactl._arrays import Floats, positive_number
from pwactl.plant.base import Plant
from pwactl.use.coverage import SETTLING_TOLERANCE
from pwactl.use.simulation.command import Command
from pwactl.use.simulation.goal import Band, Goal
from pwactl.use.simulation.response import StepResponse, step_response

_POINTS_IN_A_STEP = 4  # of the integrator, so that a peak between two samples is seen
_ROUNDING = 1e-9  # of a quantity's span


@dataclass(frozen=True)
class Following:
    """The commanded quantities of ``plant`` are to follow ``command``.

    Attributes:
        load_times: When a load steps.
        accuracy: (c,), the proven error of each once settled, or 0.
        band: The user's settling tolerance, if any.
    """

    plant: Plant
    command: Command
    load_times: Floats
    accuracy: Floats
    band: Band | None

    def goal(self, run: int, end: float, at_set_point: Goal) -> Goal:
        """The states that are near a run's last command. A user's own function stands."""
        if callable(self.band):
            return at_set_point
        commanded, last = self.plant.commands, self._command_at(run, end)
        if self.band is None:
            tolerance = np.maximum(SETTLING_TOLERANCE * self._half_spans, self.accuracy)
        else:
            tolerance = positive_number(self.band, "band") * self._half_spans

        def excess(states: Floats) -> Floats:
            return (np.abs(commanded(states) - last) / tolerance).max(axis=1) - 1

        return replace(at_set_point, excess=excess, outcome="settled")

    def responses(
        self, run: int, times: Floats, states_at: Callable[[Floats], Floats]
    ) -> tuple[StepResponse, ...]:
        """Those of one run, in order of time. A command that is a function of time has none."""
        if not self.command.is_in_steps:
            return ()
        steps = np.union1d(np.r_[0, self.command.jumps], self.load_times)
        edges = np.r_[steps[steps < times[-1]], times[-1]]
        fine = np.linspace(times[:-1], times[1:], _POINTS_IN_A_STEP, endpoint=False, axis=1).ravel()
        commanded, found = self.plant.commands, []
        least = np.maximum(self.accuracy, _ROUNDING * self._half_spans)
        # At first, a quantity moves if it starts away from its command.
        before, unnoticed = commanded(states_at(times[:1]))[0], least
        for begin, end in pairwise(edges):
            within = np.r_[begin, fine[(begin < fine) & (fine < end)], end]
            values, asked = commanded(states_at(within)), self._command_at(run, begin)
            moves = np.abs(asked - before) > unnoticed
            found += [
                step_response(
                    name, within, values[:, i], float(asked[i]), least[i], is_move=moves[i]
                )
                for i, name in enumerate(commanded.names)
            ]
            before, unnoticed = asked, 0 * least
        return tuple(found)

    @property
    def _half_spans(self) -> Floats:
        return np.abs(self.plant.commands.matrix) @ self.plant.extent / 2

    def _command_at(self, run: int, time: float) -> Floats:
        return self.command.at(np.array([run]), np.array([time]))[0]
