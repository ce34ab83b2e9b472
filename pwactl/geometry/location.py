"""Finding the simplex that holds a point."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from pwactl._arrays import Floats, Indices

if TYPE_CHECKING:
    from pwactl.geometry.triangulation import Triangulation


class Locator:
    """Walks from a near simplex, then scans."""

    def __init__(self, mesh: Triangulation) -> None:
        self.mesh = mesh
        self.origin = mesh.vertices[mesh.simplices[:, 0]]
        self.tree = KDTree(mesh.vertices[mesh.simplices].mean(axis=1) / mesh._scale)

    def weights(self, points: Floats, at: Indices) -> Floats:
        w = np.einsum("kjn,kn->kj", self.mesh.barycentric_gradients[at], points - self.origin[at])
        w[:, 0] += 1
        return w

    def locate(self, points: Floats, hint: Indices | None) -> tuple[Indices, Floats]:
        found = np.full(len(points), -1)
        weights = np.full((len(points), points.shape[1] + 1), np.nan)
        finite = todo = np.flatnonzero(np.isfinite(points).all(axis=1))
        at = self.tree.query(points[todo] / self.mesh._scale)[1]
        for _ in range(200):
            if not len(todo):
                break
            w = self.weights(points[todo], at)
            done = w.min(axis=1) >= -1e-12
            found[todo[done]], weights[todo[done]] = at[done], w[done]
            at = self.mesh.neighbours[at, w.argmin(axis=1)]
            todo, at = todo[~done & (at >= 0)], at[~done & (at >= 0)]
        every = np.arange(len(self.origin))
        for index in finite[found[finite] < 0]:
            w = self.weights(points[index], every)
            best = np.nan_to_num(w.min(axis=1), nan=-1).argmax()
            if w[best].min() >= -1e-10:
                found[index], weights[index] = best, w[best]
        return found, weights
