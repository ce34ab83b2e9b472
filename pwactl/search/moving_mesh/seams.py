"""Seams are the planes where the closed loop has a kink or a jump. They must be faces."""

import numpy as np

from pwactl._arrays import Mask
from pwactl.geometry._faces import corner_pairs, facet_corners
from pwactl.geometry.refine import split_edges
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.moving_mesh.model import Model
from pwactl.search.moving_mesh.sheet import Sheet


def pins_of(model: Model, mesh: Triangulation) -> Mask:
    """(N, seams): the seams on which each vertex must stay, having simplices on both sides."""
    sides, on = model.sides(mesh), model.heights(mesh.vertices) == 0
    opposed = (sides[:, None] * sides[mesh.neighbours] < 0) & (mesh.neighbours >= 0)[..., None]
    simplex, corner, seam = np.nonzero(opposed)
    facets = mesh.simplices[simplex[:, None], facet_corners(model.n + 1)[corner]]
    flat = on[facets, seam[:, None]].all(axis=1)
    pins = np.zeros(on.shape, bool)
    pins[facets[flat], seam[flat, None]] = True
    return pins


def cut_along_seams(model: Model, sheet: Sheet) -> Sheet:
    """Split the simplices that reach across a seam of their own, and then their pieces likewise."""
    for _ in range(len(model.seams)):
        before = sheet
        heights = model.heights(sheet.mesh.vertices)[sheet.mesh.simplices]
        for seam in np.flatnonzero((heights.min(axis=1) * heights.max(axis=1) < 0).any(axis=0)):
            sheet = _cut(model, sheet, int(seam))
        if sheet is before:
            break
    return sheet.obeying(model)


def _cut(model: Model, sheet: Sheet, seam: int) -> Sheet:
    mesh = sheet.mesh
    heights = model.heights(mesh.vertices)[:, seam]
    bounded = mesh.simplices[model.sides(mesh)[:, seam] != 0]
    ends = bounded[:, corner_pairs(model.n + 1)].reshape(-1, 2)
    ends = ends[heights[ends].prod(axis=1) < 0]
    first, second = heights[ends].T
    return sheet.carried(split_edges(mesh, ends, first / (first - second))) if len(ends) else sheet
