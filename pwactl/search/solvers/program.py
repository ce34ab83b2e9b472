"""A convex program that names no solver."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.errors import Reason, SynthesisError


@dataclass(frozen=True, eq=False)
class Affine:
    """The function ``matrix @ z + offset``."""

    matrix: sparse.csr_array
    offset: Floats

    @classmethod
    def stack(cls, parts: list[Affine], size: int) -> Affine:
        """The rows of ``parts``, one after another, on ``size`` variables."""
        matrices = [sparse.csr_array((0, size)), *(part.matrix for part in parts)]
        offsets = [np.zeros(0), *(part.offset for part in parts)]
        return cls(sparse.vstack(matrices, format="csr"), np.concatenate(offsets))

    def __len__(self) -> int:
        return len(self.offset)

    def __call__(self, point: Floats) -> Floats:
        return self.matrix @ point + self.offset

    def pruned(self) -> Affine:
        """As rows ``<= 0``, without the constant ones or any variable's looser bounds."""
        matrix = self.matrix.copy()
        matrix.eliminate_zeros()
        lengths = np.diff(matrix.indptr)
        single = np.flatnonzero(lengths == 1)
        slope = matrix.data[matrix.indptr[single]]
        side = 2 * matrix.indices[matrix.indptr[single]] + (slope > 0)
        order = np.lexsort([-self.offset[single] / np.abs(slope), side])
        kept = lengths > 1
        kept[single[order[np.unique(side[order], return_index=True)[1]]]] = True
        return Affine(matrix[np.flatnonzero(kept)], self.offset[kept])


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ``linear @ z + |squares(z)|^2`` where ``rows(z) <= 0`` and V decreases.

    V decreases if ``phi(z)[r] + |w_r|^2 / 2 <= 0`` for each r, where ``w_r`` is block r of
    ``cross @ z``. That is a rotated second-order cone, and by a Schur complement it is the
    paper's LMI ``[[phi, w'], [w, -2 I]] <= 0``.
    """

    linear: Floats
    squares: Affine
    rows: Affine
    phi: Affine
    cross: sparse.csr_array

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.linear)

    @property
    def nonzeros(self) -> int:
        """The number of coefficients in the constraints."""
        return self.rows.matrix.nnz + self.phi.matrix.nnz + self.cross.nnz

    @property
    def block(self) -> int:
        """The length of each ``w_r``."""
        return self.cross.shape[0] // max(len(self.phi), 1)

    def objective(self, point: Floats) -> float:
        """The cost at ``point``."""
        return float(self.linear @ point + np.sum(self.squares(point) ** 2))

    def cones(self) -> Affine:
        """The decrease conditions as second-order cones ``(1/2 - phi, 1/2 + phi, w)``."""
        count, phi = len(self.phi), self.phi
        matrix = sparse.vstack([-phi.matrix, phi.matrix, self.cross], format="csr")
        offset = np.concatenate([0.5 - phi.offset, 0.5 + phi.offset, np.zeros(count * self.block)])
        heads = np.arange(2 * count).reshape(2, count).T
        tails = 2 * count + np.arange(count * self.block).reshape(count, self.block)
        order = np.hstack([heads, tails]).ravel()
        return Affine(matrix[order], offset[order])


def failure(solver: str, status: object) -> SynthesisError:
    """The error for a solve that ended in ``status``."""
    return SynthesisError(
        f"{solver} failed on a step ({status}). Try another mesh, initializer or solver",
        Reason.SOLVER_FAILED,
    )
