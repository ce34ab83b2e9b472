"""Pictures of simulated runs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.use.plots import scenes
from pwactl.use.plots.backdrop import open_canvas
from pwactl.use.plots.style import GREY, INK, TARGET_STYLE, plain, series, shorten_ticks, with_unit
from pwactl.use.plots.view import View, index_of
from pwactl.use.simulation.result import Trajectory

Runs = Sequence[Trajectory]
_RUN_ID = "pwactl-run-"
_MOST_TOLD_APART = 12
_PROJECTED = "\npaths are projected on the slice"


def state_response(
    ax: Axes, runs: Runs, *, component: int | str | None = None, label: str | None = None
) -> None:
    """States against time, between their limits, with the ends of any target set."""
    system, certificate = runs[0].system, runs[0].certificate
    signals = [run.states for run in runs]
    chosen = _chosen(component, system.state_names)
    limits = np.array(system.domain.bounds)
    words = system.state_names, system.state_labels
    target = certificate.target if certificate else None
    ends = None if target is None else np.array(target.bounds)
    _response(ax, runs, signals, chosen, words, limits, label, held=False, target=ends)


def input_response(
    ax: Axes, runs: Runs, *, component: int | str | None = None, label: str | None = None
) -> None:
    """Inputs against time, between their limits."""
    system = runs[0].system
    if system.inputs is None:
        raise InputError("kind 'inputs': this plant has no input")
    signals = [run.inputs for run in runs]
    chosen = _chosen(component, system.input_names)
    limits = np.array(system.inputs.bounds)
    held = runs[0].sample_time is not None
    words = system.input_names, system.input_labels
    _response(ax, runs, signals, chosen, words, limits, label, held=held)


def decay(ax: Axes, runs: Runs, *, label: str | None = None) -> None:
    """V against time on a logarithmic scale, with the bound that the shells of V prove."""
    certificate = runs[0].certificate
    if certificate is None:
        raise InputError("kind 'lyapunov': these runs have no certificate, and so no V")
    for run, line_style in zip(runs, _line_styles(ax, runs, label, "V"), strict=True):
        assert run.lyapunov is not None
        values = np.where(run.lyapunov > 0, run.lyapunov, np.nan)
        ax.plot(run.times, values, **line_style)
    for run in runs:
        if (bound := run.lyapunov_bound) is not None and bound[0] > 1e-300:  # not at rest at 0
            name = (
                "certified bound"
                if run.is_covered
                else "bound for the certified loop, not this one"
            )
            ax.plot(run.times, bound, ":", color=GREY, linewidth=1.2, label=name)
    if certificate.target_level:
        ax.axhline(certificate.target_level, label="target level", **TARGET_STYLE)
    if any(np.any(np.asarray(line.get_ydata()) > 0) for line in ax.lines):
        ax.set_yscale("log")
    _time_axes(ax, runs, "V")


def phase(
    ax: Axes, runs: Runs, *, states: Any = None, through: Any = None, label: str | None = None
) -> None:
    """Paths in the state space, and the plant and its region if the axes are empty."""
    system, certificate = runs[0].system, runs[0].certificate
    view = View.of(system, None, states, through)
    if len(view.axes) == 1:
        raise InputError("kind 'phase' needs two states; kind 'states' draws one against time")
    if not ax.has_data():
        if certificate is None:
            open_canvas(ax, system, None, states, through)
        else:
            design = replace(scenes.Design.of(certificate), system=system)
            scenes.region(ax, design, states=states, through=through)
    if view.hidden and not ax.get_title().endswith(_PROJECTED):
        ax.set_title(ax.get_title() + _PROJECTED, fontsize="medium")
    for run, line_style in zip(runs, _line_styles(ax, runs, label, "run"), strict=True):
        path = run.states[:, view.axes].T
        ax.plot(*path, marker="o", markersize=4, markevery=[0], zorder=3, **line_style)


def _chosen(component: int | str | None, names: Sequence[str]) -> list[int]:
    if component is None:
        return list(range(len(names)))
    return [index_of(component, names, "component")]


def _response(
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
    lower, upper = limits[:, chosen]
    alike = upper.max() - lower.min() <= 6 * (upper - lower).min()
    centre, scale = (0, 1) if alike else ((upper + lower) / 2, (upper - lower) / 2)
    single, labels = len(chosen) == 1, words[1] if alike else words[0]
    for place, column in enumerate(chosen):
        name = ", ".join(str(part) for part in (label, not single and labels[column]) if part)
        for run, signal, line_style in zip(
            runs, signals, _line_styles(ax, runs, name), strict=True
        ):
            ax.plot(
                run.times,
                ((signal[:, chosen] - centre) / scale)[:, place],
                drawstyle="steps-post" if held else "default",
                **line_style,
            )
        for limit in ((limits[:, chosen] - centre) / scale)[:, place]:
            colour = line_style["color"] if alike and not single else INK
            ax.axhline(limit, color=colour, linewidth=0.8, linestyle=(0, (2, 2)), label="limit")
        if target is not None:
            low, high = ((target[:, chosen] - centre) / scale)[:, place]
            shade = TARGET_STYLE["color"] if single else line_style["color"]
            ax.axhspan(low, high, color=shade, alpha=0.15, linewidth=0, label="target set")
    quantity = "value" if alike else "place between the limits (\N{MINUS SIGN}1 to 1)"
    _time_axes(ax, runs, plain(labels[chosen[0]]) if single else quantity)


def _line_styles(
    ax: Axes, runs: Runs, name: str | None, fallback: str = ""
) -> list[dict[str, Any]]:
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


def _time_axes(ax: Axes, runs: Runs, quantity: str) -> None:
    system = runs[0].system
    ax.set(xlabel=with_unit("time", system.time_unit), ylabel=quantity)
    ax.set_title(plain(system.name or "", 48), fontsize="medium")
    shorten_ticks(ax)
    ax.margins(x=0)
    ax.grid(color="#e6e6e6", linewidth=0.6)
