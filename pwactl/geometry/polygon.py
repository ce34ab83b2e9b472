"""Plane domains that need not be convex."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from pwactl._arrays import Floats, Mask, finite_array, frozen
from pwactl.errors import InputError
from pwactl.geometry.cached import Cached
from pwactl.geometry.points import as_rows
from pwactl.geometry.polytope import Polytope


class Polygon(Cached):
    """A connected part of the plane with straight sides, and perhaps with holes.

    Args:
        shell: The corners of the outline, in order, either way round.
        holes: The corners of each hole.
    """

    shell: Floats
    holes: tuple[Floats, ...]
    dimension = 2

    def __init__(self, shell: ArrayLike, holes: Iterable[ArrayLike] = ()) -> None:
        if not isinstance(holes, Iterable):
            raise InputError("holes: expected a list with the corners of each hole")
        rings = tuple(_ring(hole, f"holes[{index}]") for index, hole in enumerate(holes))
        self._store(shell=_ring(shell, "polygon"), holes=rings)
        if not self.to_shapely().is_valid:
            raise InputError(
                "polygon: sides must not cross, and holes must lie inside the outline and apart "
                f"({shapely.is_valid_reason(self.to_shapely())})"
            )

    @classmethod
    def from_shapely(cls, polygon: shapely.Polygon) -> Polygon:
        """The same set as a shapely ``polygon``."""
        if isinstance(polygon, shapely.MultiPolygon) and len(polygon.geoms) == 1:
            polygon = polygon.geoms[0]
        if not isinstance(polygon, shapely.Polygon):
            kind = type(polygon).__name__
            raise InputError(f"polygon: expected one connected shapely Polygon, got a {kind}")
        return cls(polygon.exterior.coords, [ring.coords for ring in polygon.interiors])

    def to_shapely(self) -> shapely.Polygon:
        """The same set as a shapely polygon."""
        return shapely.Polygon(self.shell, self.holes)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and greatest of each coordinate."""
        return self.shell.min(axis=0), self.shell.max(axis=0)

    @property
    def volume(self) -> float:
        """The area."""
        return float(self.to_shapely().area)

    @cached_property
    def pieces(self) -> tuple[Polytope, ...]:
        """Triangles that tile it, but for slivers that are flat to within rounding."""
        found = []
        for corners in self.triangles():
            with suppress(InputError):
                found.append(Polytope.from_vertices(corners))
        return tuple(found)

    def contains(self, points: ArrayLike, tolerance: float = 0) -> Mask:
        """Whether each of ``points`` is inside, or within ``tolerance`` times the extent of it."""
        rows, shape = as_rows(points, 2)
        inside = np.isfinite(rows[:, 0]) & np.isfinite(rows[:, 1])
        unit = self._to_unit(rows[inside])
        if tolerance < 0:
            inside[inside] = shapely.intersects_xy(self._unit_shape.buffer(tolerance), unit)
        elif tolerance > 0:
            inside[inside] = shapely.dwithin(self._unit_shape, shapely.points(unit), tolerance)
        else:
            inside[inside] = shapely.intersects_xy(self.to_shapely(), rows[inside])
        return inside.reshape(shape)[()]

    def to_dict(self) -> dict[str, Any]:
        """The form that a problem file holds."""
        holes = {"holes": [hole.tolist() for hole in self.holes]} if self.holes else {}
        return {"polygon": self.shell.tolist(), **holes}

    def _to_unit(self, points: Floats) -> Floats:
        lower, upper = self.bounds
        return (points - lower) / (upper - lower)

    def triangles(self) -> Floats:
        """The corners, (T, 3, 2), of triangles that tile it and meet side to side."""
        try:
            tiles = shapely.constrained_delaunay_triangles(self._unit_shape)
        except shapely.errors.GEOSException:  # Some detail is lost to rounding beside the extent.
            coarse = shapely.set_precision(shapely.make_valid(self._unit_shape), 2.0**-40)
            tiles = shapely.constrained_delaunay_triangles(coarse)
        rings = shapely.get_coordinates(tiles).reshape(-1, 4, 2)[:, :3]
        rings = rings[shapely.area(shapely.polygons(rings)) > 5e-15]
        corners = np.vstack([self.shell, *self.holes])
        return corners[KDTree(self._to_unit(corners)).query(rings)[1]]

    @cached_property
    def _unit_shape(self) -> shapely.Polygon:
        shape = shapely.transform(self.to_shapely(), self._to_unit)
        shapely.prepare(shape)
        return shape

    def __eq__(self, other: object) -> bool:
        return self.to_dict() == other.to_dict() if isinstance(other, Polygon) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.shell.tobytes())

    def __repr__(self) -> str:
        return f"<Polygon: {len(self.shell)} corners, {len(self.holes)} holes>"


def _ring(corners: ArrayLike, field: str) -> Floats:
    """The corners without repeats, the closing one among them."""
    ring = finite_array(corners, field)
    if ring.ndim != 2 or ring.shape[1] != 2:
        raise InputError(f"{field}: expected one [x, y] for each corner, got shape {ring.shape}")
    ring = ring[(ring != np.roll(ring, -1, axis=0)).any(axis=1)] + 0.0
    if len(ring) < 3:
        raise InputError(f"{field}: expected at least 3 distinct corners")
    return frozen(ring)
