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
from pwactl.plant.names import positions
from pwactl.plant.values import DASHES, LARGEST, as_vector, naming, numbers, quoted

_MAX_LENGTH = 1000
_SPELLINGS = {"≤": "<=", "≥": ">=", "^": "**", "&&": " and ", "&": " and "}
_SIGNS = {ast.Lt: 1, ast.LtE: 1, ast.Gt: -1, ast.GtE: -1}


class _Names:
    """The ``count`` variables, and the ``index`` of each word that stands for one."""

    def __init__(self, names: Sequence[str], symbol: str) -> None:
        self.count = len(names)
        # Python's parser normalizes the words of the text in this way.
        self.index = positions([unicodedata.normalize("NFKC", name) for name in names], symbol)

    def followed_by(self, later: "_Names") -> "_Names":
        """These variables, and then the ``later`` ones, whose words prevail."""
        both = _Names([], "")
        both.count = self.count + later.count
        both.index = {word: self.count + k for word, k in later.index.items()}
        both.index |= {word: k for word, k in self.index.items() if word not in later.index}
        return both


def _parse(text: str, example: str) -> ast.expr:
    if len(text) > _MAX_LENGTH:
        raise InputError(f"is past pwactl's limit of {_MAX_LENGTH:,} characters")
    if "#" in text:
        raise InputError("holds '#': give comments outside the text")
    text = text.translate(DASHES)
    for spelling, meaning in _SPELLINGS.items():
        text = text.replace(spelling, meaning)
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(re.sub(r"\s+", " ", text).strip(), mode="eval").body
    except (SyntaxError, ValueError, MemoryError):
        raise InputError(f"cannot be read; write it like {example!r}") from None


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
    raise InputError("is not linear")


def _affine(node: ast.expr, names: _Names) -> Floats:
    """The coefficient of each name, and then the constant."""
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return np.r_[np.zeros(names.count), float(value)]
        case ast.Name(id="pi") if "pi" not in names.index:
            return np.r_[np.zeros(names.count), math.pi]
        case ast.Name() | ast.Subscript() | ast.Attribute():  # such as flux, flux[0] or motor.flux
            if (name := ast.unparse(node)) not in names.index:
                raise InputError(f"unknown name {quoted(name)}: {name_hint(name, names.index)}")
            return np.eye(names.count + 1)[names.index[name]]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _affine(operand, names) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=ast.Add()):
            return _affine(left, names) + _affine(node.right, names)
        case ast.BinOp(left=left, op=ast.Sub()):
            return _affine(left, names) - _affine(node.right, names)
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() | ast.Pow() as operator):
            return _product(_affine(left, names), operator, _affine(node.right, names))
    raise InputError(
        "may hold only numbers, names, pi, + - * / ^, and abs() as the whole smaller side"
    )


def _at_most(small: ast.expr, large: ast.expr, names: _Names) -> list[Floats]:
    match small:
        case ast.Call(func=ast.Name(id="abs"), args=[inner], keywords=[]):
            return [sign * _affine(inner, names) - _affine(large, names) for sign in (1, -1)]
    return [_affine(small, names) - _affine(large, names)]


def _rows(node: ast.expr, names: _Names) -> Iterator[Floats]:
    """Affine functions that are all at most 0 where ``node`` holds."""
    match node:
        case ast.BoolOp(op=ast.And(), values=parts) | ast.Tuple(elts=parts):
            for part in parts:
                yield from _rows(part, names)
        case ast.BoolOp():
            raise InputError(
                "'or' is not taken, as it can make a set that is not convex. "
                "For a region, give each part its own mode"
            )
        case ast.Compare(ops=operators) if all(type(op) in _SIGNS for op in operators):
            sides = [node.left, *node.comparators]
            for index, operator in enumerate(operators):
                small, large = sides[index : index + 2][:: _SIGNS[type(operator)]]
                yield from _at_most(small, large, names)
        case _:
            raise InputError("expected an inequality, with <= or >=")


def _read(text: str, names: _Names, *, is_sum: bool = False) -> Floats:
    """The rows (coefficients, constant) of inequalities, or the one row of a sum."""
    try:
        with np.errstate(all="raise", under="ignore"):
            tree = _parse(text, "x1 - 2*x2" if is_sum else "x1 - 2*x2 <= 1")
            found = [_affine(tree, names)] if is_sum else list(_rows(tree, names))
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


def half_spaces(texts: Sequence[str], names: Sequence[str], symbol: str) -> tuple[Floats, Floats]:
    """``A`` and ``b`` of the set ``A x <= b`` where all of ``texts`` hold.

    ``symbol`` is the letter of the variables' default names: x or u.
    """
    return _half_spaces(texts, _Names(names, symbol), 0)


def input_half_spaces(
    texts: Sequence[str], states: Sequence[str], inputs: Sequence[str]
) -> tuple[Floats, Floats]:
    """The same for limits on the ``inputs``, with columns for the ``states`` and then for those."""
    return _half_spaces(texts, _Names(states, "x").followed_by(_Names(inputs, "u")), len(states))


def _half_spaces(texts: Sequence[str], names: _Names, first_input: int) -> tuple[Floats, Floats]:
    blocks = []
    for text in texts:
        with naming(quoted(text)):
            blocks.append(_read(text, names))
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
