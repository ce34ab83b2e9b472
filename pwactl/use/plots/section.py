"""Exact sections of simplices.

A stack of *cells* has the shape (count, corners, columns). The columns hold coordinates and any
values that are linear on a cell, so a section carries those values along.
"""

from itertools import combinations

import numpy as np

from pwactl._arrays import Floats, Indices


def crossing(cells: Floats, heights: Floats) -> Floats:
    """The cells, of one corner fewer, on which ``heights`` (count, corners) is zero.

    A corner at zero counts as above, so a shared facet in the plane is returned once.
    """
    corners = cells.shape[1]
    cells, heights = _ascending(cells, heights)
    counts = (heights < 0).sum(axis=1)
    pieces = [np.empty((0, corners - 1, cells.shape[2]))]
    for count in range(1, corners):
        group, levels = cells[counts == count], heights[counts == count]
        pieces += [_zeros(group, levels, *path) for path in _staircases(count, corners)]
    return np.concatenate(pieces)


def below(cells: Floats, heights: Floats) -> Floats:
    """The parts of segments or triangles where ``heights`` is negative, as cells of that kind."""
    corners = cells.shape[1]
    cells, heights = _ascending(cells, heights)
    counts = (heights < 0).sum(axis=1)
    others = np.arange(1, corners)
    one_below = cells[counts == 1]
    one_below[:, 1:] = _zeros(one_below, heights[counts == 1], 0 * others, others)
    pieces = [cells[counts == corners], one_below]
    if corners == 3:
        two_below = cells[counts == 2]
        ends = _zeros(two_below, heights[counts == 2], np.array([0, 1]), np.array([2, 2]))
        pieces += [np.hstack([two_below[:, :2], ends[:, :1]]), np.hstack([two_below[:, 1:2], ends])]
    return np.concatenate(pieces)


def _ascending(cells: Floats, heights: Floats) -> tuple[Floats, Floats]:
    rows, order = np.arange(len(cells))[:, None], np.argsort(heights, axis=1)
    return cells[rows, order], heights[rows, order]


def _zeros(cells: Floats, heights: Floats, low: Indices, high: Indices) -> Floats:
    """The point of zero height on each edge from a corner in ``low`` to one in ``high``."""
    weight = (heights[:, low] / (heights[:, low] - heights[:, high]))[..., None]
    return (1 - weight) * cells[:, low] + weight * cells[:, high]


def _staircases(count: int, corners: int) -> list[tuple[Indices, Indices]]:
    """Simplices that tile a section with ``count`` corners below it, as the edges that they cut.

    The cut edges form a grid of low corners by high ones, and each monotone path is a simplex.
    """
    steps = np.arange(corners - 1)
    lows = [np.isin(steps, rises).cumsum(dtype=int) for rises in combinations(steps[1:], count - 1)]
    return [(low, count + steps - low) for low in lows]
