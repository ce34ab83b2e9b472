"""A bound on the error of interpolating the dynamics linearly over a simplex.

With M a bound on the second derivatives of one component over the simplex's box, h the box's
widths, and t_j = (z_j - c) / h the corners seen from any point c, the error at the point with the
weights w is at most the sum of w_j R_j, where

    R_j = 1/4 * sum over a and b of M_ab h_a h_b (t_ja^2 + t_jb^2).

The manual's page on nonlinear plants has the proof.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.plant.dynamics.expressions.graph import Graph, Program
from pwactl.plant.dynamics.expressions.intervals import HALVINGS, magnitudes

GRID_STEPS = 16  # boxes are widened to a grid with this many steps to each doubling of distance
GRID_FLOOR = 2.0**-12  # and of this share of the extent at the set point, or finer for a small box


class Curvature:
    """The second derivatives of the components whose first are ``slopes``, and their ``guards``."""

    def __init__(
        self, graph: Graph, slopes: Sequence[Sequence[int]], guards: Collection[int]
    ) -> None:
        self._components = len(slopes)
        entries = {
            (component, a, b): graph.derivative(slope, b)
            for component, row in enumerate(slopes)
            for a, slope in enumerate(row)
            for b in sorted(graph.variables[slope])
            if a <= b
        }
        self._entries = {place: node for place, node in entries.items() if node != graph.zero}
        groups = defaultdict(list)
        for node in sorted({*self._entries.values(), *guards}):
            groups[tuple(sorted(graph.variables[node]))].append(node)
        self._groups = [(list(on), nodes, Program(graph, nodes)) for on, nodes in groups.items()]

    @np.errstate(all="ignore")
    def remainder(self, corners: Floats, is_home: Mask, origin: Floats, extent: Floats) -> Floats:
        """R, (S, n + 1, n), for simplices with ``corners`` (S, n + 1, n + m).

        It is 0 at a corner that ``is_home``, and else infinite where smoothness is not proven.
        ``origin`` and ``extent`` place the grid, so no simplex's result depends on another's.
        """
        lower, upper, each = corners.min(axis=1), corners.max(axis=1), np.arange(len(corners))
        bounds = self._bounds(lower, upper, origin, extent)
        widths, home, in_fan = upper - lower, is_home.argmax(axis=1), np.any(is_home, axis=1)
        base = np.where(in_fan[:, None], corners[each, home], lower + widths / 2)
        reach = _up(np.abs(corners - base[:, None]) / np.where(widths > 0, widths, 1)[:, None])
        squares = _up(reach * reach)
        total = np.zeros((*corners.shape[:2], self._components))
        for (component, a, b), node in self._entries.items():
            weight = _up(_up(bounds[node] * widths[:, a]) * widths[:, b])[:, None]
            term = _up(weight * (squares[..., a] + squares[..., b])) / (4 if a == b else 2)
            total[..., component] = _up(total[..., component] + term)
        for bound in bounds.values():
            total[np.isinf(bound)] = np.inf
        total[np.isnan(total)] = np.inf
        total[each[in_fan], home[in_fan]] = 0
        return total

    def _bounds(
        self, lower: Floats, upper: Floats, origin: Floats, extent: Floats
    ) -> dict[int, Floats]:
        """A bound on the size of each entry and guard over each box."""
        finest = np.minimum(GRID_FLOOR, _step_at(np.fmax((upper - lower) / extent, 1e-300)))
        wide_lower = np.fmin(
            lower, origin - extent * _grid_above((origin - lower) / extent, finest)
        )
        wide_upper = np.fmax(
            upper, origin + extent * _grid_above((upper - origin) / extent, finest)
        )
        bounds: dict[int, Floats] = {}
        for on, nodes, program in self._groups:
            table = _on_distinct(program, on, wide_lower[:, on], wide_upper[:, on], 0)
            if on and (again := np.isinf(table).any(axis=1)).any():  # widening may be to blame
                boxes = lower[again][:, on], upper[again][:, on]
                table[again] = _on_distinct(program, on, *boxes, HALVINGS)
            bounds.update(zip(nodes, table.T, strict=True))
        return bounds


def _on_distinct(
    program: Program, on: list[int], lower: Floats, upper: Floats, halvings: int
) -> Floats:
    """Arb works on one box at a time, so give it each distinct box once."""
    labels = np.zeros(len(lower), np.intp)
    for column in (*lower.T, *upper.T):
        ranks = np.unique(column, return_inverse=True)[1]
        labels = np.unique(labels * len(lower) + ranks, return_inverse=True)[1]
    first = np.unique(labels, return_index=True)[1]
    return magnitudes(program, on, lower[first], upper[first], halvings)[labels]


def _step_at(distances: Floats) -> Floats:
    """The grid's step at these distances from the set point. It is a power of 2."""
    return 2.0 ** (np.frexp(distances)[1] - 1) / GRID_STEPS


def _grid_above(offsets: Floats, finest: Floats) -> Floats:
    steps = np.maximum(_step_at(offsets), finest)
    return np.ceil(offsets / steps) * steps


def _up(rounded: Floats) -> Floats:
    """Above the true value of a result >= 0 that was rounded at most three times."""
    return rounded * (1 + 2.0**-50) + 2.0**-500
