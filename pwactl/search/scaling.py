"""Coordinates in which states, inputs and time are all of order one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.plant.base import Plant
from pwactl.plant.input_limits import InputLimits

INSIDE = 1 - 1e-9  # keeps an input within its limits after rounding


@dataclass(frozen=True, eq=False)
class Scaling:
    """The units of the search. They follow the plant's, so that its result does not.

    A scaled state is ``(x - set_point) / state``, a scaled input is ``(u - set_input) / input``,
    and scaled time is ``rate * t``.
    """

    set_point: Floats
    set_input: Floats
    state: Floats
    input: Floats
    rate: float

    @classmethod
    def of(cls, system: Plant) -> Scaling:
        """Half the extents of the limits of ``system``, and its speed near the set point."""
        lower, upper = system.limits.input_bounds
        units = system.set_point, system.set_input, system.extent / 2, (upper - lower) / 2
        matrices = np.concatenate(cls(*units, 1.0).linearised(system), axis=-1)
        return cls(*units, float(np.linalg.norm(matrices, 2, axis=(1, 2)).max()) or 1.0)

    def scale_states(self, states: Floats) -> Floats:
        """From the plant's states to scaled ones."""
        return (states - self.set_point) / self.state

    def unscale_states(self, states: Floats) -> Floats:
        """From scaled states to the plant's."""
        return self.set_point + states * self.state

    def scale_inputs(self, inputs: Floats) -> Floats:
        """From the plant's inputs to scaled ones."""
        return (inputs - self.set_input) / self.input

    def unscale_inputs(self, inputs: Floats) -> Floats:
        """From scaled inputs to the plant's."""
        return self.set_input + inputs * self.input

    def scale_velocities(self, velocities: Floats) -> Floats:
        """From the plant's velocities to scaled states per unit of scaled time."""
        return velocities / (self.state * self.rate)

    def scale_jacobians(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """The matrices A (..., n, n) and B (..., n, m) in scaled states, inputs and time."""
        rows = (self.state * self.rate)[:, None]
        return a * self.state / rows, b * self.input / rows

    def linearised(self, system: Plant, modes: Indices | None = None) -> tuple[Floats, Floats]:
        """Scaled A and B at the set point, stacked for ``modes`` (by default the home modes)."""
        modes = np.asarray(system.home_modes if modes is None else modes)
        x, u = (np.tile(point, (len(modes), 1)) for point in (self.set_point, self.set_input))
        return self.scale_jacobians(*system.jacobians(x, u, modes))

    def input_limits(self, system: Plant) -> InputLimits:
        """The limits ``G x + H u <= h`` in these units, with rows of H of unit length."""
        scaled = system.limits.rows.about(self.set_point, self.set_input, self.state, self.input)
        return replace(scaled, margin=1 - INSIDE)
