"""Pictures of the state space. Each function's keyword arguments are a kind's options."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_rgba
from matplotlib.patheffects import withStroke

from pwactl._arrays import Floats, Mask
from pwactl.errors import InputError
from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate
from pwactl.proof.candidate import Candidate
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use.coverage import bound_terms, loop_terms, range_terms
from pwactl.use.plots.backdrop import open_canvas, show_modes
from pwactl.use.plots.bands import band_edges
from pwactl.use.plots.canvas import Canvas
from pwactl.use.plots.section import below, crossing
from pwactl.use.plots.style import COLOURS, GREY, TARGET_STYLE, add_note, plain, series
from pwactl.use.plots.view import index_of

_REGION_ID = "pwactl-region-"
HALO = [withStroke(linewidth=3, foreground="white")]


@dataclass(frozen=True)
class Design:
    """A candidate and its plant, if that is known. Only a proven one's sublevel set is a region."""

    candidate: Candidate
    system: Plant | None = None
    proven: bool = False
    certificate: Certificate | None = None

    @classmethod
    def of(cls, certificate: Certificate) -> Design:
        """The part of a certificate that meets its region. The rest of its mesh is the collar."""
        candidate = certificate.candidate
        if len(certificate.region_simplices) < len(certificate.modes):
            candidate = candidate.restricted(certificate.region_simplices)
        return cls(candidate, certificate.system, True, certificate)

    @property
    def mesh(self) -> Triangulation:
        """Every simplex, with those of a collar."""
        return (self.certificate or self.candidate).mesh

    def canvas(self, ax: Axes, states: Any, through: Any) -> Canvas:
        return open_canvas(ax, self.system, self.mesh, states, through)

    def cells(self, canvas: Canvas, *values: Floats) -> Floats:
        """The mesh's section, with V and then ``values`` in the last columns."""
        return canvas.view.cells(self.candidate.mesh, self.candidate.lyapunov, *values)


def modes(
    ax: Axes, system: Plant, *, states: Any = None, through: Any = None, flow: bool = True
) -> None:
    """The plant's modes, and where it drifts under the set point's input."""
    canvas = open_canvas(ax, system, None, states, through)
    show_modes(canvas, system)
    if flow:
        canvas.arrows(partial(_open_loop, system))


def region(
    ax: Axes,
    design: Design,
    *,
    states: Any = None,
    through: Any = None,
    mesh: bool = False,
    flow: bool = False,
    label: str | None = None,
    color: Any = None,
) -> None:
    """The region. Each further one on the same axes takes another colour and other dashes."""
    if design.candidate.level is None:
        raise InputError("kind 'region': this candidate has no level")
    if color is not None and not is_color_like(color):
        raise InputError(f"color: expected a matplotlib colour, got {color!r}")
    canvas = design.canvas(ax, states, through)
    earlier = sum(str(line.get_gid()).startswith(_REGION_ID) for line in ax.lines)
    look = series(earlier)
    color = look["color"] if color is None else color
    cells = design.cells(canvas)
    canvas.fill(cells_inside(canvas, design, cells), facecolor=to_rgba(color, 0.22), zorder=0.7)
    style = {"color": color, "linestyle": look["linestyle"], "gid": f"{_REGION_ID}{earlier}"}
    draw_boundary(canvas, design, cells, label, **style)
    if design.certificate is not None:
        _describe(ax, design.certificate, label)
    if mesh:
        draw_mesh(canvas, design.mesh)
    if flow:
        canvas.arrows(partial(_closed_loop, design))


def triangulation(ax: Axes, design: Design, *, states: Any = None, through: Any = None) -> None:
    """The simplices, and the region's boundary if there is one."""
    canvas = design.canvas(ax, states, through)
    cells = design.cells(canvas)
    draw_mesh(canvas, design.mesh)
    draw_boundary(canvas, design, cells, color=COLOURS[0])
    canvas.zoom_if_small(canvas.view.cells(design.mesh))


def lyapunov(
    ax: Axes, design: Design, *, states: Any = None, through: Any = None, mesh: bool = False
) -> None:
    """V in bands."""
    canvas = design.canvas(ax, states, through)
    cells = design.cells(canvas)
    shown = cells_inside(canvas, design, cells) if design.proven else cells
    _field(canvas, shown, "V", "viridis", design.mesh if mesh else None)
    draw_boundary(canvas, design, cells, color=COLOURS[0], path_effects=HALO)


def control(
    ax: Axes,
    design: Design,
    *,
    states: Any = None,
    through: Any = None,
    mesh: bool = False,
    component: int | str = 0,
) -> None:
    """One input in bands."""
    inputs = design.candidate.control
    if not inputs.size:
        raise InputError("kind 'control': this design has no input")
    names = labels = tuple(f"u{i + 1}" for i in range(inputs.shape[1]))
    if design.system is not None and design.system.n_inputs == len(names):
        names, labels = design.system.input_names, design.system.input_labels
    index = index_of(component, names, "component")
    canvas = design.canvas(ax, states, through)
    cells = design.cells(canvas, inputs[:, index])
    shown = cells_inside(canvas, design, cells) if design.proven else cells
    _field(canvas, shown, plain(labels[index]), "cividis", design.mesh if mesh else None)
    draw_boundary(canvas, design, cells, color=COLOURS[0], path_effects=HALO)


def values(
    ax: Axes,
    function: CPAFunction,
    *,
    system: Plant | None = None,
    states: Any = None,
    through: Any = None,
    mesh: bool = False,
    component: int = 0,
) -> None:
    """One component of any CPA function in bands."""
    columns = function.values.reshape(len(function.values), -1)
    if not columns.size:
        raise InputError("this function has no component to draw")
    names = [f"component {i}" for i in range(columns.shape[1])]
    index = index_of(component, names, "component")
    canvas = open_canvas(ax, system, function.mesh, states, through)
    cells = canvas.view.cells(function.mesh, columns[:, index])
    label = names[index] if len(names) > 1 else "value"
    _field(canvas, cells, label, "viridis", function.mesh if mesh else None)


def draw_mesh(canvas: Canvas, mesh: Triangulation, color: str = GREY) -> None:
    """The simplices' borders, in lines that get finer as they get more."""
    borders = canvas.view.borders(mesh)
    width = np.clip(12 / np.sqrt(1 + len(borders)), 0.12, 0.7)
    canvas.stroke(borders, color=color, linewidth=width, zorder=1)


def _heights(canvas: Canvas, design: Design, cells: Floats) -> Floats:
    return cells[..., len(canvas.view.axes)] - (design.candidate.level or np.inf)


def cells_inside(canvas: Canvas, design: Design, cells: Floats) -> Floats:
    """The parts of ``cells`` that lie in the region."""
    inside = below(cells, _heights(canvas, design, cells))
    if not len(inside):
        note = "the slice misses the region"
        canvas.ax.text(0.5, 0.6, note, transform=canvas.ax.transAxes, ha="center")
    return inside


def draw_boundary(
    canvas: Canvas, design: Design, cells: Floats, label: str | None = None, **style: Any
) -> None:
    """The outline of the region, and that of any target set. A filter has none to reach."""
    if label is None:
        label = "certified region" if design.proven else "V = level (unproven)"
    borders = crossing(cells, _heights(canvas, design, cells))
    canvas.outline(borders, linewidth=1.8, label=plain(label), zorder=2.5, **style)
    if (target_level := design.candidate.target_level) and design.candidate.interval is None:
        borders = crossing(cells, cells[..., len(canvas.view.axes)] - target_level)
        label = "target set" if design.proven else "V = target level (unproven)"
        # Above the set point's star, which would hide a small one.
        canvas.outline(borders, label=label, zorder=6, **TARGET_STYLE)


def _describe(ax: Axes, certificate: Certificate, label: str | None) -> None:
    """Note over the legend what the proof covers, and the target set's ends."""
    system, whose = certificate.system, f"{label}: " if label else ""
    if terms := loop_terms(system) + range_terms(system):
        add_note(ax, f"{whose}proven for {', '.join(terms)}")
    if isinstance(certificate, ClosedLoopCertificate) and certificate.target is not None:
        add_note(ax, f"{whose}target set: {', '.join(bound_terms(certificate.target))}")


def _field(
    canvas: Canvas, cells: Floats, label: str, palette: str, mesh: Triangulation | None
) -> None:
    if len(cells):
        canvas.field(cells, band_edges(cells, from_zero=palette == "viridis"), label, palette)
        canvas.zoom_if_small(cells)
    if mesh is not None:
        draw_mesh(canvas, mesh, GREY if canvas.is_line else "white")


def _open_loop(system: Plant, points: Floats) -> Floats:
    inputs = np.tile(system.set_input, (len(points), 1))
    return _velocity(system, points, inputs, system.domain.contains(points))


def _closed_loop(design: Design, points: Floats) -> Floats:
    candidate = design.candidate
    if candidate.interval is not None:
        raise InputError("flow: behind a filter that depends on the controller. Plot a run's phase")
    if design.system is None or design.system.n_inputs != candidate.control.shape[1]:
        raise InputError("flow: give system=, a plant with as many inputs as the candidate")
    table = np.column_stack([candidate.lyapunov, candidate.control])
    rows = CPAFunction(candidate.mesh, table)(points)
    return _velocity(design.system, points, rows[:, 1:], rows[:, 0] < (candidate.level or np.inf))


def _velocity(system: Plant, points: Floats, inputs: Floats, known: Mask) -> Floats:
    velocity = np.full(points.shape, np.nan)
    velocity[known] = system.velocity(points[known], inputs[known])
    return velocity
