"""Numbers as people write them, and the shapes that they must have."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats, frozen
from pwactl.errors import InputError

NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.I | re.A)
_MAX_ENTRIES = 2 * limits.MAX_HALF_SPACES
LARGEST = 1e100
"""Beyond this magnitude, products of a plant's numbers could overflow."""
DASHES = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"})
"""What typeset pages and word processors put for a minus."""
DECIMAL_COMMA = re.compile(r"(?<![\w.])\d+,0\d+")
"""0,05 or 1,000. No one writes the second number of a list so."""
COMMA_ADVICE = "write one number with a decimal point and no comma, or two with a space after it"
TOLERANCE_ADVICE = (
    "a range goes under 'parameters', as in k: 1 +- 0.5, and the dynamics then use its name. "
    "Elsewhere give the worst case, and write a limit on both sides as abs(u1) <= 1"
)


@contextmanager
def naming(field: str) -> Iterator[None]:
    """Put ``field`` before the message of an ``InputError`` that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{field}: {error}") from None


def quoted(value: Any) -> str:
    """A user's value for a message: short, and with no control character."""
    if isinstance(value, list | tuple | dict):
        return "an object" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def shown(numbers: Any, digits: int = 6) -> str:
    """A vector for a message."""
    return "[" + ", ".join(f"{number + 0.0:.{digits}g}" for number in np.ravel(numbers)) + "]"


def _advice(value: Any) -> str:
    """How to write what ``value``, which is no number, seems to say."""
    text = value.translate(DASHES) if isinstance(value, str) else ""
    if re.search(r"\+/?-|-\+|±", text):
        return f": {TOLERANCE_ADVICE}"
    if DECIMAL_COMMA.search(text):
        return f": {COMMA_ADVICE}"
    if re.fullmatch(r"[-+]?[\d.]*([^\W\d]{1,3}|%)", text):
        return ": write it in the plant's units, with no unit, prefix or percent sign"
    return ""


def _number(value: Any, null: float | None) -> float:
    if value is None:
        if null is None:
            raise InputError("holds null, which is how MATLAB writes NaN and Inf")
        return null
    if isinstance(value, str) and NUMBER.fullmatch(word := value.strip().translate(DASHES)):
        return float(word)
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise InputError(f"expected a real number, got {quoted(value)}{_advice(value)}")
    try:
        return float(value)
    except OverflowError:
        raise InputError("holds a number too large for a double") from None


def literal(text: str) -> Any:
    """The words of a number, a list or a matrix in MATLAB's or Python's notation."""
    text = re.sub(r"\.\.\.[ \t]*\r?\n", " ", text).strip().removesuffix(";").strip()
    column = text.endswith("]'")
    body = text.removesuffix("'") if column else text
    if body.startswith("[") and body.endswith("]"):
        body = body[1:-1].strip()
        if found := DECIMAL_COMMA.search(body):
            raise InputError(f"{quoted(found[0])} is ambiguous: {COMMA_ADVICE}")
    elif re.search(r"\d,\d", body):
        raise InputError(
            f"{quoted(text)} is ambiguous: use a decimal point, or brackets for a list"
        )
    elif NUMBER.fullmatch(body.translate(DASHES)):
        return body
    if nested := body.startswith("[") and body.endswith("]"):
        lines = re.split(r"\]\s*(?:[,;]\s*)?\[", body[1:-1])
    else:
        lines = re.split(r"[;\n]", body)
    rows = [re.split(r" ?, ?| ", row) for line in lines if (row := " ".join(line.split()))]
    rows = [row[:-1] if len(row) > 1 and not row[-1] else row for row in rows]
    if column and len({len(row) for row in rows}) == 1:
        return [list(row) for row in zip(*rows, strict=True)]
    return rows[0] if len(rows) == 1 and not nested else rows


def _is_split_literal(items: Any) -> bool:
    """YAML reads an unquoted ``[0 1; -2 -3]`` as a list of text, cut at any commas."""
    texts = [item for item in items if isinstance(item, str)]
    plain = all(isinstance(item, str | float) or type(item) is int for item in items)
    return plain and (len(items) == len(texts) == 1 or any(";" in text for text in texts))


def _nested(value: Any, null: float | None, depth: int) -> Any:
    if hasattr(value, "shape"):
        limits.require_at_most(max(value.shape, default=0), _MAX_ENTRIES, "entries in a list")
        value = np.asarray(value.toarray() if hasattr(value, "toarray") else value).tolist()
    if isinstance(value, list) and depth and _is_split_literal(value):
        words = literal(", ".join(map(str, value)))
        value = [words] if isinstance(words, str) else words
    elif isinstance(value, str) and depth:
        value = literal(value)
    if not isinstance(value, list | tuple | range):
        return _number(value, null)
    if not depth:
        raise InputError("has too many levels of brackets")
    limits.require_at_most(len(value), _MAX_ENTRIES, "entries in a list")
    return [_nested(item, null, depth - 1) for item in value]


def _ragged(rows: list[Any]) -> InputError:
    """Why ``rows`` make no matrix."""
    if not all(isinstance(row, list) for row in rows):
        return InputError("mixes numbers and lists: give each row its own brackets")
    other = next(index for index, row in enumerate(rows) if len(row) != len(rows[0]))
    return InputError(
        f"the rows differ in length ({len(rows[0])}, {len(rows[other])}): "
        f"compare the first with row {other + 1}"
    )


def numbers(value: Any, *, null: float | None = None) -> Floats:
    """A number, a list, a matrix, or text such as ``"[0 1; -2 -3]"``, as a read-only array.

    With ``null``, a missing entry stands for that infinity, which is then let through.
    """
    entries = _nested(value, null, 2)
    try:
        array = np.array(entries, float)
    except ValueError:
        raise _ragged(entries) from None
    if np.isnan(array).any():
        raise InputError("holds NaN")
    if (np.isinf(array) & (array != null)).any():
        raise InputError("holds infinity")
    if (np.abs(array[np.isfinite(array)]) > LARGEST).any():
        raise InputError(f"holds a number past pwactl's limit of {LARGEST:g}: change the units")
    return frozen(array)


def one_number(value: Any) -> float:
    """A number in any of the forms that ``numbers`` reads."""
    if (array := numbers(value)).size != 1:
        raise InputError(f"expected one number, got {array.size}")
    return array.item()


def size_of(array: Floats) -> str:
    """The shape of ``array`` in words."""
    if array.ndim == 2:
        return "{}-by-{}".format(*array.shape)
    return "one number" if array.size == 1 else f"a list of {array.size} numbers"


def as_vector(array: Floats, size: int | None, each: str) -> Floats:
    """A number, a row or a column as a flat array of ``size`` entries, one for each ``each``."""
    if array.ndim == 2 and min(array.shape) > 1:
        raise InputError(f"expected a list with one number for each {each}, got {size_of(array)}")
    if size is not None and array.size != size:
        raise InputError(f"expected one number for each {each} ({size}), got {array.size}")
    return array.reshape(-1)


def as_matrix(array: Floats, rows: int, columns: int, layout: str) -> Floats:
    """``array`` as ``rows`` by ``columns``. It may be flat where one of the two is 1."""
    flat = array.ndim < 2 and array.size == rows * columns and min(rows, columns) <= 1
    if flat or array.shape == (rows, columns):
        return array.reshape(rows, columns)
    hint = "; it looks transposed" if array.shape == (columns, rows) else ""
    raise InputError(f"expected {rows}-by-{columns} ({layout}), got {size_of(array)}{hint}")


def vector(value: Any, size: int, field: str, each: str) -> Floats:
    """A user's ``field`` as ``size`` finite numbers, one for each ``each``. None is zero."""
    with naming(field):
        return frozen(np.zeros(size)) if value is None else as_vector(numbers(value), size, each)


def magnitudes(value: Any, count: int, field: str) -> Floats:
    """A user's ``field`` as ``count`` positive limits, one for each input. One serves for all."""
    with naming(field):
        given = numbers(value)
        if (given <= 0).any():
            raise InputError(f"must be above 0, got {shown(given)}")
        return np.full(count, given.item()) if given.size == 1 else as_vector(given, count, "input")


def shown_sum(weights: Floats, names: Sequence[str]) -> str:
    """A sum such as ``x1 - 0.5 x2 + 3``. A term with an empty name is the constant.

    A weight may be an expression, as text.
    """
    words = []
    for weight, name in zip(weights, names, strict=True):
        if isinstance(weight, str):
            words += ["+", f"({weight}) {name}".strip()]
        elif weight:
            size = "" if abs(weight) == 1 and name else f"{abs(weight):.6g}"
            words += ["-" if weight < 0 else "+", f"{size} {name}".strip()]
    if not words:
        return "0"
    return words[0].strip("+") + " ".join(words[1:])


def shown_inequalities(A: Floats, b: Floats, names: Sequence[str]) -> list[str]:
    """Each row of ``A x <= b``, such as ``x1 - 2 x2 ≤ 1``."""
    return [
        f"{shown_sum(-row, names)} ≥ {0 - offset:.6g}"
        if (row <= 0).all()
        else f"{shown_sum(row, names)} ≤ {offset + 0:.6g}"
        for row, offset in zip(A, b, strict=True)
    ]
