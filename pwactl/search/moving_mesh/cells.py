"""What the moving mesh demands of V on each cell, and by how much a design meets it.

The *residual* at corner j of a cell, for generator k, is

    rise_kj  +  rate * V_j  +  offset,

with the rise of ``search/decrease.py``. It must be negative, and minus it is the row's *slack*.
Shapes count C cells, K generators and c = n + 1 corners.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.plant.dynamics import Dynamics
from pwactl.search.decrease import Decrease
from pwactl.search.moving_mesh.curvature import QuadraticRadius
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.settings import SETTINGS
from pwactl.search.sliding import best_shifts, with_sliding_faces


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells on ``nodes`` (C, c), with their ``modes``, ``rates`` and ``offsets``, each (C,)."""

    dynamics: Dynamics
    nodes: Indices
    modes: Indices
    rates: Floats
    offsets: Floats
    radius: QuadraticRadius | None

    @classmethod
    def of(cls, design: MeshDesign) -> Cells:
        """The simplices of ``design``. Those of the fan have its rate, if that is higher."""
        problem, nodes = design.problem, design.mesh.simplices
        in_fan, decay = (nodes == 0).any(axis=1), problem.rates.decay
        rates = np.where(in_fan, max(design.fan_rate, decay), decay)
        offsets = _level_rates(design) * ~in_fan if problem.mesh_is_fixed else np.zeros(len(nodes))
        radius = QuadraticRadius.fitted(problem.dynamics, design.table, nodes, design.modes)
        return cls(problem.dynamics, nodes, design.modes, rates - offsets, offsets, radius)

    def like(self, rows: Indices, nodes: Indices) -> Cells:
        """Cells on other ``nodes``, that are otherwise like those in ``rows``."""
        radius = self.radius and self.radius.like(rows, nodes)
        modes, rates, offsets = self.modes[rows], self.rates[rows], self.offsets[rows]
        return Cells(self.dynamics, nodes, modes, rates, offsets, radius)

    def decrease(self, table: Floats) -> Decrease:
        """The rise of V on these cells, for a ``table`` of rows (V, x, u)."""
        return Decrease(self.dynamics, table, self.nodes, self.modes, self.radius)

    def demand(self, decrease: Decrease) -> Floats:
        """(C, c): ``rate * V_j + offset``."""
        return self.rates[:, None] * decrease.v + self.offsets[:, None]

    def residuals(self, decrease: Decrease) -> Floats:
        """(C, K, c)."""
        return decrease.rise + self.demand(decrease)[:, None]


class Residuals:
    """The residuals of a design's simplices, as remeshing and the reward for speed read them.

    Attributes:
        at_corners: (S, c), the largest over the generators.
        at_vertices: (N,), the largest over the simplices at each vertex.
    """

    def __init__(self, design: MeshDesign) -> None:
        self.cells = Cells.of(design)
        self.decrease = self.cells.decrease(design.table)
        self.at_corners = self.cells.residuals(self.decrease).max(axis=1)
        self.at_vertices = np.full(len(design.values), -np.inf)
        np.maximum.at(self.at_vertices, self.cells.nodes, self.at_corners)

    def tightness(self, nodes: Indices, residuals: Floats) -> Floats:
        """The least slack at each of ``nodes``, over the slack of the ``residuals`` there.

        It is 1 for the row that binds at its vertex, and near 0 for one that is slack.
        """
        worst = self.at_vertices[nodes]
        least = np.abs(worst) + 1e-12
        return (nodes > 0) * least / np.maximum(least + worst - residuals, 0.01 * least)


def with_sliding_cells(design: MeshDesign) -> tuple[Cells, Floats, Floats]:
    """The design's simplices, followed by the cells of its sliding faces.

    Returns:
        The cells; the table, with the faces' auxiliary nodes added at their best values of V; and
        how far V at each auxiliary node may shift.
    """
    problem, simplices, table = design.problem, Cells.of(design), design.table
    if problem.system.is_continuous:
        return simplices, table, np.zeros(0)
    counted = (design.values < 1) | problem.mesh_is_fixed
    table, groups = with_sliding_faces(table, simplices.nodes, simplices.modes, counted)
    # A face takes its demand from a simplex at it, but the fan's higher rate is not asked of it.
    plain = Cells.of(replace(design, fan_rate=0.0))
    hosts, parts, rooms = [np.arange(len(simplices.nodes))], [simplices], [np.zeros(0)]
    for group in groups:
        hosts.append(np.repeat(group.host, group.modes.shape[1]))
        parts.append(replace(plain.like(hosts[-1], group.cells), modes=group.modes.ravel()))
        decrease = parts[-1].decrease(table)
        demand = parts[-1].demand(decrease)[:: group.modes.shape[1], : group.size]
        room = SETTINGS.covector_room * (np.ptp(table[plain.nodes[group.host], 0], axis=1) + 1e-4)
        counts = (group.nodes[:, : group.size] > 0).astype(float)
        table[group.auxiliary, 0] += best_shifts(group, decrease, demand, counts, 0.9 * room)
        rooms.append(np.repeat(room, group.auxiliary.shape[1]))
    joined = replace(
        plain.like(np.concatenate(hosts), np.vstack([part.nodes for part in parts])),
        modes=np.concatenate([part.modes for part in parts]),
        rates=np.concatenate([part.rates for part in parts]),
    )
    return joined, table, np.concatenate(rooms)


def _level_rates(design: MeshDesign) -> Floats:
    """(S,): kappa, for a fixed mesh, whose demand is ``decay * V + kappa * (1 - V)``.

    The added term vanishes where the level V = 1 cuts an edge, so the condition still holds on the
    region. It asks more of the vertices inside, and excuses those outside.
    """
    rates, corners = design.problem.rates, design.mesh.simplices
    distances = np.linalg.norm(design.mesh.vertices[corners], axis=2).mean(axis=1)
    fading = distances / (distances + SETTINGS.level_rate_radius)
    kappa = SETTINGS.level_rate * max(rates.pace - rates.decay, 0) * fading
    # With kappa above the decay rate, raising V at a vertex outside always eases its rows.
    return kappa + 2 * rates.decay * (design.values[corners].max(axis=1) > 1)
