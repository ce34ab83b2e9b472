"""Pictures of runs that follow commands."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.tracker import TrackerCertificate
from pwactl.use.plots.charts import (
    Runs,
    common_axis,
    components,
    draw_signals,
    entry,
    line_styles,
    mark_events,
    time_axes,
)
from pwactl.use.plots.style import INK, TARGET_STYLE, plain
from pwactl.use.simulation.result import signal_labels

_ROOM = 1.3  # about the largest error that is kept in view


def outputs(
    ax: Axes, runs: Runs, *, component: int | str | None = None, label: str | None = None
) -> None:
    """What is commanded, with its commands, between its limits. Or else the plant's outputs."""
    system, commanded = runs[0].system, runs[0].commanded
    if not commanded and not system.outputs:
        raise InputError(
            "kind 'outputs': these runs follow no commands, and the plant has no output"
        )
    names = commanded.names if commanded else tuple(system.outputs)
    matrix = commanded.matrix if commanded else system.outputs.matrix
    chosen, limits = components(component, names), _limits(system, matrix)
    signals = [run.states @ matrix.T for run in runs]
    words = names, signal_labels(system, names)
    draw_signals(ax, runs, signals, chosen, words, limits, label, held=False)
    centre, scale, _ = common_axis(limits[:, chosen])
    for run in runs:
        if run.commanded and run.commands is not None:
            look = {"color": INK, "linewidth": 1.0, "dashes": (5, 2), "zorder": 1.9}
            asked = (run.commands[:, chosen] - centre) / scale
            ax.plot(run.times, asked, drawstyle="steps-post", label="command", **look)  # type: ignore[arg-type]


def error(
    ax: Axes,
    runs: Runs,
    *,
    component: int | str | None = None,
    label: str | None = None,
    zoom: bool = True,
) -> None:
    """Each commanded quantity less its command. ``zoom`` cuts off the large errors of moves."""
    commanded, certificate = runs[0].commanded, runs[0].certificate
    errors = [run.errors for run in runs if run.errors is not None]
    if commanded is None or len(errors) < len(runs):
        raise InputError("kind 'error': these runs follow no commands that their plant states")
    chosen, labels = (
        components(component, commanded.names),
        signal_labels(runs[0].system, commanded.names),
    )
    accuracy = certificate.accuracy if isinstance(certificate, TrackerCertificate) else {}
    for column in chosen:
        styles = line_styles(ax, runs, entry(label, labels[column], chosen))
        for run, values, line_style in zip(runs, errors, styles, strict=True):
            ax.plot(run.times, values[:, column], **line_style)
        if bound := accuracy.get(commanded.names[column]):
            shade = TARGET_STYLE["color"] if len(chosen) == 1 else line_style["color"]
            ax.axhspan(-bound, bound, color=shade, alpha=0.15, linewidth=0, label="proven accuracy")
    mark_events(ax, runs, label)
    what = plain(labels[chosen[0]]) if len(chosen) == 1 else "each"
    time_axes(ax, runs, f"error in {what}")
    names = [commanded.names[column] for column in chosen]
    largest = max(_largest_after_arrival(runs, names), *(accuracy.get(name, 0) for name in names))
    if zoom and largest and label is None:  # Runs that are compared would each set their own.
        ax.set_ylim(-_ROOM * largest, _ROOM * largest)


def _largest_after_arrival(runs: Runs, names: Sequence[str]) -> float:
    """The largest dip, overshoot or final error."""
    sizes = [
        max(
            abs(one.dip or 0),
            (one.overshoot or 0) * abs(one.command - one.start),
            abs(one.final_error),
        )
        for run in runs
        for one in run.responses
        if one.name in names
    ]
    if not all(run.responses for run in runs):  # A command that keeps moving has no arrival.
        sizes += [float(np.abs(run.errors).max()) for run in runs if run.errors is not None]
    return max(sizes)


def _limits(system: Plant, matrix: Floats) -> Floats:
    """(2, p): the least and the greatest value of each row of ``matrix @ x`` in the domain."""
    values = np.vstack([piece.vertices for piece in system.domain.pieces]) @ matrix.T
    return np.array([values.min(axis=0), values.max(axis=0)])
