"""The plant behind a picture: its domain, its modes and its set point."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from shapely.ops import polylabel

from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.use.plots.canvas import Canvas
from pwactl.use.plots.style import COLOURS, INK, plain
from pwactl.use.plots.view import View

_OVERLAP = 1e-6  # in unit coordinates: shapes grow by this, so that rounding leaves no gap
_MOST_NAMED_MODES = 16


def open_canvas(
    ax: Axes, system: Plant | None, mesh: Triangulation | None, states: Any, through: Any
) -> Canvas:
    """A canvas with its title and, if the plant is known, the plant on it."""
    canvas = Canvas(ax, View.of(system, mesh, states, through))
    canvas.set_up()
    view = canvas.view
    title = [plain(system.name, 48)] if system is not None and system.name else []
    if view.hidden:
        fixed = [f"{plain(view.labels[i], 24)} = {view.through[i]:.7g}" for i in view.hidden]
        title.append("slice at " + (", " if sum(map(len, fixed)) < 40 else ",\n").join(fixed))
    ax.set_title("\n".join(title), fontsize="medium")
    if system is not None:
        _draw_plant(canvas, system)
    return canvas


def show_modes(canvas: Canvas, system: Plant) -> None:
    """Tint each mode's part of the domain, and name it there."""
    if len(system.regions) == 1:
        return
    domain = _domain(canvas.view, system)
    for index, (shape, _) in enumerate(_cells(canvas.view, system)):
        part = shapely.intersection(shape, domain).buffer(-2 * _OVERLAP, join_style="mitre")
        if part.is_empty:
            continue
        canvas.area(part, facecolor=COLOURS[index % 6], alpha=0.14, zorder=0.6)
        if len(system.regions) <= _MOST_NAMED_MODES:
            canvas.write(_label_position(part), system.model.name_of(index))


def _draw_plant(canvas: Canvas, system: Plant) -> None:
    view = canvas.view
    domain = _domain(view, system)
    outside = shapely.box(-1, -1, 2, 2).difference(domain)
    canvas.area(outside, facecolor="#f4f4f4", edgecolor="#bbbbbb", hatch="////", zorder=0.5)
    canvas.trace(domain.boundary, color=INK, linewidth=1.1, label="state limits")
    inside = domain.buffer(-3 * _OVERLAP, join_style="mitre")
    borders = [border.intersection(inside) for _, border in _cells(view, system)]
    canvas.trace(
        shapely.GeometryCollection(borders),
        color=INK,
        gapcolor="white",
        linestyle=(0, (4, 3)),
        linewidth=1.0,
        label="switching surface",
    )
    if np.array_equal(view.through[view.hidden], system.set_point[view.hidden]):
        style = {"markerfacecolor": "white", "markeredgecolor": INK, "markersize": 11}
        canvas.mark(system.set_point[None], marker="*", label="set point", **style)


def _domain(view: View, system: Plant) -> shapely.Geometry:
    pieces = [
        view.shape(piece).buffer(_OVERLAP, join_style="mitre") for piece in system.domain.pieces
    ]
    return shapely.union_all(pieces)


def _cells(view: View, system: Plant) -> Iterator[tuple[shapely.Geometry, shapely.Geometry]]:
    """Each mode's section and its border, less what the modes before it have taken."""
    taken = shapely.Polygon()
    for region in system.regions:
        shape = view.shape(region).buffer(0)
        yield shape.difference(taken), shape.boundary.difference(taken)
        taken = taken.union(shape.buffer(_OVERLAP, join_style="mitre"))


def _label_position(shape: shapely.Geometry) -> shapely.Point:
    """A point well inside ``shape``, and off the middle, where the set point tends to be."""
    largest = max(shapely.get_parts(shape), key=shapely.area)
    centre = largest.centroid
    if not largest.contains(centre.buffer(0.03)):
        return polylabel(largest, 0.01)
    higher = shapely.Point(centre.x, (centre.y + largest.bounds[3]) / 2)
    return higher if largest.contains(higher.buffer(0.08)) else centre
