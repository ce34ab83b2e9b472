"""A user's constraints as rows of the barrier.

A ``Constraint`` gives rows that are linear in V and u on the mesh that it is shown. They also
depend on where the vertices are, as a gain does, and that derivative is found by differences. So a
round holds each row's tangent at its start. If a long move breaks the row itself, the next round
mends it with a short one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pwactl._arrays import Floats, Indices
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.moving_mesh.barrier import AffineRows
from pwactl.search.moving_mesh.cost_terms import unknowns_by_table
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.settings import SETTINGS
from pwactl.search.parts.constraints import EQUALITY, Constraint, rows_as_mesh_moves
from pwactl.search.parts.linear import distances, unknowns
from pwactl.search.solvers.program import Affine

_DIFFERENCE = 1e-7  # the step of a vertex, over its distance from the set point
_JUMP = 1e-2  # A row of order one that changes by this much in such a step is not smooth there.


class _Rows:
    """The R rows of a ``constraint`` that a round can act on, each as ``value <= 0``.

    A floor on the bound b, where ``b |x_j| <= V_j``, becomes one row for each vertex j. In other
    rows b is held. A row that no unknown of the round affects is left out.

    Attributes:
        values: (R,), at ``design``.
        margins: (R,), how far inside each row to aim. It is 0 for an equality.
        matrix: (R, N d), the derivatives by V and u, in the columns of the flattened table.
    """

    def __init__(self, design: MeshDesign, constraint: Constraint) -> None:
        self._design, self._candidate = design, design.candidate()
        self._rows_on = rows_as_mesh_moves(constraint, design.problem.system, self._candidate)
        self._point = unknowns(design.problem.system, self._candidate)
        rows, margins = self._on(self._candidate.mesh)
        self._count, matrix = len(rows), rows.matrix @ unknowns_by_table(design)
        is_free = np.ones(design.table.shape, bool)
        is_free[:, 1 + design.problem.n :] = design.problem.designs_input
        is_free[0] = False
        self._kept = np.flatnonzero(abs(matrix) @ is_free.ravel())
        self.values, self.margins = rows(self._point)[self._kept], margins[self._kept]
        self.matrix = matrix[self._kept]

    def values_with(self, vertices: Floats) -> Floats:
        """The values with the mesh's ``vertices`` elsewhere, or as they are if the rows change."""
        points = self._design.problem.scaling.unscale_states(vertices)
        rows, _ = self._on(Triangulation(points, self._design.mesh.simplices))
        return rows(self._point)[self._kept] if len(rows) == self._count else self.values

    def _on(self, mesh: Triangulation) -> tuple[Affine, Floats]:
        rows, margins = self._rows_on(mesh)
        by_bound = rows.matrix[:, [-1]].toarray()[:, 0]
        is_floor = (by_bound < 0) & (abs(rows.matrix).sum(axis=1) == -by_bound)
        if not is_floor.any():
            return rows, margins
        floor = (rows.offset[is_floor] / -by_bound[is_floor]).max()
        # floor |x_j| - V_j <= 0, over the present V_j, at every vertex but the set point
        values = self._design.values[1:]
        lengths = distances(self._design.problem.system, mesh.vertices[1:])
        shape = len(values), rows.matrix.shape[1]
        matrix = sparse.diags_array(-1 / values, offsets=1, shape=shape, format="csr")
        each = Affine(matrix, floor * lengths / values)
        return Affine.stack([rows, each], shape[1]), np.r_[margins, 0 * values + margins.max()]


def constraint_blocks(
    design: MeshDesign, constraints: Sequence[Constraint], nodes: int
) -> list[AffineRows]:
    """The tangents of ``constraints`` at ``design``, as blocks on a table of so many ``nodes``."""
    blocks, (count, d) = [], design.table.shape
    for rows in (_Rows(design, one) for one in constraints):
        entries = rows.matrix.tocoo()
        # (R, N): the vertices that each row involves
        support = sparse.csr_array(
            (np.ones(entries.nnz), (entries.row, entries.col // d)), (len(rows.values), count)
        )
        is_wide = np.diff(support.indptr) > SETTINGS.widest_row
        matrix = rows.matrix
        if not design.problem.mesh_is_fixed:
            narrow = sparse.diags_array(1.0 * ~is_wide) @ support
            matrix = matrix + _by_position(design, rows.values_with, rows.values, narrow)
        offsets = matrix @ design.table.ravel() - rows.values - rows.margins

        if len(narrow_rows := np.flatnonzero(~is_wide)):
            groups = _padded(support[narrow_rows])  # (G, p)
            columns = (groups[..., None] * d + np.arange(d)).reshape(len(groups), -1)
            normals = matrix[narrow_rows[:, None], columns].toarray().reshape(*groups.shape, d)
            normals[:, 1:][groups[:, 1:] == groups[:, :-1]] = 0  # the padding
            offset = offsets[narrow_rows, None]
            blocks.append(AffineRows(groups, normals[:, None], offset, SETTINGS.limit_weight))
        if len(wide_rows := np.flatnonzero(is_wide)):
            wide_rows = wide_rows[np.argsort(-rows.values[wide_rows])[: SETTINGS.wide_rows]]
            normals = np.zeros((1, len(wide_rows), nodes, d))
            normals[0, :, :count] = matrix[wide_rows].toarray().reshape(-1, count, d)
            offset = offsets[None, wide_rows]
            blocks.append(
                AffineRows(np.arange(nodes)[None], normals, offset, SETTINGS.limit_weight)
            )
    return blocks


def meets(design: MeshDesign, constraints: Sequence[Constraint]) -> bool:
    """Whether ``design`` meets those rows of ``constraints`` that a round can act on."""
    every = (_Rows(design, one) for one in constraints)
    return all((rows.values <= np.where(rows.margins, 0, EQUALITY)).all() for rows in every)


def on_equalities(design: MeshDesign, constraints: Sequence[Constraint]) -> MeshDesign:
    """The design after the least change of V and u that meets the equalities in ``constraints``.

    A barrier only comes near to an equality. The change is small, so other rows' slack absorbs it.
    """
    every = [_Rows(design, one) for one in constraints]
    parts = [Affine(one.matrix[one.margins == 0], one.values[one.margins == 0]) for one in every]
    table, n = design.table, design.problem.n
    if not len(equalities := Affine.stack(parts, table.size)):
        return design
    is_free = np.ones(table.shape)
    is_free[design.mesh.boundary_vertices, 0] = is_free[0] = 0
    matrix = equalities.matrix @ sparse.diags_array(is_free.ravel())
    table += lsqr(matrix, -equalities.offset, atol=1e-13, btol=1e-13)[0].reshape(table.shape)
    if (table[1:, 0] <= 0).any():
        return design
    return replace(design, values=table[:, 0], inputs=table[:, 1 + n :]).under_law()


def _by_position(
    design: MeshDesign,
    values_with: Callable[[Floats], Floats],
    values: Floats,
    support: sparse.csr_array,
) -> sparse.csr_array:
    """(R, N d): each row's derivatives by the positions of the vertices in its ``support``.

    Vertices of one colour share no row and no edge, so they are all moved in one evaluation.
    """
    x, d = design.mesh.vertices, design.table.shape[1]
    ends = design.mesh.edges.T
    edges = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(x), len(x)))
    colours = _colours(support.T @ support + edges + edges.T)
    steps = _DIFFERENCE * np.linalg.norm(x, axis=1)
    row, vertex = support.nonzero()
    row, vertex = row[vertex > 0], vertex[vertex > 0]
    slopes = np.zeros((len(row), x.shape[1]))
    for colour in np.unique(colours[vertex]):
        mine = colours[vertex] == colour
        for axis, direction in enumerate(np.eye(x.shape[1])):
            change = values_with(x + np.outer(steps * (colours == colour), direction)) - values
            change[np.abs(change) > _JUMP * (1 + np.abs(values))] = 0
            slopes[mine, axis] = change[row[mine]] / steps[vertex[mine]]
    columns = vertex[:, None] * d + 1 + np.arange(x.shape[1])
    places = np.repeat(row, x.shape[1]), columns.ravel()
    return sparse.csr_array((slopes.ravel(), places), shape=(len(values), len(x) * d))


def _colours(graph: sparse.csr_array) -> Indices:
    """(N,): colours that differ between neighbours. Each is a maximal independent set (Luby)."""
    count, (first, second) = graph.shape[0], graph.nonzero()
    priority = np.random.default_rng(0).permutation(count)
    colours, colour = np.full(count, -1), 0
    while (waiting := colours < 0).any():
        while waiting.any():
            outranked = waiting[second] & (priority[second] > priority[first])
            chosen = waiting & (np.bincount(first, outranked, count) == 0)
            colours[chosen] = colour
            waiting &= ~chosen & (np.bincount(first, chosen[second], count) == 0)
        colour += 1
    return colours


def _padded(support: sparse.csr_array) -> Indices:
    """(G, p): the columns of each row's entries, with the last repeated to fill the row."""
    counts = np.diff(support.indptr)
    places = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    return support.indices[support.indptr[:-1, None] + places].astype(np.intp)
