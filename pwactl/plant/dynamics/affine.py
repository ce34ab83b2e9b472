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
    """

    is_affine = True

    def __init__(self, a: Floats, b: Floats, e: Floats) -> None:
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

    def over(self, x: Floats, u: Floats, cells: Indices, modes: Indices) -> VelocitySets:
        return _AffineSets(self, x, u, cells, modes)


class _AffineSets(VelocitySets):
    def __init__(
        self, models: AffineDynamics, x: Floats, u: Floats, cells: Indices, modes: Indices
    ) -> None:
        super().__init__(x, u, cells, modes)
        self._models, self._points = models, np.hstack([x, u])

    @property
    def count(self) -> int:
        return self._models.e.shape[1]

    def generators(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        models, modes = self._models, self.modes[rows]
        points = number.of(self._points[self._nodes(rows, corners)][..., None, :, :])
        return points @ number.of(models.transposed[modes]) + number.of(models.e[modes, :, None])

    def jacobians(self) -> tuple[Floats, Floats]:
        shape = len(self.cells), self.count, self.cells.shape[1]
        a, b = (matrices[self.modes, :, None] for matrices in (self._models.a, self._models.b))
        return np.broadcast_to(a, shape + a.shape[3:]), np.broadcast_to(b, shape + b.shape[3:])
