"""Solving Newton's equations on a mesh by a banded Cholesky factorisation.

The matrix is a sum of small ones, each on the unknowns of a few neighbouring nodes. Numbering the
nodes by reverse Cuthill-McKee gathers it in a narrow band, which LAPACK factors very fast.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pwactl._arrays import Floats, Indices, Mask

Solver = Callable[[Floats], Floats]
"""Maps a right side (N, d) to the solution (N, d)."""


class BandedSystem:
    """The pattern of such a matrix, which is worked out once for many factorisations.

    Args:
        groups: Arrays (G, p), with the nodes that each small matrix couples.
        free: (N, d), which of each node's coordinates are unknowns.

    Attributes:
        size: The number of unknowns.
        width: The number of diagonals in the upper half of the band.
    """

    def __init__(self, groups: Sequence[Indices], free: Mask) -> None:
        count, self._free = len(free), free
        # The pair of nodes for each d-by-d block of each small matrix.
        first = np.concatenate([np.repeat(nodes, nodes.shape[1], 1).ravel() for nodes in groups])
        second = np.concatenate([np.tile(nodes, nodes.shape[1]).ravel() for nodes in groups])
        live = free[first].any(axis=1) & free[second].any(axis=1)

        # place[node, coordinate] is the number of that unknown.
        graph = sparse.csr_array((live[live], (first[live], second[live])), shape=(count, count))
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        rank, place = np.argsort(order), np.zeros(free.shape, np.intp)
        place[order] = free[order].cumsum().reshape(free.shape) - 1
        self._place = place[free]

        # For each array of groups, a sparse matrix that sums the blocks on each pair of nodes.
        upper = np.flatnonzero(live & (rank[first] <= rank[second]))
        pairs, label = np.unique(first[upper] * count + second[upper], return_inverse=True)
        adder = sparse.csc_array((np.ones(len(upper)), (label, upper)), (len(pairs), len(first)))
        ends = np.cumsum([0, *(nodes.size * nodes.shape[1] for nodes in groups)])
        self._adders = [adder[:, start:end].tocsr() for start, end in pairwise(ends)]
        self._first, self._second = np.divmod(pairs, count)

        # Entry (row, column) of the whole matrix is stored at band[row, column - row].
        row, column = place[self._first][:, :, None], place[self._second][:, None]
        self._stored = free[self._first][:, :, None] & free[self._second][:, None] & (row <= column)
        self.size, self.width = int(free.sum()), int((column - row)[self._stored].max()) + 1
        self._slots = (row * self.width + column - row)[self._stored]

    def factor(self, matrices: Sequence[Floats], basis: Floats) -> Solver:
        """The solver for the sum of ``matrices``, an array (G, p d, p d) for each array of groups.

        The unknowns are coordinates in each node's ``basis`` (N, d, d). The matrices, the right
        side and the solution are in plain coordinates.
        """
        d = basis.shape[1]
        blocks = np.zeros((len(self._first), d * d))
        for adder, local in zip(self._adders, matrices, strict=True):
            p = local.shape[1] // d
            blocks += adder @ local.reshape(-1, p, d, p, d).swapaxes(2, 3).reshape(-1, d * d)
        blocks = basis[self._first].mT @ blocks.reshape(-1, d, d) @ basis[self._second]
        band = np.zeros((self.size, self.width))
        band.ravel()[self._slots] = blocks[self._stored]
        band[:, 0] *= 1 + 1e-11  # keeps it positive definite against rounding
        factor = cholesky_banded(band.T, lower=True, overwrite_ab=True, check_finite=False)

        def solve(side: Floats) -> Floats:
            packed, step = np.empty(self.size), np.zeros(side.shape)
            packed[self._place] = np.einsum("vab,va->vb", basis, side)[self._free]
            packed = cho_solve_banded((factor, True), packed, check_finite=False)
            step[self._free] = packed[self._place]
            return np.einsum("vab,vb->va", basis, step)

        return solve


def with_low_rank(solve: Solver, columns: Floats) -> Solver:
    """The solver for ``M + U U'``, from that for M and the k ``columns`` (k, N, d) of U.

    By Woodbury's identity the solution is ``y - Z (I + U' Z)^-1 U' y``, where M y is the right side
    and M Z = U.
    """
    solved = np.array([solve(column) for column in columns])  # Z
    inverse = np.linalg.inv(np.eye(len(columns)) + np.einsum("kva,lva->kl", columns, solved))

    def corrected(side: Floats) -> Floats:
        plain = solve(side)
        return plain - np.tensordot(inverse @ np.tensordot(columns, plain), solved, 1)

    return corrected
