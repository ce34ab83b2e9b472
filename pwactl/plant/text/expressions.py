"""Text as nodes of a graph, with the guards under which it is smooth."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import reduce
from typing import Protocol

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.dynamics.expressions.graph import FUNCTIONS, Graph
from pwactl.plant.dynamics.expressions.planes import factors_of, plane_of
from pwactl.plant.io.keys import name_hint, suggestion
from pwactl.plant.text.notation import Words, as_parsed
from pwactl.plant.text.parser import Parser
from pwactl.plant.values import quoted

MAX_EXPONENT = 1000
_SWITCHES = ("sign", "min", "max", "sat")  # With abs, these choose between smooth branches.
_STEPS = ("heaviside", "floor", "ceil", "round")
_REWRITTEN = {  # Functions of other languages. The nearest name that we know means something else.
    "log10": "log(x1)/log(10)",
    "lg": "log(x1)/log(10)",
    "log2": "log(x1)/log(2)",
    "log1p": "log(1 + x1)",
    "expm1": "exp(x1) - 1",
    "sqr": "x1^2, or sqrt(x1) for the root",
    "sinc": "sin(x1)/x1",
    "atan2": "atan(x2/x1) where x1 > 0",
    **{f"{name}d": f"{name}(x1*pi/180)" for name in ("sin", "cos", "tan")},
    **{f"a{name}d": f"a{name}(x1)*180/pi" for name in ("sin", "cos", "tan")},
    "asinh": "log(x1 + sqrt(x1^2 + 1))",
    "acosh": "log(x1 + sqrt(x1^2 - 1))",
    "atanh": "log((1 + x1)/(1 - x1))/2",
}


class Piece(Protocol):
    """A part of the space of ``n_states`` states that lies on one side of each kink."""

    n_states: int
    kinks: list[Floats]  # It is given the first plane of each kink that holds no other kink.

    def is_above(self, plane: Floats) -> bool:
        """Whether ``a . x + c >= 0`` there, for the row (a, c)."""


class NodeParser(Parser[int]):
    """Adds expressions to ``graph``. ``names`` gives the node of each variable and parameter.

    Each kink takes the branch that holds on ``piece``. Without one, no name is a state or an input.
    The sine of a name that is ``in_degrees`` is refused, unless it is converted.

    Attributes:
        guards: Nodes that are all finite only where every part of every expression is smooth. They
            are taken before any simplification, so ``0 * log(x1)`` keeps its guard.
        divisors: The nodes by which the text divides.
        edges: Of the nodes at whose 0 a guard fails, those that are affine in the state, each with
            the row (a, c) of its plane.
        unsplit: For each abs that no plane splits, its guard and the reason.
        has_switch: Whether the text uses sign, min, max or sat.
    """

    functions = FUNCTIONS + _SWITCHES
    forms = f"numbers, names, pi, + - * / **, and the functions {', '.join(functions)}"
    example = "sin(x1) - 0.1*x2 + u1"

    def __init__(
        self,
        graph: Graph,
        names: Mapping[str, int],
        n_inputs: int,
        piece: Piece | None = None,
        in_degrees: Iterable[str] = (),
    ) -> None:
        self.graph, self.n_inputs, self._piece = graph, n_inputs, piece
        self._n_states, self.has_switch = piece.n_states if piece else 0, False
        self.guards, self.divisors = set[int](), set[int]()
        self.edges, self.unsplit = dict[int, Floats](), dict[int, str]()
        self._asked = list[Floats]()  # the planes about which the piece was asked
        self._nodes = {"pi": graph.number(math.pi)}
        self._nodes |= {as_parsed(name): node for name, node in names.items()}
        varying = [word for word, node in self._nodes.items() if graph.variables[node]]
        super().__init__(Words(varying, self._nodes, [*map(as_parsed, in_degrees)]))

    def number(self, value: float) -> int:
        return self.graph.number(value)

    def named(self, word: str) -> int:
        if not word.isidentifier():  # Builders rewrite expressions word by word.
            raise InputError(f"cannot name {quoted(word)}: write x1, x2, ... or u1, ... for it")
        return self._nodes[word]

    def negative(self, value: int) -> int:
        return self.graph.negative(value)

    def operation(self, left: int, operator: str, right: int) -> int:
        graph = self.graph
        if operator == "/":
            self._divide_by(right)
        rules = {"+": graph.add, "-": graph.subtract, "*": graph.multiply, "/": graph.divide}
        return self._power(left, right) if operator == "^" else rules[operator](left, right)

    def call(self, function: str, arguments: Iterator[int]) -> int:
        before = len(self._asked)
        nodes = list(arguments)
        is_innermost = len(self._asked) == before  # No argument has a kink of its own.
        apply = self._switch if function in (*_SWITCHES, "abs") else self._call
        node = apply(function, *nodes)
        if self._piece and is_innermost:
            self._piece.kinks += self._asked[before : before + 1]
        return node

    def unknown_name(self, word: str) -> InputError:
        if not word.isidentifier():
            return self.malformed()
        hint = name_hint(word, self._nodes)
        if word == "e":
            hint = "write a power of Euler's number as exp(x1), or give e under 'parameters'"
        number = re.fullmatch(r"u(\d{1,3})", word)
        if number and max(int(number[1]), 1) > self.n_inputs:
            hint = f"each input needs its limits under 'inputs', which has {self.n_inputs}; {hint}"
        return InputError(f"unknown name {quoted(word)}: {hint}")

    def unknown_function(self, name: str) -> InputError:
        if name in _STEPS:
            return InputError(
                f"{name} is not smooth: write each step with sign, as (1 + sign(x1))/2"
            )
        if name in _REWRITTEN:
            return InputError(f"unknown function {quoted(name)}: write it like {_REWRITTEN[name]}")
        return InputError(f"unknown function {quoted(name)}: {suggestion(name, self.functions)}")

    def _divide_by(self, divisor: int) -> None:
        self.divisors.add(divisor)
        self.guards.add(self.graph.divide(self.graph.one, divisor))
        self._ends_at(divisor)

    def _ends_at(self, *nodes: int) -> None:
        """Note that the expression is not smooth where any of ``nodes`` is 0."""
        for node in nodes:
            for factor in sorted(factors_of(self.graph, node)):
                plane = plane_of(self.graph, factor, self._n_states)
                variables = self.graph.variables[factor]
                if plane is not None and plane[:-1].any() and max(variables) < self._n_states:
                    self.edges[factor] = plane

    def _power(self, base: int, exponent: int) -> int:
        graph, value = self.graph, self.graph.value_of(exponent)
        if base == graph.zero and value is not None and value > 0:  # as max(x1, 0)**1.5 has it
            return base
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
            self._ends_at(x)
        elif function in ("asin", "acos"):
            self.guards.add(graph.call("log", graph.complement(x)))
            self._ends_at(*(graph.add(x, graph.number(end)) for end in (-1, 1)))
        elif function == "tan":
            self.guards.add(graph.divide(graph.one, graph.call("cos", x)))
            self._ends_at(*(graph.add(x, graph.number(end * math.pi / 2)) for end in (-1, 1)))
        elif function == "abs":
            self.guards.add(guard := graph.divide(graph.one, x))
            self.unsplit[guard] = self._why_unsplit(function, x)
        return result

    def _switch(self, function: str, x: int, *others: int) -> int:
        """The branch of abs, sign, min, max or sat that holds on the piece."""
        graph = self.graph
        if function == "abs":
            if not graph.variables[x] or plane_of(graph, x, self._n_states, sharp=True) is None:
                return self._call(function, x)
            return x if self._sign(function, x) >= 0 else graph.negative(x)
        self.has_switch = True

        def is_less(first: int, second: int) -> bool:
            return self._sign(function, graph.subtract(first, second)) < 0

        def larger(first: int, second: int) -> int:
            return second if is_less(first, second) else first

        def smaller(first: int, second: int) -> int:
            return first if is_less(first, second) else second

        if function == "sign":
            return graph.number(self._sign(function, x))
        if function != "sat":
            return reduce(larger if function == "max" else smaller, others, x)
        lower, upper = others
        if not (graph.variables[lower] or graph.variables[upper]) and is_less(upper, lower):
            raise InputError("sat(x, lower, upper) has its lower end above its upper end")
        return smaller(larger(x, lower), upper)

    def _sign(self, function: str, node: int) -> int:
        """That of ``node`` on the piece. It is 0 only if the node is 0 everywhere."""
        plane = plane_of(self.graph, node, self._n_states, sharp=True)
        if plane is None:
            raise InputError(self._why_unsplit(function, node))
        if self._piece is None or not plane[:-1].any():
            return int(plane[-1] > 0) - int(plane[-1] < 0)
        self._asked.append(plane)
        return 1 if self._piece.is_above(plane) else -1

    def _why_unsplit(self, function: str, node: int) -> str:
        """Why no plane splits ``function`` where it switches on ``node``, and the way round."""
        n, variables = self._n_states, self.graph.variables[node]
        first_parameter = n + self.n_inputs if self._piece else 0
        if plane_of(self.graph, node, n) is not None:
            return (
                f"{function} switches at a place that is lost in rounding, since its numbers "
                "cancel or underflow. Work them out, and write the result"
            )
        if not variables:
            return f"{function} has an argument that is too large or undefined"
        if any(n <= variable < first_parameter for variable in variables):
            return (
                f"{function} of an input is a kink in the input, and modes depend on the state "
                "alone. Give a saturation as limits under 'inputs'. For a dead zone, write the "
                "input plus a parameter whose range spans the zone, such as d = '0 +- 0.1'"
            )
        if max(variables) >= first_parameter:
            return (
                f"{function} of a parameter that has a range is a kink with no fixed place. Take "
                "the parameter out, as k*max(x1, 0) does for max(k*x1, 0), or give it one value"
            )
        return (
            f"{function} of something that is not affine in the state is a kink along no plane. "
            "Apply it to affine parts, as abs(x1)*abs(x2) does for abs(x1*x2), or round it off, "
            "as sqrt(y**2 + 0.01) does for abs(y) and tanh(100*y) for sign(y)"
        )
