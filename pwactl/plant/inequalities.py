"""Linear inequalities in named variables, such as ``"-1 <= angle - 2*rate <= 1"``.

Python's parser builds the tree, and nothing of it is ever run.
"""

import ast
import math
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.io.keys import name_hint
from pwactl.plant.values import LARGEST, as_vector, naming, numbers, quoted

_MAX_LENGTH = 1000
_SPELLINGS = {"≤": "<=", "≥": ">=", "\N{MINUS SIGN}": "-", "^": "**", "&&": " and ", "&": " and "}
_SIGNS = {ast.Lt: 1, ast.LtE: 1, ast.Gt: -1, ast.GtE: -1}


def _parse(text: str) -> ast.expr:
    if len(text) > _MAX_LENGTH:
        raise InputError(f"is past pwactl's limit of {_MAX_LENGTH:,} characters")
    if "#" in text:
        raise InputError("holds '#': give comments outside the text")
    for spelling, meaning in _SPELLINGS.items():
        text = text.replace(spelling, meaning)
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(re.sub(r"\s+", " ", text).strip(), mode="eval").body
    except (SyntaxError, ValueError, MemoryError):
        raise InputError("cannot be read; write it like 'x1 - 2*x2 <= 1'") from None


def _product(left: Floats, operator: ast.operator, right: Floats) -> Floats:
    left_varies, right_varies = left[:-1].any(), right[:-1].any()
    if isinstance(operator, ast.Mult) and not (left_varies and right_varies):
        return left[-1] * right if right_varies else left * right[-1]
    if isinstance(operator, ast.Div) and not right_varies:
        return left / right[-1]
    if isinstance(operator, ast.Pow) and not (left_varies or right_varies):
        return np.r_[left[:-1], left[-1] ** right[-1]]
    raise InputError("is not linear")


def _affine(node: ast.expr, names: Sequence[str]) -> Floats:
    """The coefficient of each name, and then the constant."""
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return np.r_[np.zeros(len(names)), float(value)]
        case ast.Name(id=name) if name in names:
            return np.eye(len(names) + 1)[names.index(name)]
        case ast.Name(id="pi"):
            return np.r_[np.zeros(len(names)), math.pi]
        case ast.Name(id=name):
            raise InputError(f"unknown name {quoted(name)}: {name_hint(name, names)}")
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _affine(operand, names) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=ast.Add()):
            return _affine(left, names) + _affine(node.right, names)
        case ast.BinOp(left=left, op=ast.Sub()):
            return _affine(left, names) - _affine(node.right, names)
        case ast.BinOp(left=left, op=operator):
            return _product(_affine(left, names), operator, _affine(node.right, names))
    raise InputError("may hold only numbers, names, pi, + - * /, and abs() on the smaller side")


def _at_most(small: ast.expr, large: ast.expr, names: Sequence[str]) -> list[Floats]:
    match small:
        case ast.Call(func=ast.Name(id="abs"), args=[inner], keywords=[]):
            return [sign * _affine(inner, names) - _affine(large, names) for sign in (1, -1)]
    return [_affine(small, names) - _affine(large, names)]


def _rows(node: ast.expr, names: Sequence[str]) -> Iterator[Floats]:
    """Affine functions that are all at most 0 where ``node`` holds."""
    match node:
        case ast.BoolOp(op=ast.And(), values=parts) | ast.Tuple(elts=parts):
            for part in parts:
                yield from _rows(part, names)
        case ast.BoolOp():
            raise InputError("'or' can make a set that is not convex: give each part its own mode")
        case ast.Compare(ops=operators) if all(type(op) in _SIGNS for op in operators):
            sides = [node.left, *node.comparators]
            for index, operator in enumerate(operators):
                small, large = sides[index : index + 2][:: _SIGNS[type(operator)]]
                yield from _at_most(small, large, names)
        case _:
            raise InputError("expected an inequality, with <= or >=")


def _read(text: str, names: Sequence[str]) -> Floats:
    try:
        with np.errstate(all="raise", under="ignore"):
            rows = np.reshape(list(_rows(_parse(text), names)), (-1, len(names) + 1))
    except RecursionError:
        raise InputError("is nested too deeply") from None
    except ArithmeticError:
        rows = np.array([np.inf])
    if not (np.abs(rows) <= LARGEST).all():
        raise InputError("gives a number that is too large or undefined")
    if not (len(rows) and rows[:, :-1].any(1).all()):
        raise InputError(f"depends on none of {', '.join(names)}")
    return rows


def half_spaces(texts: Sequence[str], names: Sequence[str]) -> tuple[Floats, Floats]:
    """``A`` and ``b`` of the set ``A x <= b`` where all of ``texts`` hold."""
    names = [unicodedata.normalize("NFKC", name) for name in names]  # as Python's parser does
    blocks = []
    for text in texts:
        with naming(quoted(text)):
            blocks.append(_read(text, names))
    rows = np.concatenate(blocks)
    return rows[:, :-1] + 0.0, 0.0 - rows[:, -1]


def linear_form(value: Any, names: Sequence[str]) -> Floats:
    """The coefficients of a name, of text such as ``"x1 - 2*x2"``, or as they are given."""
    if isinstance(value, str) and value in names:
        return np.eye(len(names))[list(names).index(value)]
    if isinstance(value, str) and not value.lstrip().startswith("["):
        A, b = half_spaces([f"{value} <= 0"], names)
        if len(A) > 1 or b.any():
            raise InputError(f"expected a sum of multiples of the states, got {quoted(value)}")
        return A[0]
    row = as_vector(numbers(value), len(names), "state")
    if not row.any():
        raise InputError("must not be zero")
    return row
