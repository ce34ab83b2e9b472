"""Convex sets given by half-spaces."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, KDTree, QhullError

from pwactl import limits
from pwactl._arrays import Floats, Indices, Mask, exactly, finite_array, frozen
from pwactl.errors import InputError
from pwactl.geometry.cached import Cached
from pwactl.geometry.enumeration import generators
from pwactl.geometry.points import as_rows

_SAME = 1e-11  # of the extent: closer points, or planes, differ by rounding alone
_TIGHT = 2.0**-44  # of a side's distance from the origin: so small a gap to its corners is rounding
_MAX_TILT = 1e-9  # A simplex whose plane is further than this from its facet's is only a sliver.
_MAX_PARTIAL_SIDES = 10 * limits.MAX_HALF_SPACES
"""The hull of some points can have more sides than that of all. A product of three decagons has
30, and 3,200 on the way."""


class Polytope(Cached):
    """The set ``A x <= b``, which may be unbounded or empty.

    Args:
        A: One row of n numbers for each half-space.
        b: One number for each half-space.
    """

    A: Floats
    b: Floats

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        normals, offsets = np.atleast_2d(finite_array(A, "A")), finite_array(b, "b")
        if normals.ndim != 2 or not normals.shape[1]:
            raise InputError(f"A: expected one row for each half-space, got shape {normals.shape}")
        if offsets.size != len(normals) or offsets.squeeze().ndim > 1:
            raise InputError(
                f"b: expected one number for each of A's {len(normals)} rows, "
                f"got shape {offsets.shape}"
            )
        self._store(A=normals + 0.0, b=offsets.ravel() + 0.0)  # adding zero clears -0.0

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> Polytope:
        """The points between ``lower`` and ``upper`` on each axis."""
        low, high = np.atleast_1d(finite_array(lower, "lower"), finite_array(upper, "upper"))
        if low.ndim != 1 or low.shape != high.shape or not low.size:
            raise InputError(
                f"lower, upper: expected two lists of one length, got {low.shape} and {high.shape}"
            )
        if (low > high).any():
            axis = int(np.argmax(low > high))
            raise InputError(f"lower: entry {axis + 1}, {low[axis]:g}, is above {high[axis]:g}")
        return cls(_box_normals(len(low)), np.concatenate([high, -low]))

    @classmethod
    def from_vertices(cls, points: ArrayLike) -> Polytope:
        """The convex hull of ``points``, one a row.

        No side ``a . x <= b`` is too wide by more than rounding in a and b, however far away its
        corners are. A corner that stands out by less than about 1e-11 of the extent may be cut off.
        """
        cloud = finite_array(points, "points")
        if cloud.ndim != 2 or not cloud.size:
            raise InputError(f"points: expected one row for each point, got shape {cloud.shape}")
        lower, upper = cloud.min(axis=0), cloud.max(axis=0)
        if _is_flat(cloud):
            raise InputError("points: they lie in one plane, so their hull has no volume")
        corners = cloud[((cloud == lower) | (cloud == upper)).all(axis=1)]
        if len(np.unique(corners, axis=0)) == 2 ** len(lower):
            return cls.box(lower, upper)
        hull = _hull((cloud - lower) / (upper - lower))
        planes = hull.equations[:, :-1]
        distinct = _distinct(np.where(np.abs(planes) < 1e-14, 0.0, planes))
        normals = distinct / (upper - lower)
        normals /= np.abs(normals).max(axis=1, keepdims=True)
        blocks = np.array_split(normals, 1 + len(normals) // limits.MAX_HALF_SPACES)  # for memory
        offsets = np.concatenate([(cloud @ block.T).max(axis=0) for block in blocks])

        # These sides are good to a rounding of the extent. For one that passes far closer to the
        # origin than its corners do, that is too coarse, and it is found again exactly.
        side_of = KDTree(distinct).query(planes)[1]  # for each simplex of the surface
        terms, offset = cloud[hull.simplices] * normals[side_of, None], offsets[side_of, None]
        gaps = offset - terms.sum(axis=2) + 2.0**-51 * np.abs(terms).sum(axis=2)
        for k in np.unique(side_of[(gaps > _TIGHT * np.abs(offset)).any(axis=1)]):
            normals[k], offsets[k] = _side_through(cloud, hull.simplices[side_of == k], normals[k])
        return cls(normals, offsets)

    @classmethod
    def everywhere(cls, dimension: int) -> Polytope:
        """The whole space of this ``dimension``."""
        return cls(np.zeros((0, dimension)), np.zeros(0))

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.A.shape[1]

    @property
    def is_box(self) -> bool:
        """Whether it is bounded, with each side at right angles to an axis."""
        return self._is_upright and self.is_bounded

    @property
    def is_bounded(self) -> bool:
        """Whether it lies in some box. An empty set does."""
        lower, upper = self.bounds
        return bool((lower > -np.inf).all() and (upper < np.inf).all())

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and greatest of each coordinate: infinite if unbounded, crossed if empty."""
        if self._is_upright:
            ends = (self.b / self.A.sum(axis=1))[:, None] + 0.0
            lower = np.where(self.A < 0, ends, -np.inf).max(axis=0, initial=-np.inf)
            upper = np.where(self.A > 0, ends, np.inf).min(axis=0, initial=np.inf)
            if (lower <= upper).all():
                return frozen(lower), frozen(upper)
        points, directions = self._generators
        lower = np.where((directions < 0).any(axis=0), -np.inf, points.min(axis=0, initial=np.inf))
        upper = np.where((directions > 0).any(axis=0), np.inf, points.max(axis=0, initial=-np.inf))
        return frozen(lower), frozen(upper)

    @cached_property
    def vertices(self) -> Floats:
        """The corners of a bounded polytope, one a row, anticlockwise in the plane."""
        if not self.is_bounded:
            raise InputError("the polytope is unbounded, so its vertices do not describe it")
        points = np.unique(self._generators[0], axis=0)
        if len(points) > 1:
            extent = np.ptp(points, axis=0)
            unit = (points - points.mean(axis=0)) / np.where(extent > 0, extent, 1)
            if self.dimension == 2:
                order = np.argsort(np.arctan2(unit[:, 1], unit[:, 0]))
                points, unit = points[order], unit[order]
            points = points[_first_of_each(unit)]
            if self.dimension > 3:  # rounding in sides that share an edge leaves corners along it
                slack = self.b - points @ self.A.T
                reach = np.abs(self.A) @ (_SAME * extent + 1e-15 * np.abs(points).max(axis=0))
                on = (slack <= reach).astype(np.float32)
                count = on.sum(axis=1, keepdims=True)
                points = points[~((on @ on.T == count) & (count < count.T)).any(axis=1)]
        return frozen(points)

    @cached_property
    def volume(self) -> float:
        """The volume: 0 if it is empty or flat, and infinite if it is unbounded."""
        lower, upper = self.bounds
        if (lower >= upper).any():
            return 0.0
        if self._is_upright or self.dimension == 1 or not self.is_bounded:
            return float(np.prod(upper - lower))
        if _is_flat(self.vertices):
            return 0.0
        unit = (self.vertices - lower) / (upper - lower)
        return float(_hull(unit).volume * np.prod(upper - lower))

    @property
    def pieces(self) -> tuple[Polytope, ...]:
        """Convex sets that tile it: itself alone."""
        return (self,)

    def contains(self, points: ArrayLike, tolerance: float = 0) -> Mask:
        """Whether each of ``points`` lies inside or on the border.

        A point may pass a side by ``tolerance`` times the extent on each axis. On an axis without
        bounds the extent counts as 1.
        """
        rows, shape = as_rows(points, self.dimension)
        limit = self.b
        if tolerance:
            extent = self.bounds[1] - self.bounds[0]
            limit = limit + tolerance * np.abs(self.A) @ np.where(np.isfinite(extent), extent, 1)
        with np.errstate(invalid="ignore", over="ignore"):
            inside = (rows @ self.A.T <= limit).all(axis=1) & np.isfinite(rows).all(axis=1)
        return np.reshape(inside, shape)[()]

    def intersection(self, other: Polytope) -> Polytope:
        """The points that also lie in ``other``."""
        if not isinstance(other, Polytope) or other.dimension != self.dimension:
            raise InputError(f"other: expected a Polytope of dimension {self.dimension}")
        return Polytope(np.vstack([self.A, other.A]), np.concatenate([self.b, other.b]))

    def to_dict(self) -> dict[str, Any]:
        """The form that a problem file holds."""
        if np.array_equal(self.A, _box_normals(self.dimension)):
            upper, negated = np.split(self.b, 2)
            return {"lower": (0.0 - negated).tolist(), "upper": upper.tolist()}
        return {"A": self.A.tolist(), "b": self.b.tolist()}

    @cached_property
    def _is_upright(self) -> bool:
        return bool((np.count_nonzero(self.A, axis=1) == 1).all())

    @cached_property
    def _generators(self) -> tuple[Floats, Floats]:
        return generators(self.A, self.b)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Polytope):
            return NotImplemented
        return np.array_equal(self.A, other.A) and np.array_equal(self.b, other.b)

    def __hash__(self) -> int:
        return hash((self.A.tobytes(), self.b.tobytes()))

    def __repr__(self) -> str:
        form = self.to_dict()
        if "lower" in form:
            return f"Polytope.box({form['lower']}, {form['upper']})"
        return f"<Polytope: {len(self.b)} half-spaces in dimension {self.dimension}>"


def require_small_hull(points: Floats) -> None:
    """Refuse ``points`` (N, n) whose hull has far too many sides for a plant, without building it.

    The sides can number N^(n // 2), which is 10^8 and more for 1,000 points with six states. So
    the hull is built on 32 points, then on 64, and so on, while it stays small.
    """
    if points.shape[1] < 2 or _is_flat(points):
        return
    unit = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    count = 32
    while count < len(points):
        hull = _hull(unit, f"Qx TA{count}")  # TA: stop once that many vertices have been added
        sides = len(np.unique(hull.equations, axis=0))
        if sides > _MAX_PARTIAL_SIDES:
            raise InputError(
                f"the hull of the first {len(hull.vertices)} corners found has {sides:,} sides, "
                f"and pwactl's limit is {limits.MAX_HALF_SPACES:,} half-spaces: give fewer points"
            )
        count *= 2


def _side_through(cloud: Floats, facet: Indices, normal: Floats) -> tuple[Floats, float]:
    """The a and b of a side that is found exactly, and then rounded.

    ``facet`` (k, n) lists the points of each simplex of one facet, and ``normal`` is about its own.
    The side is parallel to the largest simplex, and has none of the facet's corners within it.
    """
    extent = np.ptp(cloud, axis=0)
    edges = (cloud[facet[:, 1:]] - cloud[facet[:, :1]]) / extent
    largest = exactly(cloud[facet[np.linalg.det(edges @ edges.mT).argmax()]])
    rows = np.vstack([largest[1:] - largest[0], exactly(normal)])
    for k, edge in enumerate(rows[:-1]):  # Gram and Schmidt leave the last row normal to the rest.
        if edge.any():
            rows[k + 1 :] -= np.outer(rows[k + 1 :] @ edge / (edge @ edge), edge)
    exact = rows[-1] / (np.abs(rows[-1]).max() or 1)
    tilt = np.abs(exact.astype(float) - normal) @ extent / (np.abs(normal) @ extent)
    if tilt > _MAX_TILT:
        exact = exactly(normal)
    return exact.astype(float), float((exactly(cloud[np.unique(facet)]) @ exact).min())


def _box_normals(dimension: int) -> Floats:
    return np.vstack([np.eye(dimension), -np.eye(dimension)])


def _is_flat(points: Floats) -> bool:
    extent = np.ptp(points, axis=0)
    if len(points) <= points.shape[1] or not extent.all():
        return True
    return bool(np.linalg.svd((points - points[0]) / extent, compute_uv=False)[-1] < _SAME)


def _hull(points: Floats, options: str | None = None) -> ConvexHull:
    try:
        return ConvexHull(points, qhull_options=options)
    except QhullError:  # nearly coplanar points, which a tiny fixed joggle parts
        return ConvexHull(points, qhull_options=f"QJ {options or ''}")


def _first_of_each(points: Floats) -> Mask:
    """Marks the first of each group of points that agree to rounding."""
    first = np.ones(len(points), bool)
    first[KDTree(points).query_pairs(_SAME, output_type="ndarray")[:, 1]] = False
    return first


def _distinct(rows: Floats) -> Floats:
    rows = np.unique(rows, axis=0)
    return rows[_first_of_each(rows)]
