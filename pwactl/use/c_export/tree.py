"""A binary tree of planes, whose leaves list every simplex that a call may need.

For a state in its cell, a leaf lists each simplex that holds the state to within rounding. It also
lists each simplex on the border that lies between the state and the set point, for the fallback.
The longest list is split first, until the lists are short or the memory is spent.

Rounding is relative to a point's distance from the set point, which is the origin. So planes
through the origin can tell apart the many simplices that meet there.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.bounds.precision import FLOAT

# By the number of states: about the simplices at one vertex, which no plane can tell apart.
_SHORT_LIST = {1: 2, 2: 8, 3: 32, 4: 128, 5: 512, 6: 2048}
_PLANES = 64  # tried for each split
_SAMPLE = 256  # simplices on which they are compared
_PROGRESS = 0.9  # the largest share of a list that one side may keep
_ATTEMPTS = 3  # to split a list
_PROBES = 16  # points in each simplex, which tell how much of it lies in each leaf's cell


@dataclass(frozen=True)
class SearchTree:
    """Links count the nodes first, from the root, and then the leaves."""

    planes: Floats  # (nodes, n + 1): a normal, then a constant
    links: Indices  # (nodes, 2): for at or below the plane, and for above it
    starts: Indices  # leaf i lists members[starts[i]:starts[i + 1]]
    members: Indices
    depths: Indices  # of each leaf

    def leaves_of(self, points: Floats) -> Indices:
        """The leaf whose cell holds each of ``points`` (k, n)."""
        links, nodes = np.zeros(len(points), np.intp), len(self.planes)
        while len(rows := np.flatnonzero(links < nodes)):
            planes = self.planes[links[rows]]
            is_above = np.sum(planes[:, :-1] * points[rows], axis=1) + planes[:, -1] > 0
            links[rows] = self.links[links[rows], is_above.astype(np.intp)]
        return links - nodes


@dataclass(frozen=True, eq=False)
class _Cell:
    """The k simplices that a convex cell lists.

    Attributes:
        parts: (k, n + 1, n + 1), the corners of a smaller simplex round each one's part of the
            cell. A corner is a point, and then the norm that its rounding is relative to.
        on_border: (k,), those that also serve the states behind them, seen from the origin.
    """

    simplices: Indices
    parts: Floats
    on_border: Mask
    depth: int = 0

    def overhangs(self, planes: Floats, rows: Indices | slice = slice(None)) -> list[Floats]:
        """Two of (P, n + 1, k): how far corners may reach below, and above, each of P planes.

        The origin is at or below each plane. Whatever is behind a simplex on the border rises
        above the plane sooner or later, if the simplex is above the parallel through the origin.
        """
        corners, constants = self.parts[rows].T, planes[:, -1, None, None]
        heights, doubt = np.tensordot(planes[:, :-1], corners[:-1], 1), _doubt(len(corners) - 1)
        below = doubt * corners[-1] - heights
        below -= constants * (1 + doubt)
        heights += doubt * corners[-1]
        heights += constants * (~self.on_border[rows] - doubt)
        return [below, heights]

    def halves(self, plane: Floats) -> list[_Cell]:
        """The cells below and above ``plane``."""
        return [self._where_positive(side[0].T) for side in self.overhangs(plane[None])]

    def _where_positive(self, heights: Floats) -> _Cell:
        """The parts with a positive corner. Where it is the only one, the others are drawn in."""
        count = (heights > 0).sum(axis=1)
        kept = count > 0
        parts, heights, lone = self.parts[kept], heights[kept], np.flatnonzero(count[kept] == 1)
        tip, top = parts[lone, heights[lone].argmax(axis=1), None], heights[lone].max(axis=1)
        sunk = np.maximum(-heights[lone], 0)[..., None]
        top = top[:, None, None]
        parts[lone] = (top * parts[lone] + sunk * tip) / (top + sunk)
        return _Cell(self.simplices[kept], parts, self.on_border[kept], self.depth + 1)


def build_tree(corners: Floats, on_border: Mask, fits: Callable[[int, int], bool]) -> SearchTree:
    """The tree for simplices with these ``corners``, (S, n + 1, n), in either precision.

    ``fits(nodes, members)`` says whether there is memory for a tree of that size.
    """
    n, random = corners.shape[2], np.random.default_rng(0)
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    order = np.argsort(-volumes, kind="stable")
    parts = np.dstack([corners, np.abs(corners).max(axis=2)])
    leaves = {0: _Cell(order, parts[order], on_border[order])}
    splits: dict[int, Floats] = {}  # The halves of split i have the labels 2 i + 1 and 2 i + 2.
    longest, members, short = [(-len(order), 0)], len(order), _SHORT_LIST[n]
    while longest and -longest[0][0] > short:
        label = heapq.heappop(longest)[1]
        if (found := _split(leaves[label], corners, random)) is None:
            # This list sets the worst case now, so little is gained from far shorter ones.
            short = max(short, len(leaves[label].simplices) // 2)
            continue
        plane, halves = found
        members += sum(len(half.simplices) for half in halves) - len(leaves[label].simplices)
        if not fits(len(splits) + 1, members):
            break
        for new, half in enumerate(halves, 2 * len(splits) + 1):
            leaves[new] = half
            heapq.heappush(longest, (-len(half.simplices), new))
        splits[label] = plane
        del leaves[label]
    return _likeliest_first(_numbered(splits, leaves, n), corners, volumes, random)


def _likeliest_first(
    tree: SearchTree, corners: Floats, volumes: Floats, random: np.random.Generator
) -> SearchTree:
    """``tree``, with each list in the order of the volumes that its simplices have in its cell."""
    lengths = np.diff(tree.starts)
    leaves, hits = np.arange(len(lengths)).repeat(lengths), np.zeros(len(tree.members))
    for weights in random.dirichlet(np.ones(corners.shape[1]), _PROBES):
        hits += tree.leaves_of(weights @ corners)[tree.members] == leaves
    order = np.lexsort([-hits * volumes[tree.members], leaves])
    return replace(tree, members=tree.members[order])


def _doubt(n_states: int) -> float:
    """Twice the rounding of a ``float``. The second half covers a plane's own, and this file's."""
    return 2 * FLOAT.position_error(n_states)


def _split(
    cell: _Cell, corners: Floats, random: np.random.Generator
) -> tuple[Floats, list[_Cell]] | None:
    """A plane that shortens a cell's list on both sides, and the two halves."""
    count = len(cell.simplices)
    for _ in range(_ATTEMPTS):
        planes = _trial_planes(corners[random.choice(cell.simplices, _PLANES)], random)
        sample = random.permutation(count)[:_SAMPLE]
        sides = cell.overhangs(planes, sample)
        lengths = np.array([(side > 0).any(axis=1).sum(axis=1) for side in sides])  # (2, P)
        cost = np.where(lengths.max(axis=0) > _PROGRESS * len(sample), np.inf, (lengths**2).sum(0))
        halves = cell.halves(plane := planes[cost.argmin()])
        if max(len(half.simplices) for half in halves) <= _PROGRESS * count:
            return plane, halves
    return None


def _trial_planes(corners: Floats, random: np.random.Generator) -> Floats:
    """(k, n + 1): for each simplex, a plane beside a facet, or through a ridge and the origin.

    They are exact in ``float``, with normals of 1-norm 1 and constants of at most 0.
    """
    count, _, n = corners.shape
    chosen = random.random((count, n + 1)).argsort(axis=1)[:, :n]
    points = corners[np.arange(count)[:, None], chosen]  # (k, n, n)
    points[::2, 0] = 0
    normals = np.linalg.qr((points[:, 1:] - points[:, :1]).mT, mode="complete")[0][:, :, -1]
    normals /= np.abs(normals).sum(axis=1, keepdims=True)
    norms = np.abs(points).max(axis=2)
    offsets = (normals * points[np.arange(count), norms.argmin(axis=1)]).sum(axis=1)
    # A plane clear of the facet's corners lists the simplices on one side of it only once.
    clearance = 3 * _doubt(n) * norms.max(axis=1) * random.choice([-1, 1], count)
    offsets = np.where(offsets == 0, 0, offsets + clearance)
    planes = np.column_stack([normals * np.where(offsets < 0, -1, 1)[:, None], -np.abs(offsets)])
    return FLOAT.rounded(planes).astype(float)


def _numbered(splits: dict[int, Floats], leaves: dict[int, _Cell], n: int) -> SearchTree:
    """The tree as arrays, from the planes and the leaves by their labels."""
    lists = [leaf.simplices for leaf in leaves.values()]
    if splits:
        planes = np.array(list(splits.values()))
        links = np.argsort([*splits, *leaves])[1:].reshape(-1, 2)
    else:  # C has no empty array, so a root links to the only leaf on both sides.
        planes, links = np.zeros((1, n + 1)), np.array([[1, 1]])
    depths = np.array([max(leaf.depth, 1) for leaf in leaves.values()])
    starts = np.cumsum([0, *map(len, lists)])
    return SearchTree(planes, links, starts, np.concatenate(lists), depths)
