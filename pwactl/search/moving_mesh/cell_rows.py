"""The barrier's rows on each cell. With ``size`` its volume over its volume at the round's start:

    size * residual_kj / unit_kj  <=  0       decrease, for each generator k and corner j
    volume_kept - size            <=  0       the cell does not collapse or turn over
    size * (+-gain_a / bound_a - 1)  <=  0    the loop's gain, for each input a

A gradient on a cell is a polynomial in its corners divided by its volume. So the factor ``size``
makes each row a polynomial, which Newton's method follows much further.

Shapes count C cells, K generators, c = n + 1 corners and d = 1 + n + m columns of the table.
"""

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.decrease import Decrease
from pwactl.search.moving_mesh.cells import Cells
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.settings import SETTINGS


class CellRows:
    """The block of rows for ``cells``: the simplices of ``design``, then any sliding cells.

    Attributes:
        start: The decrease condition at ``table``, where the round starts.
        weights: (C, K c + 1 + 2 m), of the rows in the order above. Without an input to design
            there are no rows on the gain.
    """

    def __init__(self, design: MeshDesign, cells: Cells, table: Floats) -> None:
        self._cells, self.nodes, rates = cells, cells.nodes, design.problem.rates
        self._bounds_gain = design.problem.designs_input
        self.start = self._latest = start = cells.decrease(table)
        is_vertex = self.nodes < len(design.values)  # (C, c): not an auxiliary node
        self._input_matrix = start.jacobians[1].mean(axis=(1, 2))  # (C, n, m): B

        # Typical sizes on each cell, which make the rows and the damping of order one.
        self._value_range = np.ptp(np.where(is_vertex, start.v, start.v[:, :1]), axis=1) + 1e-4
        linear_input = np.linalg.norm(start.x, axis=2) * np.linalg.norm(rates.regulator.gain)
        self._input_range = (3 * linear_input).clip(1e-3, 1)  # (C, c)
        steering = np.abs(start.weight_gradients @ self._input_matrix).sum(axis=(1, 2))
        # (C, K, c): how many times a run crosses the cell in unit time, adrift or steered
        crossings = np.abs(start.by_value).sum(axis=3)
        crossings += (steering[:, None] * self._input_range)[:, None]
        self._units = crossings * self._value_range[:, None, None] / 2 + rates.decay

        count, generators, corners = self._units.shape
        self._decrease_rows = generators * corners
        volumes, weights = design.mesh.volumes, np.full((count, 1), SETTINGS.row_weight)
        weights[: len(volumes), 0] = 1 + volumes / volumes.mean()
        counted = np.tile(is_vertex & (self.nodes > 0), generators)  # The set point has no row.
        parts = [weights * counted / generators, np.full((count, 1), SETTINGS.row_weight)]
        if self._bounds_gain:
            pole = min(rates.fastest, SETTINGS.stiffness_ratio * rates.pace)
            least_value = start.v.min(axis=1, keepdims=True)
            allowed = pole * (SETTINGS.inner_gain + SETTINGS.outer_gain * least_value**2)
            # This bound is no duty. A gain that is past it already may only not grow.
            self._gain_bounds = np.maximum(allowed, 1.02 * np.abs(self._gains(start)))  # (C, m)
            each = np.full(2 * design.problem.m, SETTINGS.row_weight)
            parts.append(np.outer(is_vertex.all(axis=1), each))
        self.weights = np.hstack(parts)

    def at(self, table: Floats) -> tuple[Decrease, Floats]:
        """The decrease condition at ``table``, and the size of each cell, (C, 1)."""
        if table is not self._latest.table:
            self._latest = self._cells.decrease(table)
        return self._latest, (self._latest.determinants / self.start.determinants)[:, None]

    def rows(self, table: Floats) -> Floats:
        decrease, size = self.at(table)
        residuals = (self._cells.residuals(decrease) / self._units).reshape(len(size), -1)
        parts = [size * residuals, SETTINGS.volume_kept - size]
        if self._bounds_gain:
            gains = self._gains(decrease) / self._gain_bounds
            parts += [size * (gains - 1), size * (-gains - 1)]
        return np.hstack(parts)

    def slopes(self, table: Floats) -> Floats:
        """Each row is ``size * h`` plus a constant, so its slope is ``size dh + h d(size)``."""
        (decrease, size), (count, c) = self.at(table), self.nodes.shape
        volume_row, own = self._decrease_rows, np.arange(c)
        slopes = np.zeros((*self.weights.shape, c, table.shape[1]))

        residual = decrease.slopes()  # (C, K, j, i, d)
        residual[:, :, own, own, 0] += self._cells.rates[:, None, None]
        residual *= (size[..., None] / self._units)[..., None, None]
        slopes[:, :volume_row] = residual.reshape(count, volume_row, c, -1)
        if self._bounds_gain:
            upper, lower = np.split(slopes[:, volume_row + 1 :], 2, axis=1)
            upper[:] = self._gain_slopes(decrease) * (size / self._gain_bounds)[..., None, None]
            lower[:] = -upper

        # d(size) / d x_i = size * grad(weight_i)
        products = self.rows(table)
        products[:, volume_row] -= SETTINGS.volume_kept
        slopes[..., 1:c] += products[..., None, None] * decrease.weight_gradients[:, None]
        return slopes

    def add_weights(self, weights: Floats) -> None:
        """Weigh the decrease rows at the corners of the simplices more, by ``weights`` (S, c)."""
        generators = self._units.shape[1]
        shared = np.tile(weights, generators) / generators
        self.weights[: len(weights), : self._decrease_rows] += shared

    def duals_by_node(self, table: Floats, duals: Floats) -> Floats:
        """The ``duals`` of the decrease rows, per unit of residual, summed at each node."""
        of_rows = duals[:, : self._decrease_rows].reshape(self._units.shape)
        of_corners = (of_rows / self._units).sum(axis=1) * self.at(table)[1]
        return np.bincount(self.nodes.ravel(), of_corners.ravel()).astype(float)

    def damping(self) -> Floats:
        """(C, c d, c d): a quadratic form that is about 1 for a large change of one cell.

        It is the sum over the corners of ``(dV / range of V)^2 + |dx in barycentric weights|^2``,
        both less their mean over the corners, and of ``(du / range of u)^2``.
        """
        (count, c), d = self.nodes.shape, self.start.table.shape[1]
        metric = np.zeros((count, d, d))
        metric[:, 0, 0] = self._value_range**-2
        metric[:, 1:c, 1:c] = self.start.weight_gradients.mT @ self.start.weight_gradients
        less_mean = np.eye(c) - 1 / c
        form = np.einsum("jk,sab->sjakb", less_mean, metric).reshape(count, c * d, c * d)
        inputs = (np.arange(c)[:, None] * d + np.arange(c, d)).ravel()
        form[:, inputs, inputs] += np.repeat(self._input_range**-2, d - c, axis=1)
        return form

    def _gains(self, decrease: Decrease) -> Floats:
        """(C, m): ``grad(u_a) . B_a``, the pole that input a adds, which sampling must resolve."""
        return np.einsum("cia,cia->ca", decrease.u, decrease.weight_gradients @ self._input_matrix)

    def _gain_slopes(self, decrease: Decrease) -> Floats:
        """(C, m, i, d): the derivatives of the gains by the row of corner i, with B held."""
        count, c, m = decrease.u.shape
        by_input = (decrease.weight_gradients @ self._input_matrix).mT  # grad(weight_i) . B_a
        input_gradients = decrease.u.mT @ decrease.weight_gradients  # (C, m, n)
        slopes = np.zeros((count, m, c, c + m))
        # Moving corner i by dx tilts u just as lowering u_i by grad(u) . dx would.
        slopes[..., 1:c] = -by_input[..., None] * input_gradients[:, :, None]
        slopes[:, np.arange(m), :, c + np.arange(m)] = by_input.swapaxes(0, 1)
        return slopes
