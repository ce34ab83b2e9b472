"""The rows that make V fall, and their derivatives by V, x and u at the corners."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.geometry.frames import frames
from pwactl.search.moving_mesh.model import Model
from pwactl.search.moving_mesh.remainder import Remainder, sizes_of
from pwactl.search.moving_mesh.sheet import Sheet

# On a mesh that stays put, 1 - V grows at this share of the slowest pole's rate, and at less within
# about this share of the half-extent of the set point.
HASTE, NEAR = 0.2, 0.15


@dataclass(frozen=True, eq=False)
class Cells:
    """Simplices, each with a mode, on which V must fall as fast as ``rates V + offsets``."""

    model: Model
    nodes: Indices
    modes: Indices
    rates: Floats
    offsets: Floats
    remainder: Remainder | None

    @classmethod
    def of(cls, model: Model, sheet: Sheet) -> Cells:
        """The simplices of ``sheet``."""
        nodes = sheet.mesh.simplices
        in_fan, offsets = (nodes == 0).any(axis=1), np.zeros(len(nodes))
        rates = np.where(in_fan, max(sheet.fan_rate, model.decay_rate), model.decay_rate)
        if model.keeps_mesh:  # A multiple of 1 - V counts for nothing where the level cuts an edge.
            radius = np.linalg.norm(sheet.mesh.vertices[nodes], axis=2).mean(axis=1)
            offsets = HASTE * max(model.slowest - model.decay_rate, 0) * radius / (radius + NEAR)
            offsets[sheet.values[nodes].max(axis=1) > 1] += 2 * model.decay_rate
            offsets[in_fan] = 0
        remainder = Remainder.fitted(model, sheet.table, nodes)
        return cls(model, nodes, model.modes(sheet.mesh), rates - offsets, offsets, remainder)

    def copies(self, rows: Indices, nodes: Indices) -> Cells:
        """Cells on other ``nodes``, that are otherwise like those in ``rows``."""
        remainder = self.remainder and self.remainder.copies(rows, nodes)
        return Cells(
            self.model, nodes, self.modes[rows], self.rates[rows], self.offsets[rows], remainder
        )


class Decay:
    """The closed loop on ``cells`` for one ``table`` of rows (V, x, u).

    The ``residuals`` are ``V' + rates V + offsets`` at the corners, with the remainder if any.
    """

    def __init__(self, cells: Cells, table: Floats) -> None:
        self.cells, self.table, model = cells, table, cells.model
        corners = table[cells.nodes]
        self.v, self.z = corners[..., 0], corners[..., 1:]
        self.x, self.u = self.z[..., : model.n], self.z[..., model.n :]
        self.frames, self.determinants = frames(self.x)
        self.gradient = (self.v[:, None] @ self.frames)[:, 0]
        self.velocity = model.velocity(self.x, self.u, cells.modes)
        if cells.remainder is not None:  # the velocity within its bounds that is worst for V
            self._sizes, signs = sizes_of(self.gradient)
            self.velocity = self.velocity + cells.remainder.at(self.z) @ signs
        rise = np.einsum("sja,sa->sj", self.velocity, self.gradient)
        self.residuals = rise + cells.rates[:, None] * self.v + cells.offsets[:, None]

    @cached_property
    def jacobians(self) -> tuple[Floats, Floats]:
        """A and B at each corner."""
        return self.cells.model.jacobians(self.x, self.u, self.cells.modes)

    @cached_property
    def flows(self) -> Floats:
        """(S, j, k): the rate at which the weight of corner k grows at corner j."""
        return self.velocity @ self.frames.mT

    @cached_property
    def worst(self) -> Floats:
        """The largest residual at each node."""
        worst = np.full(len(self.table), -np.inf)
        np.maximum.at(worst, self.cells.nodes, self.residuals)
        return worst

    def tightness(self, residuals: Floats, nodes: Indices) -> Floats:
        """The least slack at each of ``nodes``, over the slack of these ``residuals`` there."""
        least = np.abs(self.worst[nodes]) + 1e-12
        return (nodes > 0) * least / np.maximum(least + self.worst[nodes] - residuals, 0.01 * least)

    def slopes(self) -> Floats:
        """(S, j, k, d): the derivative of the residual at corner j by the table's row for k."""
        model, own = self.cells.model, np.arange(self.v.shape[1])
        slopes = np.zeros((*self.flows.shape, self.table.shape[1]))
        slopes[..., 0] = self.flows
        slopes[..., 1 : 1 + model.n] = -self.flows[..., None] * self.gradient[:, None, None]
        by_x, by_u = (np.einsum("sa,sjab->sjb", self.gradient, part) for part in self.jacobians)
        by_v = np.broadcast_to(self.cells.rates[:, None, None], (*self.v.shape, 1))
        slopes[:, own, own] += np.concatenate([by_v, by_x, by_u], axis=2)
        if self.cells.remainder is not None:
            slopes[..., 1:] += self.cells.remainder.slopes(self._sizes, self.z)
        return slopes
