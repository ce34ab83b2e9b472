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

    def over(
        self, x: Floats, u: Floats, cells: Indices, modes: Indices, upper: Floats | None = None
    ) -> VelocitySets:
        return _AffineSets(self, x, u, cells, modes, upper)


class _AffineSets(VelocitySets):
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
        f = number.of(z) @ number.of(models.transposed[modes]) + number.of(models.e[modes, :, None])
        return f.reshape(*nodes.shape[:-1], self.count, *f.shape[-2:])

    def jacobians(self) -> tuple[Floats, Floats]:
        shape = len(self.cells), self.count, self.cells.shape[1]
        a, b = (
            np.tile(matrices, (1, self._z.shape[1], 1, 1))[self.modes, :, None]
            for matrices in (self._models.a, self._models.b)
        )
        return np.broadcast_to(a, shape + a.shape[3:]), np.broadcast_to(b, shape + b.shape[3:])
