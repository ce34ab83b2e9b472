"""Mending a nonlinear plant's design by halving the simplices on which V fails to fall.

A round sees only a model of the radius R (``curvature.py``), and a long move leaves that model
behind on some simplices. R is of second order in a simplex's widths. So halving the edge that
adds most to it takes off up to three quarters, with no further round and no loss of region.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl.geometry.faces import corner_pairs
from pwactl.geometry.refine import split_edges
from pwactl.search.moving_mesh.cells import Cells
from pwactl.search.moving_mesh.design import MeshDesign

_MOST_PASSES = 6  # A design that can be mended in this way needs two or three.
_MOST_GROWTH = 1.5  # of the number of vertices. Beyond it, R is seldom what breaks the rows.


def bisected(design: MeshDesign) -> MeshDesign | None:
    """``design`` on a finer mesh on which its rows hold, or None if halving is no help."""
    if design.problem.dynamics.is_affine:
        return None
    most, pairs = _MOST_GROWTH * len(design.values), corner_pairs(design.problem.n + 1)
    for count in range(_MOST_PASSES + 1):
        cells = Cells.of(design)
        unmodelled = replace(cells, radius=None, start_radius=None)  # with the plant's own R
        decrease = unmodelled.decrease(design.table)
        is_broken = (unmodelled.worst(decrease) > 0).any(axis=(1, 2))
        if cells.radius is None or not is_broken.any():
            return design if count else None
        worst = cells.radius.by_edge(decrease)[is_broken].argmax(axis=1)
        edges = np.take_along_axis(cells.nodes[is_broken], pairs[worst], axis=1)
        design = design.carried(split_edges(design.mesh, edges)).under_law()
        if len(design.values) > most:
            break
    return None
