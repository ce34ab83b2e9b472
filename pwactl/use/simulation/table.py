"""Runs as named columns, for CSV and pandas."""

from __future__ import annotations

import csv
import io
from typing import TYPE_CHECKING, Any

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.errors import InputError
from pwactl.use.study.table import _csv_cell

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

Table = list[tuple[str, np.ndarray]]


def table_of(
    system: Plant, times: Floats, states: Floats, inputs: Floats, lyapunov: Floats | None
) -> Table:
    """One run's columns, under the plant's names and units."""
    return [
        (f"t [{system.time_unit}]" if system.time_unit else "t", times),
        *zip(system.state_labels, states.T, strict=True),
        *zip(system.input_labels, inputs.T, strict=True),
        *([] if lyapunov is None else [("V", lyapunov)]),
    ]


def tables_joined(tables: list[Table]) -> Table:
    """One table under another, with a first column that tells them apart."""
    numbers = np.arange(len(tables)).repeat([len(table[0][1]) for table in tables])
    columns = zip(*tables, strict=True)
    return [("run", numbers)] + [
        (parts[0][0], np.concatenate([values for _, values in parts])) for parts in columns
    ]


def as_csv(table: Table) -> str:
    """The text of a CSV file, with numbers at full precision."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_csv_cell(name) for name, _ in table)
    writer.writerows(zip(*(values.tolist() for _, values in table), strict=True))
    return text.getvalue()


def as_frame(table: Table, modes: Indices) -> Any:
    """A ``pandas.DataFrame`` of the table and the modes."""
    try:
        import pandas
    except ImportError:
        raise InputError("to_pandas needs pandas: pip install 'pwactl[pandas]'") from None
    names, columns = zip(*table, ("mode", modes), strict=True)
    return pandas.DataFrame(dict(enumerate(columns))).set_axis(names, axis="columns")
