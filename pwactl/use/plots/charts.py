"""Signals of simulated runs against time, between their limits."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from pwactl._arrays import Floats
from pwactl.use.plots import filtered
from pwactl.use.plots.style import (
    GREY,
    INK,
    LIMIT_STYLE,
    TARGET_STYLE,
    plain,
    series,
    shorten_ticks,
    with_unit,
)
from pwactl.use.plots.view import index_of
from pwactl.use.simulation.result import Trajectory

Runs = Sequence[Trajectory]
_RUN_ID = "pwactl-run-"
_MOST_TOLD_APART = 12


def components(component: int | str | None, names: Sequence[str]) -> list[int]:
    """The one that is asked for, or all."""
    if component is None:
        return list(range(len(names)))
    return [index_of(component, names, "component")]


def draw_signals(
    ax: Axes,
    runs: Runs,
    signals: list[Floats],
    chosen: list[int],
    words: tuple[Sequence[str], Sequence[str]],
    limits: Floats,
    label: str | None,
    *,
    held: bool,
    target: Floats | None = None,
) -> None:
    """Draw the chosen columns. If their ranges are too unlike to share an axis, rescale each.

    ``words`` are their names, and their labels with units, which a rescaled signal has lost.
    ``limits`` and ``target`` have a row of lower ends and a row of upper ones.
    """
    centre, scale, alike = common_axis(limits[:, chosen])
    single, labels = len(chosen) == 1, words[1] if alike else words[0]
    for place, column in enumerate(chosen):
        name = entry(label, labels[column], chosen)
        for run, signal, line_style in zip(runs, signals, line_styles(ax, runs, name), strict=True):
            ax.plot(
                run.times,
                ((signal[:, chosen] - centre) / scale)[:, place],
                drawstyle="steps-post" if held else "default",
                **line_style,
            )
        for limit in ((limits[:, chosen] - centre) / scale)[:, place]:
            colour = line_style["color"] if alike and not single else INK
            ax.axhline(limit, color=colour, label="limit", **LIMIT_STYLE)
        if target is not None:
            low, high = ((target[:, chosen] - centre) / scale)[:, place]
            shade = TARGET_STYLE["color"] if single else line_style["color"]
            ax.axhspan(low, high, color=shade, alpha=0.15, linewidth=0, label="target set")
    mark_events(ax, runs, label)
    quantity = "value" if alike else "place between the limits (\N{MINUS SIGN}1 to 1)"
    time_axes(ax, runs, plain(labels[chosen[0]]) if single else quantity)


def mark_events(ax: Axes, runs: Runs, label: str | None) -> None:
    """Mark each load step, and shade the times at which a lone run's filter acted."""
    for time in sorted({time for run in runs for time in run.load_times}):
        ax.axvline(time, color=GREY, linewidth=0.8, linestyle="-.", label="load step")
    if label is None:  # A label means that runs are compared, whose shades would mix.
        filtered.shade_stretches(ax, runs)


def common_axis(limits: Floats) -> tuple[Floats | float, Floats | float, bool]:
    """The centre and the scale for signals with these ``limits``, and whether they are alike."""
    lower, upper = limits
    if upper.max() - lower.min() <= 6 * (upper - lower).min():
        return 0, 1, True
    return (upper + lower) / 2, (upper - lower) / 2, False


def entry(label: str | None, signal: str, chosen: list[int]) -> str:
    """A line's entry in the legend. The axis names a lone signal."""
    return ", ".join(str(part) for part in (label, len(chosen) > 1 and signal) if part)


def line_styles(ax: Axes, runs: Runs, name: str | None, fallback: str = "") -> list[dict[str, Any]]:
    """A line style for each run, unlike those of earlier runs on these axes.

    A few runs that have no common ``name`` are numbered and told apart. Others all look alike.
    """
    earlier = len({gid for line in ax.lines if str(gid := line.get_gid()).startswith(_RUN_ID)})
    apart = not name and 1 < len(runs) <= _MOST_TOLD_APART
    return [
        {
            "color": series(earlier + apart * k)["color"],
            "linestyle": series(earlier + apart * k)["linestyle"],
            "linewidth": 1.5 if len(runs) <= _MOST_TOLD_APART else 0.6,
            "label": f"run {k + 1}" if apart else plain(name or fallback),
            "gid": f"{_RUN_ID}{earlier + apart * k}",
        }
        for k in range(len(runs))
    ]


def time_axes(ax: Axes, runs: Runs, quantity: str) -> None:
    """Label ``ax`` for that ``quantity`` against time."""
    system = runs[0].system
    ax.set(xlabel=with_unit("time", system.time_unit), ylabel=quantity)
    ax.set_title(plain(system.name or "", 48), fontsize="medium")
    shorten_ticks(ax)
    ax.margins(x=0)
    ax.grid(color="#e6e6e6", linewidth=0.6)
