"""Inequalities such as ``"-1 <= angle - 2*rate <= 1"`` as half-spaces, and sums as rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.names import Axes, positions
from pwactl.plant.text.notation import as_parsed
from pwactl.plant.text.polynomials import (
    Affine,
    CurvedError,
    Magnitude,
    PolynomialParser,
    Root,
    constant_of,
)
from pwactl.plant.text.round_limits import inner_rows
from pwactl.plant.values import LARGEST, naming, quoted

_NOT_ROUND = "is not linear, nor a round limit such as u1^2 + u2^2 <= 4 or norm(u1, u2) <= 2"
_NOT_A_LIMIT = (
    "is not linear. Only a limit may be round: a polygon in place of this border would change "
    "which dynamics hold where"
)


def half_spaces(texts: Sequence[str], *groups: Axes, is_limit: bool) -> tuple[Floats, Floats]:
    """``A`` and ``b`` of the set ``A z <= b`` where all of ``texts`` hold.

    z is the variables of the ``groups``: the states, the inputs, or both. Each inequality must name
    one of the last group. A set that ``is_limit`` may be made smaller, so a round one gives a
    polytope inside it.
    """
    parser, blocks = _parser(*groups), []
    for text in texts:
        with naming(quoted(text)):
            blocks.append(_checked(parser, partial(_rows, parser, text, is_limit)))
            if not blocks[-1][:, -1 - len(groups[-1].names) : -1].any(axis=1).all():
                raise InputError("limits the states alone, which is for 'domain' to do")
    rows = np.concatenate(blocks)
    return rows[:, :-1] + 0.0, 0.0 - rows[:, -1]


def coefficients(text: str, axes: Axes) -> Floats:
    """Those of a sum such as ``"x1 - 2*x2"``, which has no constant."""
    parser = _parser(axes)
    with naming(quoted(text)):
        [row] = _checked(parser, lambda: [parser.row_of(parser.expression(text))])
    if row[-1]:
        raise InputError(f"expected a sum of multiples of the states, got {quoted(text)}")
    return row[:-1] + 0.0


def _parser(*groups: Axes) -> PolynomialParser:
    """For the variables of these groups, end to end. The words of a later group prevail."""
    count, start = sum(len(axes.names) for axes in groups), 0
    rows: dict[str, Floats | None] = {}
    for axes in groups:
        words = [as_parsed(name) for name in axes.names]
        units = np.eye(count)[start : start + len(words)]
        rows |= {word: units[k] for word, k in positions(words, axes.symbol).items()}
        rows |= {word: None for word in words if words.count(word) > 1}
        rows |= {as_parsed(name): row @ units for name, row in axes.outputs.items()}
        start += len(words)
    return PolynomialParser(count, rows)


def _rows(parser: PolynomialParser, text: str, is_limit: bool) -> Iterator[Floats]:
    """Rows (a, c) such that ``text`` holds wherever every ``a . z + c`` is at most 0."""
    try:
        for small, large in parser.inequalities(text):
            if isinstance(small, Magnitude):
                yield from (sign * small.row - parser.row_of(large) for sign in (1, -1))
            elif not is_limit or (isinstance(small, Affine) and isinstance(large, Affine)):
                yield parser.row_of(small) - parser.row_of(large)
            elif isinstance(small, Root) and (radius := constant_of(large)) is not None:
                form = small.form.copy()
                form[-1, -1] -= Fraction(radius) * abs(Fraction(radius))
                yield from inner_rows(form)
            else:
                yield from inner_rows(parser.form_of(small) - parser.form_of(large))
    except CurvedError:
        raise InputError(_NOT_ROUND if is_limit else _NOT_A_LIMIT) from None


def _checked(parser: PolynomialParser, read: Callable[[], Iterable[Floats]]) -> Floats:
    """The rows that ``read`` gives. Each must be of a fair size, and depend on some variable."""
    try:
        with np.errstate(all="raise", under="ignore"):
            rows = np.reshape(list(read()), (-1, parser.count + 1))
    except ArithmeticError:
        rows = np.array([np.inf])
    if not (np.abs(rows) <= LARGEST).all():
        raise InputError("gives a number that is too large or undefined")
    if not (len(rows) and rows[:, :-1].any(1).all()):
        part = "has a comparison that " if len(rows) > 1 else ""
        raise InputError(f"{part}depends on none of {', '.join(parser.rows)}")
    return rows
