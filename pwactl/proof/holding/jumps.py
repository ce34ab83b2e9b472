"""Which modes meet a box, and how far the velocity can jump between them there.

Modes that are meant to agree on their border seldom do so to the last digit, so no plant is taken
to be continuous. The difference of two modes is multiplied out exactly, with one state replaced by
the equation of their border. Terms that cancel there are gone, and the rest is enclosed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache
from itertools import combinations

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.base import Plant
from pwactl.plant.dynamics.expressions.expansion import expanded, node_of
from pwactl.plant.dynamics.expressions.graph import Graph, Program
from pwactl.plant.dynamics.expressions.intervals import enclose_over
from pwactl.plant.model.tiling import TOLERANCE
from pwactl.proof.holding.balls import above, ends, joined, product, size, spanning, widened
from pwactl.proof.kernel.arithmetic import ROUNDING, UNDERFLOW, Ball

Rates = Callable[[int, Sequence[int]], list[int]]  # (mode, nodes of the variables) -> nodes of f
Facing = tuple[int, int, float]  # a side of one mode, one of another, and their normals' ratio


class Borders:
    """The regions of a ``plant``, each widened by more than any gap that it may have.

    Args:
        plant: For its regions.
        graph: Where ``rates`` builds its nodes.
        count: How many variables those have. The first are the states.
        rates: The right sides of the modes.
    """

    def __init__(self, plant: Plant, graph: Graph, count: int, rates: Rates) -> None:
        self._graph, self._count, self._rates, self._extent = graph, count, rates, plant.extent
        self._sides = [np.c_[region.A, -region.b] for region in plant.regions]  # a . x - b <= 0
        rounding = 2.0**-50 * (np.abs(plant.domain.bounds) / plant.extent).max()
        gap = 4 * (TOLERANCE + rounding) * plant.extent
        self._slacks = [above(np.abs(region.A) @ gap) for region in plant.regions]
        self._facing, self._difference = cache(self._facing_sides), cache(self._multiplied_out)

    def modes_meeting(self, states: Floats) -> list[int]:
        """The modes that no side of theirs keeps apart from a box of ``states``."""
        point = _with_one(states)
        return [
            mode
            for mode, (sides, slack) in enumerate(zip(self._sides, self._slacks, strict=True))
            if not (ends(product(Ball.of(sides), point))[0] > slack).any()
        ]

    def jump(self, modes: Sequence[int], box: Floats) -> Floats:
        """(n,): a bound on the summed jumps along a straight path in a ``box`` of the variables.

        Regions are convex, so such a path enters each of the ``modes`` at most once.
        """
        jumps = [self._between(*pair, box) for pair in combinations(modes, 2)]
        largest = np.max([np.zeros(len(self._extent)), *jumps], axis=0)
        return above(largest * (len(modes) - 1)) if jumps else largest

    def spread(self, modes: Sequence[int], box: Floats) -> Floats:
        """(n,): a bound on how far each of the ``modes`` is from their mean, all over a ``box``."""
        sums = {mode: np.zeros(len(self._extent)) for mode in modes}
        for first, second in combinations(modes, 2):
            difference = self._size_of_difference(first, second, (), box)
            sums[first], sums[second] = sums[first] + difference, sums[second] + difference
        return above(np.max(list(sums.values()), axis=0) / len(modes))

    def _between(self, first: int, second: int, box: Floats) -> Floats:
        """(n,): a bound on the difference of two modes, where both hold in the ``box``."""
        facing, point = self._facing(first, second), _with_one(box[:, : len(self._extent)])
        heights = np.zeros((2, len(facing)))  # the range of a . x - b, for each facing side
        for k, (own, other, ratio) in enumerate(facing):
            # a . x - b = (the sum of both sides) - ratio (the other side)
            opposite = Ball.of(self._sides[second][other]) * Ball.of(ratio)
            both = product(Ball.of(self._sides[first][own]) + opposite, point)
            least = ends(widened(both, above(ratio * self._slacks[second][other])))[0]
            heights[:, k] = least, self._slacks[first][own]
        if (heights[0] > heights[1]).any():
            return np.zeros(len(self._extent))  # They do not touch.
        sides = tuple(own for own, _, _ in facing)
        on_border = self._size_of_difference(first, second, sides, np.c_[box, heights])
        return np.fmin(on_border, self._size_of_difference(first, second, (), box))

    def _size_of_difference(
        self, first: int, second: int, sides: tuple[int, ...], box: Floats
    ) -> Floats:
        weights, terms = self._difference(first, second, sides)
        return size(product(weights, Ball(*enclose_over(terms, *box))))

    def _facing_sides(self, first: int, second: int) -> list[Facing]:
        """The pairs of sides whose normals are about opposite. Any choice of these is sound."""
        own, other = (self._sides[mode][:, :-1] * self._extent for mode in (first, second))
        own_size, other_size = np.abs(own).sum(axis=1), np.abs(other).sum(axis=1)
        sums = (own / own_size[:, None])[:, None] + other / other_size[:, None]
        pairs = np.argwhere(np.abs(sums).sum(axis=2) < 1e-6).tolist()
        pairs.sort(key=lambda pair: np.count_nonzero(own[pair[0]]))
        return [(i, j, own_size[i] / other_size[j]) for i, j in pairs]

    def _multiplied_out(
        self, first: int, second: int, sides: tuple[int, ...]
    ) -> tuple[Ball, Program]:
        """The difference of two modes, as weights (n, terms) and a program for the terms.

        The height of x over each of these ``sides`` of the first is a further variable. It takes
        the place of a state that no earlier side names.
        """
        graph = self._graph
        variables = [graph.variable(index) for index in range(self._count)]
        is_free = np.ones(len(self._extent), bool)
        for k, side in enumerate(self._sides[first][list(sides)]):
            normal, height = side[:-1], graph.variable(self._count + k)
            if (shares := np.abs(normal) * self._extent * is_free).any():
                pivot = int(shares.argmax())
                total = graph.subtract(height, graph.number(side[-1]))
                for axis in np.setdiff1d(np.flatnonzero(normal), pivot):
                    term = graph.multiply(graph.number(normal[axis]), variables[axis])
                    total = graph.subtract(total, term)
                variables[pivot] = graph.divide(total, graph.number(normal[pivot]))
                is_free &= normal == 0
        rates = (self._rates(mode, variables) for mode in (first, second))
        differences = list(map(graph.subtract, *rates))
        sums = expanded(graph, differences)
        terms = list(dict.fromkeys(term for node in differences for term in sums[node]))
        exact = [[sums[node].get(term, 0) for term in terms] + [0] for node in differences]
        weights = np.array([[_rounded(weight) for weight in row] for row in exact])
        nodes = [*(node_of(graph, term) for term in terms), graph.zero]  # so never empty
        return Ball(weights, ROUNDING * np.abs(weights) + UNDERFLOW), Program(graph, nodes)


def _with_one(states: Floats) -> Ball:
    return joined([spanning(states), Ball.of([1.0])])


def _rounded(number: Fraction | int) -> float:
    try:
        return float(number)
    except OverflowError:
        return np.nan
