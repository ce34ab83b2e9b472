"""Every kind of dynamics as expressions, for a proof that treats the parameters as variables."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from pwactl.plant.dynamics.affine import AffineDynamics
from pwactl.plant.dynamics.expressions.graph import FUNCTIONS, Graph, Program
from pwactl.plant.dynamics.expressions.parametric import ParametricDynamics
from pwactl.plant.dynamics.expressions.smooth import SmoothDynamics
from pwactl.plant.dynamics.protocol import Dynamics


def model_rates(
    dynamics: Dynamics, mode: int, graph: Graph, point: Sequence[int], parameters: Sequence[int]
) -> list[list[int]]:
    """For each model of a ``mode``, the node in ``graph`` of each state's rate.

    ``point`` has the nodes that stand for the states and the inputs. ``parameters`` has those for
    the plant's ranges, and then for the errors of its kept states.
    """
    if isinstance(dynamics, SmoothDynamics):
        nodes = dynamics.modes[mode].components
        return [copied(dynamics.box.graph, nodes, graph, [*point, *parameters])]
    if isinstance(dynamics, ParametricDynamics):
        own = dynamics.entries[mode]
        flat = copied(dynamics.box.graph, own.ravel().tolist(), graph, parameters)
        models = np.reshape(flat, own.shape)
    else:
        assert isinstance(dynamics, AffineDynamics)
        matrices = dynamics.matrices_of(dynamics.members, mode)
        models = np.vectorize(graph.number)(matrices)
    return [
        [reduce(graph.add, map(graph.multiply, row, [*point, graph.one])) for row in model]
        for model in models.tolist()
    ]


def guards(dynamics: Dynamics, mode: int, graph: Graph, variables: Sequence[int]) -> list[int]:
    """Nodes in ``graph`` that are finite only where the ``mode`` is smooth."""
    if not isinstance(dynamics, SmoothDynamics):
        return []
    nodes = sorted(set().union(*dynamics.modes[mode].guards))
    return copied(dynamics.box.graph, nodes, graph, variables)


def copied(
    source: Graph, nodes: Sequence[int], graph: Graph, variables: Sequence[int]
) -> list[int]:
    """``nodes`` of ``source`` built anew in ``graph``, with these nodes as their ``variables``."""
    operations = {
        "number": graph.number,
        "add": graph.add,
        "multiply": graph.multiply,
        "divide": graph.divide,
        "power": graph.power,
        **{name: partial(graph.call, name) for name in (*FUNCTIONS, "sign")},
    }
    return Program(source, nodes).run(variables, operations)  # type: ignore[arg-type]
