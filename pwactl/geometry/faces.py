"""Numbering the faces that simplices share."""

import numpy as np

from pwactl._arrays import Indices


def row_keys(rows: Indices) -> Indices:
    """One integer for each row of vertex indices, equal for equal rows and in their order."""
    base = int(rows.max(initial=0)) + 1
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if int(keys.max(initial=0)) >= 2**62 // base:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def corner_pairs(corners: int) -> Indices:
    """The two corners of each edge of a simplex."""
    return np.column_stack(np.triu_indices(corners, 1))


def edge_keys(pairs: Indices, vertex_count: int) -> Indices:
    """One integer for each pair of vertices in (..., 2), whichever comes first."""
    first, second = pairs[..., 0], pairs[..., 1]
    return np.minimum(first, second) * vertex_count + np.maximum(first, second)


def facet_corners(corners: int) -> Indices:
    """Row j lists every corner but j."""
    return np.nonzero(~np.eye(corners, dtype=bool))[1].reshape(corners, -1)


def neighbours_of(simplices: Indices) -> Indices:
    """The simplex across the facet opposite each corner, or -1 if there is none."""
    corners = simplices.shape[1]
    facets = np.sort(simplices[:, facet_corners(corners)], axis=2).reshape(-1, corners - 1)
    keys = row_keys(facets)
    order = np.argsort(keys, kind="stable")
    twin = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    across = np.full(len(keys), -1)
    across[order[twin]] = order[twin + 1] // corners
    across[order[twin + 1]] = order[twin] // corners
    return across.reshape(simplices.shape)
