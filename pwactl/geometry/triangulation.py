"""Meshes of simplices."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from math import factorial

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, Mask, finite_array, frozen
from pwactl._display import Displayable
from pwactl.errors import InputError
from pwactl.geometry.cached import Cached
from pwactl.geometry.faces import corner_pairs, edge_keys, facet_corners, neighbours_of
from pwactl.geometry.location import Locator
from pwactl.geometry.points import as_rows

Size = float | Callable[[Floats], ArrayLike]


class Triangulation(Cached, Displayable):
    """An immutable mesh of simplices, kept in the order given.

    Only shapes and indices are checked here. Whether the simplices overlap, or meet face to face,
    is for the verifier to judge.

    Args:
        vertices: One row of n coordinates for each vertex.
        simplices: One row of n + 1 vertex indices, counted from 0, for each simplex.
    """

    vertices: Floats
    simplices: Indices

    def __init__(self, vertices: ArrayLike, simplices: ArrayLike) -> None:
        points, cells = finite_array(vertices, "vertices"), finite_array(simplices, "simplices")
        if points.ndim != 2 or not points.shape[1]:
            raise InputError(f"vertices: expected one row a vertex, got shape {points.shape}")
        if cells.ndim != 2 or cells.shape[1] != points.shape[1] + 1:
            raise InputError(
                f"simplices: expected rows of {points.shape[1] + 1} indices, got {cells.shape}"
            )
        if ((cells < 0) | (cells >= len(points)) | (cells != np.floor(cells))).any():
            raise InputError(f"simplices: expected whole numbers from 0 to {len(points) - 1}")
        self._store(vertices=points, simplices=cells.astype(np.intp, order="C"))

    @property
    def dimension(self) -> int:
        """The number of coordinates, n."""
        return self.vertices.shape[1]

    @cached_property
    def extent(self) -> Floats:
        """The width of the mesh along each axis."""
        points = self.vertices
        return frozen(np.ptp(points, axis=0) if len(points) else np.zeros(self.dimension))

    @cached_property
    def volumes(self) -> Floats:
        """The volume of each simplex."""
        scale = np.prod(self.scale) / factorial(self.dimension)
        return frozen(np.abs(np.linalg.det(self._unit_spans())) * scale)

    @cached_property
    def edges(self) -> Indices:
        """The two vertices of each edge, the lower index first, in ascending order."""
        count = len(self.vertices)
        keys = np.unique(edge_keys(self.simplices[:, corner_pairs(self.dimension + 1)], count))
        return frozen(np.column_stack(np.divmod(keys, count)))

    @cached_property
    def neighbours(self) -> Indices:
        """The simplex across the facet opposite each corner, or -1 at the border."""
        return frozen(neighbours_of(self.simplices))

    @cached_property
    def boundary_vertices(self) -> Mask:
        """Marks the vertices on the border of the mesh."""
        simplex, corner = np.nonzero(self.neighbours < 0)
        marks = np.zeros(len(self.vertices), bool)
        marks[self.simplices[simplex[:, None], facet_corners(self.dimension + 1)[corner]]] = True
        return frozen(marks)

    @cached_property
    def barycentric_gradients(self) -> Floats:
        """The gradient of each corner's weight, (S, n + 1, n). It is NaN in a flat simplex."""
        spans = self._unit_spans()
        flat = np.abs(np.linalg.det(spans)) < np.finfo(float).tiny
        spans[flat] = np.eye(self.dimension)
        later = np.ascontiguousarray(np.linalg.inv(spans).transpose(0, 2, 1)) / self.scale
        later[flat] = np.nan
        return frozen(np.concatenate([-later.sum(axis=1, keepdims=True), later], axis=1))

    def locate(self, points: ArrayLike, *, hint: ArrayLike | None = None) -> tuple[Indices, Floats]:
        """The simplex that holds each of ``points``, and the weights of its corners there.

        A point on the border counts as inside. One outside, or with a NaN, gets the simplex -1 and
        NaN weights. ``hint`` gives a simplex to try first for each point, or -1: along a
        trajectory, the last answer. It only saves time. Unless simplices overlap, a point gets the
        same bits with any hint or none, alone or in any batch.
        """
        rows, shape = as_rows(points, self.dimension)
        start = None if hint is None else self._checked_hint(hint, shape)
        simplex, weights = self._locator.locate(rows, start)
        return simplex.reshape(shape)[()], weights.reshape(*shape, self.dimension + 1)

    def subset(self, marked: ArrayLike) -> tuple[Triangulation, Indices]:
        """The mesh of the ``marked`` simplices, and the old index of each of its vertices."""
        cells = self.simplices[marks_of(self, marked)]
        used = np.zeros(len(self.vertices), bool)
        used[cells] = True
        return Triangulation(self.vertices[used], (used.cumsum() - 1)[cells]), np.flatnonzero(used)

    def refined(self, where: Size | ArrayLike) -> Triangulation:
        """A finer conforming mesh, with the old vertices first.

        ``where`` is the simplices to bisect, as a mask or as indices. Or it is the longest edge
        allowed, as a fraction of the extent: a number, or a function of (k, n) points.
        """
        from pwactl.geometry.refine import bisect, refine_to_size

        if callable(where):
            return refine_to_size(self, where, self.scale)[0]
        if np.ndim(where) == 0:
            return refine_to_size(self, where, self.scale)[0]  # type: ignore[arg-type]
        return bisect(self, where)[0]

    @cached_property
    def scale(self) -> Floats:
        """(n,): the extent, with 1 on any axis along which the mesh is flat."""
        return frozen(np.where(self.extent > 0, self.extent, 1.0))

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self)

    def _unit_spans(self) -> Floats:
        """The edges from each simplex's first corner, as fractions of the extent."""
        corners = self.vertices[self.simplices]
        return (corners[:, 1:] - corners[:, :1]) / self.scale

    def _checked_hint(self, hint: ArrayLike, shape: tuple[int, ...]) -> Indices:
        start = np.asarray(hint)
        if start.dtype.kind not in "iu" or start.shape not in ((), shape):
            raise InputError("hint: expected the index of one simplex for each point")
        if (start >= len(self.simplices)).any():
            raise InputError(f"hint: the mesh has only {len(self.simplices)} simplices")
        return np.broadcast_to(start, shape).astype(np.intp).ravel()

    def __repr__(self) -> str:
        return (
            f"<Triangulation: {len(self.simplices):,} simplices, "
            f"{len(self.vertices):,} vertices, dimension {self.dimension}>"
        )


def marks_of(mesh: Triangulation, marked: ArrayLike) -> Mask:
    """A mask of simplices, from a mask or from indices."""
    given, count = np.asarray(marked), len(mesh.simplices)
    if given.dtype == bool and given.shape == (count,):
        return given
    if given.size and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= count):
        raise InputError(f"marked: expected a mask of the {count} simplices, or their indices")
    marks = np.zeros(count, bool)
    marks[given.astype(np.intp)] = True
    return marks
