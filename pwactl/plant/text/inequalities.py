"""Inequalities in named variables, such as ``"-1 <= angle - 2*rate <= 1"``, as half-spaces.

Python's parser builds the tree, and nothing of it is ever run.
"""

import ast
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.io.keys import name_hint
from pwactl.plant.names import positions
from pwactl.plant.text.notation import Words, as_parsed, tree_of
from pwactl.plant.text.round_limits import exact, inner_rows
from pwactl.plant.values import LARGEST, as_vector, naming, numbers, quoted

_MAX_LENGTH = 1000
_SIGNS = {ast.Lt: 1, ast.LtE: 1, ast.Gt: -1, ast.GtE: -1}


class _CurvedError(InputError):
    """Text that is not linear. It may yet be a round limit."""


class _Names:
    """The ``count`` variables, and the ``index`` of each word that stands for one."""

    def __init__(self, names: Sequence[str], symbol: str) -> None:
        self.count = len(names)
        words = [as_parsed(name) for name in names]
        self.index = positions(words, symbol)
        self.repeated = {word for word in words if words.count(word) > 1}

    def row_of(self, word: str) -> Floats:
        """The coefficients of one variable, and then the constant 0."""
        if word not in self.index:
            raise InputError(f"unknown name {quoted(word)}: {name_hint(word, self.index)}")
        if word in self.repeated:
            raise InputError(f"two names read as {quoted(word)}: give them distinct letters")
        return np.eye(self.count + 1)[self.index[word]]

    def followed_by(self, later: "_Names") -> "_Names":
        """These variables, and then the ``later`` ones, whose words prevail."""
        both = _Names([], "")
        both.count = self.count + later.count
        both.index = {word: self.count + k for word, k in later.index.items()}
        both.index |= {word: k for word, k in self.index.items() if word not in later.index}
        both.repeated = self.repeated | later.repeated
        return both


def _parse(text: str, names: _Names, example: str) -> ast.expr:
    if len(text) > _MAX_LENGTH:
        raise InputError(f"is past pwactl's limit of {_MAX_LENGTH:,} characters")
    if re.search(r"(?<![\w.])or\b", text):
        raise InputError(
            "'or' is not taken, as it can make a set that is not convex. "
            "For a region, give each part its own mode"
        )
    return tree_of(text, Words(names.index), example)


def _product(left: Floats, operator: ast.operator, right: Floats) -> Floats:
    left_varies, right_varies = left[:-1].any(), right[:-1].any()
    if isinstance(operator, ast.Mult) and not (left_varies and right_varies):
        return left[-1] * right if right_varies else left * right[-1]
    if isinstance(operator, ast.Div) and not right_varies:
        return left / right[-1]
    if isinstance(operator, ast.Pow) and not (left_varies or right_varies):
        return np.r_[left[:-1], left[-1] ** right[-1]]
    if isinstance(operator, ast.Pow) and not right_varies and right[-1] == 1:
        return left
    raise _CurvedError("is not linear")


def _affine(node: ast.expr, names: _Names) -> Floats:
    """The coefficient of each name, and then the constant."""
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return np.r_[np.zeros(names.count), float(value)]
        case ast.Name(id="pi") if "pi" not in names.index:
            return np.r_[np.zeros(names.count), math.pi]
        case ast.Name() | ast.Subscript() | ast.Attribute():  # such as flux, flux[0] or motor.flux
            return names.row_of(ast.unparse(node))
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _affine(operand, names) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=ast.Add()):
            return _affine(left, names) + _affine(node.right, names)
        case ast.BinOp(left=left, op=ast.Sub()):
            return _affine(left, names) - _affine(node.right, names)
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() | ast.Pow() as operator):
            return _product(_affine(left, names), operator, _affine(node.right, names))
        case ast.Call(func=ast.Name(id="sqrt"), args=[inner], keywords=[]):
            return _product(_affine(inner, names), ast.Pow(), np.r_[np.zeros(names.count), 0.5])
        case ast.Call(func=ast.Name(id="norm" | "hypot")):
            raise _CurvedError("is not linear")
    raise InputError(
        "may hold only numbers, names, pi, + - * / ^, sqrt(), and abs() or norm() as the whole "
        "smaller side"
    )


def _form(left: Floats, right: Floats) -> np.ndarray:
    """The symmetric matrix F, of fractions, with ``(left . z) (right . z) = z' F z``."""
    product = np.outer(exact(left), exact(right))
    return (product + product.T) / 2


def _quadratic(node: ast.expr, names: _Names) -> np.ndarray:
    """The form of a polynomial of degree 2 at most, in the names and then 1."""
    with suppress(_CurvedError):
        return _form(_affine(node, names), np.eye(names.count + 1)[-1])
    match node:
        case ast.UnaryOp(op=sign, operand=operand):
            return _quadratic(operand, names) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
            second = _quadratic(right, names)
            return _quadratic(left, names) + (-second if isinstance(sign, ast.Sub) else second)
        case ast.BinOp(left=left, op=ast.Pow(), right=right) if _constant(right, names) == 2:
            return _form(base := _affine(left, names), base)
        case ast.BinOp(left=left, op=ast.Div(), right=right) if size := _constant(right, names):
            return _quadratic(left, names) / size
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            for one, other in (left, right), (right, left):
                if (factor := _constant(one, names)) is not None:
                    return _quadratic(other, names) * factor
            return _form(_affine(left, names), _affine(right, names))
    raise _CurvedError(
        "is not linear, nor a round limit such as u1^2 + u2^2 <= 4 or norm(u1, u2) <= 2"
    )


def _constant(node: ast.expr, names: _Names) -> Fraction | None:
    with suppress(_CurvedError):
        if not (terms := _affine(node, names))[:-1].any():
            return Fraction(terms[-1])
    return None


def _squared_length(node: ast.expr, names: _Names) -> np.ndarray | None:
    """The form of the square of ``node``, if that is a Euclidean norm or a root."""
    match node:
        case ast.Call(func=ast.Name(id="sqrt"), args=[inner], keywords=[]):
            return _quadratic(inner, names)
        case ast.BinOp(left=inner, op=ast.Pow(), right=top) if _constant(top, names) == 0.5:
            return _quadratic(inner, names)
        case ast.Call(func=ast.Name(id="norm" | "hypot"), args=parts, keywords=[]):
            if len(parts) == 1 and isinstance(parts[0], ast.List | ast.Tuple):
                parts = parts[0].elts
            rows = [_affine(part, names) for part in parts]
            if not rows or not all(row[:-1].any() for row in rows):  # such as MATLAB's norm(u1, 1)
                raise InputError("a norm is Euclidean, and each of its parts must name a variable")
            return np.sum([_form(row, row) for row in rows], axis=0)
    return None


def _round_limit(small: ast.expr, large: ast.expr, names: _Names) -> np.ndarray:
    """A form that is at most 0 where ``small <= large``."""
    radius = _constant(large, names)
    if radius is None or (form := _squared_length(small, names)) is None:
        return _quadratic(small, names) - _quadratic(large, names)
    form[-1, -1] -= radius * abs(radius)
    return form


def _at_most(small: ast.expr, large: ast.expr, names: _Names, is_limit: bool) -> list[Floats]:
    match small:
        case ast.Call(func=ast.Name(id="abs"), args=[inner], keywords=[]):
            return [sign * _affine(inner, names) - _affine(large, names) for sign in (1, -1)]
    with suppress(_CurvedError):
        return [_affine(small, names) - _affine(large, names)]
    if not is_limit:
        raise InputError(
            "is not linear. Only a limit may be round: a polygon in place of this border would "
            "change which dynamics hold where"
        )
    return list(inner_rows(_round_limit(small, large, names)))


def _rows(node: ast.expr, names: _Names, is_limit: bool) -> Iterator[Floats]:
    """Affine functions that are all at most 0 only where ``node`` holds."""
    match node:
        case ast.Tuple(elts=parts):
            for part in parts:
                yield from _rows(part, names, is_limit)
        case ast.Compare(ops=operators) if all(type(op) in _SIGNS for op in operators):
            sides = [node.left, *node.comparators]
            for index, operator in enumerate(operators):
                small, large = sides[index : index + 2][:: _SIGNS[type(operator)]]
                yield from _at_most(small, large, names, is_limit)
        case _:
            raise InputError("expected an inequality, with <= or >=")


def _read(text: str, names: _Names, *, is_sum: bool = False, is_limit: bool = False) -> Floats:
    """The rows (coefficients, constant) of inequalities, or the one row of a sum."""
    try:
        with np.errstate(all="raise", under="ignore"):
            tree = _parse(text, names, "x1 - 2*x2" if is_sum else "x1 - 2*x2 <= 1")
            found = [_affine(tree, names)] if is_sum else list(_rows(tree, names, is_limit))
            rows = np.reshape(found, (-1, names.count + 1))
    except RecursionError:
        raise InputError("is nested too deeply") from None
    except ArithmeticError:
        rows = np.array([np.inf])
    if not (np.abs(rows) <= LARGEST).all():
        raise InputError("gives a number that is too large or undefined")
    if not (len(rows) and rows[:, :-1].any(1).all()):
        part = "has a comparison that " if len(rows) > 1 else ""
        raise InputError(f"{part}depends on none of {', '.join(names.index)}")
    return rows


def half_spaces(
    texts: Sequence[str], names: Sequence[str], symbol: str, *, is_limit: bool
) -> tuple[Floats, Floats]:
    """``A`` and ``b`` of the set ``A x <= b`` where all of ``texts`` hold.

    ``symbol`` is the letter of the variables' default names: x or u. A set that ``is_limit`` may
    be made smaller, so a round one gives a polytope inside it.
    """
    return _half_spaces(texts, _Names(names, symbol), 0, is_limit)


def input_half_spaces(
    texts: Sequence[str], states: Sequence[str], inputs: Sequence[str]
) -> tuple[Floats, Floats]:
    """The same for limits on the ``inputs``, with columns for the ``states`` and then for those."""
    names = _Names(states, "x").followed_by(_Names(inputs, "u"))
    return _half_spaces(texts, names, len(states), is_limit=True)


def _half_spaces(
    texts: Sequence[str], names: _Names, first_input: int, is_limit: bool
) -> tuple[Floats, Floats]:
    blocks = []
    for text in texts:
        with naming(quoted(text)):
            blocks.append(_read(text, names, is_limit=is_limit))
            if not blocks[-1][:, first_input:-1].any(axis=1).all():
                raise InputError("limits the states alone, which is for 'domain' to do")
    rows = np.concatenate(blocks)
    return rows[:, :-1] + 0.0, 0.0 - rows[:, -1]


def linear_form(value: Any, names: Sequence[str]) -> Floats:
    """The coefficients of a name, of text such as ``"x1 - 2*x2"``, or as they are given."""
    if isinstance(value, str) and value in names:
        return np.eye(len(names))[list(names).index(value)]
    if isinstance(value, str) and not value.lstrip().startswith("["):
        with naming(quoted(value)):
            [terms] = _read(value, _Names(names, "x"), is_sum=True)
        if terms[-1]:
            raise InputError(f"expected a sum of multiples of the states, got {quoted(value)}")
        return terms[:-1] + 0.0
    row = as_vector(numbers(value), len(names), "state")
    if not row.any():
        raise InputError("must not be zero")
    return row
