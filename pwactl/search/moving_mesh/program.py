"""One round of the moving mesh, as a program for the barrier method.

    minimise    -log(volume of the region)  +  the user's cost, or else the reward for speed
    subject to  the rows of cell_rows.py, vertex_rows.py, border_rows.py and constraint_rows.py

The weights Q and R add the regret of regret_rows.py.
A target set adds its reach to the cost, and noise adds the rows of collar.py.

The table has a row (V, x, u, widths) for each vertex, then for each auxiliary node of a sliding
face, and then for each fixed node of the border's rows. The simplices stay as they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.search.moving_mesh.barrier import Block
from pwactl.search.moving_mesh.border_rows import clearance_rows, required_state_rows
from pwactl.search.moving_mesh.cell_rows import CellRows
from pwactl.search.moving_mesh.cells import with_sliding_cells
from pwactl.search.moving_mesh.collar import CollarRows, with_collar_for_round
from pwactl.search.moving_mesh.constraint_rows import constraint_blocks
from pwactl.search.moving_mesh.cost_terms import CostTerms
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.first_band import completed
from pwactl.search.moving_mesh.regret_rows import regret_rows
from pwactl.search.moving_mesh.schedule import Plan
from pwactl.search.moving_mesh.settings import SETTINGS
from pwactl.search.moving_mesh.speed import (
    fan_weights,
    settling_terms,
    with_next_fan_rate,
    with_next_rate,
)
from pwactl.search.moving_mesh.surfaces import at_crossings, held_on_surfaces
from pwactl.search.moving_mesh.target import reach_cost
from pwactl.search.moving_mesh.vertex_rows import auxiliary_rows, vertex_rows
from pwactl.search.parts.constraints import Constraint
from pwactl.search.parts.costs import Cost


class RoundProgram:
    """The program that improves ``design`` as far as ``plan`` allows, from its ``table``."""

    def __init__(
        self,
        design: MeshDesign,
        plan: Plan,
        cost: Cost | None = None,
        constraints: Sequence[Constraint] = (),
    ) -> None:
        problem, moves = design.problem, not design.problem.mesh_is_fixed
        seeks_speed = moves and problem.designs_input and not plan.keeps_region
        design = with_next_rate(completed(design), plan.barrier_weight)
        if seeks_speed and plan.hastens_fan and not design.target:
            design = with_next_fan_rate(design)
        design = with_collar_for_round(design) if problem.has_collar else design
        self._design = design
        self._follows_law = moves and problem.law is not None
        # The barrier's rows reward large, slack cells, and so push the target's rim outward. The
        # push grows with the number of states, as the power of the reach in a cell's volume does.
        urgency = SETTINGS.target_urgency[problem.n > 2]
        self._reach_weight = SETTINGS.target_weight + urgency * plan.barrier_weight
        self._vertices = slice(len(design.values))
        self._x, self._u = problem.x, problem.u
        self._rim = np.flatnonzero(design.on_rim)
        self._shares = design.mesh.volumes / design.mesh.volumes.sum()

        cells, table, room = with_sliding_cells(design)
        if plan.keeps_region:
            cells = cells.with_kept_rates(table)
        held = held_on_surfaces(design) & ~at_crossings(design, plan.overshoot)[:, None]
        limits: list[Block] = [vertex_rows(design, held, plan), auxiliary_rows(table, room)]
        rewards: list[Block] = []
        if moves and problem.n > 1:
            table, clearance = clearance_rows(design, table, plan.trust)
            table, required = required_state_rows(design, table)
            limits, rewards = [*limits, clearance], [required]
            limits += [CollarRows(design)] if problem.has_collar else []
        rewards += regret_rows(design)
        self.table, self._cells = table, CellRows(design, cells, table)
        self._basis, self.free = self._unknowns(held, room)
        self.free[:, self._x] &= not plan.keeps_region
        self.damping = self._cells.damping()

        # The weights add up to the barrier weight, which then bounds the loss of log volume.
        blocks = [self._cells, *limits, *constraint_blocks(design, constraints, len(table))]
        scale = plan.barrier_weight / sum(block.weights.sum() for block in blocks)
        for block in blocks:
            block.weights = block.weights * scale
        self.blocks: Sequence[Block] = [one for one in [*blocks, *rewards] if len(one.nodes)]

        self._user = CostTerms.of(design, cost)
        self._prices, self._curvature = self._cells.width_prices(table), np.zeros(table.shape)
        if not moves:
            np.add.at(self._prices[:, 0], design.mesh.simplices, self._value_prices()[:, None])
        if seeks_speed and not design.target:
            self._cells.add_weights(fan_weights(design))
        if self._user is not None:
            self._curvature[self._vertices] = self._user.curvature
        elif seeks_speed:
            weights, self._prices[self._vertices, self._u] = settling_terms(design)
            self._cells.add_weights(weights)

    def basis(self, table: Floats) -> Floats:
        if self._follows_law:  # A move dx of a vertex changes its input by (du / dx) dx.
            slopes = self._design.problem.law_slopes(table[self._vertices, self._x])
            basis = self._basis[self._vertices]
            basis[:, self._u, self._x] = slopes @ basis[:, self._x, self._x]
        return self._basis

    def moved(self, table: Floats, step: Floats) -> Floats:
        table = table + step
        if self._follows_law:
            rows = table[self._vertices]
            rows[:, self._u] = self._design.problem.law_at(rows[:, self._x])
        return table

    def cost(self, table: Floats) -> tuple[float, Floats]:
        value, gradient = float(np.vdot(self._prices, table)), self._prices.copy()
        if not self._design.problem.mesh_is_fixed:
            log_volume, by_table = self._log_volume(table)
            value, gradient = value - log_volume, gradient - by_table
        if self._user is not None:
            user_value, by_vertices = self._user.at(table[self._vertices])
            value += user_value
            gradient[self._vertices] += by_vertices
        if len(self._rim):
            reach, by_rim, _ = reach_cost(table[self._rim, self._x], self._reach_weight)
            value += reach
            gradient[self._rim, self._x] += by_rim
        return value, gradient

    def curvature(self, table: Floats) -> Floats:
        diagonal = self._curvature.copy()
        if len(self._rim):
            diagonal[self._rim, self._x] += reach_cost(
                table[self._rim, self._x], self._reach_weight
            )[2]
        return diagonal

    def result(self, table: Floats, duals: Sequence[Floats]) -> MeshDesign:
        """The design for a solution ``table``, with the ``duals`` of the blocks."""
        moved = self._design.with_table(table[self._vertices], self._design.mesh.simplices)
        return replace(moved, duals=self._cells.duals_by_node(table, duals[0])[self._vertices])

    def _log_volume(self, table: Floats) -> tuple[float, Floats]:
        """The log of the mesh's volume over that at the start, and its gradient (N, d)."""
        nodes, (decrease, sizes) = self._design.mesh.simplices, self._cells.at(table)
        volumes = self._shares * sizes[: len(nodes), 0]
        # d(volume of a simplex) / d x_i = volume * grad(weight_i)
        slopes = (volumes / volumes.sum())[:, None, None] * decrease.weight_gradients[: len(nodes)]
        places = nodes[..., None] * table.shape[1] + np.arange(table.shape[1])[self._x]
        gradient = np.bincount(places.ravel(), slopes.ravel(), table.size)
        return float(np.log(volumes.sum())), gradient.reshape(table.shape).astype(float)

    def _value_prices(self) -> Floats:
        """(S,): on a fixed mesh, the price of V at each simplex's corners.

        V is lowered at the region's level, and a little elsewhere so that simplices outside are
        drawn in. It is raised all over a target, where hollows would otherwise remain.
        """
        prices, level = self._volume_lost(1.0, elsewhere=0.1), SETTINGS.fixed_target
        if not self._design.problem.has_target:
            return prices
        is_near = self._design.values[self._design.mesh.simplices].min(axis=1) < level
        return np.where(is_near, -self._reach_weight * self._volume_lost(level, 1.0), prices)

    def _volume_lost(self, level: float, elsewhere: float) -> Floats:
        """(S,): about the log volume of ``V < level`` lost as a corner's V rises.

        The level sweeps a simplex that it crosses as V changes by the corners' distance from it.
        Other simplices count by the factor ``elsewhere``.
        """
        depths = level - self._design.values[self._design.mesh.simplices]
        is_met, is_crossed = depths.max(axis=1) > 0, depths.max(axis=1) * depths.min(axis=1) < 0
        swept = self._shares / (np.abs(depths).mean(axis=1) + 0.008)  # finite where V is flat
        shares = np.where(is_crossed, 1.0, elsewhere)
        return shares * swept / depths.shape[1] / self._shares[is_met].sum()

    def _unknowns(self, held: Mask, room: Floats) -> tuple[Floats, Mask]:
        """Each node's basis (N, d, d), and which of its coordinates in that basis are free (N, d).

        A vertex that is ``held`` on surfaces moves in the null space of their normals. An auxiliary
        node is free where it has ``room``.
        """
        problem, vertices = self._design.problem, self._vertices
        basis = np.tile(np.eye(self.table.shape[1]), (len(self.table), 1, 1))
        free = np.zeros(self.table.shape, bool)
        free[vertices, 0] = self._design.values > self._design.target
        free[vertices, self._u], free[vertices, problem.w] = problem.designs_input, True
        free[vertices.stop :][: len(room)] = room > 0
        if not problem.mesh_is_fixed:
            normals = held[..., None] * problem.surfaces[:, :-1]  # (N, P, n)
            eigenvalues, basis[vertices, self._x, self._x] = np.linalg.eigh(normals.mT @ normals)
            free[vertices, self._x] = eigenvalues < 1e-12
            free[vertices, 0] &= ~self._design.mesh.boundary_vertices
        free[0] = False
        free[0, problem.w] = problem.has_target
        return basis, free
