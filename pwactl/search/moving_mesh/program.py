"""One round of the search, as a program for the barrier method."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.moving_mesh.barrier import Block
from pwactl.search.moving_mesh.cell_rows import CellRows
from pwactl.search.moving_mesh.decay import Cells, Decay
from pwactl.search.moving_mesh.fences import fences_of
from pwactl.search.moving_mesh.limits import Reach, ghost_limits, vertex_limits
from pwactl.search.moving_mesh.model import Model
from pwactl.search.moving_mesh.seams import pins_of
from pwactl.search.moving_mesh.sheet import Sheet
from pwactl.search.moving_mesh.sliding import with_ghosts
from pwactl.search.moving_mesh.speed import incentives


class Round:
    """Make the region of ``sheet`` larger and its controller faster, with its simplices kept.

    The table has a row (V, x, u) for each vertex, then for each ghost, then for each fixed point
    of the fences. The barrier's weights add up to ``gap``, about the share of the volume that it
    holds back, and to a little more for speed and for states that the region must contain.
    """

    def __init__(self, model: Model, sheet: Sheet, gap: float, reach: Reach) -> None:
        self._model, self._sheet, self._count = model, sheet, len(sheet.values)
        self._x, self._u = slice(1, 1 + model.n), slice(1 + model.n, None)
        self._shares = sheet.mesh.volumes / sheet.mesh.volumes.sum()
        cells, table, leeway = with_ghosts(Cells.of(model, sheet), sheet)
        self.table, fences, goals = fences_of(model, sheet.mesh, table, reach.trust)
        self._cells, pins = CellRows(Decay(cells, self.table), sheet), pins_of(model, sheet.mesh)
        self.stiffness = self._cells.stiffness()
        self._basis, self.free = self._unknowns(pins, len(table))

        limits = vertex_limits(model, sheet, pins, reach), ghost_limits(table, leeway)
        blocks: list[Block] = [self._cells, *limits, *fences]
        scale = gap / sum(block.weights.sum() for block in blocks)
        for block in blocks:
            block.weights = block.weights * scale
        self.blocks: Sequence[Block] = [block for block in [*blocks, *goals] if len(block.nodes)]
        self._slopes = np.zeros(self.table.shape)  # the linear part of the cost
        if model.keeps_mesh:
            np.add.at(self._slopes[:, 0], sheet.mesh.simplices, self._prices()[:, None])
        elif model.steers:
            urgent, self._slopes[: self._count, self._u] = incentives(self._cells.start, sheet)
            self._cells.weights[: len(urgent), : model.n + 1] += urgent

    def basis(self, table: Floats) -> Floats:
        if self._follows_law:
            slopes = self._model.law_slopes(table[: self._count, self._x])
            vertices = self._basis[: self._count]
            vertices[:, self._u, self._x] = slopes @ vertices[:, self._x, self._x]
        return self._basis

    def moved(self, table: Floats, step: Floats) -> Floats:
        table = table + step
        if self._follows_law:
            table[: self._count, self._u] = self._model.law_at(table[: self._count, self._x])
        return table

    def cost(self, table: Floats) -> tuple[float, Floats]:
        """The linear part, less the log of the volume if vertices move."""
        linear = float(np.vdot(self._slopes, table))
        if self._model.keeps_mesh:
            return linear, self._slopes
        nodes, (decay, kept) = self._sheet.mesh.simplices, self._cells.at(table)
        volumes = self._shares * kept[: len(nodes), 0]
        pulls = (volumes / volumes.sum())[:, None, None] * decay.frames[: len(nodes)]
        places = nodes[..., None] * table.shape[1] + np.arange(table.shape[1])[self._x]
        growth = np.bincount(places.ravel(), pulls.ravel(), table.size).reshape(table.shape)
        return linear - float(np.log(volumes.sum())), self._slopes - growth

    def result(self, table: Floats, duals: Floats) -> Sheet:
        """The sheet for a solution, with the ``duals`` of the cells' rows as its loads."""
        worth = duals[:, : self._model.n + 1] * self._cells.at(table)[1] / self._cells.units
        loads = np.bincount(self._cells.nodes.ravel(), worth.ravel())[: self._count].astype(float)
        rows = table[: self._count]
        mesh = Triangulation(rows[:, self._x], self._sheet.mesh.simplices)
        return Sheet(mesh, rows[:, 0], rows[:, self._u], loads, self._sheet.fan_rate)

    @property
    def _follows_law(self) -> bool:
        return self._model.law is not None and not self._model.keeps_mesh

    def _prices(self) -> Floats:
        """What a rise of V costs on each simplex: most where it moves the level furthest."""
        depths = 1 - self._sheet.values[self._sheet.mesh.simplices]
        meets, crossed = depths.max(axis=1) > 0, depths.max(axis=1) * depths.min(axis=1) < 0
        prices = np.where(crossed, 1.0, 0.1) * self._shares / (np.abs(depths).mean(axis=1) + 0.008)
        return prices / depths.shape[1] / self._shares[meets].sum()

    def _unknowns(self, pins: Mask, with_ghosts: int) -> tuple[Floats, Mask]:
        """Each node's basis, and which of its coordinates are free. Pinned vertices slide."""
        model, count = self._model, self._count
        basis = np.tile(np.eye(self.table.shape[1]), (len(self.table), 1, 1))
        free = np.zeros(self.table.shape, bool)
        free[:with_ghosts, 0], free[:count, self._u] = True, model.steers
        if not model.keeps_mesh:
            normals = pins[..., None] * model.seams[:, :-1]
            pinned, basis[:count, self._x, self._x] = np.linalg.eigh(normals.mT @ normals)
            free[:count, 0], free[:count, self._x] = (
                ~self._sheet.mesh.boundary_vertices,
                pinned < 1e-12,
            )
        free[0] = False
        return basis, free
