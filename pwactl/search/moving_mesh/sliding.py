"""Sliding faces as further cells.

A covector that agrees with V along a face is V's gradient on a simplex made of that face and of
*ghost* corners, which stay put and whose values are free. So a face needs no new kind of row.
"""

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.proof.kernel.topology import Faces, switching_faces
from pwactl.search.moving_mesh.decay import Cells, Decay
from pwactl.search.moving_mesh.model import Model
from pwactl.search.moving_mesh.sheet import Sheet

LEEWAY = 30  # how far a ghost's value may shift, in ranges of V over its simplex


def with_ghosts(cells: Cells, sheet: Sheet) -> tuple[Cells, Floats, Floats]:
    """The cells and the table with the ghosts added, and how far each ghost's value may shift."""
    table, model = sheet.table, cells.model
    least = (
        cells
        if model.keeps_mesh
        else replace(cells, rates=np.full(len(cells.rates), model.decay_rate))
    )
    nodes, modes, like, leeway = (
        [cells.nodes],
        [cells.modes],
        [np.arange(len(cells.nodes))],
        [np.zeros(0)],
    )
    for faces in _sliding_faces(model, sheet, cells.modes):
        hosts = cells.nodes[faces.host]
        off = hosts[(hosts[:, :, None] != faces.vertices[:, None]).all(axis=2)]
        ghosts = (len(table) + np.arange(len(off))).reshape(len(faces), -1)
        table = np.vstack([table, table[off]])
        each = faces.modes.shape[1]
        nodes.append(np.repeat(np.hstack([faces.vertices, ghosts]), each, axis=0))
        modes.append(faces.modes.ravel())
        like.append(np.repeat(faces.host, each))
        room = LEEWAY * (np.ptp(table[hosts, 0], axis=1) + 1e-4)
        added = replace(least.copies(like[-1], nodes[-1]), modes=modes[-1])
        table[ghosts, 0] += _best_shifts(Decay(added, table), faces, 0.9 * room)
        leeway.append(np.repeat(room, ghosts.shape[1]))
    joined = replace(least.copies(np.hstack(like), np.vstack(nodes)), modes=np.hstack(modes))
    joined.rates[: len(cells.rates)] = cells.rates
    return joined, table, np.concatenate(leeway)


def _sliding_faces(model: Model, sheet: Sheet, modes: Indices) -> list[Faces]:
    """The facets between modes, and the smaller faces that more modes share."""
    if model.system.is_continuous:
        return []
    found = []
    for faces in switching_faces(np.sort(sheet.mesh.simplices, axis=1), modes):
        count = 1 + np.count_nonzero(np.diff(np.sort(faces.modes, axis=1)), axis=1)
        needed = (count > 2) | (faces.vertices.shape[1] == model.n)
        needed &= (sheet.values[faces.vertices].min(axis=1) < 1) | model.keeps_mesh
        found.append(faces[needed & faces.vertices.any(axis=1)])
    return [faces for faces in found if len(faces)]


@np.errstate(all="ignore")
def _best_shifts(decay: Decay, faces: Faces, room: Floats) -> Floats:
    """Shifts of the ghosts' values that make the worst row least, found one ghost at a time."""
    count, size = faces.vertices.shape
    counted = np.tile(faces.vertices != 0, faces.modes.shape[1])
    rows = np.where(counted, decay.residuals[:, :size].reshape(count, -1), -1e30)
    flows = decay.flows[:, :size, size:].reshape(count, rows.shape[1], -1)
    shifts, each = np.zeros((count, flows.shape[2])), np.arange(count)
    for ghost in np.tile(np.arange(flows.shape[2]), 2 if flows.shape[2] > 1 else 1):
        flow = flows[..., ghost]
        ties = (rows[:, None] - rows[..., None]) / (flow[..., None] - flow[:, None])
        tried = np.nan_to_num(ties.reshape(count, -1)).clip(-room[:, None], room[:, None])
        best = (rows[:, None] + tried[..., None] * flow[:, None]).max(axis=2).argmin(axis=1)
        shifts[:, ghost] += tried[each, best]
        rows = rows + tried[each, best, None] * flow
    return shifts
