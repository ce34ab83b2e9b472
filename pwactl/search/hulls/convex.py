"""Convex hulls of points about the origin, and the lower convex envelope of values."""

from __future__ import annotations

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from pwactl._arrays import Floats, Indices


def whitening(points: Floats) -> Floats:
    """The matrix W for which ``points @ W`` is about as wide as the unit ball, all round."""
    _, lengths, axes = np.linalg.svd(points, full_matrices=False)
    return axes.T / lengths * np.sqrt(len(points) / points.shape[1])


class Hull:
    """The convex hull of ``points``, which must surround the origin.

    Points that stand out by less than about ``tolerance`` of its radius are left out.

    Attributes:
        corners: The indices of the points that are its vertices.
        vertices: Those points.
        facets: (F, n), the indices of each facet's points.
        normals: (F, n), the row g of each facet ``g . x <= 1``.
        sizes: (F,), n! times the volume of the cone from the origin to each facet.
        size: Their sum.
    """

    def __init__(self, points: Floats, tolerance: float = 0) -> None:
        self.points, white = points, whitening(points)
        if points.shape[1] == 1:
            self.facets = np.array([[points.argmin()], [points.argmax()]])
            self.normals = 1 / points[self.facets[:, 0]]
        else:
            # Limits make many points coplanar, which Qhull is slow to merge or fails on. A little
            # noise parts them, and is far below any gain that counts.
            noise = 1e-8 * np.random.default_rng(0).normal(size=points.shape)
            hull = _qhull(points @ white + noise, f"W{tolerance:g}" if tolerance else "")
            self.facets = hull.simplices
            # Qhull's facet is w . (x W) + c <= 0, so g = W w / -c.
            self.normals = hull.equations[:, :-1] / -hull.equations[:, -1:] @ white.T
        self.corners = np.unique(self.facets)
        self.vertices = points[self.corners]
        self.sizes = np.abs(np.linalg.det(points[self.facets]))
        self.size = float(self.sizes.sum())

    def gauge(self, points: Floats) -> Floats:
        """``max over facets of g . x``: the factor by which the hull must grow to hold each x."""
        return support(self.normals, points)


def pruned(points: Floats, tolerance: float) -> Floats:
    """Those of ``points`` without which the hull would shrink by more than ``tolerance`` of it.

    The others would only make thin simplices.
    """
    hull = Hull(points, tolerance / 2)
    needed = hull.gauge(points) > 1 + tolerance
    needed[hull.corners] = True
    return points[needed]


def support(points: Floats, directions: Floats) -> Floats:
    """``max over points of d . x`` for each of the ``directions`` d, in batches of 8 MB."""
    batches = np.array_split(directions, 1 + len(points) * len(directions) // 2**20)
    return np.concatenate([(batch @ points.T).max(axis=1) for batch in batches])


def lower_envelope(points: Floats, values: Floats, steepest: float) -> Indices:
    """The simplices of the greatest convex function that lies under ``values`` at ``points``.

    They are the lower facets of the hull of the points (x, value).
    A few points far outside and high above take the place of the upright facets at the border,
    which rounding would turn into flat simplices. They cut off slopes from ``steepest`` on.
    """
    n, rng = points.shape[1], np.random.default_rng(0)
    # One above each end of each axis, at twice the points' reach, and moved a little to avoid ties.
    outside = np.c_[np.r_[np.eye(n), -np.eye(n)], np.ones(2 * n)]
    outside = 2 * np.abs(points).sum(axis=1).max() * (outside + 0.01 * rng.random(outside.shape))
    facets = _qhull(np.r_[np.c_[points, values / steepest], outside]).simplices
    return facets[(facets < len(points)).all(axis=1)]


def _qhull(points: Floats, options: str = "") -> ConvexHull:
    """Triangulated facets (Qt) with no last check of the merges (Q5), or else joggled ones (QJ)."""
    try:
        return ConvexHull(points, qhull_options=f"Qt Q5 {options}")
    except QhullError:
        return ConvexHull(points, qhull_options=f"QJ {options}")
