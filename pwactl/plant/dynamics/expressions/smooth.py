"""A smooth ``f = g(x, u)``, whose radius bounds the error of interpolating g over a cell."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.dynamics.expressions.graph import IN_DOUBLES, Graph, Program
from pwactl.plant.dynamics.expressions.intervals import enclose
from pwactl.plant.dynamics.expressions.remainder import Curvature
from pwactl.plant.dynamics.protocol import Arithmetic, Doubles, Dynamics, Numbers, VelocitySets


class SmoothDynamics(Dynamics):
    """One mode, whose ``components`` are nodes of a ``graph`` in the n states and m inputs.

    Args:
        graph: The expressions.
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
        graph: Graph,
        components: Sequence[int],
        guards: Sequence[Collection[int]],
        spans: Floats,
        input_error: Floats,
    ) -> None:
        self.input_error = input_error
        self._graph, self._components, self._guards, self._spans = graph, components, guards, spans
        self._slopes = [[graph.derivative(g, k) for k in range(len(spans))] for g in components]
        self._velocity = Program(graph, components)
        self._jacobian = Program(graph, (slope for row in self._slopes for slope in row))

    def velocity(self, x: Floats, u: Floats, modes: Indices | None = None) -> Floats:
        return _evaluated(self._velocity, x, u)

    def jacobians(
        self, x: Floats, u: Floats, modes: Indices | None = None
    ) -> tuple[Floats, Floats]:
        flat, n = _evaluated(self._jacobian, x, u), len(self._components)
        both = flat.reshape(*flat.shape[:-1], n, len(self._spans))
        return both[..., :n], both[..., n:]

    def over(
        self, x: Floats, u: Floats, cells: Indices, modes: Indices, upper: Floats | None = None
    ) -> VelocitySets:
        if upper is not None or self.input_error.any():
            raise NotImplementedError("a band of inputs")
        return _SmoothSets(self, x, u, cells, modes)

    def is_smooth_at_rest(self, index: int) -> bool:
        """Whether one component, its slopes and its guards are finite at the set point."""
        nodes = [self._components[index], *self._slopes[index], *self._guards[index]]
        program = Program(self._graph, nodes)
        in_doubles = _evaluated(program, *np.split(self.rest, [len(self._components)]))
        return bool(np.isfinite([enclose(program, self.rest[None])[1][0], in_doubles]).all())

    def enclosure(self, points: Floats) -> tuple[Floats, Floats]:
        """g at ``points`` (k, n + m), and a rigorous bound on its error, both (k, n)."""
        return enclose(self._velocity, points)

    def remainder(self, corners: Floats) -> Floats:
        """R, (C, n + 1, n), for cells with these ``corners`` (C, n + 1, n + m)."""
        n = len(self._components)
        at_set_point = (corners[..., :n] == self.rest[:n]).all(axis=2)
        return self._curvature.remainder(corners, at_set_point, self.rest, self._spans)

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self._graph, self._slopes, set().union(*self._guards))


class _SmoothSets(VelocitySets):
    """For a proof, g is the middle of an enclosure, whose width is added to the radius."""

    def __init__(
        self, dynamics: SmoothDynamics, x: Floats, u: Floats, cells: Indices, modes: Indices
    ) -> None:
        super().__init__(x, u, cells, modes)
        self._dynamics = dynamics

    def generators(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        at_nodes = self._in_doubles if number is Doubles else self._enclosure[0]
        return number.of(at_nodes[self._nodes(rows, corners)][..., None, :, :])

    def radius(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        radii = self._remainder if number is Doubles else self._rigorous_radius
        picked = radii[rows] if corners is None else radii[rows[..., None], corners]
        return number.of(picked[..., None, :, :])

    def jacobians(self) -> tuple[Floats, Floats]:
        a, b = self._dynamics.jacobians(self.x, self.u)
        return a[self.cells[:, None]], b[self.cells[:, None]]

    @cached_property
    def bounded(self) -> Mask:
        return np.all(np.isfinite(self._rigorous_radius), axis=(1, 2))

    @cached_property
    def _in_doubles(self) -> Floats:
        return self._dynamics.velocity(self.x, self.u)

    @cached_property
    def _remainder(self) -> Floats:
        return self._dynamics.remainder(np.hstack([self.x, self.u])[self.cells])

    @cached_property
    def _enclosure(self) -> Floats:
        """(2, N, n): g and a bound on its error, at the nodes that the cells use."""
        used, found = np.unique(self.cells), np.zeros((2, *self.x.shape))
        found[:, used] = self._dynamics.enclosure(np.hstack([self.x, self.u])[used])
        return found

    @cached_property
    @np.errstate(all="ignore")
    def _rigorous_radius(self) -> Floats:
        return (self._remainder + self._enclosure[1][self.cells]) * (1 + 2.0**-50)  # rounded up


@np.errstate(all="ignore")
def _evaluated(program: Program, x: Floats, u: Floats) -> Floats:
    """(..., results): ``program`` in doubles, at states ``x`` (..., n) and inputs ``u``."""
    columns = [part[..., k] for part in (x, u) for k in range(part.shape[-1])]
    results = program.run(columns, IN_DOUBLES)
    table = np.empty((*np.broadcast(columns[0], columns[-1]).shape, len(results)))
    for index, result in enumerate(results):
        table[..., index] = result
    return table
