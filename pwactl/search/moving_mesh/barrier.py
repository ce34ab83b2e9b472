"""A primal-dual barrier method, for programs whose rows each involve a few nodes of a mesh.

The unknowns are a table with d columns and a row for each of N nodes. The program is to minimise a
cost where each row has ``value <= 0``. The method lowers the *merit*

    cost  +  price * sum of excess  -  sum of weight * log(slack),      slack = excess - value.

A row that holds has no excess, and so holds at every later iterate. A broken row starts with enough
excess to give it some slack, and pays for it until it holds. The weights are fixed, so the method
ends on the central path, where ``dual * slack = weight``. It knows nothing of control.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.search.moving_mesh.banded import BandedSystem, Solver, with_low_rank

# Rows and the cost are scaled to order one, and so these numbers serve every program.
ROW_WEIGHT = 0.5  # of a row that only sets a limit, where the decrease of V has 2
WIDEST_ROW = 24  # A row on more nodes would widen the band, so it enters as a term of low rank.
CUSHION = 2e-3  # The least slack that a broken row starts with. Less makes the first steps short.
_PRICE = 10.0  # of a unit of excess. A row is mended only if this exceeds its dual value.


class Block(Protocol):
    """G groups of p ``nodes`` (G, p), with r rows each. A row whose weight is 0 does not count."""

    nodes: Indices
    weights: Floats  # (G, r)

    def rows(self, table: Floats) -> Floats:
        """(G, r): the values."""

    def slopes(self, table: Floats) -> Floats:
        """(G, r, p, d): their derivatives by the table's rows for the group's nodes."""


class AffineRows:
    """The block ``normals . table[nodes] <= offsets``. An infinite offset stands for no row.

    The shapes are (G, p) for ``nodes``, (G, r, p, d) for ``normals`` and (G, r) for ``offsets``.
    """

    def __init__(
        self, nodes: Indices, normals: Floats, offsets: Floats, weight: float = ROW_WEIGHT
    ) -> None:
        self.nodes, self.weights = nodes, weight * np.isfinite(offsets)
        self._normals, self._offsets = normals, offsets

    def rows(self, table: Floats) -> Floats:
        return np.einsum("grpd,gpd->gr", self._normals, table[self.nodes]) - self._offsets

    def slopes(self, table: Floats) -> Floats:
        return self._normals


class Program(Protocol):
    """A cost, and blocks of rows.

    Attributes:
        free: (N, d), the unknowns, among each node's coordinates in ``basis``.
        damping: (G, p d, p d), a quadratic form on each group of the first block. It stands in for
            the rows' second derivatives, which are never computed.
    """

    blocks: Sequence[Block]
    free: Mask
    damping: Floats

    def basis(self, table: Floats) -> Floats:
        """(N, d, d): the directions in which each node may move, as columns."""

    def moved(self, table: Floats, step: Floats) -> Floats:
        """The table after a step."""

    def cost(self, table: Floats) -> tuple[float, Floats]:
        """The cost, and its gradient (N, d)."""

    def curvature(self, table: Floats) -> Floats:
        """(N, d, d): a block for each node. They bound the convex part of the cost's Hessian."""


@dataclass(frozen=True)
class _Step:
    """Changes in the table, and in each row's excess, slack and dual value."""

    table: Floats
    excess: Floats
    slack: Floats
    duals: Floats


class Barrier:
    """The iterate for a ``program``, from the starting ``table``.

    Arrays with an entry for each row run over all the blocks, one after another. J is the rows'
    Jacobian.
    """

    def __init__(self, program: Program, table: Floats) -> None:
        self.program, self.table, blocks = program, table, program.blocks
        self._is_wide = [block.nodes.shape[1] > WIDEST_ROW for block in blocks]
        narrow = [b.nodes for b, is_wide in zip(blocks, self._is_wide, strict=True) if not is_wide]
        self.system = BandedSystem([*narrow, np.arange(len(table))[:, None]], program.free)
        d = table.shape[1]
        self._columns = [(block.nodes[..., None] * d + np.arange(d)).ravel() for block in blocks]
        self._ends = np.cumsum([block.weights.size for block in blocks])[:-1]
        self._weights = np.concatenate([block.weights.ravel() for block in blocks])

        self.cost, self._gradient = program.cost(table)
        self._values = self._rows(table)
        # The further a row is broken, the further it must move, and the more slack it starts with.
        self._excess = np.where(self._values > -1e-9, 1.5 * self._values + CUSHION, 0.0)
        self._duals = self._weights / self._slack
        self._damping = 0.1  # Each step then adapts it, as in Levenberg and Marquardt's method.

    @property
    def duals(self) -> list[Floats]:
        """The cost that a unit of slack in each row would save: an array (G, r) for each block."""
        return self._by_block(self._duals)

    @property
    def is_feasible(self) -> bool:
        """Whether every row holds."""
        return bool((self._values < 0).all())

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Take one damped Newton step, or none if none lowers the merit."""
        slack, blocks = self._slack, self.program.blocks
        central = self._weights / slack
        # A dual value far from the central one would hide its row from the step, or freeze it.
        self._duals = np.clip(self._duals, 0.1 * central, 1e4 * central)
        slopes = [block.slopes(self.table).reshape(*block.weights.shape, -1) for block in blocks]
        # D = d(dual) / d(value). It is dual / slack for a row that holds, and less for one that
        # can take more excess instead.
        scales = self._duals / (slack + self._duals * self._excess / _PRICE)
        try:
            solve = self._factor(slopes, scales)
        except np.linalg.LinAlgError:
            self._damping *= 10
            return
        step = self._direction(slopes, scales, solve)
        if not np.isfinite(step.duals).all():
            return

        # A second-order correction. Along the step the rows are value + t J step + t^2 error, and
        # the path t step + t^2 bend cancels that error in the least squares that D weighs. It is
        # worth up to a fifth of the volume in an early round, whose moves are long.
        length = _longest(0.9 * slack, step.slack)  # Each row keeps a tenth of its slack.
        ahead = self._rows(self.program.moved(self.table, length * step.table))
        error = (ahead - self._values + length * (step.slack - step.excess)) / length**2
        error = np.nan_to_num(error, posinf=0, neginf=0)
        bend = -solve(self._transposed_times(slopes, scales * error))

        taken = self._search(step, bend, length)
        # A step that fell short shows that the linear model was poor, so the next is damped more.
        factor = 0.5 if taken == length else 1.5 if taken > length / 2 else 3.0
        self._damping = float(np.clip(self._damping * factor, 1e-3, 1e3))
        self._duals = np.maximum(self._duals + step.duals, 0.3 * self._duals)  # They stay positive.

    @property
    def _slack(self) -> Floats:
        return self._excess - self._values

    def _direction(self, slopes: list[Floats], scales: Floats, solve: Solver) -> _Step:
        """Newton's step, with Mehrotra's correction where that goes further and still descends.

        The correction takes a sixth of a step's time, and mends broken rows in fewer steps.
        """
        slack = self._slack
        ratio = self._duals / slack
        compliance = self._excess / (_PRICE + ratio * self._excess)  # d(excess) / d(dual)

        def toward(target: Floats) -> _Step:
            """The step for ``new dual = target - ratio * (change of slack)``, excess eliminated."""
            at_rest = target - ratio * compliance * (target - _PRICE)  # the new dual if J step = 0
            move = -solve(self._gradient + self._transposed_times(slopes, at_rest))
            rise = self._times(slopes, move)
            excess = compliance * (target - _PRICE + ratio * rise)
            return _Step(move, excess, excess - rise, at_rest + scales * rise - self._duals)

        central = self._weights / slack
        plain = toward(central)
        length = min(_longest(slack, plain.slack), _longest(self._duals, plain.duals))
        corrected = toward(central - length * plain.slack * plain.duals / slack)
        cost_change = np.vdot(self._gradient, corrected.table) + _PRICE * corrected.excess.sum()
        descends = cost_change < central @ corrected.slack
        goes_further = _longest(slack, corrected.slack) > _longest(slack, plain.slack)
        return corrected if goes_further and descends else plain

    def _search(self, step: _Step, bend: Floats, length: float) -> float:
        """Backtrack along the path until the merit falls, move there, and say how far that was."""
        slack, merit = self._slack, self._merit(self.cost, self._values, self._excess)
        for _ in range(12):  # The last is 1/300 of the first. More damping then does better.
            table = self.program.moved(self.table, length * step.table + length**2 * bend)
            values = self._rows(table)
            # A broken row takes the excess that gives it the slack which the step predicts.
            excess = np.where(self._excess > 0, values + slack + length * step.slack, 0).clip(0)
            if (excess - values > 0.02 * slack).all():  # A row with next to no slack would jam.
                cost, gradient = self.program.cost(table)
                if self._merit(cost, values, excess) < merit:
                    excess[values < -0.2 * excess] = 0  # These rows now hold by themselves.
                    self.table, self.cost, self._gradient = table, cost, gradient
                    self._values, self._excess = values, excess
                    return length
            length *= 0.6
        return 0.0

    def _merit(self, cost: float, values: Floats, excess: Floats) -> float:
        return float(cost + _PRICE * excess.sum() - self._weights @ np.log(excess - values))

    def _factor(self, slopes: list[Floats], scales: Floats) -> Solver:
        """The solver for ``J' D J + damping + curvature``."""
        program, (count, d) = self.program, self.table.shape
        matrices, wide = [], []
        for is_wide, slope, scale in zip(
            self._is_wide, slopes, self._by_block(scales), strict=True
        ):
            if is_wide:  # Its one group has all the nodes in order.
                wide.append((slope * np.sqrt(scale)[..., None]).reshape(-1, count, d))
            else:
                matrices.append((slope * scale[..., None]).mT @ slope)
        # A row's curvature counts in proportion to its dual value. No group goes without damping.
        duals = self.duals[0].sum(axis=1) + 0.3 / len(matrices[0])
        matrices[0] += program.damping * (self._damping * duals)[:, None, None]
        matrices.append(program.curvature(self.table))
        solve = self.system.factor(matrices, program.basis(self.table))
        return with_low_rank(solve, np.concatenate(wide)) if wide else solve

    def _rows(self, table: Floats) -> Floats:
        values = np.concatenate([block.rows(table).ravel() for block in self.program.blocks])
        return np.where(self._weights > 0, values, -1.0)

    def _by_block(self, values: Floats) -> list[Floats]:
        parts = zip(np.split(values, self._ends), self.program.blocks, strict=True)
        return [part.reshape(block.weights.shape) for part, block in parts]

    def _transposed_times(self, slopes: list[Floats], vector: Floats) -> Floats:
        """``J' vector``, (N, d)."""
        total = np.zeros(self.table.size)
        for slope, part, columns in zip(slopes, self._by_block(vector), self._columns, strict=True):
            total += np.bincount(columns, (part[:, None] @ slope).ravel(), len(total))
        return total.reshape(self.table.shape)

    def _times(self, slopes: list[Floats], step: Floats) -> Floats:
        """``J step``, with an entry for each row."""
        parts = zip(slopes, self._columns, strict=True)
        rises = [slope @ step.ravel()[at].reshape(-1, slope.shape[2], 1) for slope, at in parts]
        return np.concatenate([rise.ravel() for rise in rises]) * (self._weights > 0)


def _longest(values: Floats, changes: Floats) -> float:
    """The longest step, up to 1, that keeps positive ``values`` from turning negative."""
    return 1 / float(np.fmax.reduce(-changes / values, initial=1.0))
