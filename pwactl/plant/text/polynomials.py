"""Text as a polynomial of degree 2 at most, in a point z that is the variables and then 1.

A stored plant may keep its limits as text, so the order of these operations is part of the file's
format. Affine parts are worked out in doubles, and products of two of them in fractions.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pwactl._arrays import Floats, exactly
from pwactl.errors import InputError
from pwactl.plant.text.notation import Words
from pwactl.plant.text.parser import NORMS, Parser
from pwactl.plant.values import quoted


@dataclass(frozen=True)
class Affine:
    """``row . z``."""

    row: Floats


@dataclass(frozen=True)
class Magnitude:
    """``abs(row . z)``."""

    row: Floats


@dataclass(frozen=True)
class Quadratic:
    """``z' form z``, for a symmetric matrix of fractions."""

    form: np.ndarray


@dataclass(frozen=True)
class Root:
    """``sqrt(z' form z)``, such as a Euclidean norm."""

    form: np.ndarray


Term = Affine | Magnitude | Quadratic | Root


class CurvedError(InputError):
    """Text that is not linear. The caller knows which curves it would have taken."""


def constant_of(term: Term) -> float | None:
    """The value of a ``term`` that depends on no variable, or else None."""
    return term.row[-1] if isinstance(term, Affine) and not term.row[:-1].any() else None


def _product(left: Floats, right: Floats) -> np.ndarray:
    """The symmetric matrix F, of fractions, with ``(left . z) (right . z) = z' F z``."""
    product = np.outer(exactly(left), exactly(right))
    return (product + product.T) / 2


class PolynomialParser(Parser[Term]):
    """Reads text in ``count`` variables.

    ``rows`` has the coefficients that each word stands for, or None if two names read as that word.
    """

    functions = ("abs", "sqrt", *NORMS)
    forms = "numbers, names, pi, + - * / ^, sqrt(), and abs() or norm() as the whole smaller side"
    example = "x1 - 2*x2"
    max_characters = 1000

    def __init__(self, count: int, rows: Mapping[str, Floats | None]) -> None:
        super().__init__(Words(rows))
        self.count, self.rows = count, rows

    def row_of(self, term: Term) -> Floats:
        """The row of a ``term`` that must be affine."""
        if isinstance(term, Affine):
            return term.row
        raise self.malformed() if isinstance(term, Magnitude) else CurvedError("is not linear")

    def form_of(self, term: Term) -> np.ndarray:
        """The form of a ``term`` that must be a polynomial."""
        if isinstance(term, Quadratic):
            return term.form
        return _product(self.row_of(term), self.number(1).row)

    def number(self, value: float) -> Affine:
        return Affine(np.r_[np.zeros(self.count), value])

    def named(self, word: str) -> Term:
        if (row := self.rows[word]) is None:
            raise InputError(f"two names read as {quoted(word)}: give them distinct letters")
        return Affine(np.r_[row, 0.0])

    def negative(self, value: Term) -> Term:
        return self._scaled(value, -1.0)

    def operation(self, left: Term, operator: str, right: Term) -> Term:
        if operator in "+-":
            right = right if operator == "+" else self.negative(right)
            if isinstance(left, Affine) and isinstance(right, Affine):
                return Affine(left.row + right.row)
            return Quadratic(self.form_of(left) + self.form_of(right))
        first, second = constant_of(left), constant_of(right)
        if operator == "*":
            if second is not None:
                return self._scaled(left, second)
            if first is not None:
                return self._scaled(right, first)
            return Quadratic(_product(self.row_of(left), self.row_of(right)))
        if second is None:
            raise CurvedError("is not linear")
        if operator == "^":
            return self._power(left, second)
        if isinstance(left, Affine):
            return Affine(left.row / second)
        return Quadratic(self.form_of(left) / Fraction(second))

    def call(self, function: str, arguments: Iterator[Term]) -> Term:
        if function == "sqrt":
            return self._power(next(arguments), np.float64(0.5))
        rows = [self.row_of(argument) for argument in arguments]
        if function == "abs":
            return Magnitude(rows[0])
        if not rows or not all(row[:-1].any() for row in rows):  # such as MATLAB's norm(u1, 1)
            raise InputError("a norm is Euclidean, and each of its parts must name a variable")
        return Root(np.sum([_product(row, row) for row in rows], axis=0))

    def _scaled(self, term: Term, factor: float) -> Term:
        if isinstance(term, Affine):
            return Affine(term.row * factor)
        return Quadratic(self.form_of(term) * Fraction(factor))

    def _power(self, base: Term, exponent: float) -> Term:
        if (value := constant_of(base)) is not None:
            return self.number(value**exponent)
        if exponent == 0.5:
            return Root(self.form_of(base))
        row = self.row_of(base)
        if exponent not in (1, 2):
            raise CurvedError("is not linear")
        return base if exponent == 1 else Quadratic(_product(row, row))
