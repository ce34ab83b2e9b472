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
from pwactl.proof.candidate import Candidate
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
        system, table, views = design.problem.system, design.table, judged_views(design)
        linear, squares = list[Affine](), list[Affine]()
        for candidate, by_table in views:  # A filter costs the mean of what its two ends cost.
            if (terms := terms_against_region(cost, system, candidate)) is None:
                return None
            point, shares = unknowns(system, candidate), (1 / len(views), len(views) ** -0.5)
            for rows, part, share in zip((linear, squares), terms, shares, strict=True):
                matrix = share * part.matrix @ by_table
                rows.append(Affine(matrix, share * part(point) - matrix @ table.ravel()))
        return cls(Affine.stack(linear, table.size), Affine.stack(squares, table.size), table.shape)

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


def judged_views(design: MeshDesign) -> list[tuple[Candidate, sparse.csr_array]]:
    """The controllers that costs and constraints judge, each with the derivative of its unknowns.

    Those (``parts/linear.py``) are V and u at the vertices, and last one bound. The derivative is
    by the flattened table, which does not have the bound, so its row is 0.
    """
    problem, count = design.problem, len(design.values)
    d = problem.d
    places = np.arange(count * d).reshape(count, d)
    columns = np.r_[places[:, 0], places[:, problem.u].ravel()]
    slopes = np.r_[np.ones(count), np.tile(problem.scaling.input, count)]
    rows = np.arange(len(columns))
    by_table = sparse.csr_array((slopes, (rows, columns)), shape=(len(rows) + 1, count * d))
    if (candidate := design.candidate()).interval is None:
        return [(candidate, by_table)]
    views, sides = [], np.hsplit(places[:, problem.leeway], 2)
    for end, sign, leeway in zip(candidate.extremes, (-1, 1), sides, strict=True):
        by_leeway = sparse.csr_array(
            (slopes[count:], (rows[count:], leeway.ravel())), by_table.shape
        )
        views.append((end, by_table + sign * by_leeway))
    return views
