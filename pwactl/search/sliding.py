"""Sliding faces as further cells, so that they obey the same decrease condition as simplices.

Where the velocity jumps across a face, a motion may slide along it. V must then fall under every
adjacent mode, for one covector p that agrees with V along the face (condition 5 of the proof).

Such a p is the gradient of V on a cell made of the face and of *auxiliary nodes*: copies of the
other corners of a simplex at the face, whose values of V are free unknowns. So a face adds one such
cell for each of its modes. Only the rows at the face's own corners count.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.proof.kernel.topology import switching_faces
from pwactl.proof.plain import centre_in, whole_design
from pwactl.proof.propose.loose import loose_jumps
from pwactl.proof.propose.pivoting import maximise
from pwactl.search.decrease import Decrease


@dataclass(frozen=True, eq=False)
class SlidingCells:
    """The cells for F faces with the same numbers of vertices and of modes, T.

    Attributes:
        nodes: (F, n + 1). The face's vertices come first, and then its auxiliary nodes.
        size: The number of vertices of a face.
        modes: (F, T). The last is repeated to fill a row.
        host: (F,), the simplex whose other corners the auxiliary nodes copy.
        copied: (F, n + 1 - size), those corners.
    """

    nodes: Indices
    size: int
    modes: Indices
    host: Indices
    copied: Indices

    @property
    def auxiliary(self) -> Indices:
        """(F, n + 1 - size): the rows of the table that hold the auxiliary nodes."""
        return self.nodes[:, self.size :]

    @property
    def cells(self) -> Indices:
        """(F T, n + 1): each face's nodes once for each mode, in step with ``modes.ravel()``."""
        return np.repeat(self.nodes, self.modes.shape[1], axis=0)


def with_sliding_faces(
    table: Floats, simplices: Indices, modes: Indices, counted: Mask
) -> tuple[Floats, list[SlidingCells]]:
    """``table`` with auxiliary nodes added, and the cells of the faces between ``modes``.

    A face is left out unless it has a ``counted`` vertex. So is a face below full size with only
    two modes, since the covector of a facet around it serves it too.
    """
    groups = []
    for faces in switching_faces(np.sort(simplices, axis=1), modes):
        size = faces.vertices.shape[1]
        if size < simplices.shape[1] - 1 and faces.modes.shape[1] == 2:
            continue
        if not len(faces := faces[np.any(counted[faces.vertices], axis=1)]):
            continue
        hosts = simplices[faces.host]
        is_off_face = (hosts[:, :, None] != faces.vertices[:, None]).all(axis=2)
        copied = hosts[is_off_face].reshape(len(faces), -1)
        nodes = np.hstack(
            [faces.vertices, len(table) + np.arange(copied.size).reshape(copied.shape)]
        )
        groups.append(SlidingCells(nodes, size, faces.modes, faces.host, copied))
        table = np.vstack([table, table[copied.ravel()]])
    return table, groups


def across_loose_faces(
    system: Plant, candidate: Candidate, modes: Indices
) -> tuple[Indices, Indices]:
    """Simplices (k,) on which V must fall under a neighbour's mode too, and those modes (k,).

    They border on a jump where the regions do not fit together exactly. No covector serves there.
    """
    if system.is_continuous or centre_in(system, candidate) is None:
        return np.empty(0, np.intp), np.empty(0, np.intp)
    groups = loose_jumps(whole_design(system, candidate, modes))
    pairs = [np.empty((0, 2), np.intp), *(np.c_[one.host, one.modes[:, 1]] for one in groups)]
    simplices, others = np.unique(np.vstack(pairs), axis=0).T
    return simplices, others


def best_shifts(
    group: SlidingCells, decrease: Decrease, demand: Floats, weights: Floats, room: Floats
) -> Floats:
    """The changes of V at the auxiliary nodes, (F, n + 1 - size), that make the worst row least.

    Args:
        group: The faces.
        decrease: The condition on ``group.cells``.
        demand: (F, size), what the condition adds to the rise at each vertex of a face.
        weights: (F, size), a factor on the rows at each vertex. It is 0 where they do not count.
        room: (F,), the largest change.
    """
    count, size = len(group.nodes), group.size
    free = group.auxiliary.shape[1]
    rise = decrease.rise[..., :size].reshape(count, -1, size)
    flows = decrease.by_value[..., :size, size:].reshape(count, -1, size, free)
    rows = ((rise + demand[:, None]) * weights[:, None]).reshape(count, -1)
    slopes = (flows * weights[:, None, :, None]).reshape(count, -1, free) * room[:, None, None]
    counts = np.tile(weights > 0, rise.shape[1])
    return minimax(rows, slopes, counts) * room[:, None]


def minimax(rows: Floats, slopes: Floats, counts: Mask, depth: Floats | None = None) -> Floats:
    """For each face, the s with ``|s| <= 1`` that makes the greatest of ``a + M s`` least.

    Args:
        rows: a, (F, r).
        slopes: M, (F, r, free).
        counts: (F, r), the rows that count.
        depth: (F,). No more is sought once every row is below ``-depth``. By default none is.

    The dual is the linear program

        max  (a + depth) . mu - (sum of t)   where  |M' mu| <= t,  sum of mu <= 1,  mu >= 0,

    whose multipliers of ``|M' mu| <= t`` are s.
    """
    count, _, free = slopes.shape
    scale = (np.abs(rows) + np.abs(slopes).sum(axis=2)).max(axis=1, keepdims=True) + 1e-300
    lifted = (rows + (scale if depth is None else depth[:, None])) / scale
    gain = np.hstack([np.where(counts, lifted, 0), -np.ones((count, free))])
    signed = np.concatenate([-slopes, slopes], axis=2).mT / scale[..., None]
    bounds = np.broadcast_to(-np.tile(np.eye(free), (2, 1)), (count, 2 * free, free))
    total = np.broadcast_to(np.r_[np.ones(rows.shape[1]), np.zeros(free)], gain.shape)
    matrix = np.concatenate([np.concatenate([signed, bounds], axis=2), total[:, None]], axis=1)
    ties = np.full(2 * free, 1e-12)  # a small price on a change, so that none is made in vain
    duals = maximise(np.nan_to_num(gain), np.nan_to_num(matrix), np.r_[ties, 1.0])[1]
    return (duals[:, :free] - duals[:, free:-1]).clip(-1, 1)
