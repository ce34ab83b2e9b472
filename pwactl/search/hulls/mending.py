"""Changing V near a vertex at which no input makes it fall.

A curved plant's sets are tested at samples, and grow until those barely pass. So of the thousands
of vertices that bisection adds between the samples, a few fail. Each would end the region at its
own level, though the vertices round it have rate to spare. A linear program moves some of that rate
over, by the least change of V and u on a *patch* of vertices about it:

    minimise    the rate that the vertex still lacks  +  a small price on each change,
    such that   no other corner ends slower than the aim, or than it is now.

The radius R is left out, as bisection removes it later. Then ``p . f`` is linear in V and in u, and
only the product of their changes is missed. So the program is solved again where that matters.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pwactl._arrays import Floats, Indices, Mask
from pwactl.search.decrease import Decrease, HeldRadius
from pwactl.search.inputs import RateRows, fastest
from pwactl.search.problem import HalfSpaces, ScaledProblem
from pwactl.search.task import Task

# For each program in turn: the patch's radius in edges, and how far each scaled input may move.
# A small patch is quick and often enough. The last steps are short, so that they are exact.
_PROGRAMS = (1, 0.2), (2, 0.2), (2, 0.05), (2, 0.05), (2, 0.01)
_MOST_VERTICES = 20  # in one call. Each takes up to a few seconds, and most plants have a handful.
_MOST_CHANGE = 0.2  # of V at a vertex. It is far less than the step from one set to the next.
_PRICE = 0.02  # in aims, of changing one V by all of itself, or one scaled input by 1
_MOST_ITERATIONS = 3000  # of the simplex method. A vertex that needs more is not worth its time.
_MOST_PASSES = 12  # that each add the rows which the last solution broke


@dataclass(frozen=True, eq=False)
class Mending:
    """Mends vertices of a mesh with the ``cells`` (C, c) and their ``modes`` (C,).

    Attributes:
        limits: Those of the inputs at each vertex.
        least_rate: A vertex is mended once it has this rate.
        aim: The rate that it is given if that is possible, as a margin for further bisection.
    """

    problem: ScaledProblem
    cells: Indices
    modes: Indices
    limits: HalfSpaces
    least_rate: float
    aim: float

    def mended(self, table: Floats, fails: Mask, task: Task) -> tuple[Floats, float]:
        """``table`` with the vertices that fail mended, from the inside out, as far as they can be.

        Also returns V at the first that is left, or infinity.
        """
        vertices = sorted(np.flatnonzero(fails).tolist(), key=lambda one: table[one, 0])
        for count, vertex in enumerate(vertices):
            may_try = count < _MOST_VERTICES * max(task.effort, 1) and task.has_time()
            if not may_try or (mended := self._mended_at(table, vertex)) is None:
                return table, float(table[vertex, 0])
            table = mended
        return table, np.inf

    def _mended_at(self, table: Floats, vertex: int) -> Floats | None:
        """``table`` with V and u changed so that ``vertex`` holds and no other fails, or None."""
        needed = np.minimum(self._rates(table, self._patch([vertex], 3)), self.least_rate)
        needed[vertex], slow = self.least_rate, np.array([vertex])
        for radius, input_step in _PROGRAMS:
            patch = self._patch([vertex], radius) & (table[:, 0] > 0)
            table = self._improved(table, patch, slow, input_step)
            moved = self._patch([vertex], radius + 1)
            table = self._with_best_inputs(table, moved)
            slow = np.flatnonzero(moved & (self._rates(table, moved) < needed - 1e-9))
            if not len(slow):
                return table
        return None

    def _patch(self, vertices: list[int], radius: int) -> Mask:
        """(N,): the vertices within ``radius`` edges of these."""
        patch = np.isin(np.arange(self.cells.max() + 1), vertices)
        for _ in range(radius):
            patch[self.cells[patch[self.cells].any(axis=1)]] = True
        return patch

    def _decrease(self, table: Floats, patch: Mask) -> Decrease:
        """On the cells that have a corner in ``patch``, with R = 0."""
        near, no_radius = patch[self.cells].any(axis=1), np.zeros((1, 1, self.problem.n))
        cells, modes = self.cells[near], self.modes[near]
        return Decrease(self.problem.dynamics, table, cells, modes, HeldRadius(no_radius))

    def _rows(self, table: Floats, patch: Mask) -> RateRows:
        decrease = self._decrease(table, patch)
        return RateRows.of(decrease, heights(decrease) * patch[decrease.cells])

    def _rates(self, table: Floats, patch: Mask) -> Floats:
        """(N,): the rate of each vertex of ``patch``, and infinity for the others."""
        rows = self._rows(table, patch)
        return rows.least(rows.rates(table[:, 1 + self.problem.n :]), len(table))

    def _with_best_inputs(self, table: Floats, patch: Mask) -> Floats:
        """``table`` with the fastest input at each vertex of ``patch`` that is below the aim."""
        rows, (fixed, inputs) = self._rows(table, patch), np.hsplit(table, [1 + self.problem.n])
        is_slow = rows.least(rows.rates(inputs), len(table)) < self.aim
        kept = is_slow[rows.vertex]
        rows = RateRows(rows.vertex[kept], rows.offset[kept], rows.slope[kept])
        return np.c_[fixed, np.where(is_slow[:, None], fastest(rows, self.limits, inputs), inputs)]

    def _improved(self, table: Floats, patch: Mask, slow: Indices, input_step: float) -> Floats:
        """``table`` after one program, which raises the rates of the ``slow`` vertices."""
        n, m, decrease = self.problem.n, self.problem.m, self._decrease(table, patch)
        free = np.unique(decrease.cells)  # Each may change its input, but only the patch its V.
        values, inputs = table[free, 0], table[free, 1 + n :]
        places = np.searchsorted(free, decrease.cells)

        # The unknowns: dV / V and du at each free vertex. A row is a loss of rate, in aims.
        scales = self.aim * heights(decrease)
        cell, generator, corner = np.nonzero((scales > 0)[:, None] & np.isfinite(decrease.rise))
        scale, at = scales[cell, corner], (cell, generator, corner)
        entries = np.c_[decrease.by_value[at] * decrease.v[cell], decrease.by_input[at]]
        own = places[cell, corner]
        columns = np.c_[places[cell], len(free) + m * own[:, None] + np.arange(m)]
        starts = np.arange(len(cell) + 1) * columns.shape[1]
        rows = sparse.csr_array(
            ((entries / scale[:, None]).ravel(), columns.ravel(), starts),
            (len(cell), len(free) * (1 + m)),
        )
        rates, is_slow = -decrease.rise[at] / scale, np.isin(free[own], slow)  # in aims
        room = np.where(is_slow, rates - 1, (rates - 1).clip(0))

        normals, bounds = self.limits
        spare = np.broadcast_to(bounds, (len(table), len(normals)))[free] - inputs @ normals.T
        on_inputs = sparse.kron(sparse.eye_array(len(free)), normals)
        limit_rows = sparse.hstack([sparse.csr_array((spare.size, len(free))), on_inputs])
        up = np.r_[_MOST_CHANGE * patch[free], np.repeat(input_step * (values > 0), m)]
        down = up.copy()
        down[: len(free)][values >= 1] = 0  # The border of the mesh must stay outside the region.
        change = _least_change(
            sparse.vstack([rows, limit_rows], format="csr"),
            np.r_[room, spare.ravel().clip(0)],
            np.r_[is_slow, np.zeros(spare.size, bool)],
            np.r_[up, down],
        )
        table = table.copy()
        table[free, 0] *= 1 + change[: len(free)]
        table[free, 1 + n :] += change[len(free) :].reshape(inputs.shape)
        return table


def heights(decrease: Decrease) -> Floats:
    """(C, c): what rates are measured against. It is ``p . x``, or V if mending made that less."""
    return np.maximum(np.einsum("cn,cjn->cj", decrease.covector, decrease.x), decrease.v)


def _least_change(rows: sparse.csr_array, room: Floats, is_soft: Mask, most: Floats) -> Floats:
    """The d with ``rows d <= room + is_soft s`` and the least ``s + _PRICE |d|``, or else 0.

    ``most`` bounds each entry of d, and then of -d. Few of the rows bind, so the program starts
    with those that have little room, and each pass adds those that it broke.
    """
    count = rows.shape[1]
    matrix = sparse.hstack([rows, -rows, sparse.csr_array(-1.0 * is_soft[:, None])], format="csr")
    cost, bounds = (
        np.r_[np.full(2 * count, _PRICE), 1],
        np.c_[np.zeros(2 * count + 1), np.r_[most, np.inf]],
    )
    used = is_soft | (room < 0.5)
    for _ in range(_MOST_PASSES):
        options = {"maxiter": _MOST_ITERATIONS}
        found = linprog(
            cost, matrix[used], room[used], bounds=bounds, method="highs-ds", options=options
        )
        if not found.success:
            break
        broken = ~used & (matrix @ found.x > room + 1e-6)
        if not broken.any():
            return found.x[:count] - found.x[count:-1]
        used |= broken
    return np.zeros(count)
