"""Smooth modes ``f = g(x, u, p)``, whose radius bounds the error of interpolating g over a cell.

The generators are g at each corner of the band of inputs, and of the parameters p that have ranges.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.dynamics.expressions.graph import Program
from pwactl.plant.dynamics.expressions.intervals import enclose
from pwactl.plant.dynamics.expressions.parameter_box import ParameterBox
from pwactl.plant.dynamics.expressions.remainder import Curvature
from pwactl.plant.dynamics.protocol import Arithmetic, Doubles, Dynamics, Numbers, VelocitySets


class SmoothMode:
    """One mode, whose ``components`` are expressions in the n states, m inputs and p parameters.

    Args:
        box: The parameters that have ranges, with the graph of the expressions.
        components: The node of each component of g.
        guards: For each component, nodes that are finite only where it is smooth.
        edges: Nodes that are affine in the state, and on whose planes g is not smooth.

    Attributes:
        slopes: (n, n + m), the nodes of the derivatives of g by the states and the inputs.
        velocity, jacobian: The programs for g, and for those derivatives row by row.
    """

    def __init__(
        self,
        box: ParameterBox,
        components: Sequence[int],
        guards: Sequence[Collection[int]],
        edges: Collection[int],
    ) -> None:
        graph, axes = box.graph, range(box.variables.start)
        self.components, self.guards, self.edges = components, guards, edges
        self.slopes = [[graph.derivative(g, axis) for axis in axes] for g in components]
        self.velocity = Program(graph, components)
        self.jacobian = Program(graph, (slope for row in self.slopes for slope in row))

    def conditions(self, index: int) -> list[int]:
        """The slopes and the guards of one component. Where it is smooth, they are all finite."""
        return [*self.slopes[index], *self.guards[index]]


class SmoothDynamics(Dynamics):
    """Several ``modes`` in the same graph, or just one.

    Args:
        box: The parameters that have ranges, with that graph.
        modes: The expressions of each.
        spans: (n + m,), the range of each state and input.
        input_error: (m,), the largest error in each input.

    Attributes:
        rest: The set point and its input, (n + m,). The plant gives it once it has found them.
    """

    rest: Floats

    def __init__(
        self, box: ParameterBox, modes: Sequence[SmoothMode], spans: Floats, input_error: Floats
    ) -> None:
        self.box, self.modes, self.input_error, self._spans = box, modes, input_error, spans
        self._n, self._curvatures = len(modes[0].components), dict[int, Curvature]()
        nodes = (node for mode in modes for k in range(self._n) for node in mode.conditions(k))
        self.is_affine = all(map(box.is_of_parameters, nodes))

    def velocity(self, x: Floats, u: Floats, modes: Indices) -> Floats:
        return self.velocity_of(self.box.nominal, x, u, modes)

    def jacobians(self, x: Floats, u: Floats, modes: Indices) -> tuple[Floats, Floats]:
        return self.jacobians_of(self.box.nominal, x, u, modes)

    @cached_property
    def members(self) -> Floats:
        return self.box.corners([node for mode in self.modes for node in mode.components])

    def velocity_of(self, members: Floats, x: Floats, u: Floats, modes: Indices) -> Floats:
        return self._by_mode(lambda k: self.modes[k].velocity.in_doubles, modes, x, u, members)

    def jacobians_of(
        self, members: Floats, x: Floats, u: Floats, modes: Indices
    ) -> tuple[Floats, Floats]:
        """The derivatives of ``velocity_of`` by x and by u."""
        flat = self._by_mode(lambda k: self.modes[k].jacobian.in_doubles, modes, x, u, members)
        both = flat.reshape(*flat.shape[:-1], self._n, len(self._spans))
        return both[..., : self._n], both[..., self._n :]

    def over(
        self, x: Floats, u: Floats, cells: Indices, modes: Indices, upper: Floats | None = None
    ) -> VelocitySets:
        return _SmoothSets(self, x, u, cells, modes, upper)

    def is_finite_at_rest(self, nodes: Sequence[int]) -> bool:
        """Whether ``nodes`` are finite at the set point, for the nominal parameters."""
        program, point = Program(self.box.graph, nodes), np.r_[self.rest, self.box.nominal][None]
        return bool(np.isfinite([enclose(program, point)[1], program.in_doubles(point)]).all())

    def enclosure(self, points: Floats, modes: Indices) -> tuple[Floats, Floats]:
        """g at ``points`` (..., n + m + p), and a rigorous bound on its error, both (..., n)."""

        def of_mode(mode: int, points: Floats) -> Floats:
            both = enclose(self.modes[mode].velocity, points.reshape(-1, points.shape[-1]))
            return np.hstack(both).reshape(*points.shape[:-1], 2 * self._n)

        both = self._by_mode(lambda k: lambda points: of_mode(k, points), modes, points)
        return both[..., : self._n], both[..., self._n :]

    def remainder(self, ends: Floats, modes: Indices) -> Floats:
        """R, (C, n + 1, n), for cells with the corners ``ends`` (band's ends, C, n + 1, n + m)."""
        is_home = (ends[0, ..., : self._n] == self.rest[: self._n]).all(axis=2)
        found = np.empty((*is_home.shape, self._n))
        for mode in np.unique(modes).tolist():
            own = modes == mode
            found[own] = self._curvature(mode).remainder(ends[:, own], is_home[own])
        return found

    def steepness(self, ends: Floats, blur: Floats, modes: Indices) -> Floats:
        """(C, n, n): bounds on ``|dg/dx|`` within ``blur`` (C, n) of such cells."""
        found = np.empty((*blur.shape, self._n))
        for mode in np.unique(modes).tolist():
            own = modes == mode
            found[own] = self._curvature(mode).steepness(ends[:, own], blur[own])
        return found

    def _curvature(self, index: int) -> Curvature:
        if index not in self._curvatures:
            mode = self.modes[index]
            nodes = mode.components, mode.slopes, set().union(*mode.guards), mode.edges
            self._curvatures[index] = Curvature(self.box, *nodes, self.rest, self._spans)
        return self._curvatures[index]

    def _by_mode(
        self, function_of: Callable[[int], Callable[..., Floats]], modes: Indices, *parts: Floats
    ) -> Floats:
        """(..., r): the function of each row's mode, applied to that row of ``parts`` (..., k)."""
        if len(self.modes) == 1 or not np.size(modes):
            return function_of(0)(*parts)
        if not np.ndim(modes):
            return function_of(int(modes))(*parts)
        shape = np.broadcast_shapes(modes.shape, *(part.shape[:-1] for part in parts))
        whole = [np.broadcast_to(part, shape + part.shape[-1:]) for part in parts]
        found = None
        for mode in np.unique(modes).tolist():
            own = np.broadcast_to(modes == mode, shape)
            values = function_of(mode)(*(part[own] for part in whole))
            found = np.empty(shape + values.shape[-1:]) if found is None else found
            found[own] = values
        assert found is not None
        return found


class _SmoothSets(VelocitySets):
    """For a proof, g is the middle of an enclosure, whose width is added to the radius.

    g is evaluated once at each of P *pairs*: a node, and the mode of some cell that has that node.
    """

    def __init__(self, dynamics: SmoothDynamics, *where: Any) -> None:
        super().__init__(*where)
        self._dynamics, self._z = dynamics, self._points(dynamics.input_error)
        keys = self.cells * len(dynamics.modes) + self.modes[:, None]
        is_used = np.zeros(len(self.x) * len(dynamics.modes), bool)
        is_used[keys] = True
        self._pairs = np.divmod(np.flatnonzero(is_used), len(dynamics.modes))  # nodes, modes
        self._pair_at = (np.cumsum(is_used) - 1)[keys]  # (C, c): the pair at each corner

    @property
    def count(self) -> int:
        return self._z.shape[1] * len(self._dynamics.members)

    def generators(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        at_pairs = self._in_doubles if number is Doubles else self._enclosure[0]
        pairs = self._pair_at[rows] if corners is None else self._pair_at[rows[..., None], corners]
        return number.of(at_pairs.take(pairs, axis=0).swapaxes(-2, -3))

    def radius(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        radii = self._remainder if number is Doubles else self._rigorous_radius
        return self._at_corners(number, radii, rows, corners)

    def jacobians(self) -> tuple[Floats, Floats]:
        at_pairs = self._dynamics.jacobians_of(*self._arguments)
        a, b = (part.take(self._pair_at, axis=0).swapaxes(1, 2) for part in at_pairs)
        return a, b

    def steepness(self, blur: Floats) -> Floats:
        return self._dynamics.steepness(self._at_ends, blur, self.modes)

    @cached_property
    def bounded(self) -> Mask:
        return np.all(np.isfinite(self._rigorous_radius), axis=(1, 2))

    @cached_property
    def _arguments(self) -> tuple[Floats, Floats, Floats, Indices]:
        """For each generator at each pair: p (K, p), x (P, K, n), u (P, K, m) and mode (P, 1)."""
        (nodes, modes), members, n = self._pairs, self._dynamics.members, self.x.shape[1]
        z = self._z[nodes].repeat(len(members), axis=1)
        return members[np.arange(self.count) % len(members)], z[..., :n], z[..., n:], modes[:, None]

    @cached_property
    def _in_doubles(self) -> Floats:
        return self._dynamics.velocity_of(*self._arguments)

    @property
    def _at_ends(self) -> Floats:
        """(1 or 2, C, c, n + m): the cells' corners, at the ends of the band."""
        ends = [0, -1] if self._z.shape[1] > 1 else [0]  # all inputs lowest, and all highest
        return self._z.swapaxes(0, 1)[ends].take(self.cells, axis=1)

    @cached_property
    def _remainder(self) -> Floats:
        return self._dynamics.remainder(self._at_ends, self.modes)

    @cached_property
    def _enclosure(self) -> tuple[Floats, Floats]:
        """g and a bound on its error, both (P, K, n)."""
        p, x, u, modes = self._arguments
        points = np.concatenate([x, u, np.tile(p, (len(x), 1, 1))], axis=2)
        return self._dynamics.enclosure(points, modes)

    @cached_property
    @np.errstate(all="ignore")
    def _rigorous_radius(self) -> Floats:
        rounding = self._enclosure[1].max(axis=1)[self._pair_at]
        return (self._remainder + rounding) * (1 + 2.0**-50)  # rounded up
