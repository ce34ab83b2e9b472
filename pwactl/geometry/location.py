"""Finding the simplex that holds a point.

A walk from a near simplex, always across the facet that the point is farthest beyond, finds nearly
every point. It may instead leave a mesh that is not convex, or go round in circles, so a search of
a tree of boxes has the last word.

The answer is a function of the point alone, to the last bit. Well inside a simplex, every walk ends
in that simplex, and the weights come from one formula. Near a face, the start of the walk decides
the side. There a hint is set aside, for a start that depends only on the point.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.boxes import BoxTree
from pwactl.geometry.seeds import Seeds
from pwactl.geometry.sums import dot, times, total

if TYPE_CHECKING:
    from pwactl.geometry.triangulation import Triangulation

_BATCH = 16_384  # points, so that a step's arrays stay in the cache
_MAX_STEPS = 150
_NEAR_FACE = 1e-6  # a weight below which rounding may matter
_SLIVER = 1e5  # extent over height, from which rounding matters everywhere
_CLAIM = 1e-12  # a weight: this far outside is rounding, and ends a walk
_BORDER = 1e-10  # a weight: this far outside is still on the border

_Test = Callable[[Floats, Indices], tuple[Floats, Mask]]


class Locator:
    """Point location in one mesh. Inside this class, weights are (n + 1, k)."""

    def __init__(self, mesh: Triangulation) -> None:
        self.vertices, self.simplices, self.scale = mesh.vertices, mesh.simplices, mesh.scale
        self.neighbours, self.gradients = mesh.neighbours, mesh.barycentric_gradients
        self.origins = mesh.vertices[mesh.simplices[:, 0]]
        self.sliver = (np.abs(self.gradients) @ self.scale).max(axis=1) > _SLIVER
        self.rounding = 8 * np.finfo(float).eps * np.abs(mesh.vertices).max(axis=0, initial=0)
        self.margin = 10 * _BORDER * self.scale + self.rounding
        self.lower = mesh.vertices.min(axis=0, initial=np.inf) - self.margin
        self.upper = mesh.vertices.max(axis=0, initial=-np.inf) + self.margin

    def locate(self, points: Floats, hint: Indices | None) -> tuple[Indices, Floats]:
        """The simplex of each point, or -1, and its weights as (k, n + 1)."""
        found = np.full(len(points), -1)
        weights = np.full((len(points), points.shape[1] + 1), np.nan)
        columns = np.ascontiguousarray(points.T)
        near = ((columns >= self.lower[:, None]) & (columns <= self.upper[:, None])).all(axis=0)
        todo = np.flatnonzero(near & bool(len(self.simplices)))
        for first in range(0, len(todo), _BATCH):
            rows = todo[first : first + _BATCH]
            batch = points.take(rows, axis=0)
            found[rows], columns = (
                self._locate(batch) if hint is None else self._locate_from(batch, hint[rows])
            )
            weights[rows] = columns.T
        return found, weights

    def _locate_from(self, points: Floats, hint: Indices) -> tuple[Indices, Floats]:
        """The same answer as ``_locate``, sooner if the ``hint`` is good."""
        if (unhinted := hint < 0).any():
            hint[unhinted] = self._seeds(points[unhinted])
        found, weights = self._walk(points, hint, self._quick_test)
        unsure = np.flatnonzero(~self._is_well_inside(found, weights))
        if len(unsure):
            found[unsure], weights[:, unsure] = self._locate(points[unsure])
        return found, weights

    def _locate(self, points: Floats) -> tuple[Indices, Floats]:
        found, weights = self._walk(points, self._seeds(points), self._quick_test)
        unsure = np.flatnonzero(~self._is_well_inside(found, weights))
        if not len(unsure):
            return found, weights
        stopped_in = found[unsure]
        again = unsure[found[unsure] >= 0]
        found[again], weights[:, again] = self._walk(points[again], found[again], self._fine_test)
        lost = unsure[found[unsure] < 0]
        if len(lost):
            found[lost], weights[:, lost] = self._search(points[lost])
        # In a sliver, rounding can leave a weight so far below 0 that to clip it moves the point.
        tidy = unsure[weights[:, unsure].min(axis=0) >= -_BORDER]
        clipped = np.maximum(weights[:, tidy], 0)
        weights[:, tidy] = clipped / total(clipped.T)
        # A point that proves to be well inside another simplex gets what a direct walk gives it.
        moved = unsure[(found[unsure] != stopped_in) & (found[unsure] >= 0)]
        if len(moved):
            direct = self._quick_test(points[moved], found[moved])[0]
            inside = self._is_well_inside(found[moved], direct)
            weights[:, moved[inside]] = direct[:, inside]
        return found, weights

    def _is_well_inside(self, at: Indices, weights: Floats) -> Mask:
        """Whether no other simplex can claim each point.

        It is then ``_NEAR_FACE / _SLIVER`` of the extent from every facet. A walk lets a simplex
        claim a point up to ``n _CLAIM`` of the extent outside it, which is less.
        """
        return (weights.min(axis=0) > _NEAR_FACE) & ~self.sliver[at]

    def _walk(self, points: Floats, at: Indices, test: _Test) -> tuple[Indices, Floats]:
        found = np.full(len(points), -1)
        weights = np.full((points.shape[1] + 1, len(points)), np.nan)
        rows = np.arange(len(points))
        for _ in range(_MAX_STEPS):
            if not len(rows):
                break
            here, inside = test(points, at)
            done, rest = inside.nonzero()[0], (~inside).nonzero()[0]
            found[rows[done]], weights[:, rows[done]] = at[done], here.take(done, axis=1)
            at = self.neighbours[at[rest], here.take(rest, axis=1).argmin(axis=0)]
            rest, at = rest[at >= 0], at[at >= 0]
            rows, points = rows[rest], points.take(rest, axis=0)
        return found, weights

    def _quick_test(self, points: Floats, at: Indices) -> tuple[Floats, Mask]:
        offsets = points - self.origins.take(at, axis=0)
        weights = times(self.gradients.take(at, axis=0), offsets).T.copy()
        weights[0] += 1
        return weights, weights.min(axis=0) >= -_NEAR_FACE

    def _fine_test(self, points: Floats, at: Indices) -> tuple[Floats, Mask]:
        """Measured from the nearest corner, so right at a vertex and however close to one."""
        each, nearest = np.arange(len(at)), self._quick_test(points, at)[0].argmax(axis=0)
        corners, gradients = self.vertices[self.simplices[at]], self.gradients[at]
        base = corners[each, nearest]
        spans, offsets = corners - base[:, None], points - base
        weights = times(gradients, offsets)
        residual = offsets - times(spans.mT, weights)
        weights += times(gradients, residual)
        weights[each, nearest] = 0
        others = total(weights)
        weights[each, nearest] = 1 - others
        return weights.T, weights.min(axis=1) >= -_CLAIM * others

    def _search(self, points: Floats) -> tuple[Indices, Floats]:
        """Among all simplices that hold a point to within rounding, the one that holds it best.

        Of two that hold it equally well, the lower index wins, in whatever order they come.
        """
        found, best = np.full(len(points), -1), np.full(len(points), -np.inf)
        weights = np.full((points.shape[1] + 1, len(points)), np.nan)
        for row, at in self._boxes.candidates(self._to_unit(points)):
            close = self._quick_test(points.take(row, axis=0), at)[0].min(axis=0) > -1e-2
            row, at = row[close], at[close]
            here = self._fine_test(points[row], at)[0]
            slack = np.minimum(_BORDER + dot(np.abs(self.gradients[at]), self.rounding), 1e-3)
            depth = np.where((here >= -slack.T).all(axis=0), here.min(axis=0), -np.inf)
            better = (depth > best[row]) | ((depth == best[row]) & (at < found[row]))
            ranked = np.lexsort([at, -depth])
            won = ranked[better[ranked]]
            won = won[np.unique(row[won], return_index=True)[1]]
            best[row[won]] = depth[won]
            found[row[won]], weights[:, row[won]] = at[won], here[:, won]
        return found, weights

    def _to_unit(self, points: Floats) -> Floats:
        return (points - self.lower) / (self.upper - self.lower)

    @cached_property
    def _seeds(self) -> Seeds:
        return Seeds(self.vertices, self.simplices, self.lower, self.upper)

    @cached_property
    def _boxes(self) -> BoxTree:
        corners = self._to_unit(self.vertices)[self.simplices]
        return BoxTree(corners, float((self.margin / self.scale).max()))
