"""The plane, or the line, in which a picture cuts the state space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from pwactl._arrays import Floats, Indices, finite_array
from pwactl.errors import InputError
from pwactl.use.plots.section import below, crossing

if TYPE_CHECKING:
    from pwactl.geometry.polytope import Polytope
    from pwactl.geometry.triangulation import Triangulation
    from pwactl.plant.base import Plant

Key = int | str
_ROUNDING = 1e-9


def index_of(key: Any, names: Sequence[str], field: str) -> int:
    """The position of a state or an input that is given by its name or by its position."""
    if isinstance(key, str) and key in names:
        return list(names).index(key)
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < len(names):
        return int(key)
    raise InputError(
        f"{field}: expected one of {list(names)} or an index from 0 to {len(names) - 1}, "
        f"got {key!r}"
    )


@dataclass(frozen=True)
class View:
    """The states in ``axes`` vary, and the others stay as they are in ``through``.

    Flat shapes are held in *unit coordinates*, in which the box from ``lower`` to ``upper`` is the
    unit square, so that tolerances do not depend on units. A line's shapes are vertical strips.
    """

    axes: list[int]
    through: Floats
    lower: Floats
    upper: Floats
    labels: Sequence[str]

    @classmethod
    def of(
        cls,
        system: Plant | None,
        mesh: Triangulation | None,
        states: Key | Sequence[Key] | None,
        through: Any,
    ) -> View:
        """The view that a user's options ask for, of a plant or else of a bare mesh."""
        if system is not None:
            (lower, upper), centre = system.domain.bounds, system.set_point
            names, labels = system.state_names, system.state_labels
        else:
            assert mesh is not None
            lower, upper = mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)
            centre = np.where((lower < 0) & (upper > 0), 0.0, (lower + upper) / 2)
            upper = np.where(upper > lower, upper, lower + 1)
            names = labels = tuple(f"x{i + 1}" for i in range(len(lower)))
        axes = _chosen_axes(states, names)
        if through is not None:
            centre = _chosen_point(through, len(names), len(axes))
            for i in set(np.flatnonzero((centre < lower) | (centre > upper))) - set(axes):
                span = f"{lower[i]:g} to {upper[i]:g}"
                raise InputError(f"through: {names[i]} = {centre[i]:g} is outside {span}")
        return cls(axes, centre, lower, upper, labels)

    @property
    def hidden(self) -> list[int]:
        """The states that are held fixed."""
        return [i for i in range(len(self.through)) if i not in self.axes]

    @property
    def span(self) -> Floats:
        """The box's size along the states that vary."""
        return (self.upper - self.lower)[self.axes]

    def cells(self, mesh: Triangulation, *values: Floats, chosen: Any = slice(None)) -> Floats:
        """The section of the ``chosen`` simplices, with the columns ``axes`` and ``values``."""
        return self._cut(np.column_stack([mesh.vertices, *values]), mesh.simplices[chosen])

    def borders(self, mesh: Triangulation) -> Floats:
        """The section of the facets: segments in a plane, and points on a line."""
        size = mesh.dimension
        facets = mesh.simplices[:, list(combinations(range(size + 1), size))].reshape(-1, size)
        facets = facets[self._near(mesh.vertices, facets)]
        return self._cut(mesh.vertices, np.unique(np.sort(facets, axis=1), axis=0))

    def shape(self, polytope: Polytope) -> shapely.Geometry:
        """The section of a polytope near the box, in unit coordinates."""
        slopes = np.zeros((len(polytope.b), 2))
        slopes[:, : len(self.axes)] = polytope.A[:, self.axes] * self.span
        slack = _ROUNDING * np.abs(polytope.A) @ (self.upper - self.lower)
        room = polytope.b + slack - polytope.A @ self.lifted(self.lower[self.axes])
        shape = shapely.box(-1, -1, 2, 2)
        for slope, offset in zip(slopes, room, strict=True):
            ring = shapely.get_coordinates(shape)
            sides = np.stack([ring[:-1], ring[1:]], axis=1)
            kept = below(sides, sides @ slope - offset).reshape(-1, 2)
            shape = shapely.MultiPoint(kept).convex_hull
        return shape

    def lifted(self, points: Floats) -> Floats:
        """The whole states at points of the view."""
        states = np.tile(self.through, (*points.shape[:-1], 1))
        states[..., self.axes] = points
        return states

    def from_unit(self, points: Floats) -> Floats:
        """Unit coordinates as the plant's own. A strip's height stays as it is."""
        result, count = np.array(points, dtype=float), len(self.axes)
        result[..., :count] = self.lower[self.axes] + result[..., :count] * self.span
        return result

    def _near(self, points: Floats, corners: Indices) -> Indices:
        """The rows of ``corners`` that reach the view along each hidden axis."""
        rows = np.arange(len(corners))
        for axis in self.hidden:
            heights = points[corners[rows], axis] - self.through[axis]
            rows = rows[(heights.min(axis=1) <= 0) & (heights.max(axis=1) >= 0)]
        return rows

    def _cut(self, points: Floats, corners: Indices) -> Floats:
        cells = points[corners[self._near(points, corners)]]
        for axis in self.hidden:
            heights = cells[..., axis] - self.through[axis]
            at_bottom = self.through[axis] <= points[:, axis].min()
            cells = crossing(cells, -heights if at_bottom else heights)
        return cells[..., [*self.axes, *range(len(self.through), points.shape[1])]]


def _chosen_axes(states: Any, names: Sequence[str]) -> list[int]:
    if states is None:
        return [0, 1][: len(names)]
    keys = list(states) if isinstance(states, list | tuple | range | np.ndarray) else [states]
    axes = [index_of(key, names, "states") for key in keys]
    if len(axes) not in (1, 2) or len(set(axes)) < len(axes):
        raise InputError(f"states: expected one state or two different ones, got {states!r}")
    return axes


def _chosen_point(through: Any, dimension: int, shown: int) -> Floats:
    point = finite_array(through, "through")
    if shown == dimension:
        raise InputError("through: the picture shows every state, so there is no slice to place")
    if point.shape != (dimension,):
        raise InputError(f"through: expected one state of {dimension} numbers, got {through!r}")
    return point
