"""Changing the mesh between rounds, as the dual values of the last round advise."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry._faces import corner_pairs, edge_keys, facet_corners
from pwactl.geometry.refine import split_edges
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.region.decay import Cells, Decay
from pwactl.search.region.fences import cones_of
from pwactl.search.region.model import Model
from pwactl.search.region.remainder import Remainder
from pwactl.search.region.sheet import Sheet

RADIAL = 1.0
BORDER = 0.02
CURVED = 2.0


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
    """Split the simplices that reach across a seam of their own."""
    pairs = corner_pairs(model.n + 1)
    for _ in range(len(model.seams) + 1):
        before = sheet
        for seam in range(len(model.seams)):
            mesh, heights = sheet.mesh, model.heights(sheet.mesh.vertices)[:, seam]
            corners = heights[mesh.simplices]
            across = np.flatnonzero((corners.min(axis=1) < 0) & (corners.max(axis=1) > 0))
            if len(across):
                part = Triangulation(mesh.vertices, mesh.simplices[across])
                ends = part.simplices[model.sides(part)[:, seam] != 0][:, pairs].reshape(-1, 2)
                ends = ends[heights[ends].prod(axis=1) < 0]
                if len(ends):
                    along = heights[ends[:, 0]] / (heights[ends[:, 0]] - heights[ends[:, 1]])
                    sheet = sheet.carried(split_edges(mesh, ends, along))
        if sheet is before:
            break
    return sheet.obeying(model)


def refined(model: Model, sheet: Sheet, count: int) -> Sheet:
    """Split the ``count`` edges along which the rows that bind differ most from their neighbours."""
    mesh, pairs = sheet.mesh, corner_pairs(model.n + 1)
    decay = Decay(Cells.of(model, sheet), sheet.table)
    rows, ends = decay.residuals, mesh.simplices[:, pairs]
    worst = _worst(mesh.simplices, rows, len(sheet.values))
    spread = np.abs(worst)[mesh.simplices] + 1e-12
    duals = (spread / (spread + worst[mesh.simplices] - rows)) * (mesh.simplices > 0)
    duals = np.nan_to_num(duals)
    duals *= (sheet.loads / (np.bincount(mesh.simplices.ravel(), duals.ravel()) + 1e-300))[mesh.simplices]
    gains = np.abs(rows[:, pairs[:, 0]] - rows[:, pairs[:, 1]])
    radial = RADIAL * model.steers * model.slowest * mesh.boundary_vertices[ends].any(axis=2)
    gains = np.where((ends == 0).any(axis=2), radial, gains) * duals[:, pairs].sum(axis=2)
    if (remainder := decay.cells.remainder) is not None:
        spans = decay.z[:, pairs[:, 0]] - decay.z[:, pairs[:, 1]]
        errors = np.einsum("sea,sca,sc->se", spans**2 / 4, remainder.curvature, np.abs(decay.gradient))
        gains += CURVED * errors * duals.sum(axis=1, keepdims=True) / model.n
    keys = edge_keys(mesh.edges, len(worst))
    scores = np.bincount(np.searchsorted(keys, edge_keys(ends, len(worst))).ravel(), gains.ravel())
    if model.n > 1 and not model.keeps_mesh:
        cones, sizes = cones_of(mesh)
        rim = cones[:, corner_pairs(model.n)]
        lengths = np.linalg.norm(mesh.vertices[rim[..., 0]] - mesh.vertices[rim[..., 1]], axis=2)
        shares = (np.abs(sizes) / np.abs(sizes).sum())[:, None] * lengths / lengths.sum(axis=1, keepdims=True)
        np.add.at(scores, np.searchsorted(keys, edge_keys(rim, len(worst))), BORDER * shares)
    chosen = mesh.edges[np.argsort(-scores.astype(np.float32), kind="stable")[:count]]
    return sheet.carried(split_edges(mesh, chosen)).obeying(model)


def _worst(nodes: Indices, rows: Floats, count: int) -> Floats:
    worst = np.full(count, -np.inf)
    np.maximum.at(worst, nodes, rows)
    return worst


class _Trial:
    """Prices other simplices on the vertices of a sheet, each in the mode of an old one."""

    def __init__(self, model: Model, sheet: Sheet) -> None:
        self.sheet, self.cells = sheet, Cells.of(model, sheet)
        self.decay = Decay(self.cells, sheet.table)
        self.worst = _worst(self.cells.nodes, self.decay.residuals, len(sheet.values))

    def rows(self, nodes: Indices, like: Indices) -> tuple[Floats, Floats]:
        """The residuals on ``nodes``, and their volumes as shares of those of ``like``."""
        with np.errstate(all="ignore"):
            new = Decay(self.cells.copies(like, nodes), self.decay.table)
        rows = np.where(nodes == 0, -np.inf, np.nan_to_num(new.residuals, nan=np.inf))
        return rows, new.determinants / self.decay.determinants[like]


def coarsened(model: Model, sheet: Sheet, price: float, most: int) -> Sheet:
    """Merge up to ``most`` vertices into neighbours, where that costs less than ``price`` each."""
    mesh, count, k = sheet.mesh, len(sheet.values), model.n + 1
    trial, moves = _Trial(model, sheet), _merges(model, sheet)
    owners = np.repeat(np.arange(len(mesh.simplices)), k)
    stars = sparse.csr_array((np.ones(len(owners)), (mesh.simplices.ravel(), owners)))
    move, old = stars[moves[:, 0]].nonzero()
    stays = (mesh.simplices[old] != moves[move, 1:]).all(axis=1)
    move, old = move[stays], old[stays]
    nodes = np.where(mesh.simplices[old] == moves[move, :1], moves[move, 1:], mesh.simplices[old])
    rows, kept = trial.rows(nodes, old)
    worst = trial.worst[nodes]
    harm = ((rows - worst).clip(0, 1e30) * sheet.loads[nodes]).max(axis=1)
    broken = (rows > np.maximum(worst, 0.1 * worst)).any(axis=1) | ~(kept > 0.2)
    broken |= mesh.boundary_vertices[nodes].all(axis=1)
    lost = (stars @ mesh.volumes)[moves[:, 0]] - np.bincount(move, kept * mesh.volumes[old], len(moves))
    costs = np.bincount(move, np.where(broken, np.inf, harm), len(moves))
    costs = costs + np.abs(lost) / mesh.volumes.sum()
    costs[np.bincount(move, minlength=len(moves)) == 0] = np.inf
    order = np.argsort(costs.astype(np.float32), kind="stable")
    moves = moves[order[costs[order] < price]]
    chosen = moves[_apart(mesh, moves[:, 0])][:most]
    merged = np.arange(count)
    merged[chosen[:, 0]] = chosen[:, 1]
    simplices = merged[mesh.simplices]
    return sheet.on(simplices[(np.diff(np.sort(simplices, axis=1)) > 0).all(axis=1)])


def _merges(model: Model, sheet: Sheet) -> Indices:
    """Pairs (from, to) that keep the seams and the border: a few short edges at each vertex."""
    mesh, count = sheet.mesh, len(sheet.values)
    pins, moves = pins_of(model, mesh), np.vstack([mesh.edges, mesh.edges[:, ::-1]])
    rim = cones_of(mesh)[0][:, corner_pairs(model.n)]
    allowed = np.isin(edge_keys(moves, count), edge_keys(rim, count))
    allowed |= ~mesh.boundary_vertices[moves[:, 0]]
    allowed &= (moves > 0).all(axis=1) & (pins[moves[:, 0]] <= pins[moves[:, 1]]).all(axis=1)
    in_fan = np.isin(np.arange(count), mesh.edges[mesh.edges[:, 0] == 0])
    moves = moves[allowed & (in_fan[moves[:, 0]] <= in_fan[moves[:, 1]])]
    lengths = np.linalg.norm(sheet.table[moves[:, 0]] - sheet.table[moves[:, 1]], axis=1)
    moves = moves[np.lexsort([lengths.astype(np.float32), moves[:, 0]])]
    return moves[np.arange(len(moves)) - np.searchsorted(moves[:, 0], moves[:, 0]) < 3]


def _apart(mesh: Triangulation, vertices: Indices) -> Mask:
    """Of ``vertices``, best first and with repeats, some of which no two share an edge."""
    count, first, second = len(vertices), *mesh.edges.T
    ranks, chosen = np.full(len(mesh.vertices), count), np.zeros(count, bool)
    np.minimum.at(ranks, vertices, np.arange(count))
    for _ in range(3):
        wins = ranks < count
        wins[np.where(ranks[first] < ranks[second], second, first)] = False
        chosen[ranks[wins]] = True
        ranks[mesh.edges[wins[first] | wins[second]]] = count
    return chosen


def flipped(model: Model, sheet: Sheet) -> Sheet:
    """In the plane, swap the diagonals of pairs of triangles where that eases their worst row."""
    mesh, trial, sides = sheet.mesh, _Trial(model, sheet), model.sides(sheet.mesh)
    one, corner = np.nonzero(mesh.neighbours > np.arange(len(mesh.simplices))[:, None])
    other = mesh.neighbours[one, corner]
    shared = mesh.simplices[one[:, None], facet_corners(3)[corner]]
    far = mesh.simplices[other].sum(axis=1) - shared.sum(axis=1)
    halves = [np.where(mesh.simplices[one] == end[:, None], far[:, None], mesh.simplices[one]) for end in shared.T]
    (first, kept), (second, also) = (trial.rows(half, one) for half in halves)
    old = np.where(mesh.simplices == 0, -np.inf, trial.decay.residuals).max(axis=1)
    gains = np.maximum(old[one], old[other]) - np.maximum(first, second).max(axis=1)
    allowed = (np.minimum(kept, also) > 0.02 * (kept + also)) & (kept > 0) & (gains > 1e-9)
    allowed &= (sides[one] == sides[other]).all(axis=1) & (far > 0) & (mesh.simplices[one] > 0).all(axis=1)
    order = np.flatnonzero(allowed)[np.argsort(-gains[allowed], kind="stable")]
    ranks, best = np.arange(len(order)), np.full(len(old), len(order))
    np.minimum.at(best, np.r_[one[order], other[order]], np.tile(ranks, 2))
    order = order[(best[one[order]] == ranks) & (best[other[order]] == ranks)]
    simplices = mesh.simplices.copy()
    simplices[one[order]], simplices[other[order]] = halves[0][order], halves[1][order]
    return sheet.on(simplices)
