"""The plant's modes, and the modes under which a vertex must point into a set.

Between two vertices in different modes the velocity is not the mean of theirs. In a continuous
plant it is still bounded by it, if each vertex points inward under every mode between it and the
set point. That condition concerns one vertex at a time, and more points never break it.
A mode that is curved has no such bound, and ``contraction.py`` tests it between the vertices too.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.search.problem import HalfSpaces, ScaledProblem

_INSIDE = 1 - 1e-7  # keeps the limits in spite of the linear programs' tolerance
_ON_BORDER = 1e-9  # a point this near a mode's border lies on it
_PROBES = 20  # points for each mode, at which to look for curvature


class Modes:
    """The M modes that a set may enter, in scaled units. Those of the set point come first.

    A plant whose velocity jumps is kept to the set point's modes, since the bound above fails.

    Attributes:
        numbers: (M,), the plant's own number for each.
        a, b, e: (M, n, n), (M, n, m) and (M, n), each as ``x' = a x + b u + e`` at the set point.
        curved: (n,), the states in which some mode is not affine.
        frequency: The fastest oscillation of the set point's mode, with no feedback.
        generators: K, the number of generators of each mode's velocity set.
        members: The extreme models of a plant with ranges, as in ``Dynamics``.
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
        numbers = np.array(home + others if system.is_continuous else home)

        at_rest = np.zeros((len(numbers), problem.n)), np.zeros((len(numbers), problem.m))
        a, b = self.dynamics.jacobians(*at_rest, numbers)
        e = self.dynamics.velocity(*at_rest, numbers)
        # A mode's expressions may be undefined at the set point, which is outside its region.
        known = np.isfinite(np.dstack([a, b, e])).all(axis=(1, 2))
        self.numbers, self.a, self.b, self.e = numbers[known], a[known], b[known], e[known]
        self.e[: len(home)] = 0  # The set point is an equilibrium, but for rounding.
        self.generators = self.dynamics.over(*at_rest, np.c_[: len(numbers)], numbers).count
        self.members = self.dynamics.members
        self.frequency = np.linalg.eigvals(self.a[0]).imag.max()
        self.curved = self._curved_states(problem.n, problem.m)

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

    @property
    def weight(self) -> float:
        """The cost of a simplex, over that with one model. Up to four, its geometry dominates."""
        return max(self.generators / 4, 1)

    def applying_at(self, points: Floats) -> Mask:
        """(P, M): the modes under which each of ``points`` (P, n) must point inward."""
        inside = (points @ normals.T <= room + _ON_BORDER for normals, room in self.outward_regions)
        return np.column_stack([rows.all(axis=1) for rows in inside])

    def drifts(self, points: Floats) -> Floats:
        """(P, M, n): ``a x + e``, the velocity under the set point's input if f is affine."""
        return np.einsum("sab,kb->ksa", self.a, points) + self.e

    def _curved_states(self, n: int, m: int) -> Mask:
        """(n,): the states for which halving changes a Jacobian, at one of some random points."""
        numbers = np.tile(self.numbers.repeat(_PROBES), (n + 1, 1))
        z = np.random.default_rng(0).uniform(-0.5, 0.5, (numbers.shape[1], n + m))
        # (n + 1, points, n + m): the points (x, u) as they are, and then with each state halved.
        z = z * (1 - np.eye(n + 1, n + m, -1) / 2)[:, None]
        both = np.concatenate(self.dynamics.jacobians(z[..., :n], z[..., n:], numbers), axis=-1)
        return np.any(np.abs(both[1:] - both[0]) > 1e-9, axis=(1, 2, 3))
