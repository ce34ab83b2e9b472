"""A study's grid or list of parameters, checked and spelt out."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from pwactl.errors import InputError
from pwactl.limits import require_at_most
from pwactl.use.study.table import COLUMNS

MAX_ROWS = 100_000

Parameters = Mapping[str, Any] | Iterable[Mapping[str, Any]]


def expand(parameters: Parameters) -> tuple[dict[str, Any], ...]:
    """One dictionary for each row. In a grid the last parameter varies fastest."""
    if isinstance(parameters, Mapping):
        axes = [_listed(values) for values in parameters.values()]
        require_at_most(math.prod(map(len, axes)), MAX_ROWS, "rows")
        rows = [dict(zip(parameters, point, strict=True)) for point in itertools.product(*axes)]
    else:
        rows = _listed(parameters)
    if not rows:
        raise InputError("parameters: there are no values, so the study has no rows")
    if not all(isinstance(row, Mapping) and all(isinstance(n, str) for n in row) for row in rows):
        raise InputError(
            "parameters: expected a grid such as {'limit': [1, 2]}, "
            "or a list such as [{'limit': 1}, {'limit': 2}]"
        )
    if taken := sorted(set(COLUMNS) & set().union(*rows)):
        raise InputError(f"parameters: {taken[0]!r} is a column of the results; use another name")
    return tuple({name: _native(value) for name, value in row.items()} for row in rows)


def require_accepted(design: Callable[..., Any], rows: Iterable[Mapping[str, Any]]) -> None:
    """Refuse, before any work, names that ``design`` does not take or cannot do without."""
    if not callable(design):
        raise InputError(f"design: expected a function, got {type(design).__name__}")
    signature = inspect.signature(design)
    for names in dict.fromkeys(map(tuple, rows)):
        try:
            signature.bind_partial(**dict.fromkeys(names))
            signature.bind(**dict.fromkeys(names))
        except TypeError as error:
            raise InputError(f"parameters: they do not fit design{signature}: {error}") from None


def _listed(values: Any) -> list[Any]:
    """The values as a list. A lone number, text or dictionary is one value."""
    if isinstance(values, str | Mapping) or not np.iterable(values):
        return [values]
    listed = list(itertools.islice(values, MAX_ROWS + 1))
    require_at_most(len(listed), MAX_ROWS, "rows")
    return listed


def _native(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
