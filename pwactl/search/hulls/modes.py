"""The plant's affine modes, and the modes under which a vertex must point into a set.

Between two vertices in different modes the velocity is not the mean of theirs. In a continuous
plant it is still bounded by it, if each vertex points inward under every mode between it and the
set point. That condition concerns one vertex at a time, and more points never break it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.search.problem import HalfSpaces, ScaledProblem

_INSIDE = 1 - 1e-7  # keeps the limits in spite of the linear programs' tolerance
_ON_BORDER = 1e-9  # a point this near a mode's border lies on it


class AffineModes:
    """The M modes that a set may enter, in scaled units. Those of the set point come first.

    A plant whose velocity jumps is kept to the set point's modes, since the bound above fails.

    Attributes:
        numbers: (M,), the plant's own number for each.
        a, b, e: (M, n, n), (M, n, m) and (M, n), the nominal ``x' = a x + b u + e``.
        generators: K, the number of generators of each mode's velocity set.
        state_limits: A convex part of the domain, in which the sets stay.
        input_limits: Those of all these modes, which a set keeps everywhere.
        regions: Where each mode is in force.
        outward_regions: Where each applies to a vertex: in its region, and beyond it as seen from
            the set point. These are the region's half-spaces that shut the set point out.
    """

    def __init__(self, problem: ScaledProblem) -> None:
        system, self.dynamics = problem.system, problem.dynamics
        home = list(system.home_modes)
        others = [mode for mode in range(len(system.regions)) if mode not in home]
        self.numbers = np.array(home + others if system.is_continuous else home)

        at_rest = np.zeros((len(self.numbers), problem.n)), np.zeros((len(self.numbers), problem.m))
        self.a, self.b = self.dynamics.jacobians(*at_rest, self.numbers)
        self.e = self.dynamics.velocity(*at_rest, self.numbers)
        self.e[: len(home)] = 0  # The set point is an equilibrium, but for rounding.
        each = np.arange(len(self.numbers))[:, None]
        self.generators = self.dynamics.over(*at_rest, each, self.numbers).count

        normals, room = problem.convex_part if system.is_continuous else problem.home_part
        self.state_limits: HalfSpaces = normals, _INSIDE * room
        limits = problem.input_limits.of_modes(self.numbers)
        self.input_limits = replace(limits, bounds=_INSIDE * limits.bounds)
        regions = (system.regions[mode] for mode in self.numbers)
        self.regions = [problem.half_spaces(region.A, region.b) for region in regions]
        self.outward_regions = [
            (normals[room < -_ON_BORDER], room[room < -_ON_BORDER])
            for normals, room in self.regions
        ]

    def applying_at(self, points: Floats) -> Mask:
        """(P, M): the modes under which each of ``points`` (P, n) must point inward."""
        inside = (points @ normals.T <= room + _ON_BORDER for normals, room in self.outward_regions)
        return np.column_stack([rows.all(axis=1) for rows in inside])

    def drifts(self, points: Floats) -> Floats:
        """(P, M, n): ``a x + e``, the velocity under the set point's input."""
        return np.einsum("sab,kb->ksa", self.a, points) + self.e
