"""Finding which boxes meet, by comparisons alone, so that no pair is missed."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from pwactl._arrays import Floats, Indices

BATCH = 2**15


class BoxTree:
    """A binary tree of closed boxes, given as ``lower`` and ``upper`` corners (k, n)."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        ends = np.hstack([lower, upper]) / 4  # any order is correct; near boxes together is fast
        ends -= ends.min(axis=0)
        self._order = KDTree(ends / ends.max(axis=0).clip(min=1e-300), leafsize=2).indices
        # A row (lower, -upper) is a box. The least of two rows is the box round both. NaN is empty.
        level = np.hstack([lower, -upper])[self._order]
        self._levels: list[Floats] = []
        while len(level) > 1:
            if len(level) % 2:
                level = np.vstack([level, np.full(level.shape[1], np.nan)])
            self._levels.insert(0, level)
            level = np.fmin(level[::2], level[1::2])
        self._levels.insert(0, level)

    def meeting(self, lower: Floats, upper: Floats) -> Iterator[tuple[Indices, Indices]]:
        """Batches of pairs: the index of a given box, and of a stored one that it meets."""
        limits = np.hstack([upper, -lower])
        pending: list[tuple[int, Indices, Indices]]
        pending = [(0, np.arange(len(limits)), np.zeros(len(limits), np.intp))]
        while pending:
            depth, query, node = pending.pop()
            if len(query) > BATCH:
                halves = zip(np.array_split(query, 2), np.array_split(node, 2), strict=True)
                pending += [(depth, *half) for half in halves]
                continue
            meets = (self._levels[depth][node] <= limits[query]).all(axis=1)
            query, node = query[meets], node[meets]
            if depth + 1 < len(self._levels):
                children = (2 * node[:, None] + np.arange(2)).ravel()
                pending.append((depth + 1, query.repeat(2), children))
            elif len(query):
                yield query, self._order[node]
