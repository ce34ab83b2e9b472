"""Pictures of simulated runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.use.plots import scenes
from pwactl.use.plots.backdrop import open_canvas
from pwactl.use.plots.canvas import Canvas
from pwactl.use.plots.style import COLOURS, GREY, INK, plain, series, shorten_ticks, with_unit
from pwactl.use.plots.view import View, index_of
from pwactl.use.simulation.result import Trajectory

Runs = Sequence[Trajectory]


def state_response(
    ax: Axes, runs: Runs, *, component: int | str | None = None, label: str | None = None
) -> None:
    """States against time, between their limits."""
    system = runs[0].system
    signals = [run.states for run in runs]
    chosen = _chosen(component, system.state_names)
    limits = np.array(system.domain.bounds)
    _response(ax, runs, signals, chosen, system.state_labels, limits, label, held=False)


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
    _response(ax, runs, signals, chosen, system.input_labels, limits, label, held=held)


def decay(ax: Axes, runs: Runs, *, label: str | None = None) -> None:
    """V against time on a logarithmic scale, with the bound that the certificate claims."""
    certificate = runs[0].certificate
    if certificate is None:
        raise InputError("kind 'lyapunov': these runs have no certificate, and so no V")
    look = _next_look(ax, runs)
    for run in runs:
        assert run.lyapunov is not None
        values = np.where(run.lyapunov > 0, run.lyapunov, np.nan)
        ax.plot(run.times, values, label=plain(label or "V"), **look)
        if values[0] < certificate.level:
            bound = values[0] * np.exp(-certificate.decay_rate * (run.times - run.times[0]))
            style: dict[str, Any] = {"color": GREY, "linestyle": ":", "linewidth": 1.2}
            ax.plot(run.times, bound, label="V(0) exp(\N{MINUS SIGN}decay rate \u00b7 t)", **style)
    if any(np.any(np.asarray(line.get_ydata()) > 0) for line in ax.lines):
        ax.set_yscale("log")
    _time_axes(ax, runs, "V")


def phase(
    ax: Axes, runs: Runs, *, states: Any = None, through: Any = None, label: str | None = None
) -> None:
    """Paths in the state space, over the plant and its region unless the axes show something."""
    system, certificate = runs[0].system, runs[0].certificate
    view = View.of(system, None, states, through)
    if len(view.axes) == 1:
        raise InputError("kind 'phase' needs two states; kind 'states' draws one against time")
    if not ax.has_data():
        if certificate is None:
            open_canvas(ax, system, None, states, through)
        else:
            design = scenes.Design(certificate.candidate, system, proven=True)
            scenes.region(ax, design, states=states, through=through)
    look = _next_look(ax, runs, first=1)
    name = plain(label or ("run, projected" if view.hidden else "run"))
    for run in runs:
        ax.plot(*run.states[:, view.axes].T, label=name, zorder=3, **look)
    starts = np.array([run.states[0] for run in runs])
    Canvas(ax, view).mark(starts, marker="o", markersize=4.5, color=look["color"])


def _chosen(component: int | str | None, names: Sequence[str]) -> list[int]:
    if component is None:
        return list(range(len(names)))
    return [index_of(component, names, "component")]


def _response(
    ax: Axes,
    runs: Runs,
    signals: list[Floats],
    chosen: list[int],
    labels: Sequence[str],
    limits: Floats,
    label: str | None,
    *,
    held: bool,
) -> None:
    """Draw the chosen columns. If their ranges are too unlike to share an axis, rescale each."""
    lower, upper = limits[:, chosen]
    alike = upper.max() - lower.min() <= 6 * (upper - lower).min()
    centre, scale = (0, 1) if alike else ((upper + lower) / 2, (upper - lower) / 2)
    single = len(chosen) == 1
    for place, column in enumerate(chosen):
        look = _next_look(ax, runs)
        name = ", ".join(filter(None, [label, None if single else labels[column]]))
        for run, signal in zip(runs, signals, strict=True):
            ax.plot(
                run.times,
                ((signal[:, chosen] - centre) / scale)[:, place],
                drawstyle="steps-post" if held else "default",
                label=plain(name),
                **look,
            )
        for limit in ((limits[:, chosen] - centre) / scale)[:, place]:
            colour = look["color"] if alike and not single else INK
            ax.axhline(limit, color=colour, linewidth=0.8, linestyle=(0, (2, 2)), label="limit")
    quantity = "value" if alike else "place between the limits (\N{MINUS SIGN}1 to 1)"
    _time_axes(ax, runs, plain(labels[chosen[0]]) if single else quantity)


def _next_look(ax: Axes, runs: Runs, first: int = 0) -> dict[str, Any]:
    """A colour and dashes that no earlier runs on these axes have."""
    earlier = {line.get_gid() for line in ax.lines if str(line.get_gid()).startswith("pwactl-run-")}
    return {
        "color": COLOURS[(first + len(earlier)) % len(COLOURS)],
        "linestyle": series(len(earlier))["linestyle"],
        "linewidth": 1.6 if len(runs) == 1 else 1.1 if len(runs) <= 20 else 0.5,
        "gid": f"pwactl-run-{len(earlier)}",
    }


def _time_axes(ax: Axes, runs: Runs, quantity: str) -> None:
    system = runs[0].system
    ax.set(xlabel=with_unit("time", system.time_unit), ylabel=quantity)
    ax.set_title(plain(system.name or "", 48), fontsize="medium")
    shorten_ticks(ax)
    ax.margins(x=0)
    ax.grid(color="#e6e6e6", linewidth=0.6)
