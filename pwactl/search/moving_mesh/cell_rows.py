"""The barrier's rows on each cell. With ``size`` its volume over its volume at the round's start:

    size * residual_rj / unit_rj  <=  0      each row r of ``cells.py``, at each corner j
    VOLUME_KEPT - size            <=  0      the cell does not collapse or turn over
    size * (load - 1)             <=  0      each bound of ``slope_bounds.py``

A gradient on a cell is a polynomial in its corners divided by its volume. So the factor ``size``
makes each row a polynomial, which Newton's method follows much further.

Shapes count C cells, R rows at each of c = n + 1 corners, and d columns of the table.
"""

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.search.decrease import Decrease, Inequalities
from pwactl.search.moving_mesh.barrier import ROW_WEIGHT
from pwactl.search.moving_mesh.cells import Cells
from pwactl.search.moving_mesh.design import REST_WIDTH, MeshDesign
from pwactl.search.moving_mesh.slope_bounds import gain_bounds

VOLUME_KEPT = 0.2  # in one round or one merge. A flatter simplex has gradients that swing wildly.
_BAND_WEIGHT = 0.15  # of the rows on one width, against 1 for those on V. More costs region.
_WIDTH_SLACK = 0.8  # The share of a width that is left to spare, so that the gain can still rise.


def input_ranges(design: MeshDesign, table: Floats) -> Floats:
    """(N,): a large change of u at each node: 3 times the regulator's input, or the band."""
    problem = design.problem
    gain = np.linalg.norm(problem.rates.regulator.gain)
    linear_input = np.linalg.norm(table[:, problem.x], axis=1) * gain
    widest = table[:, problem.u.stop :].max(axis=1, initial=0)
    return (3 * np.maximum(linear_input, widest)).clip(1e-3, 1)


def width_units(design: MeshDesign, table: Floats) -> Floats:
    """(N, d): in the column of each width, the typical size of its residuals at each node."""
    # That is the width itself. But the rows of a very narrow band would then dwarf all others.
    units = np.maximum(table, 0.1 * input_ranges(design, table)[:, None])
    if not design.problem.has_target:
        units[0] = REST_WIDTH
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
        weights: (C, rows), of the rows in the order above.
    """

    def __init__(self, design: MeshDesign, cells: Cells, table: Floats) -> None:
        self._cells, self.nodes, problem = cells, cells.nodes, design.problem
        self.start = self._latest = start = cells.decrease(table)
        self._rows = cells.inequalities(start)
        self._kinds = cells.kinds(self._rows)
        is_vertex = self.nodes < len(design.values)  # (C, c): not an auxiliary node

        # Typical sizes on each cell, which make the rows and the damping of order one.
        self._value_range = np.ptp(np.where(is_vertex, start.v, start.v[:, :1]), axis=1) + 1e-4
        self._input_range = input_ranges(design, table)[self.nodes]  # (C, c)
        self._units = width_units(design, table)[self.nodes[:, None], self._rows.columns[:, None]]
        self._units[:, self._kinds == 0] = self._typical_rises() + problem.rates.decay
        self._residual_rows = self._units[0].size

        # A band bounds the gain by itself.
        bounds_gain = problem.designs_input and problem.loop is None
        self._bounds = gain_bounds(problem, start) if bounds_gain else cells.rounding_bounds(start)
        parts = [self._residual_weights(design, is_vertex), np.full((len(start.v), 1), ROW_WEIGHT)]
        if self._bounds is not None:
            parts.append(self._bounds.weights * is_vertex.all(axis=1, keepdims=True))
        self.weights = np.hstack(parts)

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
        if self._bounds is not None:
            others[:, 1:] = self._bounds.slopes(decrease) * size[..., None, None]
        products = self._other_rows(decrease, size)
        products[:, 0] -= VOLUME_KEPT
        others[..., 1:c] += products[..., None, None] * decrease.weight_gradients[:, None]
        return slopes

    def add_weights(self, weights: Floats) -> None:
        """Weigh the rows on V at the corners of the simplices more, by ``weights`` (S, c)."""
        generators = self._rows.counts[0]
        own = self.weights[: len(weights), : generators * weights.shape[1]]
        own += np.tile(weights, generators) / generators * (own > 0)

    def width_prices(self, table: Floats) -> Floats:
        """(N, d): a price on each width of the band, without which the barrier would inflate it.

        A row of weight y and slack s pulls its width up by y / s. So at this price the slack
        settles near ``_WIDTH_SLACK`` times the row's unit.
        """
        weights = self.weights[:, : self._residual_rows].reshape(self._units.shape)
        prices = np.zeros(table.shape)
        places = self.nodes[:, None], self._rows.columns[:, None]
        np.add.at(prices, places, weights / (_WIDTH_SLACK * self._units))
        prices[:, 0] = 0
        return prices

    def duals_by_node(self, table: Floats, duals: Floats) -> Floats:
        """(N, Q): the ``duals`` of each kind of row, per unit of residual, summed at each node."""
        of_rows = self._duals_of_residuals(table, duals)
        totals = np.zeros((len(table), self._kinds.max() + 1))
        np.add.at(totals, (self.nodes[:, None], self._kinds[:, None]), of_rows)
        return totals

    def share_values(self, table: Floats, duals: Floats) -> tuple[float, float]:
        """What a unit more of the band is worth to the rows on the age, and to those on the noise.

        Each has the term ``-share * w``, so that is the sum of ``dual * w``.
        """
        widths = table[self.nodes[:, None], self._rows.columns[:, None]]
        values = (self._duals_of_residuals(table, duals) * widths).sum(axis=(0, 2))
        on_band, is_motion = self._kinds > 0, self._is_motion
        return float(values[on_band & is_motion].sum()), float(values[on_band & ~is_motion].sum())

    def _duals_of_residuals(self, table: Floats, duals: Floats) -> Floats:
        """(C, R, c): per unit of residual, and not of the row."""
        of_rows = duals[:, : self._residual_rows].reshape(self._units.shape) / self._units
        return of_rows * self.at(table)[1][..., None]

    @property
    def _is_motion(self) -> Mask:
        """(R,): the rows that are on velocities, and not on errors of measurement."""
        of_parts = [part.decrease.dynamics is self.start.dynamics for part in self._rows.parts]
        return np.repeat(of_parts, self._rows.counts)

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
        """The row on the volume, and those on the slopes."""
        if self._bounds is None:
            return VOLUME_KEPT - size
        return np.hstack([VOLUME_KEPT - size, size * (self._bounds.loads(decrease) - 1)])

    def _typical_rises(self) -> Floats:
        """(C, K, c): V's range on each cell, times how often a run would cross it in unit time."""
        b = self.start.jacobians[1].mean(axis=(1, 2))  # (C, n, m)
        drifting = np.abs(self._rows.first.by_value).sum(axis=3)
        steered = np.abs(self.start.weight_gradients @ b).sum(axis=(1, 2))
        crossings = (drifting + (steered[:, None] * self._input_range)[:, None]) / 2
        return crossings * self._value_range[:, None, None]

    def _residual_weights(self, design: MeshDesign, is_vertex: Mask) -> Floats:
        """(C, R c): each kind of row has one weight at a corner, which its rows share."""
        kinds, volumes = self._kinds, design.mesh.volumes
        counts = self._cells.counts.mT[:, kinds] & is_vertex[:, None]  # (C, R, c)
        # Noise is no motion, so it has no rows on a sliding face.
        counts[len(volumes) :] &= self._is_motion[:, None]
        shares = np.where(kinds == 0, 1, _BAND_WEIGHT) / np.bincount(kinds)[kinds]
        of_cells = np.full((len(counts), 1, 1), ROW_WEIGHT)
        of_cells[: len(volumes), 0, 0] = 1 + volumes / volumes.mean()
        return (of_cells * counts * shares[:, None]).reshape(len(counts), -1)
