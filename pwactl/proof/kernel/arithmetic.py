"""Exact signs of polynomials in stored doubles.

A formula is written once, over a type of number. It runs on ``Ball``, which is fast and knows its
own rounding error, and again on ``Exact`` for the rows where that error hides the sign.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from math import prod
from operator import add, index
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, Mask

ROUNDING = 2.0**-52  # twice the relative error of one operation
GROWTH = 1 + 2.0**-48  # covers the rounding of a radius's own few operations
UNDERFLOW = 2.0**-500  # far above all that underflow loses, and its square is still normal


class Ball:
    """An array of real numbers, each within ``radius`` of ``middle``.

    After an overflow the radius is infinite or NaN for good, so nothing is decided from it.
    """

    def __init__(self, middle: Floats, radius: Floats) -> None:
        self.middle, self.radius = middle, radius

    @classmethod
    def of(cls, doubles: ArrayLike) -> Ball:
        """These doubles exactly. Python's integers become NaN, which leaves them to ``Exact``."""
        if np.asarray(doubles).dtype == object:
            doubles = np.full(np.shape(doubles), np.nan)
        middle = np.asarray(doubles, float, order="F")  # the long first axis runs fastest
        return cls(middle, np.broadcast_to(0.0, middle.shape))

    @classmethod
    def stack(cls, parts: Sequence[Ball]) -> Ball:
        """The parts, along a new last axis."""
        middles, radii = [part.middle.T for part in parts], [part.radius.T for part in parts]
        return cls(np.stack(middles).T, np.stack(radii).T)

    @classmethod
    def _rounded(cls, middle: Floats, inherited: Floats) -> Ball:
        """One operation's result: the error that its operands bring, and its own rounding."""
        return cls(middle, (inherited + ROUNDING * np.abs(middle)) * GROWTH + UNDERFLOW)

    def __getitem__(self, where: Any) -> Ball:
        return Ball(self.middle[where], self.radius[where])

    def __abs__(self) -> Ball:
        return Ball(np.abs(self.middle), self.radius)

    def __neg__(self) -> Ball:
        return Ball(-self.middle, self.radius)

    def __add__(self, other: Ball) -> Ball:
        return self._rounded(self.middle + other.middle, self.radius + other.radius)

    def __sub__(self, other: Ball) -> Ball:
        return self._rounded(self.middle - other.middle, self.radius + other.radius)

    def __mul__(self, other: Ball) -> Ball:
        reach = np.abs(other.middle) + other.radius
        inherited = np.abs(self.middle) * other.radius + self.radius * reach
        return self._rounded(self.middle * other.middle, inherited)

    def __matmul__(self, other: Ball) -> Ball:
        """The bound holds for up to 16 terms, summed in any order."""
        size = np.abs(other.middle)
        doubt = other.radius + 16 * ROUNDING * size + UNDERFLOW
        inherited = np.abs(self.middle) @ doubt + self.radius @ (size + other.radius)
        return self._rounded(self.middle @ other.middle, inherited)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.middle.shape

    @property
    def upper(self) -> Floats:
        """Doubles that are at least the numbers, or NaN."""
        return np.nextafter(self.middle + self.radius, np.inf)

    def reshape(self, *shape: int) -> Ball:
        return Ball(self.middle.reshape(shape), self.radius.reshape(shape))


class Exact:
    """An array of the numbers ``integers * 2**exponent``, in Python's unbounded integers."""

    def __init__(self, integers: np.ndarray, exponent: int) -> None:
        self.integers, self.exponent = np.asarray(integers, object), exponent

    @classmethod
    def of(cls, doubles: ArrayLike) -> Exact:
        """These doubles, or these integers of Python's. A double is a 53-bit integer times 2**k."""
        if np.asarray(doubles).dtype == object:
            return cls(np.asarray(np.frompyfunc(index, 1, 1)(doubles)), 0)
        fractions, exponents = np.frexp(np.asarray_chkfinite(doubles, float))
        least = int(exponents.min(initial=0))
        mantissas = np.asarray(fractions * 2.0**53).astype(np.int64).astype(object)
        return cls(mantissas << np.asarray(exponents - least).astype(object), least - 53)

    @classmethod
    def stack(cls, parts: Sequence[Exact]) -> Exact:
        least = min(part.exponent for part in parts)
        return cls(np.stack([part._in_units_of(least) for part in parts], axis=-1), least)

    def _in_units_of(self, exponent: int) -> np.ndarray:
        return np.asarray(self.integers << (self.exponent - exponent), object)

    def __getitem__(self, where: Any) -> Exact:
        return Exact(self.integers[where], self.exponent)

    def __abs__(self) -> Exact:
        return Exact(abs(self.integers), self.exponent)

    def __neg__(self) -> Exact:
        return Exact(-self.integers, self.exponent)

    def __add__(self, other: Exact) -> Exact:
        least = min(self.exponent, other.exponent)
        return Exact(self._in_units_of(least) + other._in_units_of(least), least)

    def __sub__(self, other: Exact) -> Exact:
        return self + -other

    def __mul__(self, other: Exact) -> Exact:
        return Exact(self.integers * other.integers, self.exponent + other.exponent)

    def __matmul__(self, other: Exact) -> Exact:
        return Exact(self.integers @ other.integers, self.exponent + other.exponent)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.integers.shape

    @property
    def upper(self) -> Floats:
        """The numbers, rounded up to doubles. One is above 0 only if the number is."""
        shifts = (np.frompyfunc(int.bit_length, 1, 1)(self.integers).astype(int) - 53).clip(0)
        tops = (-(-self.integers >> shifts.astype(object))).astype(float)
        return np.ldexp(tops, shifts + self.exponent) + 5e-324 * (tops > 0)

    def reshape(self, *shape: int) -> Exact:
        return Exact(self.integers.reshape(shape), self.exponent)


Numbers = Any  # a Ball or an Exact
Formula = Callable[[Any, Indices], Numbers]  # (Ball or Exact, rows) -> those rows of the result


def batches(rows: Indices, width: int = 1) -> Iterator[Indices]:
    """``rows`` in pieces whose intermediate results stay in the processor's cache."""
    size = int(np.clip(2**17 // max(width, 1), 1, 4096))
    return (rows[start : start + size] for start in range(0, len(rows), size))


@np.errstate(all="ignore")
def signs(formula: Formula, wanted: Mask) -> Floats:
    """The exact sign of each ``wanted`` entry of ``formula``, and 0 for the others."""
    result = np.zeros(wanted.shape)
    for rows in batches(np.arange(len(wanted)), prod(wanted.shape[1:])):
        ball = formula(Ball, rows)
        result[rows] = np.sign(ball.middle)
        unsure = wanted[rows] & ~(np.abs(ball.middle) > ball.radius)
        if len(again := rows[unsure.reshape(len(rows), -1).any(axis=1)]):
            result[again] = np.sign(formula(Exact, again).integers)
    return np.where(wanted, result, 0.0)


def dot(left: Numbers, right: Numbers) -> Numbers:
    """The sum of products along the last axis, which is not empty."""
    return reduce(add, (left[..., k] * right[..., k] for k in range(left.shape[-1])))


def _cofactors(corners: Numbers) -> tuple[Numbers, Callable[[int, int], Numbers]]:
    """The determinant of the edges from each simplex's first corner, and its cofactors."""
    edges = corners[:, 1:] - corners[:, :1]
    axes = tuple(range(edges.shape[1]))

    known: dict = {((), ()): type(corners).of(np.ones(edges.shape[0]))}
    known |= {((i,), (k,)): edges[:, i, k] for i in axes for k in axes}

    def cofactor(i: int, k: int) -> Numbers:
        value = _minor(known, axes[:i] + axes[i + 1 :], axes[:k] + axes[k + 1 :])
        return -value if (i + k) % 2 else value

    return _minor(known, axes, axes), cofactor


def _minor(known: dict, rows: tuple[int, ...], columns: tuple[int, ...]) -> Numbers:
    """Laplace's expansion along the first row. ``known`` holds the entries and earlier minors."""
    if (rows, columns) not in known:
        terms = [
            known[rows[:1], (column,)] * _minor(known, rows[1:], columns[:k] + columns[k + 1 :])
            for k, column in enumerate(columns)
        ]
        known[rows, columns] = reduce(add, terms[::2]) - reduce(add, terms[1::2])
    return known[rows, columns]


def determinant(corners: Numbers) -> Numbers:
    """n! times the signed volume of simplices with ``corners`` (k, n + 1, n)."""
    return _cofactors(corners)[0]


def frame(corners: Numbers, orientation: Floats) -> tuple[Numbers, Numbers]:
    """``normals`` (k, n + 1, n) and ``size`` > 0: corner j's weight has gradient normal j / size.

    ``orientation`` is the sign of each simplex's determinant.
    """
    number, axes = type(corners), range(corners.shape[2])
    size, cofactor = _cofactors(corners)
    columns = [[cofactor(i, k) for i in axes] for k in axes]
    normals = number.stack([number.stack([-reduce(add, part), *part]) for part in columns])
    return normals * number.of(orientation[:, None, None]), abs(size)
