"""The box in which the parameters range, and when its corners suffice.

Let g be a list of expressions, and move one parameter p from a to b with all else fixed. If g then
stays on the segment between its two ends, it is *straight* in p. That is so where

    g = c0 + c1 s(p),    or    g = c0 + (c1 + c2 s(p)) / (d0 + d1 s(p)),

and s is monotone and the same for all of g, as ``1/L`` is. Otherwise g is *curved* in p, and leaves
the segment by at most ``(b - a)^2 / 8`` times the largest size of its second derivative by p.

One parameter after another, g is thus in the convex hull of its values at the box's corners, up to
the sum of those bounds. Neither s nor d may hold a state or an input, so that the weights of the
corners are the same at every point of a cell.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.dynamics.expressions.expansion import ONE, Monomial, Sum, expanded, node_of
from pwactl.plant.dynamics.expressions.graph import Graph, Program
from pwactl.plant.dynamics.expressions.intervals import HALVINGS, magnitudes
from pwactl.plant.dynamics.protocol import box_corners
from pwactl.plant.values import quoted


class ParameterBox:
    """The p parameters that have ranges, as the variables of a ``graph`` from ``first`` on.

    Args:
        graph: The expressions. Its variables before ``first`` are the states and the inputs.
        first: The index of the first parameter.
        names: What messages call the parameters.
        ranges: (p, 3), the nominal value, the lower end and the upper end of each.
    """

    def __init__(self, graph: Graph, first: int, names: Sequence[str], ranges: Floats) -> None:
        self.graph, self._first, self._names = graph, first, names
        self.nominal, self.lower, self.upper = ranges.T
        self.variables = range(first, first + len(names))

    def used_by(self, nodes: Collection[int]) -> list[int]:
        """The parameters, as variables, on which any of ``nodes`` depends."""
        depends = self.graph.variables
        return [p for p in self.variables if any(p in depends[node] for node in nodes)]

    def corners(self, nodes: Collection[int]) -> Floats:
        """(corners, p): those of the parameters that ``nodes`` use. The others stay nominal."""
        is_used = np.isin(self.variables, self.used_by(nodes))
        ends = np.where(box_corners(is_used), self.upper, self.lower)
        return np.where(is_used, ends, self.nominal)

    def width(self, parameter: int) -> float:
        """The length of one parameter's range."""
        return float((self.upper - self.lower)[parameter - self._first])

    def curved(self, nodes: Collection[int]) -> list[int]:
        """The parameters in which ``nodes`` are not shown to be straight."""
        used = self.used_by(nodes)
        sums = expanded(self.graph, nodes) if used else {}
        return [p for p in used if not self._is_straight(p, nodes, sums)]

    def _is_straight(self, p: int, nodes: Collection[int], sums: dict[int, Sum]) -> bool:
        def shapes(node: int) -> set[Monomial]:
            """The factors that hold p, of each term of ``node``."""
            holds_p = self.graph.variables
            return {frozenset(f for f in term if p in holds_p[f[0]]) for term in sums[node]} - {ONE}

        found: set[Monomial] = set().union(*map(shapes, nodes))
        if len(found) < 2:
            return all(self._is_monotone(shape, p) for shape in found)
        for divisor in {atom for shape in found for atom, power in shape if power == -1}:
            if len(inner := shapes(divisor)) == 1 and self.is_of_parameters(divisor):
                [s], reciprocal = inner, frozenset([(divisor, -1)])
                if found == {reciprocal, s | reciprocal} and self._is_monotone(s, p):
                    return True
        return False

    def is_of_parameters(self, node: int) -> bool:
        """Whether ``node`` depends on no state and no input."""
        return all(variable in self.variables for variable in self.graph.variables[node])

    def _is_monotone(self, shape: Monomial, p: int) -> bool:
        """Whether ``shape`` holds parameters alone, and has a slope by p that is nowhere 0."""
        graph, s = self.graph, node_of(self.graph, shape)
        slope = graph.derivative(s, p)
        return self.is_of_parameters(s) and self.is_finite([slope, graph.divide(graph.one, slope)])

    def bounds(self, nodes: Sequence[int], lower: Floats, upper: Floats) -> Floats:
        """(k, nodes): bounds on the sizes of ``nodes`` over k boxes in all the variables."""
        on = sorted(set().union(*(self.graph.variables[node] for node in nodes)))
        program, halvings = Program(self.graph, nodes), HALVINGS if on else 0
        return magnitudes(program, on, lower[:, on], upper[:, on], halvings, wide=True)

    def bounds_at(self, nodes: Sequence[int], point: Floats | None = None) -> Floats:
        """(nodes,): such bounds over the whole box, with the other variables at ``point``."""
        point = np.zeros(self._first) if point is None else point
        return self.bounds(nodes, *(np.r_[point, end][None] for end in (self.lower, self.upper)))[0]

    def is_finite(self, nodes: Sequence[int], point: Floats | None = None) -> bool:
        """Whether those bounds are finite."""
        return bool(np.isfinite(self.bounds_at(nodes, point)).all())

    def refusal(
        self, nodes: Collection[int], divisors: Collection[int] = (), point: Floats | None = None
    ) -> InputError:
        """Why ``nodes`` are not finite. One of ``divisors`` is blamed only if it changes sign."""
        point = np.zeros(self._first) if point is None else point
        for divisor in sorted(divisors):
            trials = np.vstack([self.nominal, self.corners([divisor])])
            values = Program(self.graph, [divisor]).in_doubles(point, trials)
            if values.min() <= 0 <= values.max():
                return InputError(f"divides by 0{self._within([divisor])}")
        return InputError(
            f"has a part that may be too large, undefined or not smooth{self._within(nodes)}"
        )

    def _within(self, nodes: Collection[int]) -> str:
        ranges = [
            f"{quoted(self._names[k])} ({self.lower[k]:g} to {self.upper[k]:g})"
            for k in np.array(self.used_by(nodes), int) - self._first
        ]
        return f" within the range of {' and of '.join(ranges)}" if ranges else ""
