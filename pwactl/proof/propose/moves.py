"""Rational moves that put each vertex between modes into the regions of all those modes."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Indices, exactly
from pwactl.proof.bounds.jumps import modes_agree
from pwactl.proof.kernel.allowances import region_slack
from pwactl.proof.kernel.containment import heights
from pwactl.proof.kernel.design import Design

MOST_MOVE = 1e3  # times the sides' allowance. Planes that meet farther away are all but parallel.


def needs_moves(design: Design) -> bool:
    """Whether a simplex's own gradient may fail under the mode next door.

    It cannot where affine modes agree on their borders. Nonlinear ones differ in their remainders.
    """
    is_affine = design.problem.dynamics.is_affine
    return not all(
        is_affine and modes_agree(design, faces).all() for faces in design.switching_faces
    )


@np.errstate(all="ignore")
def moves_onto_surfaces(design: Design) -> tuple[Indices, np.ndarray]:
    """Some vertices (k,), and their moves (k, n) as fractions.

    A vertex moves onto the side that it passes most, then along that side onto the next, and so on.
    It stays where it is if its modes have no point in common, as where three lines nearly meet.
    """
    regions, n = design.problem.regions, design.x.shape[1]
    has_mode = np.zeros((len(design.x), len(regions)), bool)
    has_mode[design.simplices, design.modes[:, None]] = True
    vertices = np.flatnonzero(has_mode.sum(axis=1) > 1)
    normals, offsets = (np.concatenate(part) for part in zip(*regions, strict=True))
    owners = np.repeat(np.arange(len(regions)), [len(bounds) for _, bounds in regions])
    slack = region_slack(design, normals)
    is_near = heights((normals, offsets), design.x[vertices]) > -slack
    row, side = np.nonzero(is_near & has_mode[vertices][:, owners])

    extent = design.reach.sum(axis=0)
    a, lengths = exactly(normals), np.abs(normals) @ extent
    stored = np.sum(exactly(design.x[vertices[row]]) * a[side], axis=1) - exactly(offsets)[side]
    is_astray = np.isin(row, row[stored > 0])  # Only a vertex that passes some side is moved.
    side, stored = side[is_astray], stored[is_astray]
    vertices, row = np.unique(vertices[row[is_astray]], return_inverse=True)
    shifts = np.zeros((len(vertices), n), object)
    # The rows of each matrix span the moves that keep its vertex on the sides that it has reached.
    free = np.tile(exactly(np.diag(extent)), (len(vertices), 1, 1))
    for _ in range(n + 1):
        excess = stored + np.sum(shifts[row] * a[side], axis=1)
        passed = np.flatnonzero(excess > 0)
        passed = passed[np.argsort(-excess[passed].astype(float) / lengths[side[passed]])]
        outside, first = np.unique(row[passed], return_index=True)
        worst = passed[first]
        slopes = np.sum(free[outside] * a[side[worst], None], axis=2)  # (k, n), along each free row
        can_move = np.any(slopes != 0, axis=1)
        rows, worst, slopes = outside[can_move], worst[can_move], slopes[can_move]
        steepest = np.abs(slopes.astype(float)).argmax(axis=1)
        way = free[rows, steepest] / slopes[np.arange(len(rows)), steepest, None]  # a . way = 1
        shifts[rows] -= way * excess[worst, None]
        free[rows] -= slopes[:, :, None] * way[:, None]
    shifts[outside] = 0
    most = MOST_MOVE * np.max(slack / lengths, initial=0) * extent
    moved = np.any(shifts != 0, axis=1) & np.all(abs(shifts) <= most, axis=1)
    return vertices[moved], shifts[moved]
