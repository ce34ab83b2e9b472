"""A user's cost as a term of the moving mesh's objective.

A cost may trade the region away only if it says what the region is worth, by holding a
``RegionSize``. For ``w * RegionSize() + rest`` the objective is ``-log(volume) + rest / w``. Any
other cost leaves the region as large as it can be, and ``LowerCost`` lowers it afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.proof.candidate import Candidate
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.problem import DIFFERENCE
from pwactl.search.parts.costs import Cost, terms_against_region
from pwactl.search.parts.linear import unknowns
from pwactl.search.solvers.program import Affine


@dataclass(frozen=True, eq=False)
class CostTerms:
    """``sum of linear(z) + sum of squares(z)^2``, where z is the vertices' table, flattened.

    A cost gives its terms for a mesh that stays put. But a square on one vertex may depend on where
    that is, as ``u - K x`` does. Its slopes by the position are added here.
    """

    linear: Affine
    squares: Affine
    shape: tuple[int, ...]

    @classmethod
    def of(cls, design: MeshDesign, cost: Cost | None) -> CostTerms | None:
        """The terms of ``rest / w`` at ``design``, or None unless ``cost`` weighs the region."""
        if cost is None or (terms := _on_still_mesh(design, cost)) is None:
            return None
        (linear, squares), table = terms, design.table
        if len(squares) and not design.problem.mesh_is_fixed:
            slopes = _position_slopes(design, cost, squares)
            squares = Affine(squares.matrix + slopes, squares.offset - slopes @ table.ravel())
        return cls(linear, squares, table.shape)

    def at(self, table: Floats) -> tuple[float, Floats]:
        """The value, and its gradient (N, d)."""
        roots = self.squares(table.ravel())
        gradient = self.linear.matrix.sum(axis=0) + 2 * (self.squares.matrix.T @ roots)
        return float(self.linear(table.ravel()).sum() + roots @ roots), gradient.reshape(self.shape)

    @property
    def curvature(self) -> Floats:
        """(N, d, d): a block for each vertex. Together they lie above the Hessian 2 M' M.

        A row with the part m_v at each of k vertices gives each the block ``2 k m_v m_v'``, by
        Cauchy's inequality. That is exact for a row on one vertex.
        """
        matrix, (count, d) = self.squares.matrix, self.shape
        k = _vertices_of(matrix, d).sum(axis=1)
        columns = [matrix[:, column::d] for column in range(d)]  # each (rows, N)
        entries = [k @ first.multiply(second) for first, second in product(columns, repeat=2)]
        return 2 * np.transpose(entries).reshape(count, d, d)


def _on_still_mesh(design: MeshDesign, cost: Cost) -> tuple[Affine, Affine] | None:
    """The rows to add, and those to square, with no slopes by the vertices' positions."""
    system, table, views = design.problem.system, design.table, judged_views(design)
    linear, squares = list[Affine](), list[Affine]()
    for candidate, by_table in views:  # A filter costs the mean of what its two ends cost.
        if (terms := terms_against_region(cost, system, candidate)) is None:
            return None
        point, shares = unknowns(system, candidate), (1 / len(views), len(views) ** -0.5)
        for rows, part, share in zip((linear, squares), terms, shares, strict=True):
            matrix = share * part.matrix @ by_table
            rows.append(Affine(matrix, share * part(point) - matrix @ table.ravel()))
    return Affine.stack(linear, table.size), Affine.stack(squares, table.size)


def _position_slopes(design: MeshDesign, cost: Cost, squares: Affine) -> sparse.csr_array:
    """The derivatives of the ``squares`` on one vertex by its position, by finite differences."""
    n, d, at_rest = design.problem.n, design.problem.d, squares(design.table.ravel())

    def change(axis: int, step: float) -> Floats:
        """Of each row, when every vertex but the set point takes this step."""
        table = design.table
        table[1:, 1 + axis] += step
        terms = _on_still_mesh(design.with_table(table, design.mesh.simplices), cost)
        has_same_rows = terms is not None and len(terms[1]) == len(squares)
        return terms[1](table.ravel()) - at_rest if terms and has_same_rows else 0 * at_rest

    ahead, behind = (
        np.column_stack([change(axis, step) / step for axis in range(n)])
        for step in (DIFFERENCE, -DIFFERENCE)
    )
    # A row may jump just here, as at the edge of a zone. The median with 0 ignores that side.
    slopes = np.median([ahead, behind, 0 * ahead], axis=0)  # (rows, n)
    vertices = _vertices_of(squares.matrix, d)
    row, vertex = vertices.multiply(vertices.sum(axis=1)[:, None] == 1).nonzero()
    columns = vertex[:, None] * d + 1 + np.arange(n)
    entries = slopes[row].ravel(), (row.repeat(n), columns.ravel())
    return sparse.csr_array(entries, shape=squares.matrix.shape)


def _vertices_of(matrix: sparse.csr_array, d: int) -> sparse.csr_array:
    """(rows, N): which vertices each row involves, given its entries for their d columns each."""
    return sum(abs(matrix[:, column::d]) for column in range(d)) > 0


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
