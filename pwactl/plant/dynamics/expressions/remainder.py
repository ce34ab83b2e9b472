"""A bound on the error of interpolating the dynamics linearly over a simplex.

With M a bound on the second derivatives of one component over the simplex's box, h the box's
widths, and t_j = (z_j - c) / h the corners seen from any point c, the error at the point with the
weights w is at most the sum of w_j R_j, where

    R_j = 1/4 * sum over a and b of M_ab h_a h_b (t_ja^2 + t_jb^2).

M also covers the ranges of the parameters and a band of inputs. Each place in the band gives a
simplex between those at its two ends, so h and t are the larger of theirs. At each corner, the band
and the curved parameters are then interpolated between their own corners. An axis of width d among
them adds ``d^2 / 8`` times a bound on the second derivative along it.

An *edge* is an affine function y of the state, such as x1 - x2 in sqrt(x1 - x2), at whose 0 the
dynamics end. A simplex's box can cross that plane though the simplex does not. But y lies between
its values at the corners, so M is also bounded with y as a further axis of the box. A term that is
a power of y has a sharper bound of its own, in ``powers.py``.

docs/theory/remainder.md has the proofs.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.plant.dynamics.expressions.graph import Graph, Program
from pwactl.plant.dynamics.expressions.intervals import (
    HALVINGS,
    distinct_boxes,
    enclose_distinct,
    magnitudes,
    rounded_up,
)
from pwactl.plant.dynamics.expressions.parameter_box import ParameterBox
from pwactl.plant.dynamics.expressions.powers import PowerTerms
from pwactl.plant.dynamics.protocol import box_corners

GRID_STEPS = 16  # boxes are widened to a grid with this many steps to each doubling of distance
GRID_FLOOR = 2.0**-12  # and of this share of the extent at the set point, or finer for a small box

_Entries = dict[tuple[int, int, int], int]  # (component, a, b), with a <= b: a second derivative


def _second(graph: Graph, slopes: Sequence[Sequence[int]]) -> _Entries:
    """The derivatives of ``slopes`` by the states and the inputs, less those that are 0."""
    entries = {
        (component, a, b): graph.derivative(slope, b)
        for component, row in enumerate(slopes)
        for a, slope in enumerate(row)
        for b in sorted(graph.variables[slope])
        if a <= b < len(row)
    }
    return {place: node for place, node in entries.items() if node != graph.zero}


class Curvature:
    """The second derivatives of ``components``, whose first are ``slopes``, and their ``guards``.

    ``origin`` and ``extent`` place the grid, so no simplex's result depends on another's.
    """

    def __init__(
        self,
        box: ParameterBox,
        components: Sequence[int],
        slopes: Sequence[Sequence[int]],
        guards: Collection[int],
        edges: Collection[int],
        origin: Floats,
        extent: Floats,
    ) -> None:
        graph, self._box, self._components = box.graph, box, len(slopes)
        self._entries, self._powers = _second(graph, slopes), PowerTerms(box, components, edges)
        axes = range(len(origin))
        others = self._powers.others if self._powers else ()
        self._other_entries = _second(
            graph, [[graph.derivative(g, a) for a in axes] for g in others]
        )
        bends = {
            (component, p): graph.derivative(graph.derivative(g, p), p)
            for p in box.curved(components)
            for component, g in enumerate(components)
        }
        self._bends = {place: node for place, node in bends.items() if node != graph.zero}
        nodes = {*self._entries.values(), *self._other_entries.values(), *guards}
        self._on_cells = _HullBounds(box, nodes, edges, origin, extent)
        self._by_state = [list(row[: len(slopes)]) for row in slopes]
        firsts = {node for row in self._by_state for node in row} | set(guards)
        self._slopes_on_cells = _HullBounds(box, firsts, edges, origin, extent)
        self._at_points = _Bounds(box, set(self._bends.values()), origin, extent)

    @np.errstate(all="ignore")
    def remainder(self, ends: Floats, is_home: Mask) -> Floats:
        """R, (S, n + 1, n), for simplices with the corners ``ends`` (E, S, n + 1, n + m).

        E is 2 for the lower and the upper end of a band, and else 1. The simplex itself adds
        nothing at a corner that ``is_home``. Elsewhere R is infinite if smoothness is not proven.
        """
        lower, upper, each = ends.min(axis=2), ends.max(axis=2), np.arange(ends.shape[1])
        bounds = self._on_cells.over(ends[0], lower.min(axis=0), upper.max(axis=0))
        home, in_fan = is_home.argmax(axis=1), np.any(is_home, axis=1)
        base = np.where(in_fan[:, None], ends[:, each, home], lower + (upper - lower) / 2)
        widths, offsets = (upper - lower).max(axis=0), np.abs(ends - base[:, :, None]).max(axis=0)
        reach = _up(offsets / np.where(widths > 0, widths, 1)[:, None])
        squares = _up(reach * reach)

        def quadratic(entries: _Entries) -> Floats:
            total = np.zeros((*is_home.shape, self._components))
            for (component, a, b), node in entries.items():
                weight = _up(_up(bounds[node] * widths[:, a]) * widths[:, b])[:, None]
                term = _up(weight * (squares[..., a] + squares[..., b])) / (4 if a == b else 2)
                total[..., component] = _up(total[..., component] + term)
            return total

        total = quadratic(self._entries)
        if self._powers:  # Either bound holds, for all the corners of a simplex together.
            apart = quadratic(self._other_entries) + self._powers.remainder(ends[0], is_home)
            is_sharper = np.all((apart <= total) | is_home[..., None], axis=1, keepdims=True)
            total = np.where(is_sharper, rounded_up(apart), total)
        for bound in bounds.values():
            total[np.isinf(bound)] = np.inf
        total[each[in_fan], home[in_fan]] = 0
        for component, bound, width in self._across(ends, bounds):
            term = rounded_up(bound * width * width / 8, (bound > 0) & (width > 0))
            total[..., component] = rounded_up(total[..., component] + term)
        total[np.isnan(total)] = np.inf
        return total

    @np.errstate(all="ignore")
    def steepness(self, ends: Floats, blur: Floats) -> Floats:
        """(S, n, n): bounds on the slopes by the state, within ``blur`` (S, n) of the simplices."""
        n, points = self._components, np.concatenate(ends, axis=1)
        # Each corner is replaced by those of a box round it. A few roundings are added to its size.
        sizes = np.pad(_up(blur), ((0, 0), (0, points.shape[2] - n)))[:, None]
        sizes = np.where(sizes > 0, sizes + 2.0**-50 * np.abs(points), 0)
        signs = 2 * box_corners(np.arange(points.shape[2]) < n) - 1
        points = (points[:, :, None] + sizes[:, :, None] * signs).reshape(
            len(blur), -1, len(signs.T)
        )
        bounds = self._slopes_on_cells.over(points, points.min(axis=1), points.max(axis=1))
        found = np.array([[bounds[node] for node in row] for row in self._by_state])
        is_smooth = np.all(np.isfinite(list(bounds.values())), axis=0)
        return np.where(is_smooth, found, np.inf).transpose(2, 0, 1)

    def _across(self, ends: Floats, bounds: dict[int, Floats]) -> Iterator[tuple[int, Floats, Any]]:
        """For the band and each curved parameter: a component, its bend, and the axis's width.

        A parameter's bend is bounded at each corner apart, and so can be 0 at the set point.
        """
        for (component, a, b), node in self._entries.items():
            if a == b >= self._components and len(ends) == 2:
                yield component, bounds[node][:, None], np.ptp(ends[..., a], axis=0)
        if self._bends:
            points = ends.reshape(len(ends), -1, ends.shape[3])
            bends = self._at_points.over(points.min(axis=0), points.max(axis=0))
            for (component, p), node in self._bends.items():
                yield component, bends[node].reshape(ends.shape[1:3]), self._box.width(p)


class _Bounds:
    """Bounds on the sizes of ``nodes`` that hold for all the parameters in ``box``.

    Each of ``edges`` is a further axis, after the states and the inputs.
    """

    def __init__(
        self,
        box: ParameterBox,
        nodes: Collection[int],
        origin: Floats,
        extent: Floats,
        edges: Sequence[int] = (),
    ) -> None:
        self._box, self._origin, self._extent = box, origin, extent
        given = {edge: box.variables.stop + k for k, edge in enumerate(edges)}
        groups = defaultdict(list)
        for node in sorted(nodes):
            groups[tuple(Program(box.graph, [node], given).variables)].append(node)
        self._groups = [
            (list(on), own, Program(box.graph, own, given)) for on, own in groups.items()
        ]

    def over(self, lower: Floats, upper: Floats) -> dict[int, Floats]:
        """For each node, (k,): its bound over each box (k, axes)."""
        origin, extent = self._origin, self._extent
        finest = np.minimum(GRID_FLOOR, _step_at(np.fmax((upper - lower) / extent, 1e-300)))
        wide_lower = np.fmin(
            lower, origin - extent * _grid_above((origin - lower) / extent, finest)
        )
        wide_upper = np.fmax(
            upper, origin + extent * _grid_above((upper - origin) / extent, finest)
        )
        bounds: dict[int, Floats] = {}
        for on, nodes, program in self._groups:
            table = self._on_distinct(program, on, wide_lower, wide_upper, 0)
            if on and (again := np.isinf(table).any(axis=1)).any():  # widening may be to blame
                table[again] = self._on_distinct(program, on, lower[again], upper[again], HALVINGS)
            bounds.update(zip(nodes, table.T, strict=True))
        return bounds

    def _on_distinct(
        self, program: Program, on: list[int], lower: Floats, upper: Floats, halvings: int
    ) -> Floats:
        """Many boxes agree in the variables ``on``, so bound each distinct one once."""
        own = [variable for variable in on if variable not in self._box.variables]
        after_inputs = [self._box.variables.start] * len(self._box.variables)
        lower, upper = (
            np.insert(ends, after_inputs, parameters, axis=1)
            for ends, parameters in ((lower, self._box.lower), (upper, self._box.upper))
        )
        first, labels = distinct_boxes(lower[:, own], upper[:, own])
        lower, upper = lower[first][:, on], upper[first][:, on]
        return magnitudes(program, on, lower, upper, halvings, wide=own != on)[labels]


class _HullBounds:
    """Such bounds over the hull of some points: the lesser of those with and without the edges."""

    def __init__(
        self,
        box: ParameterBox,
        nodes: Collection[int],
        edges: Collection[int],
        origin: Floats,
        extent: Floats,
    ) -> None:
        oblique = sorted(edge for edge in edges if len(box.graph.variables[edge]) > 1)
        self._on_boxes = _Bounds(box, nodes, origin, extent)
        self._with_edges = _EdgeBounds(box, nodes, oblique, origin, extent) if oblique else None

    def over(self, points: Floats, lower: Floats, upper: Floats) -> dict[int, Floats]:
        """For the hulls of ``points`` (k, P, n + m), in these boxes (k, n + m)."""
        bounds = self._on_boxes.over(lower, upper)
        if self._with_edges is None:
            return bounds
        others = self._with_edges.over(points, lower, upper)
        return {node: np.minimum(bound, others[node]) for node, bound in bounds.items()}


class _EdgeBounds:
    """Such bounds, in which each of ``edges`` lies between its values at a simplex's corners."""

    def __init__(
        self,
        box: ParameterBox,
        nodes: Collection[int],
        edges: Sequence[int],
        origin: Floats,
        extent: Floats,
    ) -> None:
        self._edges = Program(box.graph, edges)
        at_origin = self._edges.in_doubles(origin)
        spans = np.abs(self._edges.in_doubles(origin + np.diag(extent)) - at_origin).sum(axis=0)
        self._bounds = _Bounds(box, nodes, np.r_[origin, at_origin], np.r_[extent, spans], edges)

    def over(self, corners: Floats, lower: Floats, upper: Floats) -> dict[int, Floats]:
        """For simplices with these ``corners`` (k, n + 1, n + m), in these boxes (k, n + m)."""
        y, error = enclose_distinct(self._edges, corners)
        least = np.nextafter((y - error).min(axis=1), -np.inf)
        most = np.nextafter((y + error).max(axis=1), np.inf)
        return self._bounds.over(np.hstack([lower, least]), np.hstack([upper, most]))


def _step_at(distances: Floats) -> Floats:
    """The grid's step at these distances from the set point. It is a power of 2."""
    return 2.0 ** (np.frexp(distances)[1] - 1) / GRID_STEPS


def _grid_above(offsets: Floats, finest: Floats) -> Floats:
    steps = np.maximum(_step_at(offsets), finest)
    return np.ceil(offsets / steps) * steps


def _up(rounded: Floats) -> Floats:
    """Above the true value of a result >= 0 that was rounded at most three times."""
    return rounded * (1 + 2.0**-50) + 2.0**-500
