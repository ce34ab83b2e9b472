"""What the tables of studies, simulations and summaries share."""

import csv
import io
import textwrap
from collections.abc import Iterable
from numbers import Real
from typing import Any

from pwactl._atomic import PathLike, write_text
from pwactl.errors import InputError
from pwactl.use._paths import require_csv


def one_line(value: Any) -> str:
    """A value's text, with no line break and no terminal escape."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(value)).split())


def labelled(label: str, text: str) -> str:
    """One entry of a summary for a terminal, with its ``text`` wrapped in a column of its own."""
    lines = textwrap.wrap(text, 85, break_long_words=False, break_on_hyphens=False)
    return f"{label:14} " + f"\n{'':15}".join(lines)


def csv_text(names: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """A CSV file with numbers at full precision, and no text that a spreadsheet would run."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in (names, *rows))
    return text.getvalue()


def write_csv(path: PathLike, text: str) -> None:
    """Write ``text``, unless the name of ``path`` promises another format."""
    require_csv(path)
    write_text(path, text)


def data_frame(columns: Iterable[tuple[str, Any]]) -> Any:
    """A ``pandas.DataFrame`` of named columns. A name may come twice."""
    try:
        import pandas
    except ImportError as error:
        raise InputError(
            f"pandas cannot be imported ({error}). Try pip install 'pwactl[pandas]'"
        ) from error
    names, values = zip(*columns, strict=True)
    return pandas.DataFrame(dict(enumerate(values))).set_axis(names, axis="columns")


def _cell(value: Any) -> Any:
    if value is None or isinstance(value, float | Real):
        return value
    text = one_line(value)
    return f"'{text}" if text.startswith(tuple("=+-@")) else text
