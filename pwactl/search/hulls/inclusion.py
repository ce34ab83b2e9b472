"""The velocities under which a vertex must point into a hull, for the whole hull to be valid.

Between two vertices in different modes the velocity is not the mean of theirs. In a continuous
plant it is still bounded by it, if each vertex answers for every mode between it and the set point.
That condition concerns one vertex at a time, and more points never break it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.plant.pwa import PWASystem
from pwactl.search.convex_part import convex_part, home_part, scaled_planes
from pwactl.search.scaling import Scaling

HalfSpaces = tuple[Floats, Floats]
_INSIDE = 1 - 1e-7  # more than the linear programs' tolerance


@dataclass(frozen=True, eq=False)
class Inclusion:
    """The modes ``x' = a x + b u + e`` of a plant, stacked, in scaled units.

    Attributes:
        walls: The convex set of states that hulls stay in.
        limits: The admissible inputs.
        regions: Where each mode is in force.
        shadows: Where each mode binds a vertex: in its region, and beyond as seen from the set
            point.
    """

    a: Floats
    b: Floats
    e: Floats
    walls: HalfSpaces
    limits: HalfSpaces
    regions: list[HalfSpaces]
    shadows: list[HalfSpaces]

    @classmethod
    def of(cls, system: PWASystem, scaling: Scaling) -> Inclusion:
        """The set point's modes come first. A plant that jumps is kept to those."""
        home = list(system.home_modes)
        others = [mode for mode in range(len(system.modes)) if mode not in home]
        modes = home + others if system.is_continuous else home
        drift = system.A @ system.set_point + system.B @ system.set_input + system.e
        drift[home] = 0
        regions = [scaled_planes(system.regions[s].A, system.regions[s].b, scaling) for s in modes]
        walls, room = (convex_part if system.is_continuous else home_part)(system, scaling)
        limits, spare = scaling.input_limits(system)
        return cls(
            *scaling.scale_jacobians(system.A[modes], system.B[modes]),
            scaling.scale_velocities(drift[modes]),
            (walls, _INSIDE * room),
            (limits, _INSIDE * spare),
            regions,
            [(normals[gaps < -1e-9], gaps[gaps < -1e-9]) for normals, gaps in regions],
        )

    def binding(self, points: Floats) -> Mask:
        """Marks the modes (points, modes) that each point answers for."""
        inside = [(points @ normals.T <= gaps + 1e-9).all(axis=1) for normals, gaps in self.shadows]
        return np.column_stack(inside)

    def drifts(self, points: Floats) -> Floats:
        """The velocity (points, modes, n) under the set point's input."""
        return np.einsum("sab,kb->ksa", self.a, points) + self.e
