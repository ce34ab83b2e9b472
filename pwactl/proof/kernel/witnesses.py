"""What the kernel asks of a search, and how it checks an answer.

Some conditions say that something exists: a covector, or a plane between two convex sets. The
kernel never looks for one. It asks for a *witness*, and checks it. A wrong answer can make it
refuse a true claim, and can never make it pass a false one.

It asks first for doubles, which nearly always serve. Where they do not, it asks for Python's
integers, which can state any rational answer exactly.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Protocol

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.kernel.arithmetic import Ball, dot
from pwactl.proof.kernel.decrease import Inequality
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.topology import Faces


class Witnesses(Protocol):
    """The searches. None of them is trusted."""

    def covectors(self, inequality: Inequality, faces: Faces, exact: bool) -> np.ndarray:
        """(F, n + 2): a covector for each face, in the form that ``decrease.rise`` takes."""

    def mixes(self, tables: np.ndarray) -> np.ndarray:
        """(k, rows): weights >= 0 under which each table's columns (k, rows, columns) are least."""

    def moves(self, design: Design) -> tuple[Indices, np.ndarray]:
        """Some vertices (k,), and the fractions (k, n) that move them onto their surfaces."""


def ask(search: Callable[..., Any], *arguments: Any) -> Any:
    """A search's answer. It works on copies, so it cannot change what the kernel then checks."""
    return search(*deepcopy(arguments))


@np.errstate(all="ignore")
def has_negative_mix(upper: Floats, witnesses: Witnesses) -> Mask:
    """(k,): whether some mix of a table's rows is surely below 0 in every column.

    ``upper`` (k, rows, columns) bounds the entries from above.
    """
    mix = ask(witnesses.mixes, upper)
    total = dot(Ball.of(upper.swapaxes(1, 2)), Ball.of(mix[:, None]))
    return np.all(mix >= 0, axis=1) & np.all(total.upper < 0, axis=1)


def has_exact_mix(tables: np.ndarray, witnesses: Witnesses) -> Mask:
    """The same for tables of integers. Here a column may be 0, but not the mix."""
    mix = np.frompyfunc(int, 1, 1)(ask(witnesses.mixes, tables))
    total = (mix[:, None] @ tables)[:, 0]
    is_mix = np.all(mix >= 0, axis=1) & np.any(mix > 0, axis=1)
    return is_mix & np.all(total <= 0, axis=1)
