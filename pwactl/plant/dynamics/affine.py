"""Affine modes: ``f = A x + B u + e``."""

from __future__ import annotations

from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.plant.dynamics.protocol import Arithmetic, Dynamics, Numbers, VelocitySets


class AffineDynamics(Dynamics):
    """Each mode's velocity is in the convex hull of K affine models. Their mean is nominal.

    Args:
        a: (modes, K, n, n).
        b: (modes, K, n, m).
        e: (modes, K, n).
        input_error: (m,), the largest error in each input.
    """

    is_affine = True

    def __init__(self, a: Floats, b: Floats, e: Floats, input_error: Floats | None = None) -> None:
        self.input_error = np.zeros(b.shape[3]) if input_error is None else input_error
        self.a, self.b, self.e = a, b, e
        self.transposed = np.concatenate([a, b], axis=3).mT.copy()  # [A B]', (modes, K, n + m, n)
        self._nominal = a.mean(axis=1), b.mean(axis=1), e.mean(axis=1)

    def velocity(self, x: Floats, u: Floats, modes: Indices) -> Floats:
        a, b, e = self._nominal
        drift = np.einsum("...ij,...j->...i", a[modes], x) + e[modes]
        return drift + np.einsum("...ij,...j->...i", b[modes], u) if b.size else drift

    def jacobians(self, x: Floats, u: Floats, modes: Indices) -> tuple[Floats, Floats]:
        a, b, _ = self._nominal
        modes = np.broadcast_to(modes, np.broadcast_shapes(modes.shape, x.shape[:-1], u.shape[:-1]))
        return a[modes], b[modes]

    @property
    def members(self) -> Floats:
        return np.eye(self.e.shape[1])

    def matrices_of(self, members: Floats, mode: int) -> Floats:
        """``[A B e]`` of one mode, (..., n, n + m + 1), for ``members`` (..., q)."""
        models = np.concatenate([self.a[mode], self.b[mode], self.e[mode, ..., None]], axis=2)
        return np.einsum("...k,kij->...ij", members, models)

    def velocity_of(self, members: Floats, x: Floats, u: Floats, modes: Indices) -> Floats:
        shape = np.broadcast_shapes(members.shape[:-1], x.shape[:-1], u.shape[:-1], np.shape(modes))
        members, *parts = (
            np.broadcast_to(part, shape + part.shape[-1:]) for part in (members, x, u, np.ones(1))
        )
        z, f = np.concatenate(parts, axis=-1), np.empty(shape + x.shape[-1:])
        for mode in np.unique(modes):
            here = np.broadcast_to(modes == mode, shape)
            f[here] = np.einsum("kij,kj->ki", self.matrices_of(members[here], mode), z[here])
        return f

    def jacobians_of(
        self, members: Floats, x: Floats, u: Floats, modes: Indices
    ) -> tuple[Floats, Floats]:
        shape = np.broadcast_shapes(members.shape[:-1], x.shape[:-1], u.shape[:-1], np.shape(modes))
        members, n = np.broadcast_to(members, shape + members.shape[-1:]), x.shape[-1]
        both = np.empty((*shape, n, n + u.shape[-1]))
        for mode in np.unique(modes):
            here = np.broadcast_to(modes == mode, shape)
            both[here] = self.matrices_of(members[here], mode)[..., :-1]
        return both[..., :n], both[..., n:]

    def over(
        self, x: Floats, u: Floats, cells: Indices, modes: Indices, upper: Floats | None = None
    ) -> VelocitySets:
        return AffineSets(self, x, u, cells, modes, upper)


class AffineSets(VelocitySets):
    """For each model f is affine in u, so the corners of a band give all its velocities."""

    def __init__(self, models: AffineDynamics, *where: Any) -> None:
        super().__init__(*where)
        self._models, self._z = models, self._points(models.input_error)

    @property
    def count(self) -> int:
        return self._z.shape[1] * self._models.e.shape[1]

    def generators(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        models, modes, nodes = self._models, self.modes[rows][..., None], self._nodes(rows, corners)
        z = self._z[nodes].swapaxes(-2, -3)[..., None, :, :]  # (..., B, 1, c, n + m)
        slopes, e = number.of(models.transposed[modes]), number.of(models.e[modes, :, None])
        f = self._offsets(number, z) @ slopes + e
        return f.reshape(*nodes.shape[:-1], self.count, *f.shape[-2:])

    def _offsets(self, number: Arithmetic, z: Floats) -> Numbers:
        """Points, measured from where the models' velocity is e."""
        return number.of(z)

    def steepness(self, blur: Floats) -> Floats:
        return np.abs(self._models.a).max(axis=1)[self.modes]

    def jacobians(self) -> tuple[Floats, Floats]:
        shape = len(self.cells), self.count, self.cells.shape[1]
        a, b = (
            np.tile(matrices, (1, self._z.shape[1], 1, 1))[self.modes, :, None]
            for matrices in (self._models.a, self._models.b)
        )
        return np.broadcast_to(a, shape + a.shape[3:]), np.broadcast_to(b, shape + b.shape[3:])
