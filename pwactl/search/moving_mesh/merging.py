"""Merging vertices and flipping edges, where V goes on decreasing and little volume is lost.

Both are *moves* that rebuild a *star*, the simplices round a vertex or an edge, by putting a nearby
vertex in the place of one corner of each. All moves are priced at once, in log volume. Then the
cheapest are made, as far as their stars do not overlap.
"""

from itertools import combinations

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.faces import corner_pairs
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.moving_mesh.border import border_facets, is_star_shaped
from pwactl.search.moving_mesh.cell_rows import VOLUME_KEPT
from pwactl.search.moving_mesh.cells import Residuals
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.leeway import worth
from pwactl.search.moving_mesh.splitting import ascending, edge_numbers
from pwactl.search.moving_mesh.surfaces import held_on_surfaces

_SLACK_KEPT = 0.1  # A move leaves this share of a vertex's slack, for the barrier to start from.
_MERGES_TRIED = 3  # of a vertex's shortest edges, since a longer one is seldom the cheapest
_STRAIN = 0.3  # The share of a binding row's ``dual * slack`` that a flip will pay to relieve it.
_FLATTEST_FLIP = 0.03  # A flip that leaves a simplex less than this share of its volume is dropped.


def merged(design: MeshDesign, price: float) -> MeshDesign:
    """Merge vertices into neighbours, where that costs less than ``price``.

    The cost is the volume lost, plus each new simplex's largest rise of a residual times its dual.
    """
    mesh, before = design.mesh, Residuals(design)
    source, target = _possible_merges(design).T
    stars = _stars(mesh.simplices, len(design.values))[source]
    # The simplices that have both ends collapse. In the others, the target replaces the source.
    move, simplex, corner = _members_without(stars, mesh, target)
    nodes, residuals, sizes = _replaced(before, simplex, corner, target[move])

    rises = (residuals - before.at_vertices[nodes]).clip(0, 1e30)
    harm = (rises * design.duals[nodes]).max(axis=1).sum(axis=1)
    is_sound = _is_sound(before, design, simplex, nodes, residuals) & (sizes > VOLUME_KEPT)
    harm[~is_sound] = np.inf
    shares = mesh.volumes / mesh.volumes.sum()

    def lost(old_worth: Floats | float, new_worth: Floats | float) -> Floats:
        after = np.bincount(move, sizes * shares[simplex] * new_worth, len(source))
        return (stars > 0) @ (shares * old_worth) - after

    costs = lost(worth(design, mesh.simplices), worth(design, nodes))
    costs += np.bincount(move, harm, len(source))
    if (regret := before.regret) is not None:
        table, determinants = design.table, before.decrease.determinants
        new = regret.on(table, nodes, np.nan_to_num(sizes) * determinants[simplex])
        old = (stars > 0) @ regret.on(table, mesh.simplices, determinants)
        costs += design.regret_weight * (np.bincount(move, new, len(source)) - old)
    if isinstance(design.problem.system.domain, Polygon) or not is_star_shaped(mesh):
        # Volume that is gained may be an obstacle's, or that of another arm of the region.
        costs[lost(1, 1) < -1e-14] = np.inf
    return _with_moves(design, stars, costs - price, move, nodes)


def flipped(design: MeshDesign) -> MeshDesign:
    """Remove edges, by joining the star of each to one of its vertices, the *hub*, where that pays.

    In the plane this swaps the diagonal of two triangles. It pays if it adds volume, or if it
    leaves fewer rows nearly binding. Flips add about 0.2% of the region in the plane, and about 1%
    with three states.
    """
    mesh, before = design.mesh, Residuals(design)
    pairs = corner_pairs(mesh.dimension + 1)
    stars = _stars(edge_numbers(mesh, mesh.simplices[:, pairs]), len(mesh.edges))
    edge, hub = _possible_flips(design, stars)
    stars = stars[edge]
    # Each simplex without the hub gives two, with the hub in the place of either end of the edge.
    move, simplex, pair = _members_without(stars, mesh, hub)
    move, simplex, corner = np.tile(move, 2), np.tile(simplex, 2), pairs[pair].T.ravel()

    # The new volume over the old is 1 + grad(weight) . (hub - corner). Drop moves that flatten one.
    shifts = mesh.vertices[hub[move]] - before.decrease.x[simplex, corner]
    sizes = 1 + np.einsum("ka,ka->k", before.decrease.weight_gradients[simplex, corner], shifts)
    unfolded = np.bincount(move, sizes < _FLATTEST_FLIP, len(edge))[move] == 0
    move, simplex, corner = move[unfolded], simplex[unfolded], corner[unfolded]
    nodes, residuals, sizes = _replaced(before, simplex, corner, hub[move])

    def strain(nodes: Indices, residuals: Floats) -> Floats:
        """For each simplex, ``dual * slack`` summed over its vertices, as far as its rows bind."""
        worth = design.duals[nodes] * np.abs(before.at_vertices[nodes])
        return _STRAIN * (worth * before.tightness(nodes, residuals)).sum(axis=(1, 2))

    shares = mesh.volumes / mesh.volumes.sum()
    new = strain(nodes, residuals) - sizes * shares[simplex] * worth(design, nodes)
    new[~_is_sound(before, design, simplex, nodes, residuals)] = np.inf
    shares *= worth(design, mesh.simplices)
    old = (stars > 0) @ (strain(mesh.simplices, before.at_corners) - shares)
    costs = np.bincount(move, new, len(edge)) - old + 1e-9  # A tie is no reason to flip.
    return _with_moves(design, stars, costs, move, nodes)


def _possible_merges(design: MeshDesign) -> Indices:
    """(M, 2): short edges (source, target) whose collapse keeps the border, surfaces and fan."""
    mesh, held = design.mesh, _held(design)
    moves = np.vstack([mesh.edges, mesh.edges[:, ::-1]])
    source, target = moves.T
    in_fan = np.isin(np.arange(len(held)), mesh.edges[mesh.edges[:, 0] == 0])
    # A vertex on the border moves only along it. On masks, ``a <= b`` means that a implies b.
    allowed = np.tile(_border_edges(mesh), 2) | ~mesh.boundary_vertices[source]
    allowed &= (held[source] <= held[target]).all(axis=1) & (in_fan[source] <= in_fan[target])
    moves = moves[allowed & (moves > 0).all(axis=1)]
    lengths = np.linalg.norm(np.diff(design.table[moves], axis=1)[:, 0], axis=1)
    moves = moves[np.lexsort([lengths.astype(np.float32), moves[:, 0]])]
    ranks = np.arange(len(moves)) - np.searchsorted(moves[:, 0], moves[:, 0])  # within each source
    return moves[ranks < _MERGES_TRIED]


def _possible_flips(design: MeshDesign, stars: sparse.csr_array) -> tuple[Indices, Indices]:
    """Each edge with each hub of its star that lies on the edge's surfaces, and on its border."""
    mesh, held, count = design.mesh, _held(design), len(design.values)
    edge, hub = (stars @ _stars(mesh.simplices, count).T).nonzero()
    ends = mesh.edges[edge]
    allowed = (ends != hub[:, None]).all(axis=1) & (ends[:, 0] > 0) & (hub > 0)
    allowed &= (held[ends].all(axis=1) <= held[hub]).all(axis=1)
    # An edge of the border must form a triangle of the border with its hub.
    triples = np.array(list(combinations(range(mesh.dimension), 3)), np.intp).reshape(-1, 3)
    digits = count ** np.arange(3)  # make one number of three vertices
    triangles = np.sort(border_facets(mesh)[:, triples], axis=2) @ digits
    is_triangle = np.isin(np.sort(np.column_stack([ends, hub]), axis=1) @ digits, triangles)
    allowed &= is_triangle | ~_border_edges(mesh)[edge]
    return edge[allowed], hub[allowed]


def _held(design: MeshDesign) -> Mask:
    """(N, P + 1): the surfaces that each vertex lies on. The last is the target's boundary."""
    return np.column_stack([held_on_surfaces(design), design.on_target_boundary])


def _border_edges(mesh: Triangulation) -> Mask:
    ends = border_facets(mesh)[:, corner_pairs(mesh.dimension)]
    return np.isin(np.arange(len(mesh.edges)), edge_numbers(mesh, ends))


def _stars(faces: Indices, count: int) -> sparse.csr_array:
    """(count, S): the star of each vertex or edge, given each simplex's ``faces`` (S, k).

    An entry is 1 plus the column of ``faces`` in which that simplex has that face.
    """
    simplex, column = np.indices(faces.shape).reshape(2, -1)
    return sparse.csr_array((column + 1, (faces.ravel(), simplex)), shape=(count, len(faces)))


def _members_without(
    stars: sparse.csr_array, mesh: Triangulation, vertices: Indices
) -> tuple[Indices, Indices, Indices]:
    """The star, simplex and column of each simplex that lacks its star's entry of ``vertices``."""
    members = stars.tocoo()
    lacks = (mesh.simplices[members.col] != vertices[members.row, None]).all(axis=1)
    return members.row[lacks], members.col[lacks], members.data[lacks] - 1


@np.errstate(all="ignore")
def _replaced(
    before: Residuals, simplex: Indices, corner: Indices, vertices: Indices
) -> tuple[Indices, Floats, Floats]:
    """Each ``simplex`` with one of ``vertices`` at its ``corner``.

    Returns:
        Its nodes (k, c), its residuals (k, c, Q), and its signed volume over the old one (k,).
        The residuals are huge if it is too steep for rounding, and steeper than the old one.
    """
    nodes = before.cells.nodes[simplex]
    nodes[np.arange(len(simplex)), corner] = vertices
    cells = before.cells.like(simplex, nodes)
    decrease = cells.decrease(before.decrease.table)
    residuals = np.nan_to_num(cells.worst(decrease), nan=1e30).clip(-1e30, 1e30)
    if (bounds := cells.rounding_bounds(decrease)) is not None:
        allowed = np.maximum(bounds.loads(before.decrease)[simplex], 1)
        residuals[((bounds.weights > 0) & (bounds.loads(decrease) > allowed)).any(axis=1)] = 1e30
    sizes = decrease.determinants / before.decrease.determinants[simplex]
    return nodes, residuals, sizes


def _is_sound(
    before: Residuals, design: MeshDesign, simplex: Indices, nodes: Indices, residuals: Floats
) -> Mask:
    """Whether each new simplex keeps some of its vertices' slack, and has a vertex with V < 1.

    It must also be on the same side of the target's boundary as the ``simplex`` that it replaces.
    """
    worst = before.at_vertices[nodes]
    holds = (residuals <= np.maximum(worst, _SLACK_KEPT * worst)).all(axis=(1, 2))
    holds &= design.in_target(nodes) == before.cells.in_target[simplex]
    holds &= ~design.bridges(nodes)
    return holds & ~design.mesh.boundary_vertices[nodes].all(axis=1)


def _with_moves(
    design: MeshDesign, stars: sparse.csr_array, costs: Floats, move: Indices, nodes: Indices
) -> MeshDesign:
    """Make the moves of negative cost, the cheapest first, whose stars share no simplex.

    ``nodes`` (k, c) are the new simplices of all moves, and ``move`` (k,) says whose each is.
    """
    costs = np.where(np.bincount(move, minlength=len(costs)) > 0, costs, np.inf)
    order = ascending(costs)[: np.count_nonzero(costs < 0)]
    rank, simplex = stars[order].nonzero()
    chosen, waiting = np.zeros(len(order), bool), np.ones(len(order), bool)
    taken = np.zeros(stars.shape[1], bool)
    for _ in range(4):  # Each pass picks the moves that are the cheapest on all their simplices.
        cheapest = np.full(len(taken), len(order))
        np.minimum.at(cheapest, simplex[waiting[rank]], rank[waiting[rank]])
        chosen |= waiting & (np.bincount(rank, cheapest[simplex] != rank, len(order)) == 0)
        taken[simplex[chosen[rank]]] = True
        waiting = np.bincount(rank, taken[simplex], len(order)) == 0
    new = nodes[np.isin(move, order[chosen])]
    return design.with_simplices(np.vstack([design.mesh.simplices[~taken], new]))
