"""Expressions as a list of shared nodes, and their derivatives.

A node is its place in the list, and comes after its operands. Simplification never rounds.
"""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pwactl._arrays import Floats

FUNCTIONS = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
    *("exp", "log", "sqrt", "abs"),
)
ARITHMETIC = {"add": operator.add, "multiply": operator.mul, "divide": operator.truediv}
Operations = Mapping[str, Callable[..., Any]]
IN_DOUBLES: Operations = {
    "number": np.float64,
    "power": operator.pow,
    **ARITHMETIC,
    **{name: getattr(np, name) for name in (*FUNCTIONS, "sign")},
}


class Node(NamedTuple):
    kind: str
    operands: tuple[int, ...] = ()
    value: Any = None  # a number, a variable's index, or a whole exponent


class Graph:
    """The nodes of all the expressions of one plant."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.variables: list[frozenset[int]] = []  # those on which each node depends
        self._places: dict[Node, int] = {}
        self.zero, self.one = self.number(0), self.number(1)

    def _place(self, kind: str, *operands: int, value: Any = None) -> int:
        node = Node(kind, operands, value)
        if node not in self._places:
            self._places[node] = len(self.nodes)
            self.nodes.append(node)
            own = frozenset([value] if kind == "variable" else [])
            self.variables.append(own.union(*(self.variables[one] for one in operands)))
        return self._places[node]

    def number(self, value: float) -> int:
        return self._place("number", value=float(value) + 0.0)

    def variable(self, index: int) -> int:
        return self._place("variable", value=index)

    def value_of(self, node: int) -> float | None:
        return self.nodes[node].value if self.nodes[node].kind == "number" else None

    def _arithmetic(self, kind: str, left: int, right: int) -> int:
        first, second = self.value_of(left), self.value_of(right)
        if first is not None and second:
            rounded = ARITHMETIC[kind](first, second)
            exact = ARITHMETIC[kind](Fraction(first), Fraction(second))
            if math.isfinite(rounded) and rounded == exact:
                return self.number(rounded)
        return self._place(kind, left, right)

    def add(self, left: int, right: int) -> int:
        if self.zero in (left, right):
            return right if left == self.zero else left
        return self._arithmetic("add", left, right)

    def multiply(self, left: int, right: int) -> int:
        if self.zero in (left, right):
            return self.zero
        if self.one in (left, right):
            return right if left == self.one else left
        if left == right and self.variables[left]:
            return self.power(left, 2)  # an interval's square is tighter than its product
        return self._arithmetic("multiply", left, right)

    def divide(self, left: int, right: int) -> int:
        if left == self.zero or right == self.one:
            return left
        return self._arithmetic("divide", left, right)

    def negative(self, node: int) -> int:
        return self.multiply(self.number(-1), node)

    def subtract(self, left: int, right: int) -> int:
        return self.add(left, self.negative(right))

    def power(self, base: int, exponent: int) -> int:
        if exponent < 0:
            return self.divide(self.one, self.power(base, -exponent))
        if exponent < 2:
            return base if exponent else self.one
        value = self.value_of(base)
        if value is not None and exponent < 10:  # so that x1^2^2 has a whole exponent
            exact = Fraction(value) ** exponent
            if abs(exact) < 1e308 and float(exact) == exact:
                return self.number(float(exact))
        return self._place("power", base, value=exponent)

    def call(self, function: str, argument: int) -> int:
        return self._place(function, argument)

    def needed(self, results: Iterable[int], given: Collection[int] = ()) -> list[int]:
        """The nodes on which ``results`` rest, themselves included, in ascending order.

        The ``given`` ones rest on none.
        """
        found, pending = set(), list(results)
        while pending:
            if (node := pending.pop()) not in found:
                found.add(node)
                pending += () if node in given else self.nodes[node].operands
        return sorted(found)

    def derivative(self, result: int, variable: int) -> int:
        """The node for the derivative of ``result`` by a variable."""
        slopes: dict[int, int] = {}
        for node in self.needed([result]):
            varies = variable in self.variables[node]
            inner = [slopes[operand] for operand in self.nodes[node].operands]
            slopes[node] = self._chain(node, inner) if varies else self.zero
        return slopes[result]

    def _chain(self, node: int, inner: list[int]) -> int:
        kind, operands, _ = self.nodes[node]
        match kind:
            case "variable":
                return self.one
            case "add":
                return self.add(*inner)
            case "multiply":
                first = self.multiply(inner[0], operands[1])
                return self.add(first, self.multiply(operands[0], inner[1]))
            case "divide":
                top = self.subtract(inner[0], self.multiply(node, inner[1]))
                return self.divide(top, operands[1])
        return self.multiply(self._outer_slope(node), inner[0])

    def _outer_slope(self, node: int) -> int:
        kind, (x,), exponent = self.nodes[node]
        rules: dict[str, Callable[[], int]] = {
            "power": lambda: self.multiply(self.number(exponent), self.power(x, exponent - 1)),
            "sin": lambda: self.call("cos", x),
            "cos": lambda: self.negative(self.call("sin", x)),
            "tan": lambda: self.add(self.one, self.power(node, 2)),
            "asin": lambda: self.divide(self.one, self.call("sqrt", self.complement(x))),
            "acos": lambda: self.divide(self.number(-1), self.call("sqrt", self.complement(x))),
            "atan": lambda: self.divide(self.one, self.add(self.one, self.power(x, 2))),
            "sinh": lambda: self.call("cosh", x),
            "cosh": lambda: self.call("sinh", x),
            "tanh": lambda: self.complement(node),
            "exp": lambda: node,
            "log": lambda: self.divide(self.one, x),
            "sqrt": lambda: self.divide(self.number(0.5), node),
            "abs": lambda: self.call("sign", x),
            "sign": lambda: self.zero,  # away from 0, which the guard of abs excludes
        }
        return rules[kind]()

    def complement(self, node: int) -> int:
        """``1 - node**2``."""
        return self.subtract(self.one, self.power(node, 2))


class Program:
    """The steps that evaluate some nodes of a graph, in any type of number.

    Each node in ``given`` is not evaluated, and is read as the variable with that index.

    Attributes:
        variables: Those that the steps read, in ascending order.
    """

    def __init__(
        self, graph: Graph, results: Iterable[int], given: Mapping[int, int] | None = None
    ) -> None:
        self._graph, self._results, self._given = graph, list(results), dict(given or {})
        leaves = {node: Node("variable", value=index) for node, index in self._given.items()}
        needed = graph.needed(self._results, leaves)
        self._steps = [(node, *leaves.get(node, graph.nodes[node])) for node in needed]
        self.variables = sorted(index for _, kind, _, index in self._steps if kind == "variable")

    @cached_property
    def stages(self) -> tuple[dict[tuple[int, ...], Program], Program]:
        """Programs for its functions, powers and divisors, and one for the arithmetic on those.

        The first each read one set of variables. Their keys are the further variables under which
        the last reads their results.
        """
        plain, first = {"variable", "number", *ARITHMETIC}, max(self.variables, default=0) + 1
        inner = {node for node, kind, _, _ in self._steps if kind not in plain}
        inner |= {operands[1] for _, kind, operands, _ in self._steps if kind == "divide"}
        last = Program(self._graph, self._results, self._given | {k: first + k for k in inner})
        groups = defaultdict(list)
        for node in (index - first for index in last.variables if index >= first):
            groups[tuple(Program(self._graph, [node], self._given).variables)].append(node)
        return {
            tuple(first + node for node in nodes): Program(self._graph, nodes, self._given)
            for nodes in groups.values()
        }, last

    def run(self, variables: Any, operations: Operations) -> list[Any]:
        """The results, where ``variables[i]`` is the value of variable i."""
        values: dict[int, Any] = {}
        for node, kind, operands, value in self._steps:
            if kind == "variable":
                values[node] = variables[value]
            else:
                arguments = [values[operand] for operand in operands]
                values[node] = operations[kind](*arguments, *(() if value is None else (value,)))
        return [values[node] for node in self._results]

    @np.errstate(all="ignore")
    def in_doubles(self, *parts: Floats) -> Floats:
        """(..., results), where the variables are the columns of ``parts``, each (..., k)."""
        columns = [part[..., k] for part in parts for k in range(part.shape[-1])]
        shape = np.broadcast(*columns).shape if columns else parts[0].shape[:-1]
        table = np.empty((*shape, len(self._results)))
        for index, result in enumerate(self.run(columns, IN_DOUBLES)):
            table[..., index] = result
        return table
