"""The margin d of condition 9, by which a filter allows for an error in the state it starts from.

S bounds V until the first input arrives. With n a corner of the box of errors, the rows are

    grad(S + s d) . n  <=  d_j       for s = 0 and 1, at each corner j of each simplex.

A linear program makes the mean of d least. Its rows are many, so each enters once it is broken.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pwactl._arrays import Floats, Indices
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.parts.linear import vertex_rows
from pwactl.search.submesh import region_simplices

_MOST_PASSES = 30  # of adding broken rows. A constant then mends what is left.
_SPARE = 1.001  # on the error, which covers the solver's tolerance and the rounding of gradients


def with_start_margin(system: Plant, candidate: Candidate) -> Candidate:
    """A valid filter ``candidate``, with a margin if its loop has a measurement error."""
    if not (error := _SPARE * system.loop.measurement_error).any():
        return candidate
    mesh, inner = candidate.mesh, region_simplices(candidate)
    start = candidate.lyapunov if candidate.start is None else candidate.start[:, 1]
    nodes, slopes = mesh.simplices[inner], mesh.barycentric_gradients[inner] * error

    def worst_changes(values: Floats) -> Floats:
        """(C, c): ``grad(weight_i) . n``, for the n that raises this function most."""
        signs = np.sign(np.einsum("ci,cia->ca", values[nodes], slopes))
        return np.einsum("cia,ca->ci", slopes, signs)

    def effects(values: Floats) -> Floats:
        return np.vecdot(worst_changes(values), values[nodes])

    count = len(start)
    least = np.zeros(count)  # The rows for s = 0 are bounds.
    np.maximum.at(least, nodes, effects(start)[:, None])
    weights = np.bincount(nodes.ravel(), mesh.volumes[inner].repeat(nodes.shape[1]), count)
    margin, rows, limits = least, [], []
    for _ in range(_MOST_PASSES):
        changes, lowest = worst_changes(start + margin), _lowest_corners(margin, nodes)
        if not (broken := effects(start + margin) > margin[lowest] * (1 + 1e-4) + 1e-9).any():
            break
        own = vertex_rows(np.ones((broken.sum(), 1)), lowest[broken, None], count)
        rows.append(vertex_rows(changes[broken], nodes[broken], count) - own)
        limits.append(-np.vecdot(changes, start[nodes])[broken])
        bounds = np.c_[least, np.full(count, np.inf)]
        found = linprog(
            weights / weights.sum(), sparse.vstack(rows), np.hstack(limits), bounds=bounds
        )
        if not found.success:
            break
        margin = np.maximum(found.x, least)
    # A constant changes no slope.
    lack = (effects(start + margin) / _SPARE**0.5 - margin[nodes].min(axis=1)).max(initial=0)
    return candidate.replace(start_margin=margin + lack + 1e-9 * margin.max())


def _lowest_corners(values: Floats, nodes: Indices) -> Indices:
    return nodes[np.arange(len(nodes)), values[nodes].argmin(axis=1)]
