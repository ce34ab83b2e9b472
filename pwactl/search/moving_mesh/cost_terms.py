"""A user's cost as a term of the moving mesh's objective.

A cost may trade the region away only if it says what the region is worth, by holding a
``RegionSize``. For ``w * RegionSize() + rest`` the objective is ``-log(volume) + rest / w``. Any
other cost leaves the region as large as it can be, and ``LowerCost`` lowers it afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.parts.costs import Cost, terms_against_region
from pwactl.search.parts.linear import unknowns
from pwactl.search.solvers.program import Affine


@dataclass(frozen=True, eq=False)
class CostTerms:
    """``sum of linear(z) + sum of squares(z)^2``, where z is the vertices' table, flattened.

    The cost gives its terms once in a round, so they are those of the mesh before it moves.
    """

    linear: Affine
    squares: Affine
    shape: tuple[int, ...]

    @classmethod
    def of(cls, design: MeshDesign, cost: Cost | None) -> CostTerms | None:
        """The terms of ``rest / w`` at ``design``, or None unless ``cost`` weighs the region."""
        if cost is None:
            return None
        system, candidate = design.problem.system, design.candidate()
        if (terms := terms_against_region(cost, system, candidate)) is None:
            return None
        point, table = unknowns(system, candidate), design.table
        on_table = [part.matrix @ unknowns_by_table(design) for part in terms]
        linear, squares = (
            Affine(matrix, part(point) - matrix @ table.ravel())
            for matrix, part in zip(on_table, terms, strict=True)
        )
        return cls(linear, squares, table.shape)

    def at(self, table: Floats) -> tuple[float, Floats]:
        """The value, and its gradient (N, d)."""
        roots = self.squares(table.ravel())
        gradient = self.linear.matrix.sum(axis=0) + 2 * (self.squares.matrix.T @ roots)
        return float(self.linear(table.ravel()).sum() + roots @ roots), gradient.reshape(self.shape)

    @property
    def curvature(self) -> Floats:
        """(N, d): the diagonal ``2 |M|' |M| 1``, which lies above the squares' Hessian 2 M' M."""
        sizes = abs(self.squares.matrix)
        return 2 * (sizes.T @ sizes.sum(axis=1)).reshape(self.shape)


def unknowns_by_table(design: MeshDesign) -> sparse.csr_array:
    """The derivative of a cost's unknowns (``parts/linear.py``) by the flattened table.

    They are V and u at the vertices, and last one bound that is not in the table: its row is 0.
    """
    problem, count = design.problem, len(design.values)
    d = problem.d
    places = np.arange(count * d).reshape(count, d)
    columns = np.r_[places[:, 0], places[:, problem.u].ravel()]
    slopes = np.r_[np.ones(count), np.tile(problem.scaling.input, count)]
    rows = np.arange(len(columns))
    return sparse.csr_array((slopes, (rows, columns)), shape=(len(rows) + 1, count * d))
