"""A primal-dual barrier method for programs whose rows each involve a few nodes of a mesh.

The unknowns are a table with one row for each node. Rows are ``value <= 0``. One that holds at the
start holds at every iterate. One that does not gets an *excess*, at a price, until it holds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.search.region.band import Band

PRICE = 10.0  # of a unit of excess, where rows and the cost are of order one
CUSHION = 2e-3  # the slack that a broken row starts with
DAMPING = 0.3
FLOOR = 1e-3
SHORT = 0.2
SPARE = 1.0


class Block(Protocol):
    """K groups of p ``nodes``, with r rows each, and their ``weights`` (K, r) in the barrier."""

    nodes: Indices
    weights: Floats

    def rows(self, table: Floats) -> Floats:
        """(K, r)."""

    def slopes(self, table: Floats) -> Floats:
        """(K, r, p, d): the derivatives of the rows."""


class Program(Protocol):
    """``free`` marks the unknowns in the coordinates of ``basis``, (nodes, d, d)."""

    blocks: Sequence[Block]
    free: Mask
    stiffness: Floats  # (K, p d, p d) for the first block: a stand-in for the rows' curvature

    def basis(self, table: Floats) -> Floats:
        """The directions in which each node may move, as columns."""

    def moved(self, table: Floats, step: Floats) -> Floats:
        """The table after a step."""

    def cost(self, table: Floats) -> tuple[float, Floats]:
        """The cost and its gradient."""


@dataclass(frozen=True)
class _Step:
    table: Floats
    excess: Floats
    slack: Floats


class Barrier:
    """The iterate for one program, from the starting ``table``."""

    def __init__(self, program: Program, table: Floats) -> None:
        self.program, self.table = program, table
        self.band = Band([block.nodes for block in program.blocks], program.free)
        weights = [block.weights.ravel() for block in program.blocks]
        self._ends = np.cumsum([len(part) for part in weights])[:-1]
        self._weights = np.concatenate(weights)
        self.values = self._rows(table)
        self.excess = np.where(self.values > -1e-9, 1.5 * self.values + CUSHION, 0.0)
        self._duals, self._damping = np.zeros(len(self.values)), DAMPING
        d = table.shape[1]
        self._columns = [(b.nodes[..., None] * d + np.arange(d)).ravel() for b in program.blocks]

    @property
    def duals(self) -> list[Floats]:
        """What a unit of each row is worth, by block."""
        return self._by_block(self._duals)

    @np.errstate(all="ignore")
    def advance(self, gap: float) -> bool:
        """Take one step toward the point whose cost is ``gap`` above the least, if there is one."""
        target, slack = gap * self._weights, self.excess - self.values
        self._duals = np.clip(self._duals, target / slack / 10, target / slack * 1e3)
        if not hasattr(self, "_begun"):
            self._begun, self._duals = True, target / slack
        firmness = self._duals / slack
        give = self.excess / PRICE / (1 + firmness * self.excess / PRICE)
        slopes = [
            block.slopes(self.table).reshape(*block.weights.shape, block.nodes.shape[1] * self.table.shape[1])
            for block in self.program.blocks
        ]
        yielding = firmness / (1 + firmness * self.excess / PRICE)
        try:
            solve = self._factor(slopes, yielding)
        except np.linalg.LinAlgError:
            self._damping *= 10
            return False
        cost, gradient = self.program.cost(self.table)

        def toward(pull: Floats) -> _Step:
            eased = pull - firmness * give * (pull - PRICE)
            step = -solve(gradient + self._gather(slopes, eased))
            rise = self._spread(slopes, step)
            excess = give * (pull - PRICE + firmness * rise)
            return _Step(step, excess, excess - rise)

        pull = target / slack
        step = toward(pull)
        change = pull - self._duals - firmness * step.slack
        length = min(_reach(slack, step.slack), _reach(self._duals, change))
        second_pull = pull - length * step.slack * change / slack
        second = toward(second_pull)
        descends = np.vdot(gradient, second.table) + PRICE * second.excess.sum() < pull @ second.slack
        if descends and _reach(slack, second.slack) > _reach(slack, step.slack):
            step, change = second, second_pull - self._duals - firmness * second.slack

        # Rows are curved, so follow the parabola that cancels their second-order terms.
        length = _reach(0.9 * slack, step.slack)
        ahead = self._rows(self.program.moved(self.table, length * step.table))
        error = (ahead - self.values + length * (step.slack - step.excess)) / length**2
        bend = -solve(self._gather(slopes, yielding * np.nan_to_num(error, posinf=0, neginf=0)))
        merit = cost + PRICE * self.excess.sum() - target @ np.log(slack)
        taken = self._search(step, bend, length, target, merit)
        factor = (0.5 if length > SHORT else 1.5) if taken == length else 1.5 if taken > length / 2 else 3.0
        self._damping = float(np.clip(self._damping * factor, FLOOR, 1e3))
        self._duals += _reach(0.95 * self._duals, change) * change
        return taken > 0

    def _search(
        self, step: _Step, bend: Floats, length: float, target: Floats, merit: float
    ) -> float:
        """Move as far along the parabola as lowers the ``merit``, and say how far that was."""
        slack, soft = self.excess - self.values, self.excess > 0
        for _ in range(12):
            table = self.program.moved(self.table, length * step.table + length**2 * bend)
            values = self._rows(table)
            planned = values + slack + length * step.slack
            excess = np.where(soft, planned, 0).clip(0)
            if (excess - values > 0.02 * slack).all():
                cost = self.program.cost(table)[0] + PRICE * excess.sum()
                if cost - target @ np.log(excess - values) < merit:
                    excess[values < -0.2 * excess] = 0
                    self.table, self.values, self.excess = table, values, excess
                    return length
            length *= 0.6
        return 0.0

    def _factor(self, slopes: list[Floats], firmness: Floats) -> Callable[[Floats], Floats]:
        parts = zip(slopes, self._by_block(firmness), strict=True)
        matrices = [(slope * part[..., None]).mT @ slope for slope, part in parts]
        load = self.duals[0].sum(axis=1) + SPARE / len(matrices[0])
        matrices[0] += self.program.stiffness * (self._damping * load)[:, None, None]
        return self.band.factor(matrices, self.program.basis(self.table))

    def _rows(self, table: Floats) -> Floats:
        values = np.concatenate([block.rows(table).ravel() for block in self.program.blocks])
        return np.where(self._weights > 0, values, -1.0)

    def _by_block(self, values: Floats) -> list[Floats]:
        parts = zip(np.split(values, self._ends), self.program.blocks, strict=True)
        return [part.reshape(block.weights.shape) for part, block in parts]

    def _gather(self, slopes: list[Floats], pull: Floats) -> Floats:
        """The transposed Jacobian times ``pull``."""
        total = np.zeros(self.table.size)
        for slope, part, columns in zip(slopes, self._by_block(pull), self._columns, strict=True):
            total += np.bincount(columns, (part[:, None] @ slope).ravel(), len(total))
        return total.reshape(self.table.shape)

    def _spread(self, slopes: list[Floats], step: Floats) -> Floats:
        """The Jacobian times ``step``."""
        parts = zip(slopes, self._columns, strict=True)
        rises = [slope @ step.ravel()[at].reshape(-1, slope.shape[2], 1) for slope, at in parts]
        return np.concatenate([rise.ravel() for rise in rises]) * (self._weights > 0)


def _reach(values: Floats, changes: Floats) -> float:
    """The longest step, up to 1, that keeps positive ``values`` from turning negative."""
    return 1 / float(np.fmax.reduce(-changes / values, initial=1.0))
