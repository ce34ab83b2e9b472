"""Whether two kept simplices overlap, or any other simplex overlaps the region, decided exactly.

Count the simplices over a point that moves out along a ray from beside the set point. The count
changes only at unmatched facets, and rises only at those that face the set point. So if there is
an overlap at all, there is one at the ray's start or just behind such a facet. A mesh whose
outline is star-shaped has no such facet.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.kernel.arithmetic import (
    Ball,
    Exact,
    Numbers,
    batches,
    determinant,
    dot,
    frame,
    signs,
)
from pwactl.proof.kernel.boxes import BoxTree
from pwactl.proof.kernel.design import Design, orientations
from pwactl.proof.kernel.topology import facet_tally
from pwactl.proof.propose.pivoting import maximise


class _Mesh:
    """All the simplices that are not flat, kept or not."""

    def __init__(self, design: Design, everything: Indices, unmatched: Mask) -> None:
        rest = np.setdiff1d(np.arange(len(everything)), design.kept)
        others = np.sort(everything[rest], axis=1)
        simplices = np.vstack([design.simplices, others])
        orientation = np.r_[design.orientation, orientations(design.x, others)]
        if len(rest):  # a kept simplex's facet is judged among the kept, any other's among all
            surplus = facet_tally(simplices, orientation)[1][len(unmatched) :]
            unmatched = np.vstack([unmatched, surplus != 0])
        solid = orientation != 0
        self.x, self.simplices, self.orientation = design.x, simplices[solid], orientation[solid]
        self.names, self.unmatched = np.r_[design.kept, rest][solid], unmatched[solid]
        self.is_kept = np.flatnonzero(solid) < len(design.kept)
        self.v, self.centre = design.v, design.centre

    def weights(self, number: Any, cells: Indices) -> Callable[[Any, Floats], Numbers]:
        """A function of some rows of ``cells`` and of points (k, p, n).

        It gives (k, n + 1, p): each corner's weight at each point, times the cell's size.
        """
        corners = self.x[self.simplices[cells]]
        normals, size = frame(number.of(corners), self.orientation[cells])
        at_first = size[:, None, None] * number.of(np.eye(corners.shape[1], 1))

        def at(rows: Any, points: Floats) -> Numbers:
            offsets = number.of(points.swapaxes(1, 2)) - number.of(corners[rows, 0, :, None])
            return normals[rows] @ offsets + at_first[rows]

        return at


def overlaps(
    design: Design, everything: Indices, unmatched: Mask, level: float
) -> Iterator[tuple[int, int]]:
    """Pairs of simplices whose interiors meet: both kept, or else below ``level`` in the kept one.

    There is one if there is any. ``everything`` is the whole mesh, and ``unmatched`` marks the
    kept simplices' facets that have more kept simplices on one side than on the other.
    """
    mesh, seen = _Mesh(design, everything, unmatched), set[tuple[int, int]]()
    if not (mesh.simplices == design.centre).any():
        return  # every simplex at the set point is flat, which is a violation already
    entered = _entered_facets(mesh)
    for facets in entered, mesh.unmatched & ~entered & ~mesh.is_kept[:, None]:
        any_overlap = False
        for pairs in _overlapping(mesh, facets):
            any_overlap = True
            names = np.sort(mesh.names[pairs[:, _counts(mesh, pairs, level)]], axis=0)
            found = set(map(tuple, names.T.tolist())) - seen
            yield from sorted(found)
            seen |= found
        if not any_overlap:  # an overlap outside the region can hide one within from the rays
            return


def _overlapping(mesh: _Mesh, facets: Mask) -> Iterator[Indices]:
    """Batches (2, k) of pairs, one of them kept, that overlap at the set point or at ``facets``."""
    corners = mesh.x[mesh.simplices]
    suspects, lower, upper = _suspects(mesh, facets)
    with np.errstate(all="ignore"):
        weights = mesh.weights(Ball, suspects)
    low, high = corners.min(axis=1), corners.max(axis=1)
    near = np.flatnonzero(((low <= upper.max(axis=0)) & (high >= lower.min(axis=0))).all(axis=1))
    for query, leaves in BoxTree(low[near], high[near]).meeting(lower, upper):
        others = near[leaves]
        pairs = np.stack([suspects[query], others])
        for rows in batches(np.flatnonzero((pairs[0] != others) & mesh.is_kept[pairs].any(axis=0))):
            with np.errstate(all="ignore"):
                ball = weights(query[rows], corners[others[rows]])
                apart = _surely_apart(ball, *mesh.simplices[pairs[:, rows]])
            for few in batches(rows[~apart], 2**10):
                meet = _all_positive(_exact_weights(mesh, *pairs[:, few]))
                if meet.any():
                    yield pairs[:, few[meet]]


def _entered_facets(mesh: _Mesh) -> Mask:
    """The unmatched facets that have the set point on their plane or beyond it."""
    home, outer = mesh.x[mesh.centre], np.flatnonzero(mesh.unmatched.any(axis=1))

    def weights_of_home(number: Any, rows: Indices) -> Numbers:
        return mesh.weights(number, outer[rows])(slice(None), home[None, None])[..., 0]

    entered = mesh.unmatched.copy()
    entered[outer] &= signs(weights_of_home, entered[outer]) <= 0
    return entered


@np.errstate(all="ignore")
def _suspects(mesh: _Mesh, facets: Mask) -> tuple[Indices, Floats, Floats]:
    """A simplex at the set point, and those with one of ``facets``, with a box round each place."""
    home, cells = mesh.x[mesh.centre], np.flatnonzero(facets.any(axis=1))
    on_facet = (facets.sum(axis=1, keepdims=True) > facets)[cells, :, None]
    corners = mesh.x[mesh.simplices[cells]]
    lower = corners.min(axis=1, where=on_facet, initial=np.inf)
    upper = corners.max(axis=1, where=on_facet, initial=-np.inf)
    fan = np.flatnonzero((mesh.simplices == mesh.centre).any(axis=1))
    sizes = np.abs(determinant(Ball.of(mesh.x[mesh.simplices[fan]])).middle)
    first = fan[sizes.argmax()]  # any would do, and the largest leaves rounding the least say
    return np.r_[first, cells], np.vstack([home, lower]), np.vstack([home, upper])


def _surely_apart(weights: Ball, cells: Indices, others: Indices) -> Mask:
    """Prove pairs apart by a mix of the cell's weights that is nowhere positive on the other.

    Both are given by their vertices. The mix leaves out shared ones, so there it is exactly 0.
    """
    same = cells[:, :, None] == others[:, None]
    usable, shared = ~same.any(axis=2), same.any(axis=1)
    upper = np.nextafter(weights.middle + weights.radius, np.inf)
    apart = (usable & ((upper < 0) | shared[:, None]).all(axis=2)).any(axis=1)

    rest = np.flatnonzero(~apart & np.isfinite(upper).all(axis=(1, 2)))
    usable, shared, upper = usable[rest], shared[rest], upper[rest]
    game = upper * (usable[:, :, None] & ~shared[:, None])
    scale = np.abs(game).max(axis=2, keepdims=True, initial=1e-300)
    game = game / scale
    game = game / np.abs(game).max(axis=1, keepdims=True, initial=1e-300)
    ones = np.ones(game.shape[1])
    mix = maximise(~shared * 1.0, (2 - game) * usable[:, :, None], ones)[1] * usable / scale[..., 0]
    total = dot(Ball.of(upper.swapaxes(1, 2)), Ball.of(mix[:, None]))
    apart[rest] = ((total.middle < -total.radius) | shared).all(axis=1) & mix.any(axis=1)
    return apart


def _counts(mesh: _Mesh, pairs: Indices, level: float) -> Mask:
    """The overlapping pairs that are both kept, or that overlap where V is below the level."""
    counts = mesh.is_kept[pairs[0]] & mesh.is_kept[pairs[1]]
    if not counts.all():
        cells, others = np.sort(pairs[:, ~counts], axis=0)  # the kept simplices come first
        weights = _exact_weights(mesh, cells, others)
        room = Exact.of(level) - Exact.of(mesh.v[mesh.simplices[cells, None]])
        table = np.concatenate([weights, room.integers @ weights], axis=1)
        counts[~counts] = _all_positive(table)
    return counts


def _exact_weights(mesh: _Mesh, cells: Indices, others: Indices) -> np.ndarray:
    """(k, n + 1, n + 1): a positive multiple of each cell's weights at the other's corners."""
    return mesh.weights(Exact, cells)(slice(None), mesh.x[mesh.simplices[others]]).integers


def _all_positive(table: np.ndarray) -> Mask:
    """Whether some mix of the columns is positive in every row: a matrix game's value is."""
    found: Any = np.all(np.any(table > 0, axis=2), axis=1)
    shift, (rows, columns) = np.abs(table).max() + 1, (np.ones(k, object) for k in table.shape[1:])
    found[found.copy()] = maximise(columns, shift - table[found], rows)[0] * shift > 1
    return found
