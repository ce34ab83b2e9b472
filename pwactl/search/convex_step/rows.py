"""The decrease condition of a candidate as a list of rows, with their sparse derivatives.

The convex step builds its constraints from these rows, and measures a design's rate by them.

A row asks that ``p . f + |p| . R + rate * V <= 0`` for one cell, one generator f of the velocity
set and one point. R is the set's radius, and the covector p is V's gradient on the cell. A cell is
a simplex, or a sliding face with *auxiliary nodes*, whose free values of V choose p across the face
(see ``search/sliding.py``). All terms are linear on a cell, so the points are the corners of its
part below the level: its vertices there, and the places where its edges cross the level.

Units are scaled. Shapes count N vertices, C cells, K generators, c = n + 1 corners, P points and
r = P K rows.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.decrease import Decrease
from pwactl.search.parts.linear import vertex_rows
from pwactl.search.problem import ScaledProblem
from pwactl.search.sliding import SlidingCells, across_loose_faces, minimax, with_sliding_faces
from pwactl.search.submesh import fan_simplices, region_part, region_simplices, restricted

# The largest change of V at an auxiliary node, over the greatest V of its cell. It only keeps the
# linear program for a face's covector bounded, so it is generous.
_ROOM = 1e3


class _Points(NamedTuple):
    """Points on edges. Each is the mean of two ``corners`` (P, 2) of its ``cell``, by weight."""

    cell: Indices
    corners: Indices
    weights: Floats

    def interpolate(self, at_corners: Floats) -> Floats:
        """From (C, K, c, ...) at the corners of the cells to (P K, ...) at these points."""
        ends = at_corners[self.cell[:, None], :, self.corners]  # (P, 2, K, ...)
        mixed = np.einsum("pe,pe...->p...", self.weights, ends)
        return mixed.reshape(len(mixed) * at_corners.shape[1], *at_corners.shape[3:])


def _corners_below(values: Floats, counted: Mask, level: float) -> _Points:
    """The corners of each cell's part with ``V <= level``, but for the set point.

    ``values`` (C, c) is V, and the part lies on the face of the ``counted`` (C, c) corners.
    """
    pairs = np.column_stack(np.triu_indices(values.shape[1]))  # (j, j) stands for vertex j
    low, high = np.moveaxis(np.sort(values[:, pairs], axis=2), 2, 0)
    is_vertex, is_crossing = (low > 0) & (low <= level), (low < level) & (level < high)
    is_corner = np.where(pairs[:, 0] == pairs[:, 1], is_vertex, is_crossing)
    cell, pair = np.nonzero(is_corner & counted[:, pairs].all(axis=2))
    start, end = values[cell[:, None], pairs[pair]].T
    # V = level at the share (level - start) / (end - start) of an edge. A vertex has the share 0.
    along = np.divide(level - start, end - start, out=np.zeros(len(cell)), where=end != start)
    return _Points(cell, pairs[pair], np.column_stack([1 - along, along]))


class DecreaseRows:
    """The rows of a candidate: on its region if it has a level, and else on its whole mesh.

    Each sliding face starts from the covector under which V falls fastest on it.

    Attributes:
        decrease: The condition on all cells.
        cell: (r,), the cell of each row.
        ends: (r, 2), the vertices between which its point lies. For a vertex they are the same.
        values: (r,), V there.
        rates: (r,), ``-(p . f + |p| . R) / V``: the greatest rate that the row allows.
    """

    def __init__(self, problem: ScaledProblem, candidate: Candidate) -> None:
        system, mesh, level = problem.system, candidate.mesh, candidate.level or np.inf
        inside = region_simplices(candidate) if candidate.level else slice(None)
        simplices, modes = mesh.simplices[inside], system.modes_of(mesh)[inside]
        table, self._count = problem.table(candidate), len(mesh.vertices)

        # The auxiliary nodes of sliding faces follow the mesh's vertices in the table.
        groups: list[SlidingCells] = []
        if not system.is_continuous:
            table, groups = with_sliding_faces(table, simplices, modes, candidate.lyapunov < level)
        for group in groups:
            table[group.auxiliary, 0] += _best_shifts(problem, table, group, level)

        # The vertex that each node is, or that it copies.
        self._vertex = np.concatenate(
            [np.arange(self._count), *(group.copied.ravel() for group in groups)]
        )

        # The cells: the simplices, each sliding face under each of its modes, and the simplices at
        # a border where the regions fit only loosely, under the mode of their neighbour.
        cells, cell_modes = [simplices], [modes]
        for group in groups:  # A face's modes are padded with repeats, which need no rows.
            is_new_mode = (np.diff(group.modes, prepend=-1) != 0).ravel()
            cells.append(group.cells[is_new_mode])
            cell_modes.append(group.modes.ravel()[is_new_mode])
        loose, others = across_loose_faces(system, candidate, system.modes_of(mesh))
        is_inside = np.isin(loose, np.arange(len(mesh.simplices))[inside])
        cells.append(mesh.simplices[loose[is_inside]])
        cell_modes.append(others[is_inside])
        self.decrease = decrease = Decrease(
            problem.dynamics, table, np.concatenate(cells), np.concatenate(cell_modes)
        )

        # The rows: one for each generator at each corner of a cell's part below the level.
        self._points = points = _corners_below(decrease.v, decrease.cells < self._count, level)
        generators = decrease.rise.shape[1]
        point = np.repeat(np.arange(len(points.cell)), generators)  # of each row
        self.cell, self._weights = points.cell[point], points.weights[point]
        self.ends = decrease.cells[self.cell[:, None], points.corners[point]]
        self.values = (self._weights * candidate.lyapunov[self.ends]).sum(axis=1)
        self.rates = -points.interpolate(self._at_rest(decrease.rise)) / self.values

    def _at_rest(self, at_corners: Floats) -> Floats:
        """(C, K, c, ...) with 0 at the set point, where a velocity is only rounding."""
        return np.einsum("cj,ckj...->ckj...", self.decrease.v != 0, at_corners)

    @cached_property
    def covectors(self) -> Floats:
        """(r, n): p."""
        return self.decrease.covector[self.cell]

    @cached_property
    def velocity(self) -> Floats:
        """(r, n): the generator f, without the radius."""
        return self._points.interpolate(self._at_rest(self.decrease.generators))

    @cached_property
    def radius(self) -> Floats | None:
        """(r, n): R, or None if the plant has none."""
        decrease = self.decrease
        if decrease.radius is None:
            return None
        radius = decrease.radius.at(decrease.z)[:, None]
        return self._points.interpolate(np.broadcast_to(radius, decrease.generators.shape))

    @cached_property
    def input_matrices(self) -> Floats:
        """(r, n, m): B, the derivative of f by u."""
        return self._points.interpolate(self.decrease.jacobians[1])

    @cached_property
    def interpolation(self) -> sparse.csr_array:
        """(r, N): from values at the vertices to values at the rows' points."""
        matrix = vertex_rows(self._weights, self.ends, self._count)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def covector_by_value(self) -> sparse.csr_array:
        """(C n, N): dp / dV, where each auxiliary node moves with the vertex that it copies."""
        cells, gradients = self._vertex[self.decrease.cells], self.decrease.weight_gradients
        return _gradient_matrix(gradients, cells, self._count)

    @cached_property
    def covector_by_shift(self) -> sparse.csr_array:
        """(C n, auxiliary nodes): dp / ds, where a node's V gains s times its cell's greatest V."""
        decrease = self.decrease
        sizes = decrease.table[self._vertex[decrease.cells], 0].max(axis=1)
        gradients = decrease.weight_gradients * sizes[:, None, None]
        return _gradient_matrix(gradients, decrease.cells, len(self._vertex))[:, self._count :]


def _gradient_matrix(gradients: Floats, nodes: Indices, count: int) -> sparse.csr_array:
    """(C n, count): from values at the ``nodes`` (C, c) to ``sum of value_i * gradients_i``."""
    _, corners, n = gradients.shape
    return vertex_rows(gradients.mT.reshape(-1, corners), np.repeat(nodes, n, axis=0), count)


def _best_shifts(
    problem: ScaledProblem, table: Floats, group: SlidingCells, level: float
) -> Floats:
    """The changes of V at ``group.auxiliary`` that make each face's least rate greatest."""
    decrease = Decrease(problem.dynamics, table, group.cells, group.modes.ravel())
    counted = np.broadcast_to(np.arange(group.nodes.shape[1]) < group.size, group.cells.shape)
    points = _corners_below(decrease.v, counted, level)
    faces, free = group.auxiliary.shape
    room = _ROOM * table[group.nodes, 0].max(axis=1, keepdims=True)

    # A row's rise is linear in V at the auxiliary nodes, with the slopes f . grad(weight of node),
    # the flows. So after changes of room * s, minus its rate is (rise + flows . s room) / V.
    values = points.interpolate(np.broadcast_to(decrease.v[:, None], decrease.rise.shape))
    rise = points.interpolate(decrease.rise) / values
    flows = points.interpolate(decrease.by_value[..., group.size :]) / values[:, None]

    # Lay the rows out face by face, padded to the same number.
    face = np.repeat(points.cell // group.modes.shape[1], decrease.rise.shape[1])
    place = np.arange(len(face)) - np.searchsorted(face, face)
    shape = faces, place.max(initial=0) + 1
    rows, slopes, counts = np.zeros(shape), np.zeros((*shape, free)), np.zeros(shape, bool)
    rows[face, place], slopes[face, place], counts[face, place] = rise, flows * room[face], True
    # Where all modes cross a face the same way, any rate can be had. So ask for no higher a rate
    # than the largest magnitude among the face's rows.
    return room * minimax(rows, slopes, counts, depth=np.abs(rows).max(axis=1))


def least_rate(system: Plant, candidate: Candidate) -> float:
    """The rate of ``candidate``, on its region if it has a level and else on its whole mesh."""
    problem = ScaledProblem(system)
    return float(DecreaseRows(problem, candidate).rates.min() * problem.scaling.rate)


def decreasing_part(system: Plant, candidate: Candidate, rate: float) -> Candidate | None:
    """``candidate`` on the simplices around the set point on which V falls at ``rate``.

    This is the paper's Corollary 1. It gives None if a simplex at the set point is too slow.
    """
    problem = ScaledProblem(system)
    rows = DecreaseRows(problem, candidate)
    is_slow = np.zeros(len(candidate.lyapunov), bool)
    is_slow[rows.ends[rows.rates * problem.scaling.rate < rate]] = True
    is_fast = np.all(~is_slow[candidate.mesh.simplices], axis=1)
    if not is_fast[fan_simplices(candidate)].all():
        return None
    return region_part(restricted(candidate.replace(decay_rate=None), is_fast))
