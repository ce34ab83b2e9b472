"""How simplices join. Each simplex lists its vertices in ascending order. Nothing here rounds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.faces import facet_corners, row_keys


@dataclass(frozen=True)
class Faces:
    """F faces with c vertices each, and for each adjacent mode one simplex that has the face.

    Attributes:
        vertices: (F, c), ascending.
        modes: (F, T). The last is repeated to fill a row.
        around: (F, T), the simplex for each mode.
        corners: (F, T, c), the corners of that simplex which are the face's vertices.
    """

    vertices: Indices
    modes: Indices
    around: Indices
    corners: Indices

    @classmethod
    def whole(cls, simplices: Indices, modes: Indices) -> Faces:
        """The simplices themselves."""
        count, size = simplices.shape
        corners = np.broadcast_to(np.arange(size), (count, 1, size))
        return cls(simplices, modes[:, None], np.arange(count)[:, None], corners)

    @property
    def host(self) -> Indices:
        """(F,): the first simplex around each face."""
        return self.around[:, 0]

    def __len__(self) -> int:
        return len(self.vertices)

    def __getitem__(self, rows: Indices | Mask) -> Faces:
        return Faces(self.vertices[rows], self.modes[rows], self.around[rows], self.corners[rows])


def labels_of(rows: Indices) -> Indices:
    """Consecutive labels, equal for equal rows, in the rows' lexical order."""
    return np.unique(row_keys(rows), return_inverse=True)[1]


def vertices_of(simplices: Indices) -> Indices:
    """The distinct vertices, in ascending order."""
    return np.flatnonzero(np.bincount(simplices.ravel()))


def facets_of(simplices: Indices) -> Indices:
    """The vertices, (S, n + 1, n), of the facet opposite each corner."""
    return simplices[:, facet_corners(simplices.shape[1])]


def facet_tally(simplices: Indices, orientation: Floats) -> tuple[np.ndarray, np.ndarray]:
    """For each facet: how many simplices have it, and how many more on its one side."""
    labels = labels_of(facets_of(simplices).reshape(-1, simplices.shape[1] - 1))
    # Dropping corner j of an oriented simplex leaves a facet with the sign (-1)^j.
    sides = orientation[:, None] * (-1) ** np.arange(simplices.shape[1])
    count, surplus = np.bincount(labels), np.bincount(labels, sides.ravel())
    return count[labels].reshape(simplices.shape), surplus[labels].reshape(simplices.shape)


def region_vertices(simplices: Indices, values: Floats, centre: int, level: float) -> Mask:
    """The vertices that edges below ``level`` join to the centre."""
    ends = edges_to_lowest(simplices, values)
    ends = ends[:, values[ends[1]] < level]
    graph = coo_array((np.ones(ends.shape[1], bool), ends), shape=(len(values),) * 2)
    labels = connected_components(graph, directed=False)[1]
    return labels == labels[centre]


def edges_to_lowest(simplices: Indices, values: Floats) -> Indices:
    """(2, E): each simplex's lowest vertex and another. They join what all edges join."""
    lowest = np.take_along_axis(simplices, values[simplices].argmin(axis=1)[:, None], axis=1)
    others = simplices != lowest
    return np.stack([np.broadcast_to(lowest, simplices.shape)[others], simplices[others]])


def switching_faces(simplices: Indices, modes: Indices) -> list[Faces]:
    """The faces that simplices of several modes share, in groups of ascending dimension."""
    # Every vertex of such a face is *mixed*: its simplices do not all have one mode.
    some_mode = np.zeros(simplices.max(initial=0) + 1, np.intp)
    some_mode[simplices] = modes[:, None]
    mixed = np.zeros(len(some_mode), bool)
    mixed[simplices[some_mode[simplices] != modes[:, None]]] = True
    near = np.flatnonzero(mixed[simplices].any(axis=1))
    found: list[Faces] = []
    for size in range(1, simplices.shape[1] if len(near) else 0):
        choices = np.array(list(combinations(range(simplices.shape[1]), size)))
        row, choice = np.nonzero(mixed[simplices[near]][:, choices].all(axis=2))
        found += _shared(simplices, modes, near[row], choices[choice])
    return [faces for faces in found if len(faces)]


def _shared(
    simplices: Indices, modes: Indices, owner: Indices, corners: Indices
) -> Iterator[Faces]:
    """Of the faces at these ``corners`` of each ``owner``, those in two modes, then in more."""
    vertices, modes = simplices[owner[:, None], corners], modes[owner]
    labels = labels_of(vertices)
    # One entry for each pair of a face and a mode, sorted by face.
    distinct = np.unique(labels * (modes.max(initial=0) + 1) + modes, return_index=True)[1]
    _, start, count = np.unique(labels[distinct], return_index=True, return_counts=True)
    for group in count == 2, count > 2:
        places = np.minimum(np.arange(count[group].max(initial=1)), count[group, None] - 1)
        entries = distinct[start[group, None] + places]
        yield Faces(vertices[entries[:, 0]], modes[entries], owner[entries], corners[entries])
