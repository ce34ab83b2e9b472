"""Pictures of the inputs that a safety filter passes."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from pwactl._arrays import Floats
from pwactl.use.plots.canvas import Canvas
from pwactl.use.plots.scenes import HALO, Design, cells_inside, draw_boundary, draw_mesh
from pwactl.use.plots.section import below
from pwactl.use.plots.style import COLOURS, GREY, INK, plain
from pwactl.use.plots.view import index_of

_ALL = 99.9  # per cent of the range. The last band is where the filter passes every input.
_WIDTHS = np.array([0, 10, 25, 50, 75, 90, _ALL, 100])
_BANDS = 10


def width(
    ax: Axes,
    design: Design,
    *,
    states: Any = None,
    through: Any = None,
    mesh: bool = False,
    component: int | str = 0,
) -> None:
    """The share of one input's range that passes. Along a line, the two ends themselves."""
    view = _Ends(ax, design, states, through, component)
    if view.canvas.is_line:
        view.draw_both()
    else:
        share = 100 * (view.cells[..., -1] - view.cells[..., -2]) / np.ptp(view.limits)
        view.draw(share, _WIDTHS, f"range of {view.name} that passes [%]", "viridis")
    view.finish(mesh)


def lower(
    ax: Axes,
    design: Design,
    *,
    states: Any = None,
    through: Any = None,
    mesh: bool = False,
    component: int | str = 0,
) -> None:
    """The least value of one input that passes."""
    view = _Ends(ax, design, states, through, component)
    view.draw_end(view.cells[..., -2], "least")
    view.finish(mesh)


def upper(
    ax: Axes,
    design: Design,
    *,
    states: Any = None,
    through: Any = None,
    mesh: bool = False,
    component: int | str = 0,
) -> None:
    """The greatest value of one input that passes."""
    view = _Ends(ax, design, states, through, component)
    view.draw_end(view.cells[..., -1], "greatest")
    view.finish(mesh)


class _Ends:
    """A section of the region. The last two columns of ``cells`` are one input's interval."""

    def __init__(
        self, ax: Axes, design: Design, states: Any, through: Any, component: int | str
    ) -> None:
        system, interval = design.system, design.candidate.interval
        assert system is not None and interval is not None
        index = index_of(component, system.input_names, "component")
        self.name, self.label = plain(system.input_names[index]), plain(system.input_labels[index])
        self.limits = system.limits.input_bounds[:, index]
        self.design = design
        self.canvas: Canvas = design.canvas(ax, states, through)
        self._section = design.cells(self.canvas, *interval[..., index].T)
        self.cells = _clipped(cells_inside(self.canvas, design, self._section), *self.limits)

    def draw(self, values: Floats, edges: Floats, label: str, palette: str) -> None:
        if len(self.cells):
            self.canvas.field(np.dstack([self.cells, values]), edges, label, palette)
            self.canvas.zoom_if_small(self.cells)

    def draw_end(self, values: Floats, word: str) -> None:
        edges = np.linspace(self.limits[0], self.limits[1], _BANDS + 1)
        self.draw(values, edges, f"{word} {self.label} that passes", "cividis")

    def draw_both(self) -> None:
        ax = self.canvas.ax
        pieces = self.cells[np.argsort(self.cells[..., 0].mean(axis=1))]
        pieces = np.take_along_axis(pieces, np.argsort(pieces[..., :1], axis=1), axis=1)
        # A slice of the region may be in several parts, with gaps that nothing may fill.
        apart = pieces[1:, 0, 0] - pieces[:-1, 1, 0] > 1e-9 * self.canvas.view.span[0]
        for part in np.split(pieces, np.flatnonzero(apart) + 1):
            place, least, greatest = part[..., [0, -2, -1]].reshape(-1, 3).T
            style: dict[str, Any] = {"facecolor": to_rgba(COLOURS[2], 0.3), "edgecolor": INK}
            ax.fill_between(place, least, greatest, label="inputs that pass", **style)
        ax.yaxis.set_visible(True)
        ax.set_ylabel(self.label)

    def finish(self, mesh: bool) -> None:
        if mesh:
            draw_mesh(self.canvas, self.design.mesh, GREY)
        draw_boundary(self.canvas, self.design, self._section, color=COLOURS[0], path_effects=HALO)


def _clipped(cells: Floats, least: float, greatest: float) -> Floats:
    """Cut ``cells`` where an end meets its limit, so that it is still linear once it is clipped."""
    for column, limit in (-2, least), (-1, greatest):
        heights = cells[..., column] - limit
        heights[heights == 0] = np.finfo(float).tiny  # A cell at the limit must go to one side.
        cells = np.concatenate([below(cells, heights), below(cells, -heights)])
    cells[..., -2:] = cells[..., -2:].clip(least, greatest)
    return cells
