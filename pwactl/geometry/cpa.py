"""Continuous piecewise affine functions."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, finite_array, frozen
from pwactl._display import Displayable
from pwactl.errors import InputError
from pwactl.geometry.cached import Cached
from pwactl.geometry.sublevel import clip, fractions_below
from pwactl.geometry.sums import dot, times
from pwactl.geometry.triangulation import Triangulation


class CPAFunction(Cached, Displayable):
    """The function that is affine on each simplex of a mesh, with given values at its vertices.

    Args:
        mesh: Where it is defined.
        values: One number for each vertex, or one row of m numbers.
    """

    mesh: Triangulation
    values: Floats

    def __init__(self, mesh: Triangulation, values: ArrayLike) -> None:
        if not isinstance(mesh, Triangulation):
            raise InputError(f"mesh: expected a Triangulation, got a {type(mesh).__name__}")
        table = finite_array(values, "values")
        if table.ndim not in (1, 2) or len(table) != len(mesh.vertices):
            raise InputError(
                f"values: expected a number or a row for each of {len(mesh.vertices)} vertices, "
                f"got shape {table.shape}"
            )
        self._store(mesh=mesh, values=table)

    def __call__(self, points: ArrayLike, *, hint: ArrayLike | None = None) -> Floats:
        """The value at each of ``points``, NaN outside. ``hint`` is as in ``mesh.locate``."""
        return self.interpolate(*self.mesh.locate(points, hint=hint))

    def interpolate(self, simplex: Indices, weights: Floats) -> Floats:
        """The values at points that ``mesh.locate`` has placed: ``sum of weight_j value_j``."""
        corners = self._corner_values.take(simplex, axis=0)  # (..., n + 1) or (..., n + 1, m)
        return dot(corners, weights) if self.values.ndim == 1 else times(corners.mT, weights)

    @cached_property
    def gradients(self) -> Floats:
        """The gradient on each simplex: (S, n), or (S, m, n) for a vector function."""
        corners = self._corner_values[:-1]
        rises = corners[:, 1:] - corners[:, :1]
        return frozen(np.einsum("sjn,sj...->s...n", self.mesh.barycentric_gradients[:, 1:], rises))

    def gradient(self, points: ArrayLike) -> Floats:
        """The gradient at each of ``points``: NaN outside, and that of one side on a face."""
        simplex = np.asarray(self.mesh.locate(points)[0])
        found = np.full(simplex.shape + self.gradients.shape[1:], np.nan)
        found[simplex >= 0] = self.gradients[simplex[simplex >= 0]]
        return found

    def sublevel_volume(self, level: float) -> float:
        """The volume of the set where a scalar function is at most ``level``, in closed form."""
        fractions = fractions_below(self.values[self.mesh.simplices], self._checked(level))
        return float(fractions @ self.mesh.volumes)

    def sublevel_set(self, level: float) -> Triangulation:
        """A mesh of the set where a scalar function is at most ``level``."""
        return clip(self.mesh, self.values, self._checked(level))[0]

    @cached_property
    def _corner_values(self) -> Floats:
        """The values at each simplex's corners, then a row of NaN for the simplex -1."""
        corners = self.values[self.mesh.simplices]
        return np.concatenate([corners, np.full((1, *corners.shape[1:]), np.nan)])

    def _checked(self, level: float) -> float:
        if self.values.ndim != 1:
            raise InputError("values: only a scalar function has sublevel sets")
        number = finite_array(level, "level")
        if number.ndim:
            raise InputError(f"level: expected one number, got shape {number.shape}")
        return float(number)

    def __repr__(self) -> str:
        kind = "scalar" if self.values.ndim == 1 else f"{self.values.shape[1]} components"
        return f"<CPAFunction: {kind}, on {len(self.mesh.simplices):,} simplices>"
