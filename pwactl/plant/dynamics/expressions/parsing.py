"""From a user's text to nodes. Python's parser builds the tree, and nothing of it is ever run."""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping

from pwactl import limits
from pwactl.errors import InputError
from pwactl.plant.dynamics.expressions.graph import FUNCTIONS, Graph
from pwactl.plant.io.keys import name_hint, suggestion
from pwactl.plant.values import DASHES, quoted

MAX_CHARACTERS, MAX_OPERATIONS, MAX_DEPTH, MAX_EXPONENT = 4000, 500, 100, 1000
_SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_SWITCHES = ("sign", "sgn", "min", "max", "sat", "clip", "heaviside", "floor", "ceil", "round")
_SIGNS = DASHES | str.maketrans({"^": "**", "\N{GREEK SMALL LETTER PI}": "pi"})
_FORMS = f"numbers, names, pi, + - * / **, and the functions {', '.join(FUNCTIONS)}"


def as_parsed(text: str) -> str:
    """``text`` with its names as Python's parser will give them. ``lambda`` is a fine name."""
    text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    return re.sub(r"\w+", lambda word: word[0] + "_" * keyword.iskeyword(word[0]), text)


class Parser:
    """Adds expressions to ``graph``. ``names`` gives the node of each variable and parameter.

    ``guards`` gathers nodes that are all finite only where every part of every expression is
    smooth. They are taken before any simplification, so ``0 * log(x1)`` keeps its guard.
    ``divisors`` gathers the nodes by which the text divides.
    """

    def __init__(self, graph: Graph, names: Mapping[str, int], n_inputs: int) -> None:
        self.graph, self.n_inputs, self.guards = graph, n_inputs, set[int]()
        self.divisors = set[int]()
        self.names = {"pi": graph.number(math.pi)} | {as_parsed(k): v for k, v in names.items()}

    def parse(self, text: str) -> int:
        """The node of one expression."""
        limits.require_at_most(len(text), MAX_CHARACTERS, "characters")
        if odd := re.search(r"[#\N{SUPERSCRIPT TWO}\N{SUPERSCRIPT THREE}\u2070-\u207f\xb9]", text):
            raise InputError(f"holds {odd[0]!r}: it may hold only {_FORMS}")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(" ".join(as_parsed(text).split()), mode="eval").body
        except (SyntaxError, ValueError, MemoryError, RecursionError):
            raise InputError("cannot be read; write it like 'sin(x1) - 0.1*x2 + u1'") from None
        operations = sum(isinstance(node, ast.BinOp | ast.Call) for node in ast.walk(tree))
        limits.require_at_most(operations, MAX_OPERATIONS, "operations")
        return self._node(tree, 1)

    def _node(self, tree: ast.expr, depth: int) -> int:
        limits.require_at_most(depth, MAX_DEPTH, "levels of nesting")
        match tree:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if not abs(value) < 1e308:
                    raise InputError("holds a number too large for a double")
                return self.graph.number(value)
            case ast.Name(id=name):
                return self._named(name)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
                node = self._node(operand, depth + 1)
                return self.graph.negative(node) if isinstance(sign, ast.USub) else node
            case ast.BinOp():
                return self._chain(tree, depth)
            case ast.Call(func=ast.Name(id=name)):
                return self._call(_function(name, tree), self._node(tree.args[0], depth + 1))
        raise InputError(f"may hold only {_FORMS}")

    def _named(self, name: str) -> int:
        if name in self.names:
            return self.names[name]
        hint = name_hint(name, self.names)
        number = re.fullmatch(r"u(\d{1,3})", name)
        if number and max(int(number[1]), 1) > self.n_inputs:
            hint = f"each input needs its limits under 'inputs', which has {self.n_inputs}; {hint}"
        raise InputError(f"unknown name {quoted(name)}: {hint}")

    def _chain(self, tree: ast.expr, depth: int) -> int:
        """Operators from left to right, so that a long sum counts as one level of nesting."""
        links = []
        while isinstance(tree, ast.BinOp):
            links.append(tree)
            tree = tree.left
        node = self._node(tree, depth + 1)
        for link in reversed(links):
            node = self._apply(link.op, node, self._node(link.right, depth + 1))
        return node

    def _apply(self, operator: ast.operator, left: int, right: int) -> int:
        graph = self.graph
        match operator:
            case ast.Add():
                return graph.add(left, right)
            case ast.Sub():
                return graph.subtract(left, right)
            case ast.Mult():
                return graph.multiply(left, right)
            case ast.Div():
                self._divide_by(right)
                return graph.divide(left, right)
            case ast.Pow():
                return self._power(left, right)
        raise InputError(f"may hold only {_FORMS}")

    def _divide_by(self, divisor: int) -> None:
        self.divisors.add(divisor)
        self.guards.add(self.graph.divide(self.graph.one, divisor))

    def _power(self, base: int, exponent: int) -> int:
        graph, value = self.graph, self.graph.value_of(exponent)
        if value is None or not value.is_integer():
            return graph.call("exp", graph.multiply(exponent, self._call("log", base)))
        if abs(value) > MAX_EXPONENT:
            raise InputError(f"the exponent {value:g} is past pwactl's limit of {MAX_EXPONENT:,}")
        if value < 0:
            self._divide_by(base)
        return graph.power(base, int(value))

    def _call(self, function: str, x: int) -> int:
        graph = self.graph
        result = graph.call(function, x)
        if not graph.variables[x]:
            self.guards.add(result)
        elif function in ("log", "sqrt"):
            self.guards.add(graph.call("log", x))
        elif function in ("asin", "acos"):
            self.guards.add(graph.call("log", graph.complement(x)))
        elif function in ("abs", "tan"):
            self.guards.add(
                graph.divide(graph.one, x if function == "abs" else graph.call("cos", x))
            )
        return result


def _function(name: str, call: ast.Call) -> str:
    name = _SYNONYMS.get(name, name)
    if name in _SWITCHES:
        raise InputError(
            f"{name} is not smooth: give the plant as modes, or round it off with tanh"
        )
    if name not in FUNCTIONS:
        raise InputError(f"unknown function {quoted(name)}: {suggestion(name, FUNCTIONS)}")
    if len(call.args) != 1 or call.keywords:
        raise InputError(f"{name} takes one argument")
    return name
