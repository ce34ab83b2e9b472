"""Adding vertices where the dual values of the last round promise most."""

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.geometry._faces import corner_pairs, edge_keys
from pwactl.geometry.refine import split_edges
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.moving_mesh.decay import Cells, Decay
from pwactl.search.moving_mesh.fences import cones_of
from pwactl.search.moving_mesh.model import Model
from pwactl.search.moving_mesh.sheet import Sheet

BORDER = 0.02  # the share of its cone's volume that splitting a facet of the border is said to add


def refined(model: Model, sheet: Sheet, count: int) -> Sheet:
    """Halve the ``count`` edges that promise most."""
    if count <= 0:
        return sheet
    mesh = sheet.mesh
    edges = edge_numbers(mesh, mesh.simplices[:, corner_pairs(model.n + 1)])
    scores = np.bincount(edges.ravel(), _promises(model, sheet).ravel()).astype(float)
    if model.n > 1 and not model.keeps_mesh:  # A facet may cut off a corner while no row binds.
        cones, sizes = cones_of(mesh)
        ends = cones[:, corner_pairs(model.n)]
        lengths = np.linalg.norm(np.diff(mesh.vertices[ends], axis=2)[:, :, 0], axis=2)
        shares = np.abs(sizes)[:, None] / np.abs(sizes).sum() * lengths / lengths.sum(1)[:, None]
        np.add.at(scores, edge_numbers(mesh, ends), BORDER * shares)
    return sheet.carried(split_edges(mesh, mesh.edges[ranked(-scores)[:count]])).obeying(model)


def edge_numbers(mesh: Triangulation, ends: Indices) -> Indices:
    """The row of ``mesh.edges`` for each pair of vertices in (..., 2)."""
    count = len(mesh.vertices)
    return np.searchsorted(edge_keys(mesh.edges, count), edge_keys(ends, count))


def ranked(costs: Floats) -> Indices:
    """The order of ascending ``costs``. They are rounded, so that ties fall alike in any units."""
    return np.argsort(costs.astype(np.float32), kind="stable")


def _promises(model: Model, sheet: Sheet) -> Floats:
    """For each edge of each simplex, about what a vertex on it would add to the log of the volume.

    One gradient serves both ends of an edge, so the slack at one end is wasted while the row at the
    other binds. The promise is that slack times the rows' dual values.
    """
    nodes, pairs = sheet.mesh.simplices, corner_pairs(model.n + 1)
    decay = Decay(Cells.of(model, sheet), sheet.table)
    duals = decay.tightness(decay.residuals, nodes)
    duals *= (sheet.loads / (np.bincount(nodes.ravel(), duals.ravel()) + 1e-300))[nodes]
    wasted = np.abs(np.diff(decay.residuals[:, pairs], axis=2)[..., 0])
    # Along a ray nothing is wasted, but the fan's higher rate should not reach the border.
    outward = model.steers * model.slowest * sheet.mesh.boundary_vertices[nodes[:, pairs]].any(2)
    wasted = np.where((nodes[:, pairs] == 0).any(axis=2), outward, wasted)
    promises = wasted * duals[:, pairs].sum(axis=2)
    if (remainder := decay.cells.remainder) is not None:
        squares = np.diff(decay.z[:, pairs], axis=2)[:, :, 0] ** 2
        errors = np.einsum("sea,sca,sc->se", squares, remainder.curvature, np.abs(decay.gradient))
        promises += errors * duals.sum(axis=1, keepdims=True) / (2 * model.n)
    return promises
