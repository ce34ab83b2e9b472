"""The picture of a verdict."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from pwactl.geometry.triangulation import Triangulation
from pwactl.proof.verdict import Verdict, Violation
from pwactl.use.plots import scenes
from pwactl.use.plots.canvas import Canvas
from pwactl.use.plots.style import COLOURS, INK
from pwactl.use.plots.view import View

# For each of the verifier's conditions: its subject, and the marker and colour of a violation.
_CONDITIONS = (
    ("V and the set point", "s", COLOURS[5]),
    ("mesh", "D", COLOURS[2]),
    ("limits and modes", "^", COLOURS[4]),
    ("decrease", "X", COLOURS[1]),
    ("sliding", "o", COLOURS[3]),
    ("held input", "v", COLOURS[0]),
    ("measurement error", "P", COLOURS[6]),
)


def violations(ax: Axes, verdict: Verdict, *, states: Any = None, through: Any = None) -> None:
    """Each violation at its place on the mesh, with one marker for each condition."""
    design = scenes.Design(verdict.candidate, verdict.system)
    scenes.triangulation(ax, design, states=states, through=through)
    canvas = Canvas(ax, View.of(verdict.system, None, states, through))
    for condition, (subject, marker, colour) in enumerate(_CONDITIONS, start=1):
        found = [fault for fault in verdict.violations if fault.condition == condition]
        if not found:
            continue
        _shade(canvas, verdict.candidate.mesh, found, colour)
        canvas.mark(
            np.array([fault.point for fault in found]),
            marker=marker,
            markersize=9 if len(found) < 100 else 4,
            markerfacecolor=colour,
            markeredgecolor=INK,
            markeredgewidth=0.6,
            label=f"condition {condition}: {subject} ({len(found):,})",
        )
    outcome = "verified" if verdict.ok else "refused"
    if canvas.view.hidden and not verdict.ok:
        outcome += "; markers are projected on the slice"
        canvas.frame()
    ax.set_title(f"{ax.get_title()}\n{outcome}".strip(), fontsize="medium")


def _shade(canvas: Canvas, mesh: Triangulation, found: list[Violation], colour: str) -> None:
    """Colour the simplices at fault and, in the plane, the edges."""
    whole = {f.simplex for f in found if len(f.vertices) > mesh.dimension} - {None}
    cells = canvas.view.cells(mesh, chosen=np.array(list(whole), dtype=int))
    canvas.fill(cells, facecolor=to_rgba(colour, 0.3), zorder=0.7)
    edges = [fault.vertices for fault in found if len(fault.vertices) == 2]
    if edges and len(canvas.view.axes) == mesh.dimension == 2:
        ends = mesh.vertices[np.array(edges)][..., canvas.view.axes]
        canvas.stroke(ends, color=colour, linewidth=4, zorder=2.6)
