"""The further cells on which V must fall where the velocity jumps across a face.

Runs may slide along such a face. V must then fall under every mode at it, for one gradient that
agrees with V along the face. ``search/sliding.py`` writes that as the gradient on a simplex made of
the face and of *auxiliary nodes*, whose values of V are free. So each face adds one cell for each
mode, with the same rows as any other cell. Shapes count F faces and d columns of the table.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.moving_mesh.cells import Cells
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.sliding import SlidingCells, across_loose_faces, best_shifts, with_sliding_faces

# How far V, and a band, may shift at an auxiliary node, over their spread on a simplex at the face.
# Where all modes cross the face the same way, the barrier would otherwise shift them without end.
_VALUE_ROOM, _BAND_ROOM = 30.0, 3.0


def with_sliding_cells(design: MeshDesign) -> tuple[Cells, Floats, Floats]:
    """The design's simplices, followed by the cells of its sliding faces.

    Returns:
        The cells; the table, with the faces' auxiliary nodes added at their best values; and how
        far each column may shift at each auxiliary node, (nodes, d). It is 0 for one that is held.
    """
    problem, simplices, table = design.problem, Cells.of(design), design.table
    if problem.system.is_continuous:
        return simplices, table, np.zeros((0, problem.d))
    counted = (design.values < 1) | problem.mesh_is_fixed
    table, groups = with_sliding_faces(table, simplices.nodes, simplices.modes, counted)
    # Each cell takes its decay rate from its *host*, a simplex at its face. The higher rate that
    # the simplices at the set point must have is left out.
    plain = Cells.of(replace(design, fan_rate=0.0))
    hosts, parts = [np.arange(len(simplices.nodes))], [simplices]
    rooms = [np.zeros((0, problem.d))]
    for group in groups:
        hosts.append(np.repeat(group.host, group.modes.shape[1]))
        in_target = design.in_target(group.cells[:, : group.size])
        cells = plain.like(hosts[-1], group.cells)
        parts.append(replace(cells, modes=group.modes.ravel(), in_target=in_target))
        room = _shift_auxiliary_nodes(group, parts[-1], table, table[plain.nodes[group.host]])
        rooms.append(np.repeat(room, group.auxiliary.shape[1], axis=0))
    # Where rounding keeps two modes' regions from meeting exactly, V must fall on a simplex under
    # its neighbour's mode too.
    loose, others = across_loose_faces(problem.system, design.candidate(), design.modes)
    hosts.append(loose)
    parts.append(replace(plain.like(loose, plain.nodes[loose]), modes=others))
    joined = replace(
        plain.like(np.concatenate(hosts), np.vstack([part.nodes for part in parts])),
        modes=np.concatenate([part.modes for part in parts]),
        rates=np.concatenate([part.rates for part in parts]),
        in_target=np.concatenate([part.in_target for part in parts]),
    )
    return joined, table, np.concatenate(rooms)


def _shift_auxiliary_nodes(
    group: SlidingCells, cells: Cells, table: Floats, hosts: Floats
) -> Floats:
    """Give each face the gradient of V that suits its modes best, in ``table``.

    ``hosts`` (F, c, d) has the corners of a simplex at each face.

    Returns:
        How far each column may then shift at the face's auxiliary nodes, (F, d). The edges of a
        band need gradients of their own, so u and the widths may shift too.
    """
    problem, decrease, ranges = cells.problem, cells.decrease(table), np.ptp(hosts, axis=1)
    room = np.zeros(ranges.shape)
    room[:, 0] = _VALUE_ROOM * (ranges[:, 0] + 1e-4)  # The floor leaves room where V is flat.
    if problem.loop is not None and problem.loop.age:
        band = slice(problem.u.start, None)
        room[:, band] = _BAND_ROOM * (ranges[:, band].max(axis=1, keepdims=True) + 1e-3)
    demand = cells.demand(decrease)[:: group.modes.shape[1], : group.size]
    counts = group.nodes[:, : group.size] > 0
    if problem.is_filter:
        counts = ~cells.exempt[group.nodes[:, : group.size]]
    # Only 90% of the room is used, since the barrier must start strictly within its bounds.
    shifts = best_shifts(group, decrease, demand, counts.astype(float), 0.9 * room[:, 0])
    table[group.auxiliary, 0] += shifts
    return room
