"""The plant for every value of its constants, and over a box, one linear model with its error.

The *constants* are the parameters that have ranges, and the weights in which each mode mixes its
models. The errors of kept states are parameters too, but they vary in time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.base import Plant, dynamics_of
from pwactl.plant.dynamics.expressions.formulas import guards, model_rates
from pwactl.plant.dynamics.expressions.graph import Graph, Program
from pwactl.plant.dynamics.expressions.intervals import enclose_over
from pwactl.proof.holding.balls import hull, mean, size, spanning, times, where
from pwactl.proof.holding.jumps import Borders
from pwactl.proof.kernel.arithmetic import Ball

_MOST_AVERAGED = 16  # modes, since each pair of them is compared. Four dry frictions make as many.


@dataclass(frozen=True)
class Linearisation:
    """The plant over a box of v = (x, u), for a box of constants.

    For any v in that box, any rest point v* in the smaller box ``rest``, and any velocity f at v,

        |f - slopes @ (v - v*)| <= slope_error @ |v - v*| + jump + drift.

    At a *rest point* the velocity may be 0. For a state whose rate jumps, as under dry friction,
    it is the mean of the modes' rates that is 0 there, since that halves the bound.

    Attributes:
        slopes, slope_error: (n, n + m), the middle and the radius of the range of ``[A B]``.
        jump: (n,), what the differences between modes add.
        drift: (n,), what the errors of kept states add to the velocity at rest.
        at_centre: (n,), round the velocity that is 0 at rest, at the centre of ``rest``.
        is_smooth: Whether each of those modes is smooth all over the box. If not, nothing holds.
    """

    slopes: Floats
    slope_error: Floats
    jump: Floats
    drift: Floats
    at_centre: Ball
    is_smooth: bool


class UncertainDynamics:
    """The modes of a ``plant``, as expressions in (x, u), the constants and the errors that vary.

    Attributes:
        ranges, names: (2, k), the lower and the upper end of each constant, and what it is called.
    """

    def __init__(self, plant: Plant) -> None:
        self._dynamics, self._graph = dynamics_of(plant), Graph()
        self._n, self._axes = plant.n_states, plant.n_states + plant.n_inputs
        self.names = list(plant.ranges)
        ends = [(one.lower, one.upper) for one in plant.ranges.values()]
        self._parameters, self._weights = range(self._axes, self._axes + len(ends)), []
        for index, mode in enumerate(plant.modes):
            further = range(1, len(mode.each_model))
            self._weights.append([self._axes + len(ends) + k - 1 for k in further])
            self.names += [f"weight {k} of {plant.model.name_of(index)}" for k in further]
            ends += [(0.0, 1.0) for _ in further]
        self.ranges = np.reshape(ends, (-1, 2)).T
        errors = [(one.lower, one.upper) for one in plant.sums.errors.values()]
        self._varying = np.reshape(errors, (-1, 2)).T
        self._count = self._axes + len(ends) + len(errors)
        self._errors = range(self._count - len(errors), self._count)
        self._programs: dict[int, tuple[Program, Program, Program]] = {}
        self._borders = Borders(plant, self._graph, self._count, self._rates)

    def linearised(self, reach: Floats, rest: Floats, constants: Floats) -> Linearisation:
        """Over the boxes ``reach`` and ``rest`` of (x, u), and a box of ``constants``."""
        n, centre = self._n, np.tile(spanning(rest).middle, (2, 1))
        everywhere, at_rest = (np.c_[box, constants, self._varying] for box in (reach, rest))
        at_centre = np.c_[centre, constants, np.zeros_like(self._varying)]
        modes = self._borders.modes_meeting(reach[:, :n])
        slopes, values, drifts, is_smooth = [], [], [], bool(modes)
        for mode in modes or [0]:
            rates, smoothness, by_error = self._programs_of(mode)
            found = Ball(*enclose_over(smoothness, *everywhere))
            is_smooth &= bool(np.isfinite(found.radius).all())
            slopes.append(found[: n * self._axes].reshape(n, self._axes))
            values.append(Ball(*enclose_over(rates, *at_centre)))
            drifts.append(self._drift(by_error, at_rest))
        jump, value = self._borders.jump(modes, everywhere), hull(values)
        if 1 < len(modes) <= _MOST_AVERAGED:
            spread = self._borders.spread(modes, at_rest)
            jump, value = np.fmin(jump, spread), where(spread < jump, mean(values), value)
        ranges, drift = hull(slopes), np.max(drifts, axis=0)
        return Linearisation(ranges.middle, ranges.radius, jump, drift, value, is_smooth)

    def _drift(self, by_error: Program, box: Floats) -> Floats:
        if not self._errors:
            return np.zeros(self._n)
        slopes = size(Ball(*enclose_over(by_error, *box))).reshape(self._n, -1)
        return times(slopes, np.abs(self._varying).max(axis=0))

    def _rates(self, mode: int, variables: Sequence[int]) -> list[int]:
        """The nodes of a mode's f, where these nodes stand for the ``variables``."""
        graph, point = self._graph, variables[: self._axes]
        mix, *others = model_rates(self._dynamics, mode, graph, point, self._ranged(variables))
        for weight, model in zip(self._weights[mode], others, strict=True):
            # Each weight moves the mix toward one more model. Together they reach the whole hull.
            steps = [graph.subtract(old, new) for old, new in zip(mix, model, strict=True)]
            scaled = [graph.multiply(variables[weight], step) for step in steps]
            mix = list(map(graph.add, model, scaled))
        return mix

    def _ranged(self, variables: Sequence[int]) -> list[int]:
        """Those of the ``variables`` that the plant's own expressions have as parameters."""
        return [variables[index] for index in (*self._parameters, *self._errors)]

    def _programs_of(self, mode: int) -> tuple[Program, Program, Program]:
        """For f; for its slopes by (x, u) and all else that must be finite; for those by errors."""
        if mode not in self._programs:
            graph = self._graph
            variables = [graph.variable(index) for index in range(self._count)]
            rates = self._rates(mode, variables)
            slopes = [graph.derivative(f, axis) for f in rates for axis in range(self._axes)]
            by_error = [graph.derivative(f, axis) for f in rates for axis in self._errors]
            own = [*variables[: self._axes], *self._ranged(variables)]
            finite = [*slopes, *rates, *guards(self._dynamics, mode, graph, own)]
            self._programs[mode] = (
                Program(graph, rates),
                Program(graph, finite),
                Program(graph, by_error),
            )
        return self._programs[mode]
