"""Matrices whose entries are numbers, or expressions such as ``"-1/(R*C)"``."""

import re
from typing import Any

import numpy as np

from pwactl._arrays import frozen
from pwactl.errors import InputError
from pwactl.plant.values import DASHES, NUMBER, literal, numbers


def entries(value: Any) -> np.ndarray:
    """As ``numbers(value)``. If some entries are expressions, the array holds them as text."""
    try:
        return numbers(value)
    except InputError:
        texts: list[str | None] = []
        plain = _without_expressions(value, texts, depth=2)
        if not any(texts) or len(texts) != (array := numbers(plain)).size:
            raise
    mixed = [text or number for text, number in zip(texts, array.ravel().tolist(), strict=True)]
    return frozen(np.array(mixed, object).reshape(array.shape))


def _without_expressions(value: Any, texts: list[str | None], depth: int) -> Any:
    """``value`` with 0 for each expression. ``texts`` gets each entry's expression, or None."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        value = value.tolist()
    if isinstance(value, list) and any(isinstance(item, str) and ";" in item for item in value):
        value = ", ".join(item if isinstance(item, str) else repr(item) for item in value)  # YAML
    if isinstance(value, str) and depth and re.search(r"^\s*\[|;", value):
        value = literal(_tightened(value))
    if isinstance(value, list | tuple) and depth:
        return [_without_expressions(item, texts, depth - 1) for item in value]
    if isinstance(value, str) and not all(map(NUMBER.fullmatch, _words(value))):
        texts.append(value.strip())
        return 0.0
    texts += [None] * (value.size if isinstance(value, np.ndarray) and value.ndim < 2 else 1)
    return value


def _words(text: str) -> list[str]:
    return text.translate(DASHES).replace(",", " ").split()


def _tightened(text: str) -> str:
    """A matrix with no space within an entry. As in MATLAB, ``a - b`` is one and ``a -b`` two."""
    text = re.sub(r"[ \t]+", " ", text.translate(DASHES))
    if cut := re.search(r"(?<![\w.])[\d.]+[eE] ?[-+] \d+", text):
        raise InputError(f"{cut[0]!r} is ambiguous: write a number without spaces, as in 1e-3")
    text = re.sub(r"\+ -(?! )|- \+(?! )", "- ", text)  # which must not become a tolerance
    return re.sub(r" ?([-+]) | ?([*/^]) ?|(\() | (\))", r"\1\2\3\4", text)
