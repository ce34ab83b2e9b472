"""Expressions that are affine in the state, and so are 0 on a plane."""

from fractions import Fraction

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.dynamics.expressions.expansion import expanded, node_of
from pwactl.plant.dynamics.expressions.graph import Graph, Program
from pwactl.plant.dynamics.expressions.intervals import enclose
from pwactl.plant.values import LARGEST

_SHARP = Fraction(2) ** -44  # A few operations lose less, and so does a mild cancellation.


def plane_of(graph: Graph, node: int, n: int, *, sharp: bool = False) -> Floats | None:
    """(n + 1,): a and then c, if ``node`` is ``a . x + c`` in the first n variables alone.

    They are rounded to doubles, as the numbers of an inequality are. If ``sharp``, a plane is given
    only if that is all: no entry may lose its digits to cancellation or underflow.
    """
    row, doubts = [Fraction(0)] * (n + 1), [Fraction(0)] * (n + 1)
    for monomial, coefficient in expanded(graph, [node])[node].items():
        varying = {(atom, power) for atom, power in monomial if graph.variables[atom]}
        column = n
        if varying:
            (atom, power), *others = varying
            kind, _, column = graph.nodes[atom]
            if others or power != 1 or kind != "variable" or column >= n:
                return None
        if constant := monomial - varying:  # such as sqrt(2)
            value, error = enclose(Program(graph, [node_of(graph, constant)]), np.zeros((1, 0)))
            if not np.isfinite(error).all():
                return None
            doubts[column] += abs(coefficient) * Fraction(error.item())
            coefficient *= Fraction(value.item())
        row[column] += coefficient
    for entry, doubt in zip(row, doubts, strict=True):
        if sharp and (doubt > _SHARP * abs(entry) or 0 < abs(entry) < 1 / LARGEST):
            return None
    return np.array(row, float) if max(map(abs, row)) <= LARGEST else None


def factors_of(graph: Graph, node: int) -> set[int]:
    """Nodes that make ``node`` 0 where any one of them is. They are no products or powers."""
    found, seen, pending = set(), set(), [node]
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            kind, operands, _ = graph.nodes[node]
            if kind in ("multiply", "power", "sqrt"):
                pending += operands
            elif kind == "divide":
                pending.append(operands[0])
            else:
                found.add(node)
    return found
