"""How simplices join. Each simplex lists its vertices in ascending order. Nothing here rounds."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry._faces import facet_corners, row_keys


@dataclass(frozen=True)
class Faces:
    """Faces of one dimension d.

    Attributes:
        vertices: (F, d + 1), ascending.
        modes: (F, T), the modes of the simplices round each face, the last repeated to fill a row.
        host: (F,), one of those simplices. Its mode comes first.
    """

    vertices: Indices
    modes: Indices
    host: Indices

    def __len__(self) -> int:
        return len(self.host)

    def __getitem__(self, rows: Indices | Mask) -> "Faces":
        return Faces(self.vertices[rows], self.modes[rows], self.host[rows])


def labels_of(rows: Indices) -> Indices:
    """Consecutive labels, equal for equal rows, in the rows' lexical order."""
    return np.unique(row_keys(rows), return_inverse=True)[1]


def facets_of(simplices: Indices) -> Indices:
    """The vertices, (S, n + 1, n), of the facet opposite each corner."""
    return simplices[:, facet_corners(simplices.shape[1])]


def facet_tally(simplices: Indices, orientation: Floats) -> tuple[np.ndarray, np.ndarray]:
    """For each facet: how many simplices have it, and how many more on its one side."""
    labels = labels_of(facets_of(simplices).reshape(-1, simplices.shape[1] - 1))
    sides = orientation[:, None] * (-1) ** np.arange(simplices.shape[1])
    count, surplus = np.bincount(labels), np.bincount(labels, sides.ravel())
    return count[labels].reshape(simplices.shape), surplus[labels].reshape(simplices.shape)


def region_vertices(simplices: Indices, values: Floats, centre: int, level: float) -> Mask:
    """The vertices that edges below ``level`` join to the centre."""
    ends = _edges_to_lowest(simplices, values)
    ends = ends[:, values[ends[1]] < level]
    graph = coo_array((np.ones(ends.shape[1], bool), ends), shape=(len(values),) * 2)
    labels = connected_components(graph, directed=False)[1]
    return labels == labels[centre]


def entry_levels(simplices: Indices, values: Floats, centre: int) -> Floats:
    """The level above which each vertex is in the region: the peak of its lowest way home."""
    lowest, other = _edges_to_lowest(simplices, values)
    descends = np.zeros(len(values), bool)
    descends[other[values[lowest] < values[other]]] = True
    if np.array_equal(np.flatnonzero(~descends), [centre]):
        return values
    lowest, other = np.divmod(np.unique(lowest * len(values) + other), len(values))
    ranks = np.unique(values, return_inverse=True)[1] + 1.0
    graph = coo_array((ranks[other], np.array([lowest, other], np.int32)), shape=(len(values),) * 2)
    parent = breadth_first_order(minimum_spanning_tree(graph), centre, directed=False)[1]
    peaks = np.where(parent < 0, np.inf, values)
    peaks[centre], parent[parent < 0] = values[centre], centre
    for _ in range(len(values).bit_length()):
        peaks, parent = np.maximum(peaks, peaks[parent]), parent[parent]
    return peaks


def _edges_to_lowest(simplices: Indices, values: Floats) -> Indices:
    """(2, E): each simplex's lowest vertex and another. They join what all edges join."""
    lowest = np.take_along_axis(simplices, values[simplices].argmin(axis=1)[:, None], axis=1)
    others = simplices != lowest
    return np.stack([np.broadcast_to(lowest, simplices.shape)[others], simplices[others]])


def switching_faces(simplices: Indices, modes: Indices) -> list[Faces]:
    """The faces that simplices of several modes share, in groups of ascending dimension."""
    one_mode = np.zeros(simplices.max(initial=0) + 1, np.intp)
    one_mode[simplices] = modes[:, None]
    mixed = np.zeros(len(one_mode), bool)
    mixed[simplices[one_mode[simplices] != modes[:, None]]] = True
    near = np.flatnonzero(mixed[simplices].any(axis=1))
    found: list[Faces] = []
    for size in range(1, simplices.shape[1] if len(near) else 0):
        choices = np.array(list(combinations(range(simplices.shape[1]), size)))
        row, choice = np.nonzero(mixed[simplices[near]][:, choices].all(axis=2))
        host = near[row]
        found += _shared(simplices[host[:, None], choices[choice]], modes[host], host)
    return [faces for faces in found if len(faces)]


def _shared(vertices: Indices, modes: Indices, host: Indices) -> Iterator[Faces]:
    """The faces among these sightings that are seen from two modes, then those from more."""
    labels = labels_of(vertices)
    distinct = np.unique(labels * (modes.max(initial=0) + 1) + modes, return_index=True)[1]
    _, start, count = np.unique(labels[distinct], return_index=True, return_counts=True)
    for group in count == 2, count > 2:
        places = np.minimum(np.arange(count[group].max(initial=1)), count[group, None] - 1)
        sightings = distinct[start[group, None] + places]
        yield Faces(vertices[sightings[:, 0]], modes[sightings], host[sightings[:, 0]])
