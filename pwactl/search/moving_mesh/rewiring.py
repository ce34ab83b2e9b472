"""Removing vertices and edges, by putting a neighbour in the place of a corner of simplices."""

from itertools import combinations

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry._faces import corner_pairs
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.moving_mesh.decay import Cells, Decay
from pwactl.search.moving_mesh.fences import border_of
from pwactl.search.moving_mesh.model import Model
from pwactl.search.moving_mesh.seams import pins_of
from pwactl.search.moving_mesh.sheet import Sheet
from pwactl.search.moving_mesh.splitting import edge_numbers, ranked

TIGHTEST = 10  # a new row keeps a tenth of the least slack at its vertex
STRAIN = 0.3  # what a nearly binding row counts for, as a share of its dual value times its slack
TRIED = 3  # the number of its shortest edges along which a vertex tries to merge


def coarsened(model: Model, sheet: Sheet, price: float) -> Sheet:
    """Merge vertices into neighbours, where that costs less than ``price`` in log volume."""
    mesh, decay = sheet.mesh, Decay(Cells.of(model, sheet), sheet.table)
    source, target = _merges(model, sheet).T
    stars = _stars(mesh.simplices, len(sheet.values))[source]
    move, old, corner = _without(stars, mesh, target)
    nodes, rows, kept = _replaced(decay, old, corner, target[move])
    harm = ((rows - decay.worst[nodes]).clip(0, 1e30) * sheet.loads[nodes]).max(axis=1)
    harm[~_is_sound(decay, mesh, nodes, rows) | ~(kept > 0.2)] = np.inf
    shares = mesh.volumes / mesh.volumes.sum()
    lost = (stars > 0) @ shares - np.bincount(move, kept * shares[old], len(source))
    costs = np.bincount(move, harm, len(source)) + lost
    costs[np.bincount(move, minlength=len(source)) == 0] = np.inf
    if isinstance(model.system.domain, Polygon):  # New ground may be that of an obstacle.
        costs[lost < -1e-14] = np.inf
    return _applied(sheet, stars, costs - price, move, nodes)


def flipped(model: Model, sheet: Sheet) -> Sheet:
    """Remove edges, by joining the simplices round each to one of their corners, where it pays."""
    mesh, decay = sheet.mesh, Decay(Cells.of(model, sheet), sheet.table)
    pairs = corner_pairs(model.n + 1)
    stars = _stars(edge_numbers(mesh, mesh.simplices[:, pairs]), len(mesh.edges))
    edge, hub = _flips(model, mesh, stars)
    stars = stars[edge]
    move, old, pair = _without(stars, mesh, hub)
    move, old, corner = np.tile(move, 2), np.tile(old, 2), pairs[pair].T.ravel()
    reach = mesh.vertices[hub[move]] - decay.x[old, corner]
    folds = np.einsum("ka,ka->k", decay.frames[old, corner], reach) < -0.97
    flat = np.bincount(move, folds, len(edge))[move] == 0
    move, old, corner = move[flat], old[flat], corner[flat]
    nodes, rows, kept = _replaced(decay, old, corner, hub[move])

    def strain(nodes: Indices, rows: Floats) -> Floats:
        worth = sheet.loads[nodes] * np.abs(decay.worst[nodes])
        return STRAIN * (worth * decay.tightness(rows, nodes)).sum(axis=1)

    shares = mesh.volumes / mesh.volumes.sum()
    after = strain(nodes, rows) - kept * shares[old]
    after[~_is_sound(decay, mesh, nodes, rows)] = np.inf
    before = (stars > 0) @ (strain(mesh.simplices, decay.residuals) - shares)
    costs = np.bincount(move, after, len(edge)) - before + 1e-9
    costs[np.bincount(move, minlength=len(edge)) == 0] = np.inf
    return _applied(sheet, stars, costs, move, nodes)


def _merges(model: Model, sheet: Sheet) -> Indices:
    """Pairs (source, target) of neighbours whose merging keeps the seams, border and fan."""
    mesh, pins = sheet.mesh, pins_of(model, sheet.mesh)
    moves = np.vstack([mesh.edges, mesh.edges[:, ::-1]])
    source, target = moves.T
    in_fan = np.isin(np.arange(len(pins)), mesh.edges[mesh.edges[:, 0] == 0])
    allowed = np.tile(_on_border(mesh), 2) | ~mesh.boundary_vertices[source]
    allowed &= (pins[source] <= pins[target]).all(axis=1) & (in_fan[source] <= in_fan[target])
    moves = moves[allowed & (moves > 0).all(axis=1)]
    lengths = np.linalg.norm(np.diff(sheet.table[moves], axis=1)[:, 0], axis=1)
    moves = moves[np.lexsort([lengths.astype(np.float32), moves[:, 0]])]
    return moves[np.arange(len(moves)) - np.searchsorted(moves[:, 0], moves[:, 0]) < TRIED]


def _flips(model: Model, mesh: Triangulation, stars: sparse.csr_array) -> tuple[Indices, Indices]:
    """Each edge with each vertex round it that shares the edge's seams, and its border if any."""
    count, pins = len(mesh.vertices), pins_of(model, mesh)
    edge, hub = (stars @ _stars(mesh.simplices, count).T).nonzero()
    ends = mesh.edges[edge]
    allowed = (ends != hub[:, None]).all(axis=1) & (ends[:, 0] > 0) & (hub > 0)
    allowed &= (pins[ends].all(axis=1) <= pins[hub]).all(axis=1)
    threes = np.array(list(combinations(range(model.n), 3)), np.intp).reshape(-1, 3)
    digits = count ** np.arange(3)
    triangles = np.sort(border_of(mesh)[:, threes], axis=2) @ digits
    is_triangle = np.isin(np.sort(np.column_stack([ends, hub]), axis=1) @ digits, triangles)
    allowed &= is_triangle | ~_on_border(mesh)[edge]
    return edge[allowed], hub[allowed]


def _on_border(mesh: Triangulation) -> Mask:
    ends = border_of(mesh)[:, corner_pairs(mesh.dimension)]
    return np.isin(np.arange(len(mesh.edges)), edge_numbers(mesh, ends))


def _stars(faces: Indices, count: int) -> sparse.csr_array:
    """(count, S): one more than the column in which each simplex's row of ``faces`` has a face."""
    simplex, column = np.indices(faces.shape).reshape(2, -1)
    return sparse.csr_array((column + 1, (faces.ravel(), simplex)), shape=(count, len(faces)))


def _without(
    stars: sparse.csr_array, mesh: Triangulation, vertices: Indices
) -> tuple[Indices, Indices, Indices]:
    """The star, simplex and column of the members of each star that lack the star's vertex."""
    found = stars.tocoo()
    lacks = (mesh.simplices[found.col] != vertices[found.row, None]).all(axis=1)
    return found.row[lacks], found.col[lacks], found.data[lacks] - 1


@np.errstate(all="ignore")
def _replaced(
    decay: Decay, old: Indices, corner: Indices, vertices: Indices
) -> tuple[Indices, Floats, Floats]:
    """The simplices with a new vertex at a corner, their rows, and the ratios of their volumes."""
    nodes = decay.cells.nodes[old]
    nodes[np.arange(len(old)), corner] = vertices
    new = Decay(decay.cells.copies(old, nodes), decay.table)
    rows = np.nan_to_num(new.residuals, nan=1e30).clip(-1e30, 1e30)
    return nodes, np.where(nodes > 0, rows, 0), new.determinants / decay.determinants[old]


def _is_sound(decay: Decay, mesh: Triangulation, nodes: Indices, rows: Floats) -> Mask:
    worst = decay.worst[nodes]
    holds = (rows <= np.maximum(worst, worst / TIGHTEST)) | (nodes == 0)
    return holds.all(axis=1) & ~mesh.boundary_vertices[nodes].all(axis=1)


def _applied(
    sheet: Sheet, stars: sparse.csr_array, costs: Floats, move: Indices, nodes: Indices
) -> Sheet:
    """Make moves of negative cost, the cheapest first, whose stars share no simplex."""
    order = ranked(costs)[: np.count_nonzero(costs < 0)]
    rank, simplex = stars[order].nonzero()
    chosen, waiting = np.zeros(len(order), bool), np.ones(len(order), bool)
    taken = np.zeros(stars.shape[1], bool)
    for _ in range(4):
        first = np.full(len(taken), len(order))
        np.minimum.at(first, simplex[waiting[rank]], rank[waiting[rank]])
        chosen |= waiting & (np.bincount(rank, first[simplex] != rank, len(order)) == 0)
        taken[simplex[chosen[rank]]] = True
        waiting = np.bincount(rank, taken[simplex], len(order)) == 0
    return sheet.on(np.vstack([sheet.mesh.simplices[~taken], nodes[np.isin(move, order[chosen])]]))
