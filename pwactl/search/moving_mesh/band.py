"""Newton's equations on a mesh, as a banded matrix."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pwactl._arrays import Floats, Indices, Mask


class Band:
    """Sums small symmetric matrices, each on the unknowns of a few nodes, and solves with the sum.

    Args:
        groups: Arrays (K, p) of the nodes that each small matrix couples.
        free: (nodes, d). Which of each node's coordinates are unknowns.
    """

    def __init__(self, groups: Sequence[Indices], free: Mask) -> None:
        count, self._free = len(free), free
        first = np.concatenate([np.repeat(nodes, nodes.shape[1], 1).ravel() for nodes in groups])
        second = np.concatenate([np.tile(nodes, nodes.shape[1]).ravel() for nodes in groups])
        live = free[first].any(axis=1) & free[second].any(axis=1)
        graph = sparse.csr_array((live[live], (first[live], second[live])), shape=(count, count))
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        rank, place = np.argsort(order), np.zeros(free.shape, np.intp)
        place[order] = free[order].cumsum().reshape(free.shape) - 1
        self._place = place[free]

        kept = np.flatnonzero(live & (rank[first] <= rank[second]))
        pairs, label = np.unique(first[kept] * count + second[kept], return_inverse=True)
        adder = sparse.csc_array((np.ones(len(kept)), (label, kept)), (len(pairs), len(first)))
        ends = np.cumsum([0, *(nodes.size * nodes.shape[1] for nodes in groups)])
        self._adders = [adder[:, a:b].tocsr() for a, b in pairwise(ends)]
        self._first, self._second = np.divmod(pairs, count)

        row, column = place[self._first][:, :, None], place[self._second][:, None]
        self._stored = free[self._first][:, :, None] & free[self._second][:, None] & (row <= column)
        self.size, self.width = int(free.sum()), int((column - row)[self._stored].max()) + 1
        self._slots = (row * self.width + column - row)[self._stored]

    def factor(self, matrices: Sequence[Floats], basis: Floats) -> Callable[[Floats], Floats]:
        """The solver for the sum of ``matrices``, each (K, p d, p d), in each node's ``basis``.

        It maps a right side (nodes, d) to a step (nodes, d), both in plain coordinates.
        """
        d = basis.shape[1]
        blocks = np.zeros((len(self._first), d * d))
        for adder, local in zip(self._adders, matrices, strict=True):
            p = local.shape[1] // d
            blocks += adder @ local.reshape(-1, p, d, p, d).swapaxes(2, 3).reshape(-1, d * d)
        blocks = basis[self._first].mT @ blocks.reshape(-1, d, d) @ basis[self._second]
        band = np.zeros((self.size, self.width))
        band.ravel()[self._slots] = blocks[self._stored]
        band[:, 0] *= 1 + 1e-11
        factor = cholesky_banded(band.T, lower=True, overwrite_ab=True, check_finite=False)

        def solve(side: Floats) -> Floats:
            packed, step = np.empty(self.size), np.zeros(side.shape)
            packed[self._place] = np.einsum("vab,va->vb", basis, side)[self._free]
            packed = cho_solve_banded((factor, True), packed, check_finite=False)
            step[self._free] = packed[self._place]
            return np.einsum("vab,vb->va", basis, step)

        return solve
