"""The plant and its limits in scaled coordinates, where every optimiser works.

The set point and its input are at the origin, and states, inputs and time are of order one.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant, dynamics_of
from pwactl.plant.dynamics import Dynamics, VelocitySets
from pwactl.plant.dynamics.protocol import Arithmetic, Numbers
from pwactl.proof.candidate import Candidate
from pwactl.search.scaling import Scaling

HalfSpaces = tuple[Floats, Floats]
"""The set ``normals @ z <= offsets``, with normals of unit length.

Limits on the inputs at N vertices may have offsets (N, r), if they differ between those."""


class ScaledProblem:
    """A ``system`` as the optimisers see it.

    Attributes:
        scaling: The map between the plant's units and these.
        n, m: The numbers of states and of inputs.
        dynamics: The scaled dynamics.
        input_limits: The limits on the scaled inputs.
    """

    def __init__(self, system: Plant) -> None:
        self.system, self.scaling = system, Scaling.of(system)
        self.n, self.m = system.n_states, system.n_inputs
        self.dynamics: Dynamics = ScaledDynamics(dynamics_of(system), self.scaling)
        self.input_limits = self.scaling.input_limits(system)

    def table(self, candidate: Candidate) -> Floats:
        """(N, 1 + n + m): the row (V, x, u) of each vertex of ``candidate``."""
        x = self.scaling.scale_states(candidate.mesh.vertices)
        return np.column_stack(
            [candidate.lyapunov, x, self.scaling.scale_inputs(candidate.control)]
        )

    def limits_on(self, mesh: Triangulation) -> HalfSpaces:
        """``H u <= room`` at the vertices of a ``mesh`` in the plant's units, for scaled u."""
        limits, rows = self.input_limits, None
        if not limits.in_force.all():
            rows = limits.at_vertices(
                len(mesh.vertices), mesh.simplices, self.system.modes_of(mesh)
            )
        return limits.at(self.scaling.scale_states(mesh.vertices), rows)

    def half_spaces(self, normals: ArrayLike, offsets: ArrayLike) -> HalfSpaces:
        """The plant's ``normals @ x <= offsets``, in scaled states."""
        normals = np.asarray(normals, float).reshape(-1, self.n)
        rows, room = normals * self.scaling.state, offsets - normals @ self.scaling.set_point
        lengths = np.linalg.norm(rows, axis=1)
        real = lengths > 0
        return rows[real] / lengths[real, None], room[real] / lengths[real]

    @cached_property
    def convex_part(self) -> HalfSpaces:
        """A convex part of the domain about the set point. That of a polytope is all of it.

        For a polygon, take the sides from the nearest on. Each that is not yet shut out adds the
        line through its nearest point, at right angles to the way there.
        """
        domain = self.system.model.smooth_domain
        if not isinstance(domain, Polygon):
            return self.half_spaces(domain.A, domain.b)
        rings = [self.scaling.scale_states(ring) for ring in (domain.shell, *domain.holes)]
        starts = np.concatenate(rings)
        ends = np.concatenate([np.roll(ring, -1, axis=0) for ring in rings])
        spans = ends - starts
        along = -(starts * spans).sum(axis=1) / np.maximum((spans * spans).sum(axis=1), 1e-300)
        nearest = starts + along.clip(0, 1)[:, None] * spans
        distances = np.maximum(np.linalg.norm(nearest, axis=1), 1e-300)
        normals = nearest / distances[:, None]
        chosen: list[int] = []
        for side in np.argsort(distances):
            reach = np.minimum(normals[chosen] @ starts[side], normals[chosen] @ ends[side])
            if not (reach >= distances[chosen] - 1e-12).any():
                chosen.append(side)
        return normals[chosen], distances[chosen]

    @cached_property
    def home_part(self) -> HalfSpaces:
        """The convex part, as far as it lies in the modes that hold the set point."""
        normals, room = self.convex_part
        for region in (self.system.regions[mode] for mode in self.system.home_modes):
            borders, gaps = self.half_spaces(region.A, region.b)
            clear = gaps > 1e-9  # a border through the set point lies between two such modes
            normals, room = np.vstack([normals, borders[clear]]), np.r_[room, gaps[clear]]
        return normals, room


class ScaledDynamics(Dynamics):
    """The ``plain`` dynamics in the units of ``scaling``."""

    def __init__(self, plain: Dynamics, scaling: Scaling) -> None:
        self._plain, self._scaling, self.is_affine = plain, scaling, plain.is_affine

    def velocity(self, x: Floats, u: Floats, modes: Indices) -> Floats:
        return self._scaling.scale_velocities(self._plain.velocity(*self._unscaled(x, u), modes))

    def jacobians(self, x: Floats, u: Floats, modes: Indices) -> tuple[Floats, Floats]:
        return self._scaling.scale_jacobians(*self._plain.jacobians(*self._unscaled(x, u), modes))

    @property
    def members(self) -> Floats:
        return self._plain.members

    def velocity_of(self, members: Floats, x: Floats, u: Floats, modes: Indices) -> Floats:
        plain = self._plain.velocity_of(members, *self._unscaled(x, u), modes)
        return self._scaling.scale_velocities(plain)

    def jacobians_of(
        self, members: Floats, x: Floats, u: Floats, modes: Indices
    ) -> tuple[Floats, Floats]:
        plain = self._plain.jacobians_of(members, *self._unscaled(x, u), modes)
        return self._scaling.scale_jacobians(*plain)

    def over(
        self, x: Floats, u: Floats, cells: Indices, modes: Indices, upper: Floats | None = None
    ) -> VelocitySets:
        top = None if upper is None else self._scaling.unscale_inputs(upper)
        plain = self._plain.over(*self._unscaled(x, u), cells, modes, top)
        return _ScaledSets(plain, self._scaling, x, u, upper)

    def _unscaled(self, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        return self._scaling.unscale_states(x), self._scaling.unscale_inputs(u)


class _ScaledSets(VelocitySets):
    """Scaling rounds, so these are for ``Doubles`` alone."""

    def __init__(
        self, plain: VelocitySets, scaling: Scaling, x: Floats, u: Floats, upper: Floats | None
    ) -> None:
        super().__init__(x, u, plain.cells, plain.modes, upper)
        self._plain, self._scaling = plain, scaling

    def generators(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        return self._scaling.scale_velocities(self._plain.generators(number, rows, corners))

    def radius(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        radius = self._plain.radius(number, rows, corners)
        return None if radius is None else self._scaling.scale_velocities(radius)

    def jacobians(self) -> tuple[Floats, Floats]:
        a, b = self._plain.jacobians()
        # An affine mode's are one matrix, broadcast over the corners. Scale it only once.
        corners = slice(1 if a.strides[2] == b.strides[2] == 0 else None)
        scaled_a, scaled_b = self._scaling.scale_jacobians(a[:, :, corners], b[:, :, corners])
        return np.broadcast_to(scaled_a, a.shape), np.broadcast_to(scaled_b, b.shape)

    @property
    def count(self) -> int:
        return self._plain.count

    @property
    def bounded(self) -> Mask:
        return self._plain.bounded
