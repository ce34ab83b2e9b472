"""Adding vertices on the edges where the last round's dual values promise most."""

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.geometry.faces import corner_pairs, edge_keys
from pwactl.geometry.refine import split_edges
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.moving_mesh.border import border_cones
from pwactl.search.moving_mesh.cells import Residuals
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.leeway import interval_widths

# Splitting a facet of the border is taken to add this share of its cone. A facet may cut off a
# corner of the domain though no row binds, and the dual values do not show that. Round an
# obstacle, this is worth as much as 15% of the region.
_BORDER_PROMISE = 0.02
# A filter's rows promise far less than a controller's. That would put every vertex on the border.
_FILTER_BORDER_PROMISE = 0.002
# Where a filter's interval narrows along an edge, a vertex there lets it stay wide for longer. At
# best that wins a quarter of the difference, over the simplex.
_PASSING_PROMISE = 0.2


def split(design: MeshDesign, count: int) -> MeshDesign:
    """Halve the ``count`` edges with the largest *promise*: the log volume that this may add."""
    if count <= 0:
        return design
    mesh, n = design.mesh, design.problem.n
    edges = edge_numbers(mesh, mesh.simplices[:, corner_pairs(n + 1)])
    promises = np.bincount(edges.ravel(), _promises_of_rows(design).ravel()).astype(float)
    if n > 1 and not design.problem.mesh_is_fixed:
        cones, determinants = border_cones(mesh)
        ends = cones[:, corner_pairs(n)]  # (F, edges of a facet, 2)
        lengths = np.linalg.norm(np.diff(mesh.vertices[ends], axis=2)[:, :, 0], axis=2)
        cone_shares = np.abs(determinants) / np.abs(determinants).sum()
        shares = cone_shares[:, None] * lengths / lengths.sum(axis=1, keepdims=True)
        if design.problem.may_wind:  # An edge along a ray has no cone, yet may bound an arm.
            shares = np.maximum(shares, lengths**2 / 2 / np.abs(determinants).sum())
        promise = _FILTER_BORDER_PROMISE if design.problem.is_filter else _BORDER_PROMISE
        np.add.at(promises, edge_numbers(mesh, ends), promise * shares)
    promises[design.bridges(mesh.edges)] = np.inf
    return design.carried(split_edges(mesh, mesh.edges[ascending(-promises)[:count]])).under_law()


def edge_numbers(mesh: Triangulation, ends: Indices) -> Indices:
    """The row of ``mesh.edges`` for each pair of vertices in ``ends`` (..., 2)."""
    count = len(mesh.vertices)
    return np.searchsorted(edge_keys(mesh.edges, count), edge_keys(ends, count))


def ascending(costs: Floats) -> Indices:
    """The order of ``costs``. They are rounded first, so that ties fall alike in any units."""
    return np.argsort(costs.astype(np.float32), kind="stable")


def _promises_of_rows(design: MeshDesign) -> Floats:
    """(S, edges of a simplex): ``|residual_i - residual_j| (dual_i + dual_j)`` for the ends i, j.

    One gradient of V serves both ends of an edge, so the slack at one end is wasted while the row
    at the other binds. A vertex between them frees it.
    """
    problem, nodes, residuals = design.problem, design.mesh.simplices, Residuals(design)
    pairs = corner_pairs(problem.n + 1)
    # (S, c, Q): each vertex's dual value, shared among its rows by how nearly they bind
    tightness = residuals.tightness(nodes, residuals.at_corners)
    totals = np.full(design.duals.shape, 1e-300)
    np.add.at(totals, nodes, tightness)
    duals = tightness * (design.duals / totals)[nodes]

    at_corners = np.nan_to_num(residuals.at_corners, neginf=0)
    wasted = np.abs(np.diff(at_corners[:, pairs], axis=2)[:, :, 0])  # (S, edges, Q)
    if problem.is_filter:  # Nor has any inner vertex of a filter.
        wasted[design.exempt_vertices[nodes[:, pairs]].any(axis=2), 0] = 0
    elif problem.meshes_target or not problem.has_target:
        # The set point has no row on V, so an edge from it wastes nothing. But a mesh that is only
        # a fan needs inner vertices, or its input could never bend.
        is_ray = (nodes[:, pairs] == 0).any(axis=2)
        reaches_border = design.mesh.boundary_vertices[nodes[:, pairs]].any(axis=2)
        wasted[is_ray] = 0
        wasted[is_ray & reaches_border, 0] = problem.rates.pace if problem.designs_input else 0
    promises = (wasted * duals[:, pairs].sum(axis=2)).sum(axis=2)

    if problem.is_filter:
        volumes, widths = design.mesh.volumes, interval_widths(design.leeway)[nodes]  # (S, c, m)
        steps = np.abs(np.diff(widths[:, pairs], axis=2))[:, :, 0] / (volumes @ widths.mean(axis=1))
        promises += _PASSING_PROMISE * design.passing_weight * volumes[:, None] * steps.sum(axis=2)
    if (radius := residuals.cells.radius) is not None:
        # A shorter edge also shrinks R, the bound on the error of interpolating the dynamics, which
        # adds |grad V| . R to dV/dt. This is worth 1 to 2% of a nonlinear plant's region.
        errors = radius.by_edge(residuals.decrease)
        promises += errors * duals[..., 0].sum(axis=1, keepdims=True) / (2 * problem.n)
    if (regret := residuals.regret) is not None:  # A finer mesh follows the best inputs better.
        decrease = residuals.decrease
        squares = (np.diff(decrease.x[:, pairs], axis=2)[:, :, 0] ** 2).sum(axis=2)
        regrets = design.regret_weight * regret.on(design.table, nodes, decrease.determinants)
        promises += regrets[:, None] * squares / squares.sum(axis=1, keepdims=True)
    return promises
