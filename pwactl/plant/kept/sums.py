"""Kept states as a controller computes them, in sums over samples that are h apart.

Each is given a course in continuous time that passes through the controller's own values at the
samples. That course, and what the plant receives, obey the stated dynamics but for a few *errors*:

    an integral of y = c . (x - x*):    z' = y + lead y' + drift,
    a command with the rate r:          v' = r + drift,    the plant gets  v + lead v' + lag.

The errors vary in time within known ranges, so the proof takes them as further parameters. They
are 0 in an ideal loop. docs/theory/loop-proof.md derives the ranges.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from pwactl import limits
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.dynamics.expressions.graph import Graph
from pwactl.plant.dynamics.expressions.intervals import rounded_up
from pwactl.plant.kept.states import AGREEMENT, KeptState, KeptStates
from pwactl.plant.limits import box_of
from pwactl.plant.parameters import Range

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

# An output's error takes up to 2 roundings at the size of the state, for x and x*. With six states,
# it takes 11 at the size of x - x*: the difference, c, its product, 5 sums, h, its product and the
# step's part in the sum. A command's step takes the last 3. One more covers the higher orders.
_AT_STATE, _AT_ERROR, _AT_RATE = 3, 12, 4

Error = tuple[str, int]
"""``"lead"``, ``"drift"`` or ``"lag"``, and the kept state."""


class Sums:
    """The errors of the kept states of ``plant``, in its loop.

    Attributes:
        errors: The range of each one that is not 0.
        input_error: (m,), the loop's. It includes the drift of the commands whose rates are the
            inputs, since there that costs the proof no further range.
    """

    def __init__(self, plant: Plant) -> None:
        self.kept, loop, n = plant.kept, plant.loop, plant.n_states
        self._plant, self.input_error = plant, loop.input_error.copy()
        h, self._reach = loop.sample_time, np.abs(box_of(plant.domain, plant.inputs)).max(axis=0)
        rounding = self.kept.rounding / h if h else np.zeros(n)  # as a rate
        ends: dict[Error, tuple[float, float]] = {}
        for state, source in self.kept.commands.items():
            error = rounding[state] + (loop.input_error[source - n] if source >= n else 0)
            if source < n:
                ends["drift", state] = _either_way(error)
            elif rounding[state]:
                self.input_error[source - n] = rounded_up(error)
            ends["lead", state] = -min(loop.delay, h), h
            if loop.delay > h:
                ends["lag", state] = _either_way(loop.delay * (self._reach[source] + error))
        for state in self.kept.integrals.tolist():
            noise = np.abs(self.kept.rates[state, :n]) @ loop.measurement_error
            ends["lead", state] = -h, h
            ends["drift", state] = _either_way(noise + rounding[state])
        self.errors = {key: Range(0.0, low, high) for key, (low, high) in ends.items() if high > 0}
        if (count := len(plant.ranges) + len(self.errors)) > limits.MAX_RANGES:
            raise InputError(
                f"in this loop, the states that the controller keeps take {len(self.errors)} "
                f"ranges. With the {len(plant.ranges)} of the parameters, {count} are past "
                f"pwactl's limit of {limits.MAX_RANGES} ranges"
            )

    @property
    def named_ranges(self) -> list[tuple[str, Range]]:
        """The ranges of the errors, each with what a message calls it."""
        names = self._plant.state_names
        return [(f"{kind} of {names[state]}", one) for (kind, state), one in self.errors.items()]

    def in_graph(self, graph: Graph, point: Any, variables: range) -> SummedModel:
        """The model in nodes of ``graph``. The errors are the last of these ``variables``."""
        nodes = map(graph.variable, variables[len(variables) - len(self.errors) :])
        add, times = (np.frompyfunc(one, 2, 1) for one in (graph.add, graph.multiply))
        errors = dict(zip(self.errors, nodes, strict=True))
        return SummedModel(self.kept, point, errors, add, times, graph.number)

    def stepped_limits(self) -> Polytope:
        """The sides of the domain for the commands that the plant gets, as a set of (x, u).

        A side that names nothing but commands for the inputs is left out. It holds already, since
        the plant only ever gets values that those commands had together.
        """
        plant, commands = self._plant, self.kept.commands
        n, size = plant.n_states, len(self._reach)
        errors = {key: one for key, one in self.errors.items() if key[1] in commands}
        if not errors:
            return Polytope.everywhere(size)
        if not isinstance(plant.domain, Polytope):
            raise InputError("domain: must be convex, since it holds a command that steps")
        sides, bounds = plant.domain.A, plant.domain.b
        is_other = [commands.get(state, 0) < n for state in range(n)]
        is_joint = sides[:, list(commands)].any(axis=1) & sides[:, is_other].any(axis=1)
        is_joint &= np.count_nonzero(sides, axis=1) > 1
        sides, bounds = sides[is_joint], bounds[is_joint]

        least: dict[tuple[float, ...], float] = {}  # the bound of each distinct normal
        for corner in product(*(one[1:] for one in errors.values())):
            values = dict(zip(errors, corner, strict=True))
            model = SummedModel(self.kept, np.eye(size + 1), values, np.add, np.multiply, float)
            received = np.array(model.received[:n])
            if np.array_equal(received, np.eye(n, size + 1)):  # the domain's own sides
                continue
            rows, terms = sides @ received, np.abs(sides) @ np.abs(received)
            room = bounds - rows[:, -1] - np.abs(rows[:, n:-1]) @ self.input_error
            sizes = np.r_[self._reach[:n], self._reach[n:] + self.input_error, 1]
            room -= 2.0**-45 * (np.abs(bounds) + terms @ sizes)  # for the rounding of these lines
            for normal, bound in zip(map(tuple, rows[:, :-1]), room, strict=True):
                least[normal] = min(bound, least.get(normal, np.inf))
        return Polytope(np.reshape(list(least), (-1, size)), list(least.values()))


class SummedModel:
    """The module's two formulas, for quantities that are nodes or rows of coefficients.

    Args:
        kept: The kept states.
        point: The states, the inputs and the number 1, each as a quantity: a node, or the
            coefficients of an affine function of (x, u).
        errors: The errors that are not 0, each as a factor.
        add: The sum of two quantities.
        times: The product of a factor and a quantity.
        number: A number as a factor.

    Attributes:
        received: ``point``, with each command as the plant gets it.
    """

    def __init__(
        self,
        kept: KeptStates,
        point: Any,
        errors: Mapping[Error, Any],
        add: Callable[[Any, Any], Any],
        times: Callable[[Any, Any], Any],
        number: Callable[[float], Any],
    ) -> None:
        self._kept, self._point, self._errors = kept, list(point), errors
        self._add, self._times, self._number = add, times, number
        self.received, self._command_rates = list(point), {}
        for state, source in kept.commands.items():
            rate = self._command_rates[state] = self._plus(self.received[source], "drift", state)
            ahead = self._plus(point[state], "lead", state, rate)
            self.received[state] = self._plus(ahead, "lag", state)

    def seen_by(self, state: int) -> list[Any]:
        """The point at which to take the stated rate of ``state``."""
        return self._point if self._kept.is_kept[state] else self.received

    def affine(self, state: int, factors: Sequence[Any]) -> Any:
        """That rate, if it is the row ``factors`` of ``[A B e]``."""
        return self._dot(factors, self.seen_by(state))

    def rates(self, stated: Sequence[Any]) -> list[Any]:
        """The rate of each state, from the ``stated`` ones."""
        rates = [self._command_rates.get(state, rate) for state, rate in enumerate(stated)]
        for state in self._kept.integrals.tolist():
            output = map(self._number, self._kept.rates[state, : len(rates)])
            ahead = self._plus(rates[state], "lead", state, self._dot(list(output), rates))
            rates[state] = self._plus(ahead, "drift", state)
        return rates

    def _plus(self, quantity: Any, kind: str, state: int, other: Any = None) -> Any:
        """``quantity`` plus an error, or plus that error times an ``other`` quantity."""
        if (kind, state) not in self._errors:
            return quantity
        other = self._point[-1] if other is None else other
        return self._add(quantity, self._times(self._errors[kind, state], other))

    def _dot(self, factors: Sequence[Any], quantities: Sequence[Any]) -> Any:
        total, *others = map(self._times, factors, quantities)
        for term in others:
            total = self._add(total, term)
        return total


def rounded_sums(plant: Plant, roundoff: float) -> list[KeptState]:
    """The kept states of ``plant``, if floating point with this unit ``roundoff`` computes them."""
    kept, loop, n, reach = plant.kept, plant.loop, plant.n_states, plant.limits.reach
    sizes, errors = reach[:n] + loop.measurement_error, plant.extent + loop.measurement_error
    in_output = roundoff * (_AT_STATE * sizes + _AT_ERROR * errors) + 2 * AGREEMENT * sizes
    in_rate = np.where(
        kept.is_command,
        roundoff * _AT_RATE * kept.rates @ (reach + np.r_[np.zeros(n), loop.input_error]),
        np.abs(kept.rates[:, :n]) @ in_output,
    )
    steps = rounded_up(kept.rounding + roundoff * reach[:n] + loop.sample_time * in_rate)
    pairs = zip(plant.kept_states, steps[kept.is_kept].tolist(), strict=True)
    return [one._replace(rounding=step) for one, step in pairs]


def _either_way(size: Any) -> tuple[float, float]:
    bound = float(rounded_up(np.asarray(size)))
    return -bound, bound
