"""Pictures of simulated runs."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pwactl._arrays import Floats
from pwactl.control.of_design import filter_of
from pwactl.errors import InputError
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use.plots import filtered, scenes
from pwactl.use.plots.backdrop import open_canvas
from pwactl.use.plots.charts import (
    Runs,
    common_axis,
    components,
    draw_signals,
    entry,
    line_styles,
    time_axes,
)
from pwactl.use.plots.style import GREY, INK, LIMIT_STYLE, TARGET_STYLE, plain
from pwactl.use.plots.view import View
from pwactl.use.simulation.result import Trajectory

_PROJECTED = "\npaths are projected on the slice"


def state_response(
    ax: Axes, runs: Runs, *, component: int | str | None = None, label: str | None = None
) -> None:
    """States against time, between their limits, with the ends of any target set."""
    system, certificate = runs[0].system, runs[0].certificate
    signals = [run.states for run in runs]
    chosen = components(component, system.state_names)
    limits = np.array(system.domain.bounds)
    words = system.state_names, system.state_labels
    target = certificate.target if isinstance(certificate, ClosedLoopCertificate) else None
    ends = None if target is None else np.array(target.bounds)
    draw_signals(ax, runs, signals, chosen, words, limits, label, held=False, target=ends)


def input_response(
    ax: Axes, runs: Runs, *, component: int | str | None = None, label: str | None = None
) -> None:
    """Inputs against time, between their limits. A lone filtered run shows the wanted ones too."""
    system = runs[0].system
    if system.inputs is None:
        raise InputError("kind 'inputs': this plant has no input")
    signals = [run.inputs for run in runs]
    chosen = components(component, system.input_names)
    limits = np.array(system.inputs.bounds)
    held = runs[0].sample_time is not None
    words = system.input_names, system.input_labels
    draw_signals(ax, runs, signals, chosen, words, limits, label, held=held)
    if len(runs) > 1:
        return
    centre, scale, _ = common_axis(limits[:, chosen])

    def scaled(inputs: Floats) -> Floats:
        """From (k, m) to a row for each of the chosen inputs, on the axis that they share."""
        return ((inputs[:, chosen] - centre) / scale).T

    if work := runs[0].filtering:
        for wanted, ends in zip(scaled(work.wanted), scaled(limits), strict=True):
            filtered.draw_wanted(ax, runs[0], wanted, ends)
    if system.limits.are_joint:
        for end in _present_limits(runs[0]):
            look: dict[str, Any] = {"color": TARGET_STYLE["color"], **LIMIT_STYLE}
            ax.plot(runs[0].times, scaled(end).T, label="limit at that state", **look)


def _present_limits(run: Trajectory) -> Floats:
    """(2, T, m): the least and the greatest of each input at each time, given the others."""
    normals, room = run.system.limits.input_room(run.states)
    spare = (room - run.inputs @ normals.T)[..., None]  # (T, r, 1)
    with np.errstate(all="ignore"):
        moves = spare / normals  # by which each input would meet each limit
    down = moves.max(axis=1, where=normals < 0, initial=-np.inf)
    return run.inputs + np.array([down, moves.min(axis=1, where=normals > 0, initial=np.inf)])


def correction(
    ax: Axes, runs: Runs, *, component: int | str | None = None, label: str | None = None
) -> None:
    """By how much a filter changed each input, against time."""
    system, records = runs[0].system, filtered.work_of(runs, "correction")
    chosen = components(component, system.input_names)
    drawstyle = "steps-post" if runs[0].sample_time else "default"
    for column in chosen:
        name = entry(label, system.input_labels[column], chosen)
        for work, line_style in zip(records, line_styles(ax, runs, name), strict=True):
            ax.plot(work.times, work.correction[:, column], drawstyle=drawstyle, **line_style)
    filtered.shade_stretches(ax, runs)
    what = plain(system.input_labels[chosen[0]]) if len(chosen) == 1 else "input"
    time_axes(ax, runs, f"applied less wanted {what}")


def estimate_error(
    ax: Axes, runs: Runs, *, component: int | str | None = None, label: str | None = None
) -> None:
    """The error in the state that a filter acted on, as a share of what its proof allows."""
    certificate, records = filter_of(runs[0].certificate), filtered.work_of(runs, "estimate")
    if certificate is None or not certificate.system.loop.is_noisy:
        raise InputError("kind 'estimate': it needs a filter's certificate, with sensors or noise")
    names, bounds = certificate.system.state_names, certificate.state_error
    chosen = [column for column in components(component, names) if bounds[column]]
    for column in chosen:
        styles = line_styles(ax, runs, entry(label, names[column], chosen))
        for run, work, line_style in zip(runs, records, styles, strict=True):
            error = (work.estimate - run.at(work.times))[:, column] / bounds[column]
            ax.plot(work.times, error, **line_style)[0].set_linewidth(0.8)
    for end in -1, 1:
        ax.axhline(end, color=INK, label="proven bound", **LIMIT_STYLE)
    time_axes(ax, runs, "error of the estimate, over its bound")


def decay(ax: Axes, runs: Runs, *, label: str | None = None) -> None:
    """V against time on a logarithmic scale, with the bound that the shells of V prove."""
    certificate = runs[0].certificate
    if certificate is None:
        raise InputError("kind 'lyapunov': these runs have no certificate, and so no V")
    for run, line_style in zip(runs, line_styles(ax, runs, label, "V"), strict=True):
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
    if filter_of(certificate):
        ax.axhline(certificate.level, color=INK, label="region's level", **LIMIT_STYLE)
    elif isinstance(certificate, ClosedLoopCertificate) and certificate.target_level:
        ax.axhline(certificate.target_level, label="target level", **TARGET_STYLE)
    if any(np.any(np.asarray(line.get_ydata()) > 0) for line in ax.lines):
        ax.set_yscale("log")
    time_axes(ax, runs, "V")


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
    for run, line_style in zip(runs, line_styles(ax, runs, label, "run"), strict=True):
        path = run.states[:, view.axes].T
        ax.plot(*path, marker="o", markersize=4, markevery=[0], zorder=3, **line_style)
        filtered.mark_path(ax, run, view.axes)
