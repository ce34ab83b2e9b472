"""The implicit equation of one step, ``e = F(e)``, where F may be steep or may jump.

Newton's method needs a slope, and a relay has none. So this brackets the root along the direction
of the residual, and interpolates within the last bracket. Where F jumps, the answer is the convex
mix of its two sides that holds the step's end on the jump: Filippov's sliding velocity. A residual
that remains gives a second direction, searched with the first solved at each trial, and so on.
That finds sliding on an intersection of surfaces, whether they are the plant's or the controller's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pwactl._arrays import Floats, Indices, Mask

# Lengths are how far the step's end moves, in multiples of the error that the step may have.
_SEARCH_RADIUS = 2.0  # a root farther away fails the error test anyway
_RESOLUTION = 1 / 16
_NEGLIGIBLE = 1e-3
_PARTS, _ROUNDS = 6, 2  # 6**2 parts take a bracket from the search radius to the resolution

Solver = Callable[[Indices, Floats], Floats]
"""From rows of the batch and a guess of e for each, to samples ``[e, F(e), anything else]``."""


@dataclass(frozen=True)
class Inclusion:
    """One equation for each row. A change d in e moves the step's end by ``response @ d``."""

    evaluate: Solver
    response: Floats

    def solve(self) -> Floats:
        """A sample for each row. If the root is beyond the search, F(e) fails the error test."""
        count, n = self.response.shape[:2]
        rows, solver = np.arange(count), self.evaluate
        samples = solver(rows, np.zeros((count, n)))
        unsearched = np.tile(np.eye(n), (count, 1, 1))
        for depth in range(n):
            residual = apply(unsearched[rows], self._residual(samples[rows]))
            unsolved = self._length(rows, residual) > (2 * _RESOLUTION if depth else _NEGLIGIBLE)
            rows, residual = rows[unsolved], residual[unsolved]
            if not len(rows):
                break
            directions = np.zeros((count, n))
            directions[rows] = residual / np.linalg.norm(residual, axis=1, keepdims=True)
            samples[rows] = self._search(solver, directions, rows, samples[rows])
            unsearched -= directions[:, :, None] * directions[:, None]
            solver = partial(self._nested, solver, directions)
            rows = rows[self._length(rows, samples[rows, :n]) < 0.9 * _SEARCH_RADIUS]
        return samples

    def _nested(self, inner: Solver, directions: Floats, rows: Indices, guess: Floats) -> Floats:
        return self._search(inner, directions, rows, inner(rows, guess))

    def _search(self, inner: Solver, directions: Floats, rows: Indices, start: Floats) -> Floats:
        """Move each of ``start`` along its direction until the residual has no part along it."""
        n = directions.shape[1]
        along = self._residual_along(start, directions[rows])
        direction = directions[rows] * np.where(along < 0, -1, 1)[:, None]
        scale = self._length(rows, direction)
        distance = np.fmin(np.abs(along), _SEARCH_RADIUS / scale)
        near, far = start.copy(), inner(rows, start[:, :n] + distance[:, None] * direction)
        for _ in range(_ROUNDS):
            ahead, behind = (
                self._residual_along(near, direction),
                -self._residual_along(far, direction),
            )
            wide = np.minimum(distance, np.minimum(ahead, behind)) * scale > _RESOLUTION
            if not wide.any():
                break
            near[wide], far[wide] = self._narrow(
                inner, rows[wide], near[wide], far[wide], direction[wide]
            )
            distance[wide] /= _PARTS
        ahead, behind = self._residual_along(near, direction), -self._residual_along(far, direction)
        share = np.divide(ahead, ahead + behind, out=np.ones(len(rows)), where=behind > 0)
        return near + share[:, None] * (far - near)

    def _narrow(
        self, inner: Solver, rows: Indices, near: Floats, far: Floats, direction: Floats
    ) -> tuple[Floats, Floats]:
        """Cut each bracket into parts, in one evaluation, and keep the first that holds a root."""
        count, n = direction.shape
        cuts = np.arange(1, _PARTS)[:, None] / _PARTS
        guesses = near[:, None, :n] + cuts * (far - near)[:, None, :n]
        between = inner(rows.repeat(_PARTS - 1), guesses.reshape(-1, n))
        line = np.hstack([near[:, None], between.reshape(count, _PARTS - 1, -1), far[:, None]])
        past: Mask = ~(self._residual_along(line[:, 1:], direction[:, None]) > 0)
        first, each = past.argmax(axis=1), np.arange(count)
        return line[each, first], line[each, first + 1]

    def _residual(self, samples: Floats) -> Floats:
        n = self.response.shape[1]
        return samples[..., n : 2 * n] - samples[..., :n]

    def _residual_along(self, samples: Floats, direction: Floats) -> Floats:
        return np.vecdot(self._residual(samples), direction)

    def _length(self, rows: Indices, change: Floats) -> Floats:
        return largest(apply(self.response[rows], change))


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix times its vector."""
    return np.einsum("kab,kb->ka", matrices, vectors)


def largest(vectors: Floats) -> Floats:
    """The largest magnitude in each row."""
    return np.abs(vectors).max(axis=-1)
