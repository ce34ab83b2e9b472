"""One column of a study against another."""

from collections import defaultdict
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pwactl.errors import InputError
from pwactl.use.plots.style import add_legend, new_axes, plain, series
from pwactl.use.study.table import COLUMNS, StudyTable, brief

_LABELS = {"share": "region's share of the domain", "seconds": "synthesis time [s]"}
_LABELS |= {"slowest_move": "slowest simulated move", "quickest_move": "quickest simulated move"}
_LOGARITHMIC_SPAN = 50


def plot_tradeoff(table: StudyTable, x: str | None, y: str, ax: Axes | None) -> Axes:
    """Draw ``y`` against ``x``. A row with no ``y`` is a gap, and a cross at the foot."""
    parameters = [name for name in table.columns if name not in COLUMNS]
    varying = [name for name in parameters if len(set(map(repr, table[name]))) > 1]
    x = x or [*varying, *parameters, "verified_rate"][0]
    across, up = table[x], table[y]
    if not _numeric(up):
        raise InputError(f"y: the column {y!r} does not hold numbers")
    along = [x] if x in parameters else varying[:1]  # else lines follow the first sweep
    lines = _lines(table, [name for name in varying if name not in along])

    ax = ax or new_axes()
    places, heights = _place(ax, across, ordered=x not in parameters), np.array(up, float)
    for number, (label, rows) in enumerate(lines.items()):
        rows.sort(key=places.__getitem__)
        ax.plot(places[rows], heights[rows], label=label, **series(number))
    if len(failed := places[np.isnan(heights) & ~np.isnan(places)]):
        foot, transform = np.full(len(failed), 0.03), ax.get_xaxis_transform()
        ax.plot(failed, foot, "kx", transform=transform, label="no certificate")
        ax.margins(y=0.1)
    ax.set(xlabel=_label(x), ylabel=_label(y))
    ax.grid(alpha=0.3)
    add_legend(ax)
    return ax


def _lines(table: StudyTable, names: list[str]) -> dict[str, list[int]]:
    """The rows that agree on the named parameters, by a label that gives their values."""
    lines = defaultdict(list)
    for index, row in enumerate(table):
        words = [f"{name} = {brief(row.parameters.get(name), digits=7)}" for name in names]
        lines[", ".join(words)].append(index)
    return {plain(label, len(label)): rows for label, rows in lines.items()}


def _place(ax: Axes, values: list[Any], *, ordered: bool) -> np.ndarray:
    """Where each value lies along the axis. What is not a number gets a named tick."""
    if _numeric(values) and (ordered or None not in values):
        places = np.array(values, float)
        known = places[np.isfinite(places)]
        if len(known) > 2 and known.min() > 0 and known.max() > _LOGARITHMIC_SPAN * known.min():
            ax.set_xscale("log")
        return places
    ticks = list(dict.fromkeys(map(brief, values)))
    ax.set_xticks(range(len(ticks)), [plain(tick) for tick in ticks])
    return np.array([ticks.index(brief(value)) for value in values], float)


def _numeric(values: list[Any]) -> bool:
    return all(isinstance(value, Real | None) for value in values)


def _label(column: str) -> str:
    return _LABELS.get(column) or plain(column.replace("_", " "))
