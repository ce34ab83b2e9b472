"""Whether a kept simplex overlaps any other, decided exactly.

Count the simplices over a point that moves out along a ray from beside the set point. The count
changes only at unmatched facets, and rises only at those that face the set point. So if there is
an overlap at all, there is one at the ray's start or just behind such a facet. A mesh whose
outline is star-shaped has no such facet.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.arithmetic import Ball, Exact, Numbers, batches, determinant, dot, frame, signs
from pwactl.proof.boxes import BoxTree
from pwactl.proof.design import Design, orientations
from pwactl.proof.pivoting import maximise
from pwactl.proof.topology import facet_tally, facets_of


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

    def weights(self, number: Any, cells: Indices, points: Floats) -> Numbers:
        """(k, n + 1, p): each corner's weight at ``points`` (k, p, n), times the cell's size."""
        distinct, back = np.unique(cells, return_inverse=True)
        corners = self.x[self.simplices[distinct]]
        normals, size = frame(number.of(corners), self.orientation[distinct])
        offsets = number.of(points.swapaxes(1, 2)) - number.of(corners[back, 0, :, None])
        at_first = size[:, None, None] * number.of(np.eye(corners.shape[1], 1))
        return normals[back] @ offsets + at_first[back]


def overlaps(design: Design, everything: Indices, unmatched: Mask) -> Iterator[tuple[int, int]]:
    """Pairs of simplices whose interiors meet, one of them kept. There is one if there is any.

    ``everything`` is the whole mesh, and ``unmatched`` marks the kept simplices' facets that have
    more kept simplices on one side than on the other.
    """
    mesh = _Mesh(design, everything, unmatched)
    seen: set[tuple[int, int]] = set()
    for cells, others in _suspects(mesh, design.centre):
        matters = (cells != others) & (mesh.is_kept[cells] | mesh.is_kept[others])
        pairs = np.unique(cells[matters] * len(mesh.names) + others[matters])
        for part in batches(pairs):
            doubtful = part[~_surely_apart(mesh, *np.divmod(part, len(mesh.names)))]
            for few in batches(doubtful, 2**10):
                both = np.array(np.divmod(few, len(mesh.names)))
                names = np.sort(mesh.names[both[:, _overlap_exactly(mesh, *both)]], axis=0)
                found = set(map(tuple, names.T.tolist())) - seen
                yield from sorted(found)
                seen |= found


def _suspects(mesh: _Mesh, centre: int) -> Iterator[tuple[Indices, Indices]]:
    """The pairs that could overlap where a ray starts, or behind a facet that it enters."""
    corners, home = mesh.x[mesh.simplices], mesh.x[centre]
    lower, upper = corners.min(axis=1), corners.max(axis=1)
    around = np.flatnonzero(((lower <= home) & (home <= upper)).all(axis=1))
    fan = np.flatnonzero((mesh.simplices == centre).any(axis=1))
    if len(fan):  # any of them would do, and the largest leaves rounding the least say
        with np.errstate(all="ignore"):
            first = fan[np.abs(determinant(Ball.of(corners[fan])).middle).argmax()]
        yield np.full(len(around), first), around

    outer = np.flatnonzero(mesh.unmatched.any(axis=1))

    def weights_of_home(number: Any, rows: Indices) -> Numbers:
        return mesh.weights(number, outer[rows], np.tile(home, (len(rows), 1, 1)))[..., 0]

    wanted = mesh.unmatched[outer]
    row, corner = np.nonzero(wanted & (signs(weights_of_home, wanted) <= 0))
    if len(row):
        facets = mesh.x[facets_of(mesh.simplices[outer[row]])[np.arange(len(row)), corner]]
        for facet, other in BoxTree(lower, upper).meeting(facets.min(axis=1), facets.max(axis=1)):
            yield outer[row[facet]], other


@np.errstate(all="ignore")
def _surely_apart(mesh: _Mesh, cells: Indices, others: Indices) -> Mask:
    """Prove pairs apart by a mix of one's weights that is nowhere positive on the other.

    The mix leaves out shared corners, so at those it is exactly 0.
    """
    same = mesh.simplices[cells, :, None] == mesh.simplices[others, None]
    usable, shared = ~same.any(axis=2), same.any(axis=1)
    ball = mesh.weights(Ball, cells, mesh.x[mesh.simplices[others]])
    upper = np.nextafter(ball.middle + ball.radius, np.inf)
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


def _overlap_exactly(mesh: _Mesh, cells: Indices, others: Indices) -> Mask:
    """Whether some point of each other simplex has all its weights in the cell positive.

    That is, whether the matrix game of those weights has a positive value.
    """
    weights = mesh.weights(Exact, cells, mesh.x[mesh.simplices[others]]).integers
    found = (weights > 0).any(axis=2).all(axis=1)
    shift, ones = np.abs(weights).max() + 1, np.ones(weights.shape[1], object)
    found[found.copy()] = maximise(ones, shift - weights[found], ones)[0] * shift > 1
    return found
