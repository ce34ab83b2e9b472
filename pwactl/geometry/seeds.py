"""Where a walk through a mesh should start."""

import numpy as np
from scipy.spatial import KDTree

from pwactl._arrays import Floats, Indices
from pwactl.geometry.sums import dot

_CELLS = 8  # of the grid, for each simplex
_LARGE_FAN = 12  # simplices for each dimension, past which a walk round a vertex is slow


class Seeds:
    """A simplex near each point of a box: from a grid, or by direction in the largest fan."""

    def __init__(self, vertices: Floats, simplices: Indices, lower: Floats, upper: Floats) -> None:
        n, centres = vertices.shape[1], vertices[simplices].mean(axis=1)
        self.lower, self.width = lower, upper - lower
        self.centres = KDTree((centres - lower) / self.width, balanced_tree=False)
        self.shape = (int((_CELLS * len(simplices)) ** (1 / n)) + 1,) * n
        self.grid = np.full(np.prod(self.shape), -1)  # filled as it is used
        hub = np.bincount(simplices.ravel()).argmax()
        self.hub, self.in_fan = vertices[hub], (simplices == hub).any(axis=1)
        self.fan = np.flatnonzero(self.in_fan)
        self.directions = KDTree(self._from_hub(centres[self.fan]))

    def __call__(self, points: Floats) -> Indices:
        index = (points.T.copy() - self.lower[:, None]) / self.width[:, None] * self.shape[0]
        cells = np.ravel_multi_index(tuple(index.astype(np.intp)), self.shape, mode="clip")
        seeds = self.grid[cells]
        if (seeds < 0).any():
            empty = np.unique(cells[seeds < 0])
            middles = (np.column_stack(np.unravel_index(empty, self.shape)) + 0.5) / self.shape[0]
            self.grid[empty] = self.centres.query(middles, eps=1)[1]
            seeds = self.grid[cells]
        close = self.in_fan[seeds]
        if len(self.fan) > _LARGE_FAN * len(self.shape) and close.any():
            seeds[close] = self.fan[self.directions.query(self._from_hub(points[close]), eps=1)[1]]
        return seeds

    def _from_hub(self, points: Floats) -> Floats:
        rays = (points - self.hub) / self.width
        return rays / np.maximum(np.sqrt(dot(rays, rays))[:, None], 1e-150)
