"""The rows of each cell: decay at its corners, a floor on its volume, and bounds on its gain."""

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.moving_mesh.decay import Decay
from pwactl.search.moving_mesh.sheet import Sheet

SQUEEZE = 0.2  # the least share of its volume that a cell keeps in one round
GAIN = 4.0  # the bound on the loop's gain near the set point, over the regulator's fastest pole
OUTER_GAIN = 1000.0  # and what is added to that, times the square of V
STIFF = 20.0  # that pole counts as at most this many times the slowest


class CellRows:
    """The block for the cells of ``start``: the simplices of ``sheet``, then any with ghosts.

    Rows are multiplied by the cell's volume, which makes them polynomials in its corners.
    """

    def __init__(self, start: Decay, sheet: Sheet) -> None:
        self.start = self._last = start
        self.nodes, model, volumes = start.cells.nodes, start.cells.model, sheet.mesh.volumes
        real = self.nodes < len(sheet.values)
        self._spread = np.ptp(np.where(real, start.v, start.v[:, :1]), axis=1) + 1e-4
        self._push = (3 * np.linalg.norm(start.x, axis=2) * np.linalg.norm(model.gain)).clip(
            1e-3, 1
        )
        self._inputs = start.jacobians[1].mean(axis=1)
        steering = np.abs(start.frames @ self._inputs).sum(axis=(1, 2))[:, None] * self._push
        pace = np.abs(start.flows).sum(axis=2) + steering
        self.units = pace * self._spread[:, None] / 2 + model.decay_rate

        weights = np.full((len(self.nodes), 1), 0.3)
        weights[: len(volumes), 0] = 1 + volumes / volumes.mean()
        parts = [weights * (real & (self.nodes > 0)), np.full_like(weights, 0.3)]
        if model.steers:
            allowed = GAIN + OUTER_GAIN * start.v.min(axis=1, keepdims=True) ** 2
            allowed *= min(model.fastest, STIFF * model.slowest)
            self._bounds = np.maximum(allowed, 1.02 * np.abs(self._gains(start)))
            parts.append(np.outer(real.all(axis=1), np.full(2 * model.m, 0.1)))
        self.weights = np.hstack(parts)

    def at(self, table: Floats) -> tuple[Decay, Floats]:
        """The closed loop for this table, and each cell's volume over its volume at the start."""
        if table is not self._last.table:
            self._last = Decay(self.start.cells, table)
        return self._last, (self._last.determinants / self.start.determinants)[:, None]

    def rows(self, table: Floats) -> Floats:
        decay, kept = self.at(table)
        parts = [kept * decay.residuals / self.units, SQUEEZE - kept]
        if decay.cells.model.steers:
            gains = self._gains(decay) / self._bounds
            parts += [kept * (gains - 1), kept * (-gains - 1)]
        return np.hstack(parts)

    def slopes(self, table: Floats) -> Floats:
        (decay, kept), k = self.at(table), self.nodes.shape[1]
        slopes = np.zeros((*self.weights.shape, k, table.shape[1]))
        np.multiply(decay.slopes(), (kept / self.units)[..., None, None], out=slopes[:, :k])
        if decay.cells.model.steers:
            upper, lower = np.split(slopes[:, k + 1 :], 2, axis=1)
            crossing = (decay.frames @ self._inputs).mT * (kept / self._bounds)[..., None]
            upper[..., 1:k] = -crossing[..., None] * (decay.u.mT @ decay.frames)[:, :, None]
            each = np.arange(upper.shape[1])
            upper[:, each, :, k + each] = crossing.swapaxes(0, 1)
            lower[:] = -upper
        rows = self.rows(table)
        rows[:, k] -= SQUEEZE
        slopes[..., 1:k] += rows[..., None, None] * decay.frames[:, None]
        return slopes

    def stiffness(self) -> Floats:
        """A quadratic on each cell that is large if a step deforms it, tilts V or changes u."""
        (count, k), d = self.nodes.shape, self.start.table.shape[1]
        metric = np.zeros((count, d, d))
        metric[:, 0, 0] = self._spread**-2
        metric[:, 1:k, 1:k] = self.start.frames.mT @ self.start.frames
        total = np.einsum("jk,sab->sjakb", np.eye(k) - 1 / k, metric).reshape(count, k * d, k * d)
        inputs = (np.arange(k)[:, None] * d + np.arange(k, d)).ravel()
        total[:, inputs, inputs] += np.repeat(self._push**-2, d - k, axis=1)
        return total

    def _gains(self, decay: Decay) -> Floats:
        """How fast each input changes under its own push: the pole that sampling must resolve."""
        return np.einsum("skm,skm->sm", decay.u, decay.frames @ self._inputs)
