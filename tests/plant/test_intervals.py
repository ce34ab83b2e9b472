"""Bounds over many boxes at once, against dense sampling and against Arb alone."""

import numpy as np
import pytest

from pwactl.plant.dynamics.expressions import intervals
from pwactl.plant.dynamics.expressions.graph import Graph, Program

AXES = [0, 1, 2]


def random_program(rng):
    """A few random expressions in three variables, with their first and second derivatives."""
    graph = Graph()
    nodes = [*map(graph.variable, AXES), *map(graph.number, rng.normal(size=2))]
    for _ in range(8):
        left, right = rng.choice(nodes, 2).tolist()
        function = str(rng.choice(["sin", "cos", "exp", "atan", "tanh", "sqrt", "log"]))
        forms = [graph.add(left, right), graph.multiply(left, right), graph.divide(left, right)]
        nodes.append(int(rng.choice([*forms, graph.power(left, 3), graph.call(function, left)])))
    slopes = [graph.derivative(node, 0) for node in nodes[-3:]]
    return Program(graph, [*nodes[-3:], *slopes, *(graph.derivative(one, 1) for one in slopes)])


@pytest.mark.parametrize("seed", range(40))
def test_bounds_hold_at_samples_and_are_no_looser_than_arbs(seed):
    rng = np.random.default_rng(seed)
    program, lower = random_program(rng), rng.uniform(-1, 3, (60, 3))
    upper = lower + 10 ** rng.uniform(-6, 0.3, (60, 3))
    bounds = intervals.magnitudes(program, AXES, lower, upper)

    shares = rng.uniform(-0.3, 1.3, (300, 1, 3)).clip(0, 1)  # corners, edges and the inside
    values = program.in_doubles((lower + shares * (upper - lower)).clip(lower, upper))
    is_defined = np.isfinite(values).all(axis=0)
    assert (np.abs(values).max(axis=0) <= bounds * (1 + 1e-9) + 1e-12)[is_defined].all()

    with intervals.arb_settings():
        alone = intervals._in_arb(program, AXES, lower, upper, 0, False)
    assert (bounds <= alone * (1 + 1e-12) + 1e-13).all()
    assert np.array_equal(np.isinf(bounds), np.isinf(alone))


def test_rounding_overflow_and_an_exact_zero():
    graph = Graph()
    x, big = graph.variable(0), graph.number(1e16)

    def bound(node, lower, upper):
        box = np.array([[lower]]), np.array([[upper]])
        return intervals.magnitudes(Program(graph, [node]), [0], *box)[0, 0]

    assert bound(graph.subtract(graph.add(x, big), big), 0.6, 0.7) >= 0.7
    huge = graph.call("exp", x)
    assert 1 <= bound(graph.divide(huge, graph.add(huge, graph.one)), 1000, 1000.1) < 2
    assert bound(graph.subtract(graph.add(x, x), graph.one), 0.5, 0.5) == 0
