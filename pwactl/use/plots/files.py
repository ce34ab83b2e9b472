"""Figures that are written to files. They need no display and never touch pyplot."""

from typing import Any

from matplotlib.figure import Figure

from pwactl._atomic import PathLike, replacing
from pwactl.control.of_design import filter_of
from pwactl.proof.base import Certificate
from pwactl.use._paths import FIGURES, require_suffix
from pwactl.use.plots.kinds import plot
from pwactl.use.plots.style import share_legend
from pwactl.use.simulation.result import Trajectory


def require_format(path: PathLike) -> None:
    """Refuse, before any long work, a ``path`` to which no figure can be written."""
    require_suffix(path, *FIGURES)


def write_figure(figure: Figure, path: PathLike) -> None:
    """Write ``figure`` atomically, in the format that the suffix of ``path`` names."""
    require_format(path)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=160)


def save_figure(certificate: Certificate, path: PathLike) -> None:
    """Write the region over its mesh, the design on it, and any further slices to ``path``."""
    require_format(path)
    system = certificate.system
    panels: list[tuple[str, dict[str, Any]]] = [("region", {"mesh": True}), ("lyapunov", {})]
    if filter_of(certificate):
        panels[1:] = [(kind, {}) for kind in ("interval", "lower", "upper")]
    elif system.n_inputs:
        panels.append(("control", {}))
    panels += [("region", {"states": pair}) for pair in further_slices(system.n_states)]
    columns = 2 if len(panels) in (2, 4) else 3
    rows = -(-len(panels) // columns)
    height = 3.2 if system.n_states == 1 else 4.7
    figure = Figure(figsize=(4.8 * columns, height * rows), layout="constrained")
    for place, (kind, options) in enumerate(panels, start=1):
        plot(certificate, kind, ax=figure.add_subplot(rows, columns, place), **options)
    share_legend(figure)
    write_figure(figure, path)


def save_run_figure(run: Trajectory, path: PathLike) -> None:
    """Write what is commanded, each other state and each input against time to ``path``."""
    commanded = run.commanded.names if run.commanded else ()
    panels = [(kind, name) for name in commanded for kind in ("outputs", "error")]
    panels += [("states", name) for name in run.system.state_names if name not in commanded]
    panels += [("inputs", name) for name in run.system.input_names]
    figure = Figure(figsize=(7.2, 1 + 1.7 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for ax, (kind, name) in zip(axes, panels, strict=True):
        plot(run, kind, ax=ax, component=name).label_outer()
    for ax in axes[1:]:
        ax.set_title("")
    share_legend(figure)
    write_figure(figure, path)


def further_slices(count: int) -> list[tuple[int, int]]:
    """At most three pairs of states that, with the first two, show each of ``count`` states."""
    neighbours = [(min(i, count - 2), min(i + 1, count - 1)) for i in range(2, count, 2)]
    return [*neighbours, *((i, i + 2) for i in range(count - 2))][:3]
