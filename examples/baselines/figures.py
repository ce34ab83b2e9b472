"""The paper's two pictures of a case: the regions over the mesh, and who settles sooner where."""

import math
from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from shapely.plotting import patch_from_polygon

import pwactl
from baselines.settling import Design

GREEN, YELLOW, BLUE, RED = "#dcefe3", "#f0e442", "#0072b2", "#d55e00"


def comparison_figure(
    system: pwactl.Plant,
    ours: list[Design],
    mpc: Design,
    quadratic: Design,
    peer: Design,
    times: dict[str, np.ndarray],
) -> Figure:
    """One column for each of ``ours``: its region above, its settling against ``peer`` below."""
    figure = Figure(figsize=(10, 9.6), layout="constrained")
    above, below = figure.subplots(2, len(ours), sharex=True, sharey=True)
    with np.errstate(invalid="ignore"):
        gaps = np.ma.masked_invalid([times[design.name] - times[peer.name] for design in ours])
    (left, bottom), (right, top) = system.domain.bounds
    side, largest = math.isqrt(gaps.shape[1]), np.abs(gaps).max()
    for design, gap, regions, settling in zip(ours, gaps, above, below, strict=True):
        draw_regions(regions, design, mpc, quadratic)
        image = settling.imshow(
            gap.reshape(side, side),
            origin="lower",
            extent=(left, right, bottom, top),
            cmap=colormaps["RdBu_r"].with_extremes(bad="0.8"),
            vmin=-largest,
            vmax=largest,
        )
        settling.set(title=f"settling time, less that of {peer.name}", xlabel="$x_1$")
        for ax in (regions, settling):
            for normal, offset in system.surfaces:
                ax.axline(normal * offset / (normal @ normal), slope=np.inf, color="k", lw=0.8)
            ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    for ax in (above[0], below[0]):
        ax.set_ylabel("$x_2$")
    label = "seconds (below 0: pwactl is sooner; grey: not shared)"
    figure.colorbar(image, ax=below, label=label, shrink=0.9)
    figure.legend(*above[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def draw_regions(ax: Axes, design: Design, mpc: Design, quadratic: Design) -> None:
    """A certificate's region and mesh, over the regions of the two baselines."""
    mesh = design.controller.mesh
    ax.set(facecolor=GREEN, title=design.name)
    draw_set(ax, mpc.region, mpc.name, facecolor=YELLOW, edgecolor="none")
    ax.triplot(*mesh.vertices.T, mesh.simplices, color="0.45", lw=0.25, label="pwactl's mesh")
    draw_set(ax, quadratic.region, quadratic.name, fill=False, edgecolor=RED, lw=2, ls="--")
    draw_set(ax, design.region, "pwactl's region", fill=False, edgecolor=BLUE, lw=2.2)


def draw_set(ax: Axes, shape: shapely.Geometry, label: str, **style: Any) -> None:
    """A polygon, or several, under one label."""
    if not shape.is_empty:
        ax.add_patch(
            patch_from_polygon(shape, label=label, zorder=3 if "lw" in style else 1, **style)
        )
