"""The error of interpolating a term such as ``k sqrt(x1 - x2)``, right up to where it ends.

Its second derivative has no bound there. But a power or a logarithm phi of one affine function is
convex or concave on each side of that function's 0. So for any point c on that side, the error at
the point with the weights w is at most the sum of w_j D_j, where

    D_j = | phi(z_j) - phi(c) - grad phi(c) . (z_j - c) |

is the distance from the tangent at c. For a square root, that stays small however near 0 it comes.
"""

from collections.abc import Collection, Sequence

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.plant.dynamics.expressions.graph import Graph, Program
from pwactl.plant.dynamics.expressions.intervals import enclose_distinct, rounded_up
from pwactl.plant.dynamics.expressions.parameter_box import ParameterBox


class PowerTerms:
    """The ``components``, each as ``others + sum of k phi``, where k holds only parameters.

    Each phi is a power or a logarithm of one of ``edges``. It is false if there is no such term.

    Attributes:
        others: The node of each component without those terms.
    """

    def __init__(
        self, box: ParameterBox, components: Sequence[int], edges: Collection[int]
    ) -> None:
        self._box, self._edge_of = box, _powers(box.graph, components, edges)
        curved = {node for node in self._edge_of if _ends_at_zero(box.graph, node, edges)}
        parts = [_separated(box, component, curved) for component in components]
        self.others, self._factors = [others for others, _ in parts], [own for _, own in parts]

    def __bool__(self) -> bool:
        return any(self._factors)

    def remainder(self, corners: Floats, is_home: Mask) -> Floats:
        """(S, n + 1, n): the sum of ``|k| D_j``, for simplices with ``corners`` (S, n + 1, n + m).

        c is the corner that ``is_home``, or else midway along the range of the edge.
        """
        total = np.zeros((*is_home.shape, len(self._factors)))
        for phi in sorted(set().union(*self._factors)):
            factors = [own.get(phi, self._box.graph.zero) for own in self._factors]
            distances, sizes = (
                self._from_tangent(phi, corners, is_home),
                self._box.bounds_at(factors),
            )
            total = rounded_up(total + rounded_up(distances[..., None] * sizes, sizes > 0))
        return total

    def _from_tangent(self, phi: int, corners: Floats, is_home: Mask) -> Floats:
        """D, (S, n + 1). It is infinite on a simplex that may meet the plane of the edge."""
        graph, edge, each = self._box.graph, self._edge_of[phi], np.arange(len(corners))
        axes = sorted(graph.variables[edge])
        y = Program(graph, [edge]).in_doubles(corners)[..., 0]
        middle = (corners[each, y.argmin(axis=1)] + corners[each, y.argmax(axis=1)]) / 2
        base = np.where(
            np.any(is_home, axis=1, keepdims=True), corners[each, is_home.argmax(axis=1)], middle
        )

        # (S, n + 2, 2 + axes): y, phi and its gradient, at the corners and then at c
        points = np.concatenate([corners, base[:, None]], axis=1)
        program = Program(graph, [edge, phi, *(graph.derivative(phi, axis) for axis in axes)])
        values, errors = enclose_distinct(program, points)
        is_clear = np.all(np.abs(values[..., 0]) > errors[..., 0], axis=1, keepdims=True)
        is_clear &= np.ptp(np.sign(values[..., 0]), axis=1, keepdims=True) == 0

        steps = (corners - base[:, None])[..., axes]
        at_corners, at_base, climbs = (
            values[:, :-1, 1],
            values[:, -1:, 1],
            values[:, -1:, 2:] * steps,
        )
        distances = np.abs(at_corners - at_base - climbs.sum(axis=2))
        doubt = errors[:, :-1, 1] + errors[:, -1:, 1] + (errors[:, -1:, 2:] * np.abs(steps)).sum(2)
        doubt += 2.0**-48 * (
            np.abs(at_corners) + np.abs(at_base) + np.abs(climbs).sum(2)
        )  # rounding
        return np.where(is_clear, distances + doubt, np.inf)


def _powers(graph: Graph, results: Sequence[int], edges: Collection[int]) -> dict[int, int]:
    """The nodes that are ``a |y|^p`` or ``a log|y| + b`` for some edge y, each with that edge."""
    powers, logarithms = dict[int, int](), dict[int, int]()
    for node in graph.needed(results):
        kind, operands, _ = graph.nodes[node]
        varying = [operand for operand in operands if graph.variables[operand]]
        of_powers = {powers.get(operand) for operand in varying}
        edge = of_powers.pop() if len(of_powers) == 1 else None
        if node in edges:
            powers[node] = node
        elif edge is not None and kind in ("multiply", "divide", "power", "sqrt", "log"):
            (logarithms if kind == "log" else powers)[node] = edge
        elif len(varying) == 1 and varying[0] in logarithms and kind in ("multiply", "exp"):
            (powers if kind == "exp" else logarithms)[node] = logarithms[varying[0]]
    return powers | logarithms


def _ends_at_zero(graph: Graph, power: int, edges: Collection[int]) -> bool:
    """Whether ``power`` takes a root or a logarithm of its edge, or divides by it."""
    steps = (graph.nodes[node] for node in graph.needed([power], edges) if node not in edges)
    return any(
        kind in ("sqrt", "log", "divide") and graph.variables[operands[-1]]
        for kind, operands, _ in steps
    )


def _separated(
    box: ParameterBox, result: int, terms: Collection[int]
) -> tuple[int, dict[int, int]]:
    """``result`` as a node, plus each of some ``terms`` times a node of the parameters alone."""
    graph, found = box.graph, dict[int, tuple[int, dict[int, int]]]()
    for node in graph.needed([result]):
        kind, operands, _ = graph.nodes[node]
        found[node] = node, {}
        if node in terms:
            found[node] = graph.zero, {node: graph.one}
        elif kind == "add":
            (first, ones), (second, others) = (found[operand] for operand in operands)
            both = {k: graph.add(ones.get(k, graph.zero), factor) for k, factor in others.items()}
            found[node] = graph.add(first, second), ones | both
        elif kind in ("multiply", "divide"):
            left, right = operands
            if kind == "multiply" and box.is_of_parameters(left):
                left, right = right, left
            if box.is_of_parameters(right) and found[left][1]:
                scaled, (others_left, factors) = getattr(graph, kind), found[left]
                found[node] = (
                    scaled(others_left, right),
                    {k: scaled(factor, right) for k, factor in factors.items()},
                )
    return found[result]
