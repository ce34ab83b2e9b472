"""Conforming refinement.

Each function returns a finer mesh, with the old vertices first, and a sparse matrix ``carry`` that
interpolates: ``carry @ values`` is the same CPA function on the new mesh.
"""

from math import factorial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pwactl._arrays import Floats, Indices, Mask, finite_array, positive_number
from pwactl.errors import InputError
from pwactl.geometry.faces import corner_pairs, edge_keys
from pwactl.geometry.planes import ON_PLANE, checked_plane, heights_above, settled_on
from pwactl.geometry.triangulation import Size, Triangulation, marks_of
from pwactl.limits import MAX_SIMPLICES, require_at_most

Refinement = tuple[Triangulation, sparse.csr_array]

_FINEST = 1e-9  # of the extent: the least size that may be asked for


def split_edges(mesh: Triangulation, edges: ArrayLike, fractions: ArrayLike = 0.5) -> Refinement:
    """Add a vertex on each of ``edges``, at ``fractions`` of the way from its first end.

    The new vertices follow the order of ``edges``, where a repeat counts once. Every simplex splits
    its edges longest first, so neighbours split their shared faces alike.
    """
    count = len(mesh.vertices)
    ends = np.asarray(edges, dtype=np.intp).reshape(-1, 2)
    along = np.broadcast_to(finite_array(fractions, "fractions"), len(ends))
    if ((along <= 0) | (along >= 1)).any():
        raise InputError("fractions: expected numbers above 0 and below 1")
    if ((ends < 0) | (ends >= count)).any():
        raise InputError(f"edges: expected vertex indices from 0 to {count - 1}")
    first = np.sort(np.unique(edge_keys(ends, count), return_index=True)[1])
    return _split(mesh, ends[first], along[first], _between(mesh.vertices, ends, along)[first])


def cut(
    mesh: Triangulation, normal: ArrayLike, offset: float, tolerance: float = ON_PLANE
) -> Refinement:
    """Split the simplices that the plane ``normal . x = offset`` crosses.

    No vertex moves. One within ``tolerance`` of the plane, as a fraction of the extent, counts as
    on it.
    """
    normal, offset = checked_plane(normal, offset, mesh.dimension)
    heights = heights_above(mesh.vertices, normal, offset, mesh.extent, tolerance)
    ends, along = _crossings(mesh, heights)
    points = settled_on(_between(mesh.vertices, ends, along), normal, offset)
    return _split(mesh, ends, along, points)


def cut_at_zero(mesh: Triangulation, values: Floats) -> Refinement:
    """Split the simplices on which the CPA function with these ``values`` changes sign."""
    ends, along = _crossings(mesh, values)
    return _split(mesh, ends, along, _between(mesh.vertices, ends, along))


def bisect(mesh: Triangulation, marked: ArrayLike) -> Refinement:
    """Halve the longest edge of each ``marked`` simplex, and of others until the mesh conforms."""
    return _bisect(mesh, marks_of(mesh, marked), mesh.scale)


def refine_to_size(mesh: Triangulation, size: Size, extent: ArrayLike) -> Refinement:
    """Bisect until no edge, with each axis divided by ``extent``, is longer than ``size``.

    ``size`` is a number or a function of (k, n) points. A simplex obeys the function's least value
    at its corners and centre.
    """
    scale = finite_array(extent, "extent")
    carry = sparse.eye_array(len(mesh.vertices), format="csr")
    while True:
        allowed = _sizes(mesh, size)
        pairs = mesh.simplices[:, corner_pairs(mesh.dimension + 1)]
        longest = np.sqrt(_squared_lengths(mesh.vertices, pairs, scale).max(axis=1))
        marked = longest > allowed.min(axis=1) * (1 + 1e-6)
        if not marked.any():
            return mesh, carry
        _require_room(mesh, allowed.max(axis=1), scale)
        mesh, step = _bisect(mesh, marked, scale)
        carry = step @ carry


def refine_fan(mesh: Triangulation, vertex: int) -> Refinement:
    """Narrow the angles at ``vertex``: in each simplex there, split the edge that looks widest.

    On a line, which has no angles, it halves the edges at ``vertex``.
    """
    fan = mesh.simplices[(mesh.simplices == vertex).any(axis=1)]
    if mesh.dimension == 1:
        return split_edges(mesh, fan)
    rim = fan[fan != vertex].reshape(-1, mesh.dimension)[:, corner_pairs(mesh.dimension)]
    rays = (mesh.vertices - mesh.vertices[vertex]) / mesh.scale
    lengths = np.linalg.norm(rays, axis=1)
    lengths[lengths == 0] = 1
    return split_edges(mesh, _longest(rays / lengths[:, None], rim, np.ones(mesh.dimension))[1])


def _between(vertices: Floats, ends: Indices, along: Floats) -> Floats:
    """Points along edges. A coordinate that both ends share is kept exactly."""
    start = vertices[ends[:, 0]]
    return start + along[:, None] * (vertices[ends[:, 1]] - start)


def _crossings(mesh: Triangulation, heights: Floats) -> tuple[Indices, Floats]:
    """The edges whose ends have opposite signs, and how far along each the zero lies."""
    signs = np.sign(heights).astype(np.int8)
    crossed = mesh.simplices[(signs > 0)[mesh.simplices].any(axis=1)]
    crossed = crossed[(signs < 0)[crossed].any(axis=1)]
    pairs = crossed[:, corner_pairs(mesh.dimension + 1)]
    pairs = pairs[signs[pairs[..., 0]] * signs[pairs[..., 1]] < 0]
    ends = np.column_stack(np.divmod(np.unique(edge_keys(pairs, len(signs))), len(signs)))
    farther_first = np.abs(heights[ends[:, 0]]) > np.abs(heights[ends[:, 1]])
    ends[farther_first] = ends[farther_first, ::-1]  # a small fraction keeps its digits
    return ends, heights[ends[:, 0]] / (heights[ends[:, 0]] - heights[ends[:, 1]])


def _split(mesh: Triangulation, ends: Indices, along: Floats, points: Floats) -> Refinement:
    """Split distinct edges at the given points."""
    count, pairs = len(mesh.vertices), corner_pairs(mesh.dimension + 1)
    order = np.argsort(_squared_lengths(mesh.vertices, ends, mesh.scale), kind="stable")
    touched = _hold_two(mesh.simplices, ends, count)
    done, cells = [mesh.simplices[~touched]], mesh.simplices[touched]
    ranks = _find(edge_keys(ends[order], count), edge_keys(cells[:, pairs], count))
    if np.count_nonzero(np.bincount(ranks[ranks >= 0])) < len(ends):
        raise InputError("edges: some pair of vertices is no edge of the mesh")
    ends_at = (pairs == np.arange(mesh.dimension + 1)[:, None, None]).any(axis=2)
    while len(cells):
        waiting = ranks.max(axis=1) >= 0
        done.append(cells[~waiting])
        cells, ranks = cells[waiting], ranks[waiting]
        corners = pairs[ranks.argmax(axis=1)]
        cells = _halves(cells, corners, count + order[ranks.max(axis=1)])
        ranks = np.where(ends_at[corners.T.ravel()], -1, np.tile(ranks, (2, 1)))
    finer = Triangulation(np.vstack([mesh.vertices, points]), np.vstack(done))
    return finer, _interpolation(count, ends, along)


def _bisect(mesh: Triangulation, marked: Mask, scale: Floats) -> Refinement:
    """Rivara's method: a simplex with a halved edge halves its longest, until none is left."""
    pairs, base = corner_pairs(mesh.dimension + 1), 2**31
    vertices, cells = mesh.vertices, mesh.simplices
    halved = np.empty((0, 2), np.intp)  # row i has the ends of the edge under new vertex i
    while marked.any():
        parents = cells[marked]
        choice, ends = _longest(vertices, parents[:, pairs], scale)
        keys, known = edge_keys(ends, base), edge_keys(halved, base)
        fresh = np.column_stack(np.divmod(np.unique(keys[_find(known, keys) < 0]), base))
        vertices = np.vstack([vertices, _between(vertices, fresh, np.full(len(fresh), 0.5))])
        halved = np.vstack([halved, fresh])
        known = edge_keys(halved, base)
        children = _halves(parents, pairs[choice], len(mesh.vertices) + _find(known, keys))
        cells = np.vstack([cells[~marked], children])
        require_at_most(len(cells), MAX_SIMPLICES, "simplices")
        marked = _hold_two(cells, fresh, len(vertices))
        marked[-len(children) :] = True
        marked[marked] = (_find(known, edge_keys(cells[marked][:, pairs], base)) >= 0).any(axis=1)
    carry = _interpolation(len(mesh.vertices), halved, np.full(len(halved), 0.5))
    return Triangulation(vertices, cells), carry


def _halves(cells: Indices, corners: Indices, middles: Indices) -> Indices:
    """Two copies of each cell, with a new vertex in place of one or the other of two corners."""
    children = np.tile(cells, (2, 1))
    children[np.arange(len(children)), corners.T.ravel()] = np.tile(middles, 2)
    return children


def _hold_two(cells: Indices, ends: Indices, count: int) -> Mask:
    """A quick filter: the cells that have both a first and a second end of some edges."""
    role = np.zeros(count, np.uint8)
    role[ends[:, 0]] |= 1
    role[ends[:, 1]] |= 2
    return np.bitwise_or.reduce(role[cells.T], axis=0) == 3


def _find(keys: Indices, wanted: Indices) -> Indices:
    """The position in ``keys`` of each wanted key, or -1."""
    if not len(keys):
        return np.full(wanted.shape, -1)
    order = np.argsort(keys, kind="stable")
    position = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where(keys[position] == wanted, position, -1)


def _squared_lengths(vertices: Floats, pairs: Indices, scale: Floats) -> Floats:
    """Rounded to single precision, so that equal edges tie in any units."""
    total = np.zeros(pairs.shape[:-1])
    for column, width in zip(vertices.T, scale, strict=True):
        total += ((column[pairs[..., 0]] - column[pairs[..., 1]]) / width) ** 2
    return total.astype(np.float32).astype(float)


def _longest(vertices: Floats, pairs: Indices, scale: Floats) -> tuple[Indices, Indices]:
    """The place and the ends of the longest edge in each row. A tie goes to the oldest."""
    lengths = _squared_lengths(vertices, pairs, scale)
    tied = lengths == lengths.max(axis=1, keepdims=True)
    age = pairs.max(axis=2) * len(vertices) + pairs.min(axis=2)
    choice = np.where(tied, age, np.iinfo(np.intp).max).argmin(axis=1)
    return choice, pairs[np.arange(len(pairs)), choice]


def _interpolation(count: int, ends: Indices, along: Floats) -> sparse.csr_array:
    """The carry for new vertices on edges, whose ends may be earlier new vertices."""
    total = count + len(ends)
    weights = np.concatenate([np.ones(count), np.column_stack([1 - along, along]).ravel()])
    columns = np.concatenate([np.arange(count), ends.ravel()])
    starts = np.concatenate([np.arange(count), count + 2 * np.arange(len(ends) + 1)])
    carry = sparse.csr_array((weights, columns, starts), shape=(total, total))
    while (carry.indices >= count).any():
        carry = carry @ carry
    return carry[:, :count]


def _sizes(mesh: Triangulation, size: Size) -> Floats:
    """The size at the corners and the centre of each simplex."""
    if not callable(size):
        return np.full((len(mesh.simplices), 1), positive_number(size, "size"))
    points = np.vstack([mesh.vertices, mesh.vertices[mesh.simplices].mean(axis=1)])
    sizes = finite_array(size(points), "size").ravel()
    if len(sizes) not in (1, len(points)) or sizes.min() < _FINEST:
        raise InputError(f"size: the function must give each point a number of {_FINEST:g} or more")
    sizes = np.broadcast_to(sizes, len(points))
    return np.column_stack([sizes[mesh.simplices], sizes[len(mesh.vertices) :]])


def _require_room(mesh: Triangulation, sizes: Floats, scale: Floats) -> None:
    """Refuse at once sizes for which even regular simplices would be too many."""
    n = mesh.dimension
    regular = sizes.clip(_FINEST, n) ** n * np.sqrt((n + 1) / 2**n) / factorial(n)
    needed = np.sum(mesh.volumes / np.prod(scale) / regular)
    if needed > MAX_SIMPLICES:
        raise InputError(
            f"size: it needs {needed:.2g} simplices or more, past pwactl's limit of "
            f"{MAX_SIMPLICES:,} simplices"
        )
