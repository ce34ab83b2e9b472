"""A user's constraints as rows of the barrier.

A ``Constraint`` gives rows that are linear in V and u on the mesh that it is shown. They may also
depend on where the vertices are. A row on the gradients in one simplex is followed exactly, by
``gradient_rows.py``. Of any other a round holds the tangent, with the derivative by position found
by differences. If a long move breaks the row itself, the next round mends it with a short one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.triangulation import Triangulation
from pwactl.proof.candidate import Candidate
from pwactl.search.moving_mesh.barrier import WIDEST_ROW, AffineRows, Block
from pwactl.search.moving_mesh.cost_terms import judged_views
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.gradient_rows import GradientRows
from pwactl.search.parts.constraints import EQUALITY, Constraint, constraint_rows
from pwactl.search.parts.linear import distances, unknowns, vertex_rows
from pwactl.search.solvers.program import Affine

_DIFFERENCE = 1e-7  # the step of a vertex, over its distance from the set point
_JUMP = 1e-2  # A row of order one that changes by this much in such a step is not smooth there.
_MOST_WIDE_ROWS = 30  # Each costs one more solve in every Newton step, so the tightest must do.


class _Rows:
    """The R rows of a ``constraint`` that a round can act on, each as ``value <= 0``.

    A floor on the bound b, where ``b |x_j| <= V_j``, becomes one row for each vertex j. In other
    rows b is held. A row that no unknown of the round affects is left out.

    Attributes:
        values: (R,), at ``design``.
        margins: (R,), how far inside each row to aim. It is 0 for an equality.
        matrix: (R, N d), the derivatives by V and u, in the columns of the flattened table.
    """

    def __init__(
        self,
        design: MeshDesign,
        constraint: Constraint,
        candidate: Candidate,
        by_table: sparse.csr_array,
    ) -> None:
        self._design, self._candidate = design, candidate
        self._constraint, self._by_table = constraint, by_table
        self._point = unknowns(design.problem.system, self._candidate)
        rows, margins = self._on(self._candidate.mesh)
        self._count, matrix = len(rows), rows.matrix @ self._by_table
        is_free = np.ones(design.table.shape, bool)
        is_free[:, design.problem.u] = design.problem.designs_input
        is_free[0, : design.problem.u.stop] = False
        self._kept = np.flatnonzero(abs(matrix) @ is_free.ravel())
        self.values, self.margins = rows(self._point)[self._kept], margins[self._kept]
        self.matrix = matrix[self._kept]

    def with_vertices(self, vertices: Floats) -> tuple[Floats, sparse.csr_array]:
        """``values`` and ``matrix`` with the ``vertices`` elsewhere, if the rows stay the same."""
        points = self._design.problem.scaling.unscale_states(vertices)
        rows, _ = self._on(Triangulation(points, self._design.mesh.simplices))
        if len(rows) != self._count:
            return self.values, self.matrix
        return rows(self._point)[self._kept], rows.matrix[self._kept] @ self._by_table

    def support(self) -> sparse.csr_array:
        """(R, N): 1 at the vertices that each row involves.

        A coefficient can be 0 by chance, as where an edge lies along an axis. So those on a
        slightly perturbed mesh count too.
        """
        x, d = self._design.mesh.vertices, self._design.table.shape[1]
        noise = np.random.default_rng(0).normal(size=x.shape) * np.linalg.norm(x, axis=1)[:, None]
        entries = abs(self.matrix) + abs(self.with_vertices(x + _DIFFERENCE * noise)[1])
        by_vertex = sparse.kron(sparse.eye_array(len(x)), np.ones((d, 1)), format="csr")
        return (entries @ by_vertex > 0).astype(float)

    def _on(self, mesh: Triangulation) -> tuple[Affine, Floats]:
        candidate = self._candidate.replace(mesh=mesh)
        rows, margins = constraint_rows([self._constraint], self._design.problem.system, candidate)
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


def _all_rows(design: MeshDesign, constraints: Sequence[Constraint]) -> Iterator[_Rows]:
    """Those of each constraint, on the controller or on both ends of a filter's interval."""
    views = judged_views(design) if constraints else []
    return (_Rows(design, one, *view) for one in constraints for view in views)


def constraint_blocks(
    design: MeshDesign, constraints: Sequence[Constraint], nodes: int
) -> list[Block]:
    """The rows of ``constraints`` at ``design``, as blocks on a table of so many ``nodes``."""
    return [one for rows in _all_rows(design, constraints) for one in _blocks(design, rows, nodes)]


def _blocks(design: MeshDesign, rows: _Rows, nodes: int) -> Iterator[Block]:
    """A block for the rows on gradients, one for other narrow rows, and one for the wide ones.

    A row is *wide* if it involves too many vertices to fit in the banded matrix.
    """
    (count, d), table, support = design.table.shape, design.table, rows.support()
    counts = np.diff(support.indptr)
    is_wide, on_gradient = counts > WIDEST_ROW, np.zeros(len(counts), bool)
    offsets = rows.matrix @ table.ravel() - rows.values - rows.margins

    if len(chosen := np.flatnonzero(counts == design.problem.n + 1)):
        groups = _padded(support[chosen])
        normals = _normals(rows.matrix, chosen, groups, d)
        sums_to_zero = np.abs(normals.sum(axis=1)) <= 1e-9 * np.abs(normals).sum(axis=1)
        kept = sums_to_zero.all(axis=1) & _are_simplices(design.mesh, support[chosen])
        on_gradient[chosen[kept]] = True
        yield GradientRows(table, groups[kept], normals[kept], offsets[chosen[kept]])

    if len(chosen := np.flatnonzero(~is_wide & ~on_gradient)):
        groups = _padded(support[chosen])
        normals = _normals(rows.matrix, chosen, groups, d)
        if not design.problem.mesh_is_fixed:
            slopes = _by_position(design, rows, chosen, groups, support[chosen])
            normals[..., 1 : 1 + design.problem.n] = slopes
        normals[:, 1:][groups[:, 1:] == groups[:, :-1]] = 0  # the padding
        tangent = (normals * table[groups]).sum(axis=(1, 2)) - (rows.values + rows.margins)[chosen]
        yield AffineRows(groups, normals[:, None], tangent[:, None])

    if len(chosen := np.flatnonzero(is_wide)):
        chosen = chosen[np.argsort(-rows.values[chosen])[:_MOST_WIDE_ROWS]]
        normals = np.zeros((1, len(chosen), nodes, d))
        normals[0, :, :count] = rows.matrix[chosen].toarray().reshape(-1, count, d)
        every = np.arange(nodes)[None]
        yield AffineRows(every, normals, offsets[None, chosen])


def meets(design: MeshDesign, constraints: Sequence[Constraint]) -> bool:
    """Whether ``design`` meets those rows of ``constraints`` that a round can act on."""
    every = _all_rows(design, constraints)
    return all((rows.values <= np.where(rows.margins, 0, EQUALITY)).all() for rows in every)


def on_equalities(design: MeshDesign, constraints: Sequence[Constraint]) -> MeshDesign:
    """The design after the least change of V and u that meets the equalities in ``constraints``.

    A barrier only comes near to an equality. The change is small, so other rows' slack absorbs it.
    """
    every = _all_rows(design, constraints)
    parts = [Affine(one.matrix[one.margins == 0], one.values[one.margins == 0]) for one in every]
    table = design.table
    if not len(equalities := Affine.stack(parts, table.size)):
        return design
    is_free = np.ones(table.shape)
    is_free[design.mesh.boundary_vertices | design.on_target_boundary, 0] = is_free[0] = 0
    matrix = equalities.matrix @ sparse.diags_array(is_free.ravel())
    table += lsqr(matrix, -equalities.offset, atol=1e-13, btol=1e-13)[0].reshape(table.shape)
    if (table[1:, 0] <= 0).any():
        return design
    inputs, leeway = table[:, design.problem.u], table[:, design.problem.leeway]
    return replace(design, values=table[:, 0], inputs=inputs, leeway=leeway).under_law()


def _normals(matrix: sparse.csr_array, chosen: Indices, groups: Indices, d: int) -> Floats:
    """(G, p, d): the entries of the ``chosen`` rows of ``matrix`` at the nodes ``groups``."""
    columns = (groups[..., None] * d + np.arange(d)).reshape(len(groups), -1)
    return matrix[chosen[:, None], columns].toarray().reshape(*groups.shape, d)


def _are_simplices(mesh: Triangulation, support: sparse.csr_array) -> Mask:
    """(G,): whether each row of ``support`` (G, N) has all the corners of some simplex."""
    corners = vertex_rows(np.ones(mesh.simplices.shape), mesh.simplices, len(mesh.vertices))
    return (support @ corners.T).max(axis=1).toarray().ravel() == mesh.dimension + 1


def _by_position(
    design: MeshDesign, rows: _Rows, chosen: Indices, groups: Indices, support: sparse.csr_array
) -> Floats:
    """(G, p, n): the derivatives of the ``chosen`` rows by the positions of their ``groups``.

    Vertices of one colour share no row and no edge, so they are all moved in one evaluation.
    """
    x, ends, values = design.mesh.vertices, design.mesh.edges.T, rows.values[chosen]
    edges = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(x), len(x)))
    colours = _colours(support.T @ support + edges + edges.T)
    colours[0] = -1  # The set point stays put.
    steps = _DIFFERENCE * np.linalg.norm(x, axis=1)
    slopes = np.zeros((*groups.shape, x.shape[1]))
    for colour in np.unique(colours[groups[groups > 0]]):
        row, place = np.nonzero(colours[groups] == colour)
        for axis, direction in enumerate(np.eye(x.shape[1])):
            moved = x + np.outer(steps * (colours == colour), direction)
            change = rows.with_vertices(moved)[0][chosen] - values
            change[np.abs(change) > _JUMP * (1 + np.abs(values))] = 0
            slopes[row, place, axis] = change[row] / steps[groups[row, place]]
    return slopes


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
