"""Whether two kept simplices overlap, or any other simplex overlaps the region, decided exactly.

Count the simplices over a point that moves out along a ray from beside the set point. The count
changes only at unmatched facets, and rises only at those that face the set point. So if there is
an overlap at all, there is one at the ray's start or just behind such a facet. A mesh whose
outline is star-shaped has no such facet. docs/theory/proof.md has the whole argument.

Two simplices have disjoint interiors just if some mix of the first's barycentric weights is at most
0 at every corner of the second. That mix is the witness.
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
    frame,
    signs,
)
from pwactl.proof.kernel.boxes import BoxTree
from pwactl.proof.kernel.design import Design, orientations
from pwactl.proof.kernel.topology import facet_tally
from pwactl.proof.kernel.witnesses import Witnesses, has_exact_mix, has_negative_mix


class _Mesh:
    """All the simplices that are not flat, the kept ones first. ``names`` are the claim's."""

    def __init__(self, design: Design, unmatched: Mask) -> None:
        rest = np.setdiff1d(np.arange(len(design.claim.simplices)), design.kept)
        others = np.sort(design.claim.simplices[rest], axis=1)
        simplices = np.vstack([design.simplices, others])
        orientation = np.r_[design.orientation, orientations(design.x, others)]
        if len(rest):  # a kept simplex's facet is judged among the kept, any other's among all
            surplus = facet_tally(simplices, orientation)[1][len(unmatched) :]
            unmatched = np.vstack([unmatched, surplus != 0])
        solid = orientation != 0
        self.x, self.simplices, self.orientation = design.x, simplices[solid], orientation[solid]
        self.names, self.unmatched = np.r_[design.kept, rest][solid], unmatched[solid]
        self.is_kept = np.flatnonzero(solid) < len(design.kept)
        self.v, self.centre, self.level = design.v, design.centre, design.level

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


def overlaps(design: Design, unmatched: Mask, witnesses: Witnesses) -> Iterator[tuple[int, int]]:
    """Pairs of simplices whose interiors meet: both kept, or else below the level in the kept one.

    There is one if there is any. ``unmatched`` marks the kept simplices' facets that have more kept
    simplices on one side than on the other.
    """
    mesh, seen = _Mesh(design, unmatched), set[tuple[int, int]]()
    if not (mesh.simplices == design.centre).any():
        return  # every simplex at the set point is flat, which is a violation already
    entered = _entered_facets(mesh)
    for facets in entered, mesh.unmatched & ~entered & ~mesh.is_kept[:, None]:
        any_overlap = False
        for pairs in _overlapping(mesh, facets, witnesses):
            any_overlap = True
            names = np.sort(mesh.names[pairs[:, _matters(mesh, pairs, witnesses)]], axis=0)
            found = set(map(tuple, names.T.tolist())) - seen
            yield from sorted(found)
            seen |= found
        if not any_overlap:  # an overlap outside the region can hide one within from the rays
            return


def _overlapping(mesh: _Mesh, facets: Mask, witnesses: Witnesses) -> Iterator[Indices]:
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
                upper = weights(query[rows], corners[others[rows]]).upper
            upper = _without_shared(upper, *mesh.simplices[pairs[:, rows]])
            for few in batches(rows[~has_negative_mix(upper, witnesses)], 2**10):
                meet = ~has_exact_mix(_exact_weights(mesh, *pairs[:, few]), witnesses)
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


def _without_shared(weights: Floats, cells: Indices, others: Indices) -> Floats:
    """Bounds (k, n + 1, n + 1) on the cells' weights at the others' corners, less shared vertices.

    Doubles cannot show that a mix is exactly 0. So leave out the weights of the vertices that both
    have. All the rest are exactly 0 at those vertices, whose columns then count as passed.
    """
    same = cells[:, :, None] == others[:, None]
    passed = -np.abs(weights).max(axis=2, keepdims=True)
    weights = np.where(same.any(axis=1, keepdims=True), passed, weights)
    return np.where(same.any(axis=2, keepdims=True), 0.0, weights)


def _matters(mesh: _Mesh, pairs: Indices, witnesses: Witnesses) -> Mask:
    """The overlapping pairs that are both kept, or that overlap where V is below the level."""
    both_kept = mesh.is_kept[pairs[0]] & mesh.is_kept[pairs[1]]
    if both_kept.all():
        return both_kept
    cells, others = np.sort(pairs[:, ~both_kept], axis=0)  # the kept simplices come first
    weights = _exact_weights(mesh, cells, others)
    room = Exact.of(mesh.level) - Exact.of(mesh.v[mesh.simplices[cells, None]])
    tables = np.concatenate([weights, room.integers @ weights], axis=1)  # one more row: level - V
    matters = both_kept.copy()
    matters[~both_kept] = ~has_exact_mix(tables, witnesses)
    return matters


def _exact_weights(mesh: _Mesh, cells: Indices, others: Indices) -> np.ndarray:
    """(k, n + 1, n + 1): a positive multiple of each cell's weights at the other's corners."""
    return mesh.weights(Exact, cells)(slice(None), mesh.x[mesh.simplices[others]]).integers
