"""The simplex method for many tiny linear programs at once, in doubles or in integers.

It finds the witnesses that the kernel checks, so that verifying needs no solver.
"""

import itertools
import math
from fractions import Fraction
from typing import Any

import numpy as np

_fraction: Any = np.frompyfunc(Fraction, 2, 1)


@np.errstate(all="ignore")
def maximise(gain: np.ndarray, rows: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, ...]:
    """The value, the duals and z for: the most ``gain . z`` with ``rows z <= limits``, ``z >= 0``.

    The shapes are (k, v), (k, r, v) and (r,). The programs are bounded and ``limits >= 0``, so
    z = 0 is a start. With Python integers in ``rows`` the answer is exact: each table is kept
    over one positive divisor, as Bareiss does, and Bland's rule ends the search.
    """
    count, height, width = rows.shape
    table = np.zeros((count, height + 1, width + height + 1), rows.dtype)
    table[:, :-1, :width], table[:, :-1, width:-1] = rows, np.eye(height, dtype=int)
    table[:, :-1, -1], table[:, -1, :width] = limits, -gain
    exact = rows.dtype == object
    divide, noise = (_fraction, 0) if exact else (np.divide, 1e-12)
    basis = np.tile(np.arange(width, width + height), (count, 1))
    divisor, active = np.ones((count, 1, 1), rows.dtype), np.arange(count)
    for _ in itertools.count() if exact else range(20 * height):
        active = active[(table[active, -1, :-1] < -noise).any(axis=1)]
        if not len(active):
            break
        part, each = table[active], np.arange(len(active))
        prices = part[:, -1, :-1]
        entering = (prices < 0).argmax(axis=1) if exact else prices.argmin(axis=1)
        column = part[each, :, entering]
        blocking, ratios = column[:, :-1] > noise, np.full((len(each), height), np.inf, rows.dtype)
        ratios[blocking] = divide(part[:, :-1, -1][blocking], column[:, :-1][blocking])
        tied = ratios == ratios.min(axis=1, keepdims=True)
        leaving = np.where(tied, basis[active], width + height).argmin(axis=1)
        row, pivot = part[each, leaving], column[each, leaving, None, None]
        part = part * pivot - column[:, :, None] * row[:, None]
        if exact:
            part, divisor[active] = part // divisor[active], pivot
        part[each, leaving] = row
        table[active], basis[active, leaving] = part if exact else part / pivot, entering
    last, solution = divide(table[:, -1, width:], divisor[:, 0]), np.zeros_like(table[:, 0])
    np.put_along_axis(solution, basis, divide(table[:, :-1, -1], divisor[:, 0]), axis=1)
    found = last[:, :-1], solution[:, :width]
    return last[:, -1], *(one if exact else np.nan_to_num(one, posinf=0).clip(0) for one in found)


def whole_multiples(fractions: np.ndarray) -> np.ndarray:
    """Each row of ``fractions`` (k, v) times the least positive number that makes it integers."""
    multiples = [math.lcm(*(one.denominator for one in row)) for row in fractions]
    return np.asarray(np.frompyfunc(int, 1, 1)(fractions * np.array(multiples, object)[:, None]))
