"""At which level of V each vertex joins the region."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from pwactl._arrays import Floats, Indices
from pwactl.proof.kernel.topology import edges_to_lowest


def entry_levels(simplices: Indices, values: Floats, centre: int) -> Floats:
    """The level above which each vertex is in the region: the peak of its lowest way home."""
    lowest, other = edges_to_lowest(simplices, values)
    descends = np.zeros(len(values), bool)
    descends[other[values[lowest] < values[other]]] = True
    if np.array_equal(np.flatnonzero(~descends), [centre]):
        return values  # Every vertex has a way down to the set point.
    # Otherwise the lowest ways are the paths of a spanning tree of least height.
    lowest, other = np.divmod(np.unique(lowest * len(values) + other), len(values))
    ranks = np.unique(values, return_inverse=True)[1] + 1.0
    graph = coo_array((ranks[other], np.array([lowest, other], np.int32)), shape=(len(values),) * 2)
    parent = breadth_first_order(minimum_spanning_tree(graph), centre, directed=False)[1]
    peaks = np.where(parent < 0, np.inf, values)
    peaks[centre], parent[parent < 0] = values[centre], centre
    for _ in range(len(values).bit_length()):  # Each pass doubles the length of way that is seen.
        peaks, parent = np.maximum(peaks, peaks[parent]), parent[parent]
    return peaks
