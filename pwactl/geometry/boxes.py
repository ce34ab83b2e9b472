"""A tree of oriented boxes, which lists every simplex that may hold a point."""

from collections.abc import Iterator

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.geometry.sums import times

_LEAF = 8  # simplices, at most
_PAIRS = 50_000  # of a point and a box, tested at once


class BoxTree:
    """A balanced tree, four boxes to a box, each along the principal axes of what it holds.

    Args:
        corners: (S, n + 1, n), in coordinates of order one.
        margin: How much to widen each box.
    """

    def __init__(self, corners: Floats, margin: float) -> None:
        count, _, n = corners.shape
        depth = 2 * int(np.ceil(np.log2(max(count / _LEAF, 1)) / 2))
        slots = -(-count // 2**depth) * 2**depth
        order = np.arange(slots) * count // slots  # some appear twice, to fill the leaves
        centres = corners.mean(axis=1)
        self.levels = []
        for level in range(depth + 1):
            order = order.reshape(2**level, -1)
            if level % 2 == 0:
                cloud = corners.take(order, axis=0).reshape(2**level, -1, n).transpose(0, 2, 1)
                self.levels.append(_enclose(cloud, margin))
            spread = centres.take(order, axis=0).transpose(0, 2, 1)
            along = (_principal_axes(spread)[:, -1:] @ spread)[:, 0]
            halves = np.argpartition(along, order.shape[1] // 2, axis=1)
            order = np.take_along_axis(order, halves, axis=1)
        self.leaves = order

    def candidates(self, points: Floats) -> Iterator[tuple[Indices, Indices]]:
        """Batches of pairs: the index of a point, and a simplex whose box holds it."""
        stack = [(0, np.arange(len(points)), np.zeros(len(points), np.intp))]
        while stack:
            level, point, node = stack.pop()
            if len(point) > _PAIRS:
                stack += [(level, point[i::2], node[i::2]) for i in (0, 1)]
                continue
            axes, middle = (table.take(node, axis=0) for table in self.levels[level])
            offsets = times(axes, points.take(point, axis=0)) - middle
            inside = np.abs(offsets.T, order="C").max(axis=0) <= 1
            point, node = point[inside], node[inside]
            if not len(point):
                continue
            if level + 1 < len(self.levels):
                stack.append((level + 1, point.repeat(4), (4 * node[:, None] + range(4)).ravel()))
            else:
                yield point.repeat(self.leaves.shape[1]), self.leaves[node].ravel()


def _principal_axes(clouds: Floats) -> Floats:
    """For clouds (K, n, points), rows of unit vectors with the widest direction last."""
    sample = clouds[:, :, :: 1 + clouds.shape[2] // 200]
    centred = sample - sample.mean(axis=2, keepdims=True)
    return np.linalg.eigh(centred @ centred.transpose(0, 2, 1))[1].transpose(0, 2, 1)


def _enclose(clouds: Floats, margin: float) -> tuple[Floats, Floats]:
    """Each cloud's box, as the map ``axes @ x - middle`` onto [-1, 1] on every axis."""
    axes = _principal_axes(clouds)
    along = axes @ clouds
    low, high = along.min(axis=2), along.max(axis=2)
    radius = (high - low) / 2 + margin
    return np.ascontiguousarray(axes / radius[..., None]), (high + low) / 2 / radius
