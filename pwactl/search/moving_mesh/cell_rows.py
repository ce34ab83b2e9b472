"""The barrier's rows on each cell. With ``size`` its volume over its volume at the round's start:

    size * residual_rj / unit_rj  <=  0       each row r of ``cells.py``, at each corner j
    volume_kept - size            <=  0       the cell does not collapse or turn over
    size * (+-gain_a / bound_a - 1)  <=  0    the loop's gain, for each input a, if there is no band
    size * (steepness - 1)        <=  0       of V and of each input, as ``rounding.py`` bounds them

A gradient on a cell is a polynomial in its corners divided by its volume. So the factor ``size``
makes each row a polynomial, which Newton's method follows much further.

Shapes count C cells, R rows at each of c = n + 1 corners, and d columns of the table.
"""

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.decrease import Decrease, Inequalities
from pwactl.search.moving_mesh.cells import Cells
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.settings import SETTINGS


def input_ranges(design: MeshDesign, table: Floats) -> Floats:
    """(N,): the size of a large change of u at each node of ``table``."""
    problem = design.problem
    gain = np.linalg.norm(problem.rates.regulator.gain)
    linear_input = np.linalg.norm(table[:, problem.x], axis=1) * gain
    return (3 * np.maximum(linear_input, table[:, problem.w].max(axis=1, initial=0))).clip(1e-3, 1)


def width_units(design: MeshDesign, table: Floats) -> Floats:
    """(N, d): in the column of each width, the typical size of its residuals at each node."""
    units = np.maximum(table, SETTINGS.width_unit * input_ranges(design, table)[:, None])
    if not design.problem.has_target:
        units[0] = SETTINGS.rest_width
    return units


def sized_slopes(rows: Inequalities, sizes: Floats, units: Floats, slopes: Floats) -> None:
    """Fill ``slopes`` (C, R c, c, d) with the derivatives of ``size * residual / unit``.

    They are ``size d(residual) + residual d(size)``, and ``d(size) / dx_i = size grad(weight_i)``.
    """
    (count, _, c), first = units.shape, 0
    factors = (sizes[:, None, None] / units).reshape(count, -1, 1, 1)
    for part in rows.parts:
        own = part.slopes().reshape(count, -1, *slopes.shape[2:])
        place = slice(first, first := first + own.shape[1])
        np.multiply(own, factors[:, place], out=slopes[:, place])
    by_size = np.zeros((count, *slopes.shape[2:]))  # d(size) / size, by the row of each corner
    by_size[..., 1:c] = rows.first.weight_gradients
    slopes += rows.residuals.reshape(factors.shape) * factors * by_size[:, None]


class CellRows:
    """The block of rows for ``cells``: the simplices of ``design``, then any sliding cells.

    Attributes:
        start: The decrease condition at ``table``, where the round starts.
        weights: (C, rows), of the rows in the order above. There are rows on the gain only for
            an input that is designed and has no band.
    """

    def __init__(self, design: MeshDesign, cells: Cells, table: Floats) -> None:
        self._cells, self.nodes, problem = cells, cells.nodes, design.problem
        self._bounds_gain, rates = problem.designs_input and problem.loop is None, problem.rates
        self.start = self._latest = start = cells.decrease(table)
        self._rows = rows = cells.inequalities(start)
        self._kinds = cells.kinds(rows)
        is_vertex = self.nodes < len(design.values)  # (C, c): not an auxiliary node
        self._input_matrix = start.jacobians[1].mean(axis=(1, 2))  # (C, n, m): B

        # Typical sizes on each cell, which make the rows and the damping of order one.
        self._value_range = np.ptp(np.where(is_vertex, start.v, start.v[:, :1]), axis=1) + 1e-4
        self._input_range = input_ranges(design, table)[self.nodes]  # (C, c)
        steering = np.abs(start.weight_gradients @ self._input_matrix).sum(axis=(1, 2))
        # (C, K, c): how many times a run crosses the cell in unit time, adrift or steered
        crossings = np.abs(rows.first.by_value).sum(axis=3)
        crossings += (steering[:, None] * self._input_range)[:, None]
        self._units = width_units(design, table)[self.nodes[:, None], rows.columns[:, None]]
        self._on_value = slice(crossings.shape[1])  # of the R rows
        self._units[:, self._on_value] = (
            crossings * self._value_range[:, None, None] / 2 + rates.decay
        )

        count, self._residual_rows = len(self.nodes), self._units[0].size
        volumes, weights = design.mesh.volumes, np.full((count, 1, 1), SETTINGS.row_weight)
        weights[: len(volumes), 0, 0] = 1 + volumes / volumes.mean()
        counted = cells.counts.mT[:, self._kinds] & is_vertex[:, None]  # (C, R, c)
        # Noise is no motion, so it has no rows on a sliding face.
        is_motion = [part.decrease.dynamics is start.dynamics for part in rows.parts]
        counted[len(volumes) :] &= np.repeat(is_motion, rows.counts)[:, None]
        shares = (
            np.where(self._kinds, SETTINGS.band_weight, 1) / np.bincount(self._kinds)[self._kinds]
        )
        weights = (weights * counted * shares[:, None]).reshape(count, -1)
        parts = [weights, np.full((count, 1), SETTINGS.row_weight)]
        if self._bounds_gain:
            pole = min(rates.fastest, SETTINGS.stiffness_ratio * rates.pace)
            least_value = start.v.min(axis=1, keepdims=True)
            allowed = pole * (SETTINGS.inner_gain + SETTINGS.outer_gain * least_value**2)
            # This bound is no duty. A gain that is past it already may only not grow.
            self._gain_bounds = np.maximum(allowed, 1.02 * np.abs(self._gains(start)))  # (C, m)
            each = np.full(2 * problem.m, SETTINGS.row_weight)
            parts.append(np.outer(is_vertex.all(axis=1), each))
        is_bounded = cells.bounded_slopes(start) & is_vertex.all(axis=1, keepdims=True)
        self._room = cells.room if is_bounded.size else None
        self.weights = np.hstack([*parts, SETTINGS.steepness_weight * is_bounded])

    def at(self, table: Floats) -> tuple[Decrease, Floats]:
        """The decrease condition at ``table``, and the size of each cell, (C, 1)."""
        if table is not self._latest.table:
            self._latest = self._cells.decrease(table)
            self._rows = self._cells.inequalities(self._latest)
        return self._latest, (self._latest.determinants / self.start.determinants)[:, None]

    def rows(self, table: Floats) -> Floats:
        decrease, size = self.at(table)
        residuals = (self._rows.residuals / self._units).reshape(len(size), -1)
        return np.hstack([size * residuals, self._other_rows(decrease, size)])

    def slopes(self, table: Floats) -> Floats:
        """Each row is ``size * h`` plus a constant, so its slope is ``size dh + h d(size)``."""
        (decrease, size), c = self.at(table), self.nodes.shape[1]
        slopes = np.empty((*self.weights.shape, c, table.shape[1]))
        of_residuals, others = np.split(slopes, [self._residual_rows], axis=1)
        sized_slopes(self._rows, size[:, 0], self._units, of_residuals)

        others[:] = 0
        if self._bounds_gain:
            upper, lower = np.split(others[:, 1:], 2, axis=1)
            upper[:] = self._gain_slopes(decrease) * (size / self._gain_bounds)[..., None, None]
            lower[:] = -upper
        if self._room is not None:
            others[:, 1:] = self._room.steepness_slopes(decrease) * size[..., None, None]
        products = self._other_rows(decrease, size)
        products[:, 0] -= SETTINGS.volume_kept
        others[..., 1:c] += products[..., None, None] * decrease.weight_gradients[:, None]
        return slopes

    def add_weights(self, weights: Floats) -> None:
        """Weigh the rows on V at the corners of the simplices more, by ``weights`` (S, c)."""
        generators = self._on_value.stop
        own = self.weights[: len(weights), : generators * weights.shape[1]]
        own += np.tile(weights, generators) / generators * (own > 0)

    def width_prices(self, table: Floats) -> Floats:
        """(N, d): a price on each width of the band, without which the barrier would inflate it.

        A row of weight y and slack s pulls its width up by y / s. So at this price the slack
        settles near ``width_slack`` times the row's unit.
        """
        weights = self.weights[:, : self._residual_rows].reshape(self._units.shape)
        prices = np.zeros(table.shape)
        places = self.nodes[:, None], self._rows.columns[:, None]
        np.add.at(prices, places, weights / (SETTINGS.width_slack * self._units))
        prices[:, 0] = 0
        return prices

    def duals_by_node(self, table: Floats, duals: Floats) -> Floats:
        """(N, Q): the ``duals`` of each kind of row, per unit of residual, summed at each node."""
        of_rows = duals[:, : self._residual_rows].reshape(self._units.shape) / self._units
        of_rows *= self.at(table)[1][..., None]
        totals = np.zeros((len(table), self._kinds.max() + 1))
        np.add.at(totals, (self.nodes[:, None], self._kinds[:, None]), of_rows)
        return totals

    def damping(self) -> Floats:
        """(C, c d, c d): a quadratic form that is about 1 for a large change of one cell.

        It is the sum over the corners of ``(dV / range of V)^2 + |dx in barycentric weights|^2``,
        both less their mean over the corners, and of ``(du / range of u)^2``. Widths count as u.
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

    def _other_rows(self, decrease: Decrease, size: Floats) -> Floats:
        """The row on the volume, and those on the gain or the steepness."""
        parts = [SETTINGS.volume_kept - size]
        if self._bounds_gain:
            gains = self._gains(decrease) / self._gain_bounds
            parts += [size * (gains - 1), size * (-gains - 1)]
        if self._room is not None:
            parts.append(size * (self._room.steepness(decrease) - 1))
        return np.hstack(parts)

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
