"""The variables of a convex step, and the changes that they make.

The variables z are relative changes of the design, so each is of order one. Every change is linear
in them, and is kept as the sparse matrix M for which ``change = M @ z``.

Shapes count N vertices, C cells, r rows and z variables.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Mask
from pwactl.search.convex_step.rows import DecreaseRows

Matrix: TypeAlias = sparse.csr_array


class Variables(NamedTuple):
    """For each kind of variable, the matrix (entries, z) that picks it out of z.

    An entry that the step holds fixed is no variable, and has a row of zeros.
    """

    lyapunov: Matrix  # dV / V at each vertex
    control: Matrix  # du in scaled units, vertex by vertex
    bound: Matrix  # db / b, for the bound b * distance <= V
    rate: Matrix  # d(rate) in scaled time
    shift: Matrix  # the further change of V at each auxiliary node of a sliding face
    size: Matrix  # dl / |p|, for the bounds l_a >= |p_a| that multiply a nonlinear plant's radius
    slack: Matrix  # how far each of the user's broken constraints stays broken

    @classmethod
    def of(cls, **is_free: Mask) -> Variables:
        """One variable for each entry that is marked, with a mask for each kind."""
        masks = [is_free[kind] for kind in cls._fields]
        every = np.concatenate(masks)
        # Drop the identity's columns of what is held, and cut it into the rows of each kind.
        picks = sparse.eye_array(len(every), format="csr")[:, np.flatnonzero(every)]
        ends = np.cumsum([len(mask) for mask in masks])
        return cls(*(picks[start:end] for start, end in pairwise([0, *ends])))

    @property
    def length(self) -> int:
        """The number of variables."""
        return self.rate.shape[1]


class Changes:
    """The changes of the terms in ``p . f(x, u) + rate * V``, where V is ``lyapunov`` (N,) now.

    Attributes:
        cell_covectors: (C n, z), dp on each cell.
        covectors: (r n, z), dp at each row.
        inputs: (r m, z), du at each row.
        values: (r, z), dV at each row.
        rate: (r, z), d(rate), which is the same for all rows.
    """

    def __init__(self, rows: DecreaseRows, variables: Variables, lyapunov: Floats) -> None:
        n, m = rows.input_matrices.shape[1:]
        vertex_values = scaled_rows(lyapunov, variables.lyapunov)  # dV = V * (dV / V)
        self.cell_covectors = (
            rows.covector_by_value @ vertex_values + rows.covector_by_shift @ variables.shift
        )
        self.covectors = self.cell_covectors[(rows.cell[:, None] * n + np.arange(n)).ravel()]
        each_input = sparse.kron(rows.interpolation, sparse.eye_array(m), format="csr")
        self.inputs = each_input @ variables.control
        self.values = rows.interpolation @ vertex_values
        self.rate = repeated(variables.rate, len(rows.values))


def scaled_rows(factors: Floats, matrix: Matrix) -> Matrix:
    """``diag(factors) @ matrix``, without the cost of a sparse product."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return Matrix((data, matrix.indices.copy(), matrix.indptr), matrix.shape)


def repeated(row: Matrix, count: int) -> Matrix:
    """A matrix with ``count`` copies of one ``row``."""
    return row[np.zeros(count, int)]
