"""A binary search tree over the facets' planes, whose leaves list a few simplices each."""

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.use.c_export.cells import TOUCHING, Cells

_LEAF_SIZES = {1: 2, 2: 4, 3: 16, 4: 96, 5: 512, 6: 1024}  # by dimension: less costs much memory
_ATTEMPTS = 8  # to split a cell
_BATCH = 100_000  # parts of simplices handled at once


@dataclass(frozen=True)
class SearchTree:
    """Links count the nodes first, from the root, and then the leaves."""

    nodes: Indices  # rows of: plane, link for at or below it, link for above it
    starts: Indices  # leaf i lists members[starts[i]:starts[i + 1]]
    members: Indices
    depths: Indices  # of each leaf


def build_tree(corners: Floats, planes: Floats, facets: Indices, room: float) -> SearchTree:
    """The tree for simplices with these ``corners``, in coordinates of order one.

    ``planes`` has rows (unit normal, constant), and ``facets`` the planes of each simplex.
    Every cell holds a ball of radius ``room``.
    """
    leaf_size, random = _LEAF_SIZES[corners.shape[2]], np.random.default_rng(0)
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    stack, next_label, splits, listed = [Cells.whole(corners)], 1, [], []
    while stack:
        cells = stack.pop()
        if len(cells.part_cell) > _BATCH and len(cells.labels) > 1:
            early = np.arange(len(cells.labels)) < len(cells.labels) // 2
            stack += [cells.only(early), cells.only(~early)]
            continue
        done = (cells.sizes <= leaf_size) | (cells.failures >= _ATTEMPTS)
        listed.append(_listing(cells.only(done), volumes))
        if done.all():
            continue
        cells = cells.only(~done)
        stuck = (cells.failures == 1) & (cells.sizes > 2 * leaf_size)
        cells = cells.with_more_witnesses(stuck, planes, room) if stuck.any() else cells
        chosen = _best_planes(cells, planes, facets, random)
        following, good = cells.split(planes, chosen, room, next_label)
        halves = following.labels[following.failures == 0].reshape(2, -1)
        splits.append(np.column_stack([cells.labels[good], chosen[good], *halves]))
        stack.append(following)
        next_label += halves.size
    return _numbered(np.vstack([np.empty((0, 4), np.intp), *splits]), np.vstack(listed))


def _best_planes(
    cells: Cells, planes: Floats, facets: Indices, random: np.random.Generator
) -> Indices:
    """For each cell, of a few facets near its witnesses, the one that best splits a sample."""
    count, typical = len(cells.labels), len(cells.part_cell) // len(cells.labels)
    witnesses = _draw(cells.witness_cell, min(4 + typical // 32, 24), random)
    options = facets[cells.witness_simplex[witnesses]].reshape(count, -1)
    sample = _draw(cells.part_cell, min(typical, 32 + typical // 16, 256), random)
    corners = np.ascontiguousarray(cells.part_corners[sample].transpose(2, 0, 3, 1))
    heights, constants = planes[options, :-1] @ corners, planes[options, -1:]
    below = (heights.min(axis=0) + constants < -TOUCHING).sum(axis=2)
    above = (heights.max(axis=0) + constants > TOUCHING).sum(axis=2)
    cost = below**2 + above**2 + (np.maximum(below, above) == sample.shape[1]) * 10**6
    return options[np.arange(count), cost.argmin(axis=1)]


def _draw(cell: Indices, count: int, random: np.random.Generator) -> Indices:
    """Positions in a sorted array of cells: ``count`` for each cell, evenly spread."""
    sizes = np.bincount(cell)[:, None]
    spread = (np.arange(count) + random.random((len(sizes), count))) / count
    return sizes.cumsum(axis=0) - sizes + (spread * sizes).astype(np.intp)


def _listing(leaves: Cells, volumes: Floats) -> Indices:
    """Rows of a leaf's label, its depth and a simplex: first those that seem to fill most of it."""
    seen = np.sort(leaves.witness_cell * len(volumes) + leaves.witness_simplex)
    parts = leaves.part_cell * len(volumes) + leaves.part_simplex
    witnesses = np.searchsorted(seen, parts, "right") - np.searchsorted(seen, parts)
    order = np.argsort(-(witnesses + 0.1) * volumes[leaves.part_simplex] ** 0.5, kind="stable")
    facts = np.column_stack([leaves.labels, (leaves.bounds >= 0).sum(axis=1)])
    return np.column_stack([facts[leaves.part_cell], leaves.part_simplex])[order].astype(np.int32)


def _numbered(splits: Indices, listed: Indices) -> SearchTree:
    """From rows of a label, its plane and its halves' labels, and the leaves' listing."""
    listed = listed[np.argsort(listed[:, 0], kind="stable")]
    leaves, starts = np.unique(listed[:, 0], return_index=True)
    link = np.argsort(np.append(splits[:, 0], leaves))
    nodes, depths = np.column_stack([splits[:, 1], link[splits[:, 2:]]]), listed[starts, 1]
    if not len(nodes):  # C has no empty array, so a root links to the only leaf on both sides
        nodes, depths = np.array([[0, 1, 1]]), depths + 1
    return SearchTree(nodes, np.append(starts, len(listed)), listed[:, 2], depths)
