"""One round of the moving mesh, as a program for the barrier method.

    minimise    -log(volume of the region)  +  the user's cost, or else the reward for speed
    subject to  the rows of cell_rows.py, vertex_rows.py, border_rows.py and constraint_rows.py

The weights Q and R add the regret of regret_rows.py.
A target set adds its reach to the cost. Noise adds the rows of collar.py.
A safety filter has the rows and the reward of leeway.py, and none for speed.

The table has a row (V, x, u, widths) for each vertex, then for each auxiliary node of a sliding
face, and then for each fixed node of the border's rows. The simplices stay as they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.search.moving_mesh.barrier import Block
from pwactl.search.moving_mesh.border_rows import clearance_rows, required_state_rows
from pwactl.search.moving_mesh.cell_rows import CellRows
from pwactl.search.moving_mesh.collar import CollarRows, with_collar_for_round
from pwactl.search.moving_mesh.constraint_rows import constraint_blocks
from pwactl.search.moving_mesh.cost_terms import CostTerms
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.first_band import completed
from pwactl.search.moving_mesh.fixed_mesh import value_prices
from pwactl.search.moving_mesh.leeway import leeway_rows, passing_reward, passing_rows
from pwactl.search.moving_mesh.noise_share import with_next_noise_share
from pwactl.search.moving_mesh.regret_rows import regret_rows
from pwactl.search.moving_mesh.schedule import SETTLED, Plan
from pwactl.search.moving_mesh.sliding_cells import with_sliding_cells
from pwactl.search.moving_mesh.speed import (
    fan_weights,
    settling_terms,
    with_next_fan_rate,
    with_next_inward_rate,
    with_next_rate,
)
from pwactl.search.moving_mesh.surfaces import at_crossings, held_on_surfaces
from pwactl.search.moving_mesh.target import MENDING_URGENCY, Reach, reach_weight, with_next_urgency
from pwactl.search.moving_mesh.vertex_rows import auxiliary_rows, vertex_rows
from pwactl.search.parts.constraints import Constraint
from pwactl.search.parts.costs import Cost

if TYPE_CHECKING:
    from pwactl.search.moving_mesh.step import MovingMeshStep


class RoundProgram:
    """The program that improves ``design`` as far as ``plan`` allows, at the weights of ``step``.

    It is a ``Program`` of ``barrier.py``, and starts from its ``table``.
    """

    def __init__(
        self,
        step: MovingMeshStep,
        design: MeshDesign,
        plan: Plan,
        cost: Cost | None = None,
        constraints: Sequence[Constraint] = (),
    ) -> None:
        problem, moves = design.problem, not design.problem.mesh_is_fixed
        seeks_speed = moves and problem.designs_input
        seeks_speed &= not (plan.keeps_region or problem.is_filter)
        self._design = design = _prepared(step, design, plan, seeks_speed)
        self._follows_law = moves and problem.law is not None
        self._vertices, self._x, self._u = slice(len(design.values)), problem.x, problem.u

        # The rows. Limits must hold, and rewards are rows that are there only for their logs.
        cells, table, room = with_sliding_cells(design)
        if plan.keeps_region:
            cells = cells.with_kept_rates(table)
        held = held_on_surfaces(design) & ~at_crossings(design, plan.overshoot)[:, None]
        limits: list[Block] = [vertex_rows(design, held, plan), auxiliary_rows(table, room)]
        limits += [leeway_rows(design), *passing_rows(design)] if problem.is_filter else []
        rewards: list[Block] = []
        if moves and problem.n > 1:
            table, clearance = clearance_rows(design, table, plan.trust)
            table, required = required_state_rows(design, table)
            limits, rewards = [*limits, *clearance], [required]
            limits += [CollarRows(design)] if problem.has_collar else []
        rewards += regret_rows(design, step.regret_weight)
        self.table, self._cells = table, CellRows(design, cells, table)
        limits = [self._cells, *limits, *constraint_blocks(design, constraints, len(table))]
        # The limits' weights add up to the barrier weight, which bounds the loss of log volume.
        scale = plan.barrier_weight / sum(block.weights.sum() for block in limits)
        for block in limits:
            block.weights = block.weights * scale
        self.blocks: Sequence[Block] = [one for one in [*limits, *rewards] if len(one.nodes)]

        # The unknowns.
        self._basis, self.free = self._unknowns(held, room)
        self.free[:, self._x] &= not plan.keeps_region
        self.damping = self._cells.damping()

        # The objective, besides the volume. Prices are its linear terms, (N, d).
        self._user = CostTerms.of(design, cost)
        self._target_corners = np.flatnonzero(design.on_target_boundary)
        self._reach_weight = reach_weight(design, step.target_weight, plan.barrier_weight)
        urgency = min(design.urgency, MENDING_URGENCY) if plan.is_mending else design.urgency
        self._reach = Reach.of(problem, urgency)
        self._prices = self._cells.width_prices(table)
        self._curvature = np.zeros((*table.shape, problem.d))
        if not moves:
            self._prices[self._vertices, 0] = value_prices(design, self._reach_weight)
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
        if self._design.problem.is_filter:
            reward, by_table = passing_reward(self._design, table, *self._simplices_at(table))
            value, gradient = value - reward, gradient - by_table
        if self._user is not None:
            user_value, by_vertices = self._user.at(table[self._vertices])
            value += user_value
            gradient[self._vertices] += by_vertices
        if len(corners := self._target_corners):
            reach, by_corners, _ = self._reach.cost(table[corners, self._x], self._reach_weight)
            value += reach
            gradient[corners, self._x] += by_corners
        return value, gradient

    def curvature(self, table: Floats) -> Floats:
        diagonal = np.zeros(table.shape)
        if len(corners := self._target_corners):
            _, _, of_corners = self._reach.cost(table[corners, self._x], self._reach_weight)
            diagonal[corners, self._x] = of_corners
        return self._curvature + diagonal[..., None] * np.eye(table.shape[1])

    def result(self, table: Floats, duals: Sequence[Floats]) -> MeshDesign:
        """The design for a solution ``table``, with the ``duals`` of the blocks."""
        moved = self._design.with_table(table[self._vertices], self._design.mesh.simplices)
        by_node = self._cells.duals_by_node(table, duals[0])[self._vertices]
        return replace(moved, duals=by_node, share_values=self._cells.share_values(table, duals[0]))

    def _log_volume(self, table: Floats) -> tuple[float, Floats]:
        """The log of the mesh's volume, and its gradient (N, d)."""
        nodes, (volumes, weight_gradients) = self._design.mesh.simplices, self._simplices_at(table)
        # d(volume of a simplex) / d x_i = volume * grad(weight_i)
        slopes = (volumes / volumes.sum())[:, None, None] * weight_gradients
        places = nodes[..., None] * table.shape[1] + np.arange(table.shape[1])[self._x]
        gradient = np.bincount(places.ravel(), slopes.ravel(), table.size)
        return float(np.log(volumes.sum())), gradient.reshape(table.shape).astype(float)

    def _simplices_at(self, table: Floats) -> tuple[Floats, Floats]:
        """Their volumes (S,), and the gradients of their corners' weights, (S, c, n)."""
        (decrease, sizes), first = self._cells.at(table), self._design.mesh.volumes
        return first * sizes[: len(first), 0], decrease.weight_gradients[: len(first)]

    def _unknowns(self, held: Mask, room: Floats) -> tuple[Floats, Mask]:
        """Each node's basis (N, d, d), and which of its coordinates in that basis are free (N, d).

        A vertex that is ``held`` on surfaces moves in the null space of their normals. An auxiliary
        node is free where it has ``room``.
        """
        problem, vertices = self._design.problem, self._vertices
        basis = np.tile(np.eye(self.table.shape[1]), (len(self.table), 1, 1))
        free = np.zeros(self.table.shape, bool)
        free[vertices, 0] = self._design.values > self._design.target
        free[vertices, self._u], free[vertices, self._u.stop :] = problem.designs_input, True
        free[vertices.stop :][: len(room)] = room > 0
        if not problem.mesh_is_fixed:
            normals = held[..., None] * problem.surfaces[:, :-1]  # (N, P, n)
            eigenvalues, basis[vertices, self._x, self._x] = np.linalg.eigh(normals.mT @ normals)
            free[vertices, self._x] = eigenvalues < 1e-12
            free[vertices, 0] &= ~self._design.mesh.boundary_vertices
        free[0] = False
        free[0, self._u.stop :] = problem.has_target
        return basis, free


def _prepared(
    step: MovingMeshStep, design: MeshDesign, plan: Plan, seeks_speed: bool
) -> MeshDesign:
    """``design`` with the rates, weights and collar that are held during the round."""
    design = with_next_rate(completed(design), step.rate_price)
    design = replace(design, regret_weight=step.regret_weight, passing_weight=step.passing_weight)
    if seeks_speed and plan.hastens_fan and not design.target:
        design = with_next_fan_rate(design, plan.barrier_weight)
    if plan.changes_noise_share and not plan.keeps_region:
        design = with_next_noise_share(design) if plan.barrier_weight > SETTLED else design
    design = with_next_urgency(with_next_inward_rate(design, plan))
    return with_collar_for_round(design) if design.problem.has_collar else design
