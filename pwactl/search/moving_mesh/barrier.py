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
from pwactl.search.moving_mesh.band import Band

PRICE = 10.0  # of a unit of excess, where rows and the cost are of order one
CUSHION = 2e-3  # the slack that a broken row starts with
FIRST_DAMPING = 0.1

_Solver = Callable[[Floats], Floats]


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
    """Changes in the table, and in each row's excess, slack and dual value."""

    table: Floats
    excess: Floats
    slack: Floats
    duals: Floats


class Barrier:
    """The iterate for a ``program``, from the starting ``table``.

    It lowers the cost, plus the price of the excess, minus the weighted logs of the rows' slacks.
    """

    def __init__(self, program: Program, table: Floats) -> None:
        self.program, self.table, blocks = program, table, program.blocks
        self.band = Band([block.nodes for block in blocks], program.free)
        self.cost, self._gradient = program.cost(table)
        self._ends = np.cumsum([block.weights.size for block in blocks])[:-1]
        self._weights = np.concatenate([block.weights.ravel() for block in blocks])
        d = table.shape[1]
        self._columns = [(block.nodes[..., None] * d + np.arange(d)).ravel() for block in blocks]
        self._values = self._rows(table)
        self._excess = np.where(self._values > -1e-9, 1.5 * self._values + CUSHION, 0.0)
        self._duals, self._damping = self._weights / self._slack, FIRST_DAMPING

    @property
    def duals(self) -> list[Floats]:
        """What a unit of each row is worth, by block."""
        return self._by_block(self._duals)

    @property
    def is_feasible(self) -> bool:
        """Whether every row holds."""
        return bool((self._values < 0).all())

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Take one step. If none lowers the merit, the next is damped more."""
        slack, blocks = self._slack, self.program.blocks
        self._duals = np.clip(self._duals, 0.1 * self._weights / slack, 1e4 * self._weights / slack)
        slopes = [block.slopes(self.table).reshape(*block.weights.shape, -1) for block in blocks]
        firmness = self._duals / (slack + self._duals * self._excess / PRICE)
        try:
            solve = self._factor(slopes, firmness)
        except np.linalg.LinAlgError:
            self._damping *= 10
            return
        step = self._direction(slopes, firmness, solve)
        if not np.isfinite(step.duals).all():
            return

        # Rows are curved, so follow the parabola that cancels their second-order terms.
        length = _reach(0.9 * slack, step.slack)
        ahead = self._rows(self.program.moved(self.table, length * step.table))
        error = (ahead - self._values + length * (step.slack - step.excess)) / length**2
        bend = -solve(self._gather(slopes, firmness * np.nan_to_num(error, posinf=0, neginf=0)))
        taken = self._search(step, bend, length)
        factor = 0.5 if taken == length else 1.5 if taken > length / 2 else 3.0
        self._damping = float(np.clip(self._damping * factor, 1e-3, 1e3))
        self._duals = np.maximum(self._duals + step.duals, 0.3 * self._duals)

    @property
    def _slack(self) -> Floats:
        return self._excess - self._values

    def _direction(self, slopes: list[Floats], firmness: Floats, solve: _Solver) -> _Step:
        """Newton's step, with Mehrotra's correction where that goes further."""
        slack, stiffness = self._slack, self._duals / self._slack
        give = self._excess / (PRICE + stiffness * self._excess)

        def toward(pull: Floats) -> _Step:
            eased = pull - stiffness * give * (pull - PRICE)
            move = -solve(self._gradient + self._gather(slopes, eased))
            rise = self._spread(slopes, move)
            excess = give * (pull - PRICE + stiffness * rise)
            return _Step(move, excess, excess - rise, eased + firmness * rise - self._duals)

        pull = self._weights / slack
        first = toward(pull)
        length = min(_reach(slack, first.slack), _reach(self._duals, first.duals))
        second = toward(pull - length * first.slack * first.duals / slack)
        rise = np.vdot(self._gradient, second.table) + PRICE * second.excess.sum()
        goes_further = _reach(slack, second.slack) > _reach(slack, first.slack)
        return second if goes_further and rise < pull @ second.slack else first

    def _search(self, step: _Step, bend: Floats, length: float) -> float:
        """Move as far along the parabola as lowers the merit, and say how far that was."""
        slack, merit = self._slack, self._merit(self.cost, self._values, self._excess)
        for _ in range(12):
            table = self.program.moved(self.table, length * step.table + length**2 * bend)
            values = self._rows(table)
            excess = np.where(self._excess > 0, values + slack + length * step.slack, 0).clip(0)
            if (excess - values > 0.02 * slack).all():
                cost, gradient = self.program.cost(table)
                if self._merit(cost, values, excess) < merit:
                    excess[values < -0.2 * excess] = 0
                    self.table, self.cost, self._gradient = table, cost, gradient
                    self._values, self._excess = values, excess
                    return length
            length *= 0.6
        return 0.0

    def _merit(self, cost: float, values: Floats, excess: Floats) -> float:
        return float(cost + PRICE * excess.sum() - self._weights @ np.log(excess - values))

    def _factor(self, slopes: list[Floats], firmness: Floats) -> _Solver:
        parts = zip(slopes, self._by_block(firmness), strict=True)
        matrices = [(slope * part[..., None]).mT @ slope for slope, part in parts]
        load = self.duals[0].sum(axis=1) + 0.3 / len(matrices[0])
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
