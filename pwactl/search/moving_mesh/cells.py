"""What the moving mesh demands on each cell, and by how much a design meets it.

The *residual* at corner j of a cell, for generator k, is

    rise_kj  +  rate * V_j  +  offset,

where the rise bounds dV/dt (``search/decrease.py``). It must be negative. A *cell* is a simplex of
the mesh or one of ``sliding_cells.py``. A band adds the residuals of ``loop.py``, so there are Q
*kinds* of row: those on V, and those on each width. Shapes count C cells and c = n + 1 corners.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.search.decrease import Decrease, Inequalities, Inequality
from pwactl.search.moving_mesh.curvature import QuadraticRadius
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.fixed_mesh import rates_and_offsets
from pwactl.search.moving_mesh.loop import GENERATORS, BandedLoop
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.rounding import RoundingRoom
from pwactl.search.moving_mesh.slope_bounds import SlopeBounds
from pwactl.search.regret import Regret

_WAIVED = 10.0  # taken off a residual of order one, so that its row never binds


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells on ``nodes`` (C, c), with their ``modes``, ``rates`` and ``offsets``, each (C,).

    A corner has the higher of its cell's rate and of ``vertex_rates`` (N,). V need not fall on
    cells that are ``in_target`` (C,), nor at vertices that are ``exempt`` (N,). The band need not
    allow for the start input at those with ``no_start`` (N,). The ``start_radius`` is the model of
    R under the start input, and ``room`` is what is left for the rounding of exported code.
    """

    problem: GrowthProblem
    loop: BandedLoop | None
    nodes: Indices
    modes: Indices
    rates: Floats
    offsets: Floats
    in_target: Mask
    vertex_rates: Floats
    exempt: Mask
    no_start: Mask
    radius: QuadraticRadius | None
    start_radius: QuadraticRadius | None
    room: RoundingRoom | None

    @classmethod
    def of(cls, design: MeshDesign) -> Cells:
        """The simplices of ``design``, with the rates that it demands."""
        problem, nodes = design.problem, design.mesh.simplices
        rates, offsets = _rates(design), np.zeros(len(nodes))
        if problem.mesh_is_fixed:
            rates, offsets = rates_and_offsets(design, rates)
        fit = partial(QuadraticRadius.fitted, problem, design.table, nodes, design.modes)
        start_input = None if problem.loop is None else problem.loop.start_input
        radii = fit(), None if start_input is None else fit(start_input)
        in_target, room = design.in_target(nodes), RoundingRoom.of(design)
        marks = in_target, design.vertex_rates, design.exempt_vertices, design.no_start_vertices
        return cls(problem, design.loop, nodes, design.modes, rates, offsets, *marks, *radii, room)

    def like(self, rows: Indices, nodes: Indices) -> Cells:
        """Cells on other ``nodes``, that are otherwise like those in ``rows``."""
        modes, rates, offsets = self.modes[rows], self.rates[rows], self.offsets[rows]
        radius, start = (one and one.like(rows, nodes) for one in (self.radius, self.start_radius))
        marks = self.in_target[rows], self.vertex_rates, self.exempt, self.no_start
        models = radius, start, self.room
        return Cells(self.problem, self.loop, nodes, modes, rates, offsets, *marks, *models)

    def with_kept_rates(self, table: Floats) -> Cells:
        """With rates that keep the settling bound while a cost is lowered, unless the user set one.

        That bound rests on the least rate within each level of V. Each cell keeps 90% of that rate
        for its own level, which leaves the cost some room.
        """
        if self.problem.task.decay_rate or self.problem.is_filter:
            return self
        decrease = self.decrease(table)
        counts = self.counts[..., 0] & (decrease.v > 0)
        at_corners = -decrease.rise.max(axis=1) / np.where(counts, decrease.v, 1)
        own = at_corners.min(axis=1, where=counts, initial=np.inf)
        outward = np.argsort(decrease.v.min(axis=1), kind="stable")
        within = np.minimum.accumulate(np.where(own > 0, own, np.inf)[outward])[np.argsort(outward)]
        return replace(self, rates=np.maximum(self.rates, 0.9 * np.nan_to_num(within, posinf=0)))

    def decrease(self, table: Floats, start_input: Floats | None = None) -> Decrease:
        """The rise of V on these cells, for a ``table`` of rows (V, x, u), or a ``start_input``."""
        return Decrease(
            *(self.problem.dynamics, table, self.nodes, self.modes),
            self.radius if start_input is None else self.start_radius,
            pairs=self.problem.pairs,
            applied=start_input,
            margins=None if self.room is None else self.room.margins(table[:, self.problem.x]),
        )

    def rounding_bounds(self, decrease: Decrease) -> SlopeBounds | None:
        """The bounds on slopes that the rounding of exported code calls for, if any."""
        if self.room is None:
            return None
        return self.room.slope_bounds(decrease, self.problem.designs_input)

    def demand(self, decrease: Decrease) -> Floats:
        """(C, c): ``rate * V_j + offset``."""
        return self._corner_rates * decrease.v + self.offsets[:, None]

    @property
    def _corner_rates(self) -> Floats:
        """(C, c). An auxiliary node has no row, so any vertex's rate will do for it."""
        return np.maximum(self.rates[:, None], self.vertex_rates.take(self.nodes, mode="clip"))

    def inequalities(self, decrease: Decrease) -> Inequalities:
        """The decrease of V, and then any conditions of the band, for the worst generators."""
        rates, offsets = self._corner_rates[:, None], self.offsets[:, None, None]
        parts = [Inequality(decrease.of(None, GENERATORS), 0, rates, offsets)]
        if (loop := self.loop) is not None:
            parts += loop.ageing(decrease)
            if loop.start_input is not None:  # The worst generator alone will do for this one.
                waiting = self.decrease(decrease.table, loop.start_input)
                waived = np.isin(self.nodes, np.flatnonzero(self.no_start))[:, None]
                parts += loop.ageing(waiting, kept=1, offsets=np.where(waived, -_WAIVED, 0.0))
            parts += loop.measuring(decrease.table, self.nodes)
        return Inequalities(parts)

    def kinds(self, rows: Inequalities) -> Indices:
        """(R,): 0 for each of the ``rows`` that is on V, and i for one on the i-th width."""
        return np.maximum(rows.columns + 1 - self.problem.w.start, 0)

    @property
    def counts(self) -> Mask:
        """(C, c, Q): the kinds of row that each corner has."""
        counts = np.ones((*self.nodes.shape, 1 + self.problem.w.stop - self.problem.w.start), bool)
        is_exempt = np.isin(self.nodes, np.flatnonzero(self.exempt))  # never an auxiliary node
        counts[..., 0] = ~is_exempt & ~self.in_target[:, None]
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


def _rates(design: MeshDesign) -> Floats:
    """(S,): ``fan_rate`` in the fan, and elsewhere ``rate``. None is below the problem's."""
    in_fan = (design.mesh.simplices == 0).any(axis=1)
    return np.where(in_fan, design.fan_rate, design.rate).clip(design.problem.rates.decay)
