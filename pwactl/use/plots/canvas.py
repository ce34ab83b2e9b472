"""Drawing a view's shapes on matplotlib axes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from pwactl._arrays import Floats
from pwactl.use.plots.section import below, crossing
from pwactl.use.plots.style import GREY, INK, plain, shorten_ticks
from pwactl.use.plots.view import View

_MARGIN = 0.04
_MOST_VECTOR_CELLS = 4000
_ARROWS_ACROSS = 18


class Canvas:
    """Axes that show a view. On a line, areas become strips and borders become upright lines."""

    def __init__(self, ax: Axes, view: View) -> None:
        self.ax, self.view = ax, view
        self.is_line = len(view.axes) == 1
        self._transform = ax.get_xaxis_transform() if self.is_line else ax.transData

    def set_up(self) -> None:
        """Label the axes and show the view's whole box."""
        ax = self.ax
        for axis, state in zip((ax.xaxis, ax.yaxis), self.view.axes, strict=False):
            axis.set_label_text(plain(self.view.labels[state]))
        if self.is_line and not ax.has_data():
            ax.yaxis.set_visible(False)
        shorten_ticks(ax)
        self.frame()

    def frame(self, lower: Floats | None = None, upper: Floats | None = None) -> None:
        """Show a box with a margin: by default the view's own."""
        lower = self.view.lower[self.view.axes] if lower is None else lower
        upper = self.view.upper[self.view.axes] if upper is None else upper
        margin = _MARGIN * (upper - lower)
        self.ax.set_xlim(lower[0] - margin[0], upper[0] + margin[0])
        if not self.is_line:
            self.ax.set_ylim(lower[1] - margin[1], upper[1] + margin[1])

    def zoom_if_small(self, cells: Floats) -> None:
        """Close in along each axis on which ``cells`` take up little of the box."""
        axes = self.view.axes
        if len(cells):
            points = cells[..., : len(axes)].reshape(-1, len(axes))
            size = np.ptp(points, axis=0)
            small = (size > 0) & (size < 0.4 * self.view.span)
            self.frame(
                np.where(small, points.min(axis=0) - 0.1 * size, self.view.lower[axes]),
                np.where(small, points.max(axis=0) + 0.1 * size, self.view.upper[axes]),
            )

    def fill(self, cells: Floats, **style: Any) -> None:
        """Paint cells as one path, so that no hairlines show between them."""
        if self.is_line:
            ends = np.sort(cells[..., 0], axis=1)[:, [0, 1, 1, 0]]
            rings = np.stack([ends, np.broadcast_to([0, 0, 1, 1], ends.shape)], axis=-1)
        else:
            rings = cells[..., :2].copy()
            clockwise = np.linalg.det(rings[:, 1:] - rings[:, :1]) < 0
            rings[clockwise] = rings[clockwise, ::-1]
        path = Path.make_compound_path_from_polys(rings)
        self._patch(path, linewidth=0, rasterized=len(cells) > _MOST_VECTOR_CELLS, **style)

    def stroke(self, borders: Floats, **style: Any) -> None:
        """Draw the borders of cells."""
        if self.is_line:
            places = np.repeat(borders[..., 0], 2, axis=1)
            borders = np.stack([places, np.broadcast_to([0, 1], places.shape)], axis=-1)
        self._lines(borders[..., :2], rasterized=len(borders) > _MOST_VECTOR_CELLS, **style)

    def outline(self, borders: Floats, **style: Any) -> None:
        """Draw borders joined end to end, so that dashes run on from one to the next."""
        if self.is_line or not len(borders):
            self.stroke(borders, **style)
            return
        unit = (borders[..., :2] - self.view.lower[self.view.axes]) / self.view.span
        self.trace(shapely.multilinestrings(unit.round(9)), **style)

    def trace(self, lines: shapely.Geometry, **style: Any) -> None:
        """Draw lines that are given in unit coordinates."""
        parts = shapely.get_parts(shapely.line_merge(lines))
        self._lines([self.view.from_unit(shapely.get_coordinates(part)) for part in parts], **style)

    def area(self, shape: shapely.Geometry, **style: Any) -> None:
        """Paint polygons, holes and all, that are given in unit coordinates."""
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
        paths = [Path(self.view.from_unit(shapely.get_coordinates(r)), closed=True) for r in rings]
        self._patch(Path.make_compound_path(*paths), linewidth=0, **style)

    def mark(self, states: Floats, **style: Any) -> None:
        """Mark whole states, projected on the view."""
        across = states[:, self.view.axes[0]]
        up = np.zeros(len(states)) if self.is_line else states[:, self.view.axes[1]]
        style = {"linestyle": "none", "clip_on": not self.is_line, "zorder": 5, **style}
        self.ax.add_artist(Line2D(across, up, transform=self._transform, **style))

    def write(self, place: shapely.Point, text: str) -> None:
        """Write a user's text at a place in unit coordinates."""
        across, up = self.view.from_unit(np.array([place.x, 0.8 if self.is_line else place.y]))
        self.ax.text(
            across,
            up,
            plain(text, 24),
            transform=self._transform,
            ha="center",
            va="center",
            fontsize="small",
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 2},
            clip_on=True,
            zorder=4,
        )

    def field(self, cells: Floats, edges: Floats, label: str, palette: str) -> None:
        """Show the cells' last column: as a graph on a line, or in bands between ``edges``."""
        if self.is_line:
            self.ax.plot(*_joined(cells[..., [0, -1]]).T, color=INK, zorder=3)
            self.ax.yaxis.set_visible(True)
            self.ax.set_ylabel(label)
            return
        colours = colormaps[palette](np.linspace(0.08, 1, len(edges) - 1))
        values = cells[..., -1]
        floors, tops = [-np.inf, *edges[1:-1]], [*edges[1:-1], np.inf]
        # From the top down, so that each band covers the ragged inner edge of the one before.
        for floor, top, colour in reversed(list(zip(floors, tops, colours, strict=True))):
            reach = values.max(axis=1) >= floor
            self.fill(below(cells[reach], values[reach] - top), facecolor=colour, zorder=0.8)
        contours = [crossing(cells, values - edge) for edge in edges[1:-1]]
        if contours:
            self.stroke(np.concatenate(contours), color=INK, linewidth=0.3, alpha=0.6, zorder=0.9)
        scale = ScalarMappable(BoundaryNorm(edges, len(colours)), ListedColormap(colours))
        bar = self.ax.inset_axes((1.03, 0, 0.04, 1))
        self.ax.figure.colorbar(scale, cax=bar, label=label, ticks=edges, format="%.9g")

    def arrows(self, velocity: Callable[[Floats], Floats]) -> None:
        """Show, on a grid, the direction of a velocity that is NaN where it is not defined."""
        count = len(self.view.axes)
        window = np.array([self.ax.get_xlim(), self.ax.get_ylim()][:count])
        ticks = [np.linspace(low, high, _ARROWS_ACROSS + 2)[1:-1] for low, high in window]
        points = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, count)
        size = np.ptp(window, axis=1)
        pace = velocity(self.view.lifted(points))[:, self.view.axes] / size
        speed = np.linalg.norm(pace, axis=1)
        moving = speed > 1e-9 * np.nanmax(speed, initial=0)
        points, steps = points[moving], pace[moving] / speed[moving, None]
        if self.is_line:
            for sign, marker in ((1, ">"), (-1, "<")):
                places = points[sign * steps[:, 0] > 0, 0]
                row = np.column_stack([places, np.full(len(places), 0.5)])
                self._lines([row], marker=marker, color=GREY, linestyle="none")
        elif len(points):
            steps *= 0.7 * size / (_ARROWS_ACROSS + 1)
            style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "pivot": "middle"}
            self.ax.quiver(*points.T, *steps.T, scale=1, width=0.0035, color=GREY, **style)

    def _patch(self, path: Path, **style: Any) -> None:
        if len(path):
            self.ax.add_artist(PathPatch(path, transform=self._transform, snap=False, **style))

    def _lines(self, lines: Any, **style: Any) -> None:
        if len(lines):
            points = _joined(lines)
            self.ax.add_artist(Line2D(*points.T, transform=self._transform, snap=False, **style))


def _joined(lines: Any) -> Floats:
    """Lines as one, with a NaN after each, at which matplotlib leaves a gap."""
    if isinstance(lines, np.ndarray):
        return np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    return np.vstack([part for line in lines for part in (line, [[np.nan, np.nan]])])
