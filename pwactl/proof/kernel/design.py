"""A plant and a candidate side by side, and the formulas for V's slope along the closed loop."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.errors import InputError
from pwactl.plant.base import Plant, dynamics_of
from pwactl.plant.pwa import PWASystem
from pwactl.proof.candidate import Candidate
from pwactl.proof.kernel.arithmetic import Numbers, determinant, dot, frame, quotient_bounds, signs
from pwactl.proof.kernel.topology import Faces


def require_fit(system: Plant, candidate: Candidate) -> None:
    """Refuse a candidate whose shape is not the plant's."""
    if not isinstance(system, Plant):
        raise InputError(f"system: expected a plant, got {type(system).__name__}")
    dynamics_of(system)
    if not isinstance(candidate, Candidate):
        raise InputError(f"candidate: expected a Candidate, got {type(candidate).__name__}")
    shape = candidate.mesh.dimension, candidate.control.shape[1]
    if shape != (system.n_states, system.n_inputs):
        raise InputError(
            f"the plant has {system.n_states} states and {system.n_inputs} inputs, "
            f"but the design has {shape[0]} and {shape[1]}"
        )


def find_centre(system: Plant, candidate: Candidate) -> int | None:
    """The vertex of some simplex that lies exactly at the set point, one with V = 0 if possible."""
    there = np.flatnonzero((candidate.mesh.vertices == system.set_point).all(axis=1))
    there = there[np.isin(there, candidate.mesh.simplices)]
    return int(there[np.abs(candidate.lyapunov[there]).argmin()]) if len(there) else None


def orientations(vertices: Floats, simplices: Indices) -> Floats:
    """The exact sign of each simplex's determinant. It is 0 for a flat one."""
    every = np.ones(len(simplices), bool)
    return signs(lambda number, rows: determinant(number.of(vertices[simplices[rows]])), every)


class Design:
    """The ``kept`` simplices of a candidate's mesh, each with its vertices in ascending order."""

    def __init__(
        self,
        system: Plant,
        candidate: Candidate,
        centre: int,
        kept: Indices,
        modes: Indices | None = None,
    ) -> None:
        self.system, self.centre, self.kept = system, centre, kept
        self.x, self.u, self.v = candidate.mesh.vertices, candidate.control, candidate.lyapunov
        self.simplices = np.sort(candidate.mesh.simplices[kept], axis=1)
        self.used = np.unique(self.simplices)
        self.orientation = orientations(self.x, self.simplices)
        self.modes = (system.modes_of(candidate.mesh) if modes is None else modes)[kept]

    @cached_property
    def home_modes(self) -> Indices:
        """The modes of the simplices at the set point."""
        return np.unique(self.modes[(self.simplices == self.centre).any(axis=1)])

    @cached_property
    def cells(self) -> Faces:
        """The simplices as faces of full dimension, but for those where V has no slope."""
        every = Faces(self.simplices, self.modes[:, None], np.arange(len(self.simplices)))
        return every[(self.orientation != 0) & self.is_smooth]

    @cached_property
    def is_smooth(self) -> Mask:
        """The simplices on which the plant is twice differentiable."""
        if isinstance(self.system, PWASystem):
            return np.ones(len(self.simplices), bool)
        return np.all(np.isfinite(self._enclosure[1]), axis=(1, 2))

    @cached_property
    def _enclosure(self) -> tuple[Floats, Floats]:
        """For a nonlinear plant, f at each vertex and R at each corner, with f's error in R."""
        system: Any = self.system
        velocity, error = np.zeros((2, *self.x.shape))
        velocity[self.used], error[self.used] = system._dynamics.enclosure(
            np.hstack([self.x, self.u])[self.used]
        )
        remainder = system.remainder(self.x[self.simplices], self.u[self.simplices])
        return velocity, padded(remainder + error[self.simplices])

    def velocities(self, number: Any, faces: Faces) -> Numbers:
        """(F, T, c, n): under each mode of each face, at its vertices. Zero at the set point."""
        system, vertices = self.system, faces.vertices[:, None]
        moves = number.of(vertices[..., None] != self.centre)
        if not isinstance(system, PWASystem):
            return number.of(self._enclosure[0][vertices]) * moves
        point = np.concatenate([self.x[vertices], self.u[vertices]], axis=3)
        matrix = np.concatenate([system.A, system.B], axis=2).swapaxes(1, 2)[faces.modes]
        drift = number.of(system.e[faces.modes, None])
        return (number.of(point) @ number.of(matrix) + drift) * moves

    def frame(self, number: Any, host: Indices) -> tuple[Numbers, Numbers]:
        """The normals and sizes of these simplices."""
        return frame(number.of(self.x[self.simplices[host]]), self.orientation[host])

    def slopes(
        self, number: Any, faces: Faces, shifts: Floats | None = None
    ) -> tuple[Numbers, ...]:
        """``p . f + |p| . R`` as numerators (F, T, c) and a positive divisor for each face.

        The covector p is V's gradient in the host, after ``shifts`` (F, n + 1) are added to V at
        its corners. With no shift on the face itself, p agrees with V along the face.
        """
        normals, size = self.frame(number, faces.host)
        heights = number.of(self.v[self.simplices[faces.host]])
        rises = heights - heights[:, :1]
        rises = rises if shifts is None else rises + number.of(shifts)
        axes = range(self.x.shape[1])
        covector = number.stack([dot(normals[:, :, k], rises) for k in axes])[:, None, None]
        slopes = dot(covector, self.velocities(number, faces))
        if not isinstance(self.system, PWASystem):  # one mode, so these faces are whole simplices
            remainder = self._enclosure[1][faces.host] * (faces.vertices != self.centre)[..., None]
            slopes = slopes + dot(abs(covector), number.of(remainder[:, None]))
        return slopes, size

    def slope_bounds(self, faces: Faces) -> Floats:
        """Upper bounds, (F, T, c), on the slopes under each host's own gradient."""
        shape = (*faces.modes.shape, faces.vertices.shape[1])
        bounds = quotient_bounds(lambda number, rows: self.slopes(number, faces[rows]), shape)
        return np.where(faces.vertices[:, None] == self.centre, 0.0, padded(bounds))


@np.errstate(over="ignore")
def padded(bounds: Floats) -> Floats:
    """Raise upper bounds by far more than a few later roundings can lower them."""
    return np.maximum(bounds * (1 - 1e-11), bounds * (1 + 1e-11))
