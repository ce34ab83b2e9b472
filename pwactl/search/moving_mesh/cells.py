"""What the moving mesh demands on each cell, and by how much a design meets it.

The *residual* at corner j of a cell, for generator k, is

    rise_kj  +  rate * V_j  +  offset,

with the rise of ``search/decrease.py``. It must be negative, and minus it is the row's *slack*. A
band adds the residuals of ``loop.py``. So there are Q *kinds* of row: those on V, and those on each
width. Shapes count C cells, K generators and c = n + 1 corners.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.search.decrease import Decrease, Inequalities, Inequality
from pwactl.search.moving_mesh.curvature import QuadraticRadius
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.rounding import RoundingRoom
from pwactl.search.moving_mesh.settings import SETTINGS
from pwactl.search.regret import Regret
from pwactl.search.sliding import (
    SlidingCells,
    across_loose_faces,
    best_shifts,
    minimax,
    with_sliding_faces,
)


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells on ``nodes`` (C, c), with their ``modes``, ``rates`` and ``offsets``, each (C,).

    V need not fall on those that are ``in_target`` (C,). The ``start_radius`` is the model of R
    under the start input, and ``room`` is what is left for the rounding of exported code.
    """

    problem: GrowthProblem
    nodes: Indices
    modes: Indices
    rates: Floats
    offsets: Floats
    in_target: Mask
    radius: QuadraticRadius | None
    start_radius: QuadraticRadius | None
    room: RoundingRoom | None

    @classmethod
    def of(cls, design: MeshDesign) -> Cells:
        """The simplices of ``design``. They have its rates, if those are higher."""
        problem, nodes = design.problem, design.mesh.simplices
        in_fan, decay = (nodes == 0).any(axis=1), problem.rates.decay
        rates = np.where(in_fan, design.fan_rate, _chosen_rates(design)).clip(decay)
        offsets = _level_rates(design) * ~in_fan if problem.mesh_is_fixed else np.zeros(len(nodes))
        rates -= offsets
        if problem.mesh_is_fixed and problem.has_target:
            # No rim can move here. A term pull * (V - level) excuses the corners below that level.
            level, pull = SETTINGS.fixed_target, SETTINGS.target_pull * problem.rates.pace
            is_near = design.values[nodes].min(axis=1) < level
            rates[is_near], offsets[is_near] = decay + pull, -pull * level
        fit = partial(QuadraticRadius.fitted, problem, design.table, nodes, design.modes)
        start_input = None if problem.loop is None else problem.loop.start_input
        radii = fit(), None if start_input is None else fit(start_input)
        in_target, room = design.in_target(nodes), RoundingRoom.of(design)
        return cls(problem, nodes, design.modes, rates, offsets, in_target, *radii, room)

    def like(self, rows: Indices, nodes: Indices) -> Cells:
        """Cells on other ``nodes``, that are otherwise like those in ``rows``."""
        modes, rates, offsets = self.modes[rows], self.rates[rows], self.offsets[rows]
        radius, start = (one and one.like(rows, nodes) for one in (self.radius, self.start_radius))
        in_target = self.in_target[rows]
        return Cells(
            self.problem, nodes, modes, rates, offsets, in_target, radius, start, self.room
        )

    def with_kept_rates(self, table: Floats) -> Cells:
        """With a share of the rate that now holds up to each cell's V, unless the user set one."""
        if self.problem.task.decay_rate:
            return self
        decrease = self.decrease(table)
        counts = self.counts[..., 0] & (decrease.v > 0)
        own = (-decrease.rise.max(axis=1) / np.where(counts, decrease.v, 1)).min(
            axis=1, where=counts, initial=1e30
        )
        order = np.argsort(decrease.v.min(axis=1), kind="stable")
        below = np.minimum.accumulate(np.where(own > 0, own, 1e30)[order])[np.argsort(order)]
        kept = np.where(below < 1e30, SETTINGS.rate_kept * below, 0)
        return replace(self, rates=np.maximum(self.rates, kept))

    def decrease(self, table: Floats, start_input: Floats | None = None) -> Decrease:
        """The rise of V on these cells, for a ``table`` of rows (V, x, u), or a ``start_input``."""
        return Decrease(
            *(self.problem.dynamics, table, self.nodes, self.modes),
            self.radius if start_input is None else self.start_radius,
            has_band=self.problem.loop is not None,
            applied=start_input,
            margins=None if self.room is None else self.room.margins(table[:, self.problem.x]),
        )

    def ageing(self, decrease: Decrease) -> list[Inequality]:
        """Condition 6, for the inputs in the band and then for any start input."""
        if (loop := self.problem.loop) is None:
            return []
        rows = loop.ageing(decrease)
        if loop.start_input is not None:  # The rows for the band already warn of the kinks.
            rows += loop.ageing(self.decrease(decrease.table, loop.start_input), kept=1)
        return rows

    def bounded_slopes(self, decrease: Decrease) -> Mask:
        """(C, 1 + m): where rounding bounds the slope of V, and of each input. Or else (C, 0)."""
        if self.room is None or not len(self.room.steps):
            return np.zeros((len(self.nodes), 0), bool)
        bounded = np.full((len(self.nodes), len(self.room.steps)), self.problem.designs_input)
        # V counts only where it passes the level of the exported code.
        highest, lowest = decrease.v.max(axis=1), decrease.v.min(axis=1)
        bounded[:, 0] = highest > 1 - 2 * self.room.steps[0]
        return bounded & (lowest < 1)[:, None]

    def demand(self, decrease: Decrease) -> Floats:
        """(C, c): ``rate * V_j + offset``."""
        return self.rates[:, None] * decrease.v + self.offsets[:, None]

    def inequalities(self, decrease: Decrease) -> Inequalities:
        """The decrease of V, and then any conditions of the band, for the worst generators."""
        rates, offsets = self.rates[:, None, None], self.offsets[:, None, None]
        parts = [Inequality(decrease.of(None, SETTINGS.generators), 0, rates, offsets)]
        if (loop := self.problem.loop) is not None:
            parts += [*self.ageing(decrease), *loop.measuring(decrease.table, self.nodes)]
        return Inequalities(parts)

    def kinds(self, rows: Inequalities) -> Indices:
        """(R,): 0 for each of the ``rows`` that is on V, and i for one on the i-th width."""
        return np.maximum(rows.columns + 1 - self.problem.w.start, 0)

    @property
    def counts(self) -> Mask:
        """(C, c, Q): the kinds of row that each corner has. A set point at rest has none on V."""
        counts = np.ones((*self.nodes.shape, 1 + self.problem.d - self.problem.w.start), bool)
        counts[..., 0] = ((self.nodes > 0) | self.problem.has_target) & ~self.in_target[:, None]
        return counts

    def worst(self, decrease: Decrease) -> Floats:
        """(C, c, Q): the largest residual of each kind, or minus infinity if there is none."""
        rows, counts = self.inequalities(decrease), self.counts
        kinds = self.kinds(rows)
        largest = [rows.residuals[:, kinds == kind].max(axis=1) for kind in range(counts.shape[2])]
        return np.where(counts, np.stack(largest, axis=2), -np.inf)


class Residuals:
    """The residuals of a design's simplices, as remeshing and the reward for speed read them.

    Attributes:
        at_corners: (S, c, Q), the largest of each kind, or minus infinity if there is none.
        at_vertices: (N, Q), the largest over the simplices at each vertex, or 0 if there is none.
    """

    def __init__(self, design: MeshDesign) -> None:
        self.cells = Cells.of(design)
        self.decrease = self.cells.decrease(design.table)
        self.at_corners = self.cells.worst(self.decrease)
        largest = np.full(design.duals.shape, -np.inf)
        np.maximum.at(largest, self.cells.nodes, self.at_corners)
        self.at_vertices = np.where(largest == -np.inf, 0, largest)

    @cached_property
    def regret(self) -> Regret | None:
        """That of the design, if it is for the user's weights."""
        problem = self.cells.problem
        return Regret.of(problem, problem.weights, self.decrease) if problem.weights else None

    def tightness(self, nodes: Indices, residuals: Floats) -> Floats:
        """The least slack at each of ``nodes``, over the slack of the ``residuals`` there.

        It is 1 for the row that binds at its vertex, and near 0 for one that is slack.
        """
        worst = self.at_vertices[nodes]
        least = np.abs(worst) + 1e-12
        return least / np.maximum(least + worst - residuals, 0.01 * least)


def with_sliding_cells(design: MeshDesign) -> tuple[Cells, Floats, Floats]:
    """The design's simplices, followed by the cells of its sliding faces.

    Returns:
        The cells; the table, with the faces' auxiliary nodes added at their best values; and how
        far each column may shift at each auxiliary node, (nodes, d). It is 0 for one that is held.
    """
    problem, simplices, table = design.problem, Cells.of(design), design.table
    if problem.system.is_continuous:
        return simplices, table, np.zeros((0, problem.d))
    counted = (design.values < 1) | problem.mesh_is_fixed
    table, groups = with_sliding_faces(table, simplices.nodes, simplices.modes, counted)
    # A face takes its demand from a simplex at it, but the fan's higher rate is not asked of it.
    plain = Cells.of(replace(design, fan_rate=0.0))
    hosts, parts = [np.arange(len(simplices.nodes))], [simplices]
    rooms = [np.zeros((0, problem.d))]
    for group in groups:
        hosts.append(np.repeat(group.host, group.modes.shape[1]))
        in_target = design.in_target(group.cells[:, : group.size])
        cells = plain.like(hosts[-1], group.cells)
        parts.append(replace(cells, modes=group.modes.ravel(), in_target=in_target))
        room = _shift_auxiliary_nodes(group, parts[-1], table, table[plain.nodes[group.host]])
        rooms.append(np.repeat(room, group.auxiliary.shape[1], axis=0))
    loose, others = across_loose_faces(problem.system, design.candidate(), design.modes)
    hosts.append(loose)
    parts.append(replace(plain.like(loose, plain.nodes[loose]), modes=others))
    joined = replace(
        plain.like(np.concatenate(hosts), np.vstack([part.nodes for part in parts])),
        modes=np.concatenate([part.modes for part in parts]),
        rates=np.concatenate([part.rates for part in parts]),
        in_target=np.concatenate([part.in_target for part in parts]),
    )
    return joined, table, np.concatenate(rooms)


def _shift_auxiliary_nodes(
    group: SlidingCells, cells: Cells, table: Floats, hosts: Floats
) -> Floats:
    """Give the faces their best covectors, in ``table``. Returns each column's room, (F, d).

    V at the auxiliary nodes sets the covector for V. Likewise u and the widths there set those for
    the edges of the band. ``hosts`` (F, c, d) has the corners of a simplex at each face.
    """
    problem, decrease = cells.problem, cells.decrease(table)
    count, size, ranges = len(hosts), group.size, np.ptp(hosts, axis=1)
    room = np.zeros((count, problem.d))
    room[:, 0] = SETTINGS.covector_room * (ranges[:, 0] + 1e-4)
    demand = cells.demand(decrease)[:: group.modes.shape[1], :size]
    counts = (group.nodes[:, :size] > 0).astype(float)
    table[group.auxiliary, 0] += best_shifts(group, decrease, demand, counts, 0.9 * room[:, 0])
    if not (ageing := cells.ageing(decrease)):
        return room

    band = slice(problem.u.start, None)
    room[:, band] = SETTINGS.band_room * (ranges[:, band].max(axis=1, keepdims=True) + 1e-3)
    rows = Inequalities(ageing).residuals[..., :size].reshape(count, -1)
    slopes = np.concatenate([one.slopes()[:, :, :size, size:, band] for one in ageing], axis=1)
    most = 0.9 * room[:, -1, None, None]
    slopes, enough = slopes.reshape(*rows.shape, -1) * most, np.full(count, SETTINGS.cushion)
    shifts = minimax(rows, slopes, np.ones(rows.shape, bool), enough)
    table[group.auxiliary, band] += shifts.reshape(*group.auxiliary.shape, -1) * most
    return room


def _chosen_rates(design: MeshDesign) -> Floats:
    """(S,): the design's rate at the border, and more inward, where a rate costs little volume."""
    problem, depths = design.problem, 1 - design.values[design.mesh.simplices].max(axis=1)
    rates = design.rate + design.inward_rate * depths
    return np.minimum(rates, SETTINGS.most_rate * problem.rates.pace)


def _level_rates(design: MeshDesign) -> Floats:
    """(S,): kappa, for a fixed mesh, whose demand is ``decay * V + kappa * (1 - V)``.

    The added term vanishes where the level V = 1 cuts an edge, so the condition still holds on the
    region. It asks more of the vertices inside, and excuses those outside.
    """
    rates, corners = design.problem.rates, design.mesh.simplices
    distances = np.linalg.norm(design.mesh.vertices[corners], axis=2).mean(axis=1)
    fading = distances / (distances + SETTINGS.level_rate_radius)
    kappa = SETTINGS.level_rate * max(rates.pace - rates.decay, 0) * fading
    if design.problem.has_target:  # Near the target, V cannot fall so fast.
        kappa *= (design.values[corners].min(axis=1) - SETTINGS.fixed_target).clip(0, 1)
    # With kappa above the decay rate, raising V at a vertex outside always eases its rows.
    return kappa + 2 * rates.decay * (design.values[corners].max(axis=1) > 1)
