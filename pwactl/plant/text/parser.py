"""The one parser of expressions and inequalities.

Python's own parser builds the tree, and nothing of it is ever run. ``Parser`` walks that tree and
decides what is well formed. A subclass says what to make of each operation: nodes of a graph for
dynamics (``expressions.py``), or coefficients for limits and outputs (``polynomials.py``).
"""

import ast
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import Generic, TypeVar

from pwactl import limits
from pwactl.errors import InputError
from pwactl.plant.io.keys import name_hint
from pwactl.plant.text.notation import SYNONYMS, Words, tree_of
from pwactl.plant.values import quoted

MAX_CHARACTERS, MAX_OPERATIONS, MAX_DEPTH = 4000, 500, 100
NORMS = ("norm", "hypot")
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_LESS, _GREATER = (ast.Lt, ast.LtE), (ast.Gt, ast.GtE)

Value = TypeVar("Value")


class Parser(ABC, Generic[Value]):
    """Reads text in these ``words``.

    Attributes:
        functions: Those that the text may call.
        forms: All that the text may hold, for messages.
        example: A well-formed expression, for messages.
        used: The words that the texts have named so far.
    """

    functions: Collection[str]
    forms: str
    example: str
    max_characters = MAX_CHARACTERS

    def __init__(self, words: Words) -> None:
        self._words, self.used = words, set[str]()
        self._known = [*dict.fromkeys([*words.variables, *words.parameters])]

    @abstractmethod
    def number(self, value: float) -> Value:
        """A constant."""

    @abstractmethod
    def named(self, word: str) -> Value:
        """What one of the words stands for."""

    @abstractmethod
    def negative(self, value: Value) -> Value:
        """``-value``."""

    @abstractmethod
    def operation(self, left: Value, operator: str, right: Value) -> Value:
        """The result of one of ``+ - * / ^``."""

    @abstractmethod
    def call(self, function: str, arguments: Iterator[Value]) -> Value:
        """The result of one of the ``functions``. Each argument is parsed as it is taken."""

    def unknown_name(self, word: str) -> InputError:
        """The refusal of a word that is not among those given."""
        return InputError(f"unknown name {quoted(word)}: {name_hint(word, self._known)}")

    def unknown_function(self, name: str) -> InputError:
        """The refusal of a function that is not among the ``functions``."""
        return self.malformed()

    def malformed(self) -> InputError:
        """The refusal of anything else."""
        return InputError(f"may hold only {self.forms}")

    def expression(self, text: str) -> Value:
        """The value of ``text``."""
        return self._value(self._tree(text, self.example), 1)

    def inequalities(self, text: str) -> Iterator[tuple[Value, Value]]:
        """The smaller and the larger side of each inequality in ``text``."""
        if re.search(r"(?<![\w.])or\b", text):
            raise InputError(
                "'or' is not taken, as it can make a set that is not convex. "
                "For a region, give each part its own mode"
            )
        return self._sides(self._tree(text, f"{self.example} <= 1"))

    def _tree(self, text: str, example: str) -> ast.expr:
        limits.require_at_most(len(text), self.max_characters, "characters")
        try:
            tree = tree_of(text, self._words, example)
        except RecursionError:
            raise InputError("is nested too deeply") from None
        limits.require_at_most(sum(map(_operations, ast.walk(tree))), MAX_OPERATIONS, "operations")
        return tree

    def _sides(self, tree: ast.expr) -> Iterator[tuple[Value, Value]]:
        match tree:
            case ast.Tuple(elts=parts):
                for part in parts:
                    yield from self._sides(part)
            case ast.Compare(ops=signs) if all(isinstance(one, _LESS + _GREATER) for one in signs):
                values = [self._value(side, 1) for side in (tree.left, *tree.comparators)]
                for sign, (left, right) in zip(signs, pairwise(values), strict=True):
                    yield (left, right) if isinstance(sign, _LESS) else (right, left)
            case _:
                raise InputError("expected an inequality, with <= or >=")

    def _value(self, tree: ast.expr, depth: int) -> Value:
        limits.require_at_most(depth, MAX_DEPTH, "levels of nesting")
        match tree:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if not abs(value) < 1e308:
                    raise InputError("holds a number too large for a double")
                return self.number(float(value))
            case ast.Name() | ast.Subscript() | ast.Attribute():  # flux, flux[0] or motor.flux
                return self._name(tree)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self._value(operand, depth + 1)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self.negative(self._value(operand, depth + 1))
            case ast.BinOp():
                return self._chain(tree, depth)
            case ast.Call(func=ast.Name(id=name)) if self._is_meant_as_function(name):
                function = SYNONYMS.get(name, name)
                if function not in self.functions:
                    raise self.unknown_function(function)
                trees = _arguments(function, tree)
                return self.call(function, (self._value(one, depth + 1) for one in trees))
            case ast.Call(func=ast.Name() | ast.Constant() | ast.BinOp()):
                raise InputError("has a factor before a bracket: write the product with '*'")
        raise self.malformed()

    def _name(self, tree: ast.expr) -> Value:
        try:
            word = ast.unparse(tree)
        except (RecursionError, ValueError):  # thousands of dots, or an index of as many digits
            raise self.malformed() from None
        if word in self._known:
            self.used.add(word)
            return self.named(word)
        if word == "pi":
            return self.number(math.pi)
        raise self.unknown_name(word)

    def _is_meant_as_function(self, name: str) -> bool:
        return name in self.functions or name in SYNONYMS or name not in (*self._known, "pi")

    def _chain(self, tree: ast.expr, depth: int) -> Value:
        """Operators from left to right, so that a long sum counts as one level of nesting."""
        links = []
        while isinstance(tree, ast.BinOp):
            links.append(tree)
            tree = tree.left
        value = self._value(tree, depth + 1)
        for link in reversed(links):
            if (operator := _OPERATORS.get(type(link.op))) is None:
                raise self.malformed()
            value = self.operation(value, operator, self._value(link.right, depth + 1))
        return value


def _operations(tree: ast.AST) -> int:
    if isinstance(tree, ast.Call):
        return max(len(tree.args) - 1, 1)
    return int(isinstance(tree, ast.BinOp))


def _arguments(function: str, call: ast.Call) -> list[ast.expr]:
    """Those of a ``call``, which must be as many as the ``function`` takes."""
    given = [] if call.keywords else call.args
    if function in NORMS:  # norm(a, b) or norm([a, b])
        if len(given) == 1 and isinstance(given[0], ast.List | ast.Tuple):
            return given[0].elts
    elif function in ("min", "max"):
        if len(given) < 2:
            raise InputError(f"{function} takes two arguments or more")
    elif function == "sat":
        if len(given) != 3:
            raise InputError("sat takes three arguments, as in sat(x1, -1, 1)")
    elif len(given) != 1:
        raise InputError(f"{function} takes one argument")
    return given
