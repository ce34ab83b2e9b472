"""A smooth ``f = g(x, u, p)``, whose radius bounds the error of interpolating g over a cell.

The generators are g at each corner of the band of inputs, and of the parameters p that have ranges.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.dynamics.expressions.graph import Program
from pwactl.plant.dynamics.expressions.intervals import enclose
from pwactl.plant.dynamics.expressions.parameter_box import ParameterBox
from pwactl.plant.dynamics.expressions.remainder import Curvature
from pwactl.plant.dynamics.protocol import Arithmetic, Doubles, Dynamics, Numbers, VelocitySets


class SmoothDynamics(Dynamics):
    """One mode, whose ``components`` are expressions in the n states, m inputs and p parameters.

    Args:
        box: The parameters that have ranges, with the graph of the expressions.
        components: The node of each component of g.
        guards: For each component, nodes that are finite only where it is smooth.
        spans: (n + m,), the range of each state and input.
        input_error: (m,), the largest error in each input.

    Attributes:
        rest: The set point and its input, (n + m,). The plant gives it once it has found them.
    """

    is_affine = False
    rest: Floats

    def __init__(
        self,
        box: ParameterBox,
        components: Sequence[int],
        guards: Sequence[Collection[int]],
        spans: Floats,
        input_error: Floats,
    ) -> None:
        self.box, self.input_error, graph = box, input_error, box.graph
        self._components, self._guards, self._spans = components, guards, spans
        self._slopes = [[graph.derivative(g, k) for k in range(len(spans))] for g in components]
        self._velocity = Program(graph, components)
        self._jacobian = Program(graph, (slope for row in self._slopes for slope in row))

    def velocity(self, x: Floats, u: Floats, modes: Indices | None = None) -> Floats:
        return self._velocity.in_doubles(x, u, self.box.nominal)

    def jacobians(
        self, x: Floats, u: Floats, modes: Indices | None = None
    ) -> tuple[Floats, Floats]:
        return self.jacobians_of(self.box.nominal, x, u)

    @cached_property
    def members(self) -> Floats:
        return self.box.corners(self._components)

    def velocity_of(
        self, members: Floats, x: Floats, u: Floats, modes: Indices | None = None
    ) -> Floats:
        return self._velocity.in_doubles(x, u, members)

    def jacobians_of(self, members: Floats, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        """The derivatives of ``velocity_of`` by x and by u."""
        flat, n = self._jacobian.in_doubles(x, u, members), len(self._components)
        both = flat.reshape(*flat.shape[:-1], n, len(self._spans))
        return both[..., :n], both[..., n:]

    def over(
        self, x: Floats, u: Floats, cells: Indices, modes: Indices, upper: Floats | None = None
    ) -> VelocitySets:
        return _SmoothSets(self, x, u, cells, modes, upper)

    def parts(self, index: int) -> list[int]:
        """One component, its slopes and its guards. Where it is smooth, they are all finite."""
        return [self._components[index], *self._slopes[index], *self._guards[index]]

    def is_smooth_at_rest(self, index: int) -> bool:
        """Whether one component is smooth at the set point, for the nominal parameters."""
        program = Program(self.box.graph, self.parts(index))
        point = np.r_[self.rest, self.box.nominal][None]
        return bool(np.isfinite([enclose(program, point)[1], program.in_doubles(point)]).all())

    def enclosure(self, points: Floats) -> tuple[Floats, Floats]:
        """g at ``points`` (k, n + m + p), and a rigorous bound on its error, both (k, n)."""
        return enclose(self._velocity, points)

    def remainder(self, ends: Floats) -> Floats:
        """R, (C, n + 1, n), for cells with the corners ``ends`` (band's ends, C, n + 1, n + m)."""
        n = len(self._components)
        return self._curvature.remainder(ends, (ends[0, ..., :n] == self.rest[:n]).all(axis=2))

    @cached_property
    def _curvature(self) -> Curvature:
        guards = set().union(*self._guards)
        return Curvature(self.box, self._components, self._slopes, guards, self.rest, self._spans)


class _SmoothSets(VelocitySets):
    """For a proof, g is the middle of an enclosure, whose width is added to the radius."""

    def __init__(self, dynamics: SmoothDynamics, *where: Any) -> None:
        super().__init__(*where)
        self._dynamics, self._z = dynamics, self._points(dynamics.input_error)

    @property
    def count(self) -> int:
        return self._z.shape[1] * len(self._dynamics.members)

    def generators(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        at_nodes = self._in_doubles if number is Doubles else self._enclosure[0]
        return number.of(at_nodes.take(self._nodes(rows, corners), axis=0).swapaxes(-2, -3))

    def radius(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        radii = self._remainder if number is Doubles else self._rigorous_radius
        return self._at_corners(number, radii, rows, corners)

    def jacobians(self) -> tuple[Floats, Floats]:
        at_nodes = self._dynamics.jacobians_of(*self._arguments)
        a, b = (part.take(self.cells, axis=0).swapaxes(1, 2) for part in at_nodes)
        return a, b

    @cached_property
    def bounded(self) -> Mask:
        return np.all(np.isfinite(self._rigorous_radius), axis=(1, 2))

    @cached_property
    def _arguments(self) -> tuple[Floats, Floats, Floats]:
        """p, (K, p), and x and u, (N, K, n) and (N, K, m), for each generator at each node."""
        members, n = self._dynamics.members, self.x.shape[1]
        z = self._z.repeat(len(members), axis=1)
        return members[np.arange(self.count) % len(members)], z[..., :n], z[..., n:]

    @cached_property
    def _in_doubles(self) -> Floats:
        return self._dynamics.velocity_of(*self._arguments)

    @cached_property
    def _remainder(self) -> Floats:
        ends = [0, -1] if self._z.shape[1] > 1 else [0]  # all inputs lowest, and all highest
        return self._dynamics.remainder(self._z.swapaxes(0, 1)[ends].take(self.cells, axis=1))

    @cached_property
    def _enclosure(self) -> Floats:
        """(2, N, K, n): g and a bound on its error, at the nodes that the cells use."""
        p, x, u = self._arguments
        used, found = np.unique(self.cells), np.zeros((2, *x.shape))
        points = np.concatenate([x[used], u[used], np.tile(p, (len(used), 1, 1))], axis=2)
        results = self._dynamics.enclosure(points.reshape(-1, points.shape[2]))
        found[:, used] = np.reshape(results, (2, len(used), *x.shape[1:]))
        return found

    @cached_property
    @np.errstate(all="ignore")
    def _rigorous_radius(self) -> Floats:
        rounding = self._enclosure[1].max(axis=1)[self.cells]
        return (self._remainder + rounding) * (1 + 2.0**-50)  # rounded up
