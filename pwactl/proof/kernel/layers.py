"""The layers in which a simplex of one mode meets another, where a vertex misses their surface.

A simplex may meet another mode's region only beside a *near* face: one that it shares with a
simplex of that mode, or else its rim, where V is at least the level. With w the barycentric
weights, the other mode then holds only at points where

    the sum of w_k over the far corners  <=  the sum of t_j w_j over the near corners.

The *thickness* t_j is 0 at a corner that is exactly on the surface. docs/proof.md has the proofs.
"""

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.kernel.allowances import OF_REACH, thickness_limit, value_slack
from pwactl.proof.kernel.arithmetic import ROUNDING, Ball, batches, dot
from pwactl.proof.kernel.containment import heights
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.topology import labels_of, vertices_of
from pwactl.proof.kernel.witnesses import Witnesses, ask

PART = 2**15  # Simplices whose layers are bounded at once. With four states that takes 200 MB.


@dataclass(frozen=True, eq=False)
class Contact:
    """How the simplices of other modes meet the region of one ``mode``.

    Attributes:
        intruding: The simplices that may meet it outside a thin layer.
        beside: (k,), those that meet it only in a layer along a face that it shares with them.
        thickness: (k, n + 1), t at their corners.
    """

    mode: int
    intruding: Indices
    beside: Indices
    thickness: Floats


@np.errstate(all="ignore")
def contacts_of(design: Design, witnesses: Witnesses) -> list[Contact]:
    """One for each mode, if there are several."""
    regions, found = design.problem.regions, []
    if len(regions) == 1:
        return []
    limit, overstep = thickness_limit(design), _overstep(design)
    for mode, (normals, offsets) in enumerate(regions):
        # How far within each side each vertex is. A vertex that passes a side of its own mode
        # widens the others by as much, so that a gap between two regions counts as part of both.
        depths = np.zeros((len(design.x), len(offsets)))
        depths[design.used] = heights((-normals, -offsets), design.x[design.used])
        depths += overstep[:, None] * design.reach_along(normals).min(axis=0)
        is_clear = np.any(np.all((depths < 0)[design.simplices], axis=1), axis=1)
        rows = np.flatnonzero((design.modes != mode) & ~is_clear)
        near, is_shared = _near_corners(design, rows, mode)
        thickness = np.full(near.shape, np.inf)
        for some in batches(np.arange(len(rows) if len(offsets) else 0), 2**6 * len(offsets)):
            tables = depths[design.simplices[rows[some]]].mT
            thickness[some] = _thickness(tables, near[some], limit[rows[some]], witnesses)
        is_thin = np.all(thickness <= limit[rows], axis=1)
        beside = is_thin & is_shared
        found.append(Contact(mode, rows[~is_thin], rows[beside], thickness[beside]))
    return found


def _overstep(design: Design) -> Floats:
    """(N,): how far each vertex passes its simplices' modes, in the region's reaches."""
    found = np.zeros(len(design.x))
    for mode in np.unique(design.modes):
        sides, own = (
            design.problem.regions[mode],
            vertices_of(design.simplices[design.modes == mode]),
        )
        shares = heights(sides, design.x[own]) / design.reach_along(sides[0]).min(axis=0)
        found[own] = np.fmax(found[own], np.fmax.reduce(shares, axis=1, initial=0))
    return np.where(found <= OF_REACH, found, 0)  # Any more is a fault of its own.


def _near_corners(design: Design, rows: Indices, mode: int) -> tuple[Mask, Mask]:
    """(k, n + 1): the near face of each simplex, and (k,): whether it is shared with ``mode``."""
    simplices = design.simplices[rows]
    near = np.isin(simplices, design.simplices[design.modes == mode])
    on_rim, is_shared = design.v[simplices] >= design.level, np.zeros(len(rows), bool)
    for faces in design.switching_faces:
        theirs, size = faces.vertices[(faces.modes == mode).any(axis=1)], faces.vertices.shape[1]
        some = np.flatnonzero(near.sum(axis=1) == size)
        labels = labels_of(np.vstack([simplices[some][near[some]].reshape(-1, size), theirs]))
        is_shared[some] |= np.isin(labels[: len(some)], labels[len(some) :])
    is_shared &= np.any(near & ~on_rim, axis=1)
    return np.where(is_shared[:, None], near, on_rim), is_shared


def _thickness(depths: Floats, near: Mask, limit: Floats, witnesses: Witnesses) -> Floats:
    """(k, n + 1): t, given the ``depths`` (k, sides, n + 1) of each corner within a region.

    Any mix d of the sides' depths is at least 0 in the region. If it is below 0 at every far
    corner, t_j is d_j over the least ``-d_k`` of those. Otherwise t is infinite.
    """
    # The search is for a mix that is negative at both ends of each edge, less half the limit.
    cut = np.where(near, limit / 2, 0)[:, None, :, None]
    ends = np.where(near, near.argmin(axis=1)[:, None], np.arange(near.shape[1]))
    aims = np.take_along_axis(depths, ends[:, None], axis=2)[:, :, None]
    sizes = np.abs(depths).max(axis=2, keepdims=True, initial=1e-300)
    tables = ((1 - cut) * depths[..., None] + cut * aims).reshape(*depths.shape[:2], -1) / sizes
    mix = (ask(witnesses.mixes, tables).clip(0) / sizes[..., 0])[:, None]

    mixed = dot(Ball.of(depths.mT), Ball.of(mix)).upper
    is_beyond = near & ~np.all((mix == 0) | (depths.mT <= 0), axis=2)  # An exact corner pays 0.
    room = -mixed.max(axis=1, keepdims=True, where=~near, initial=-np.inf)
    is_bounded = (room > 0) & (room < np.inf)
    return np.where(is_bounded, np.where(is_beyond, mixed.clip(0) / room, 0), np.inf)


@np.errstate(all="ignore")
def changes_across(design: Design, contacts: list[Contact]) -> tuple[Floats, Floats] | None:
    """How the velocity and the state can change across each vertex's layers, if there are any.

    Each is (N, n, n): vectors r_i such that ``|p . change| <= sum |p . r_i|`` for every p. The
    state's change is per unit of the change in V that is allowed there. A point in a layer is at
    most t_j of the way from its face to another point of the simplex. In several layers at once, it
    is at most (n + 1) t_j of the way from their common face.
    """
    if not any(contact.thickness.any() for contact in contacts):
        return None
    count, n = design.x.shape
    thickness, meets = np.zeros(design.simplices.shape), np.eye(len(contacts), dtype=bool)
    meets = meets[design.modes]  # (C, modes): those that may hold somewhere in each simplex
    for contact in contacts:
        thickness[contact.beside] = np.maximum(thickness[contact.beside], contact.thickness)
        meets[contact.beside, contact.mode] = True
    thickness[meets.sum(axis=1) > 2] *= n + 1

    rows, modes = np.nonzero(meets & thickness.any(axis=1, keepdims=True))
    parts = np.array_split(np.arange(len(rows)), -(len(rows) // -PART))
    found = np.array([_changes(design, rows[k], modes[k], thickness[rows[k]]) for k in parts])
    if len(parts) == 1:
        return found[0, 0], found[0, 1]
    at = np.tile(np.arange(count), len(parts))  # An ellipsoid round the parts' is round all.
    velocity, state = (_enclosure(count, at, found[:, k].reshape(-1, n, n)) for k in (0, 1))
    return velocity, state


def _changes(
    design: Design, rows: Indices, modes: Indices, thickness: Floats
) -> tuple[Floats, Floats]:
    """The same for these simplices alone, each under one of the ``modes`` that it meets."""
    (count, n), simplices, every = design.x.shape, design.simplices[rows], np.arange(len(rows))
    sets = design.velocities_on(simplices, modes)
    f, radius = sets.generators(Ball, every), sets.radius(Ball, every)  # (k, K, n + 1, n)
    errors = np.max(2 * f.radius + (0 if radius is None else radius.upper), axis=(1, 2))

    row, corner = np.nonzero(thickness)
    at, share = simplices[row, corner], thickness[row, corner, None, None]
    steps = (design.x[simplices[row]] - design.x[at, None]) / value_slack(design)[at, None, None]
    jumps = (f.middle[row] - f.middle[row, :, corner][:, :, None]).reshape(len(row), -1, n)
    # A jump plus its error is a mean of twice the jump and 2 n times one component's error.
    jumps = 2 * np.hstack([jumps, n * errors[row, None] * np.eye(n)])
    return _enclosure(count, at, share * jumps), _enclosure(count, at, share * steps)


def _enclosure(count: int, at: Indices, changes: Floats) -> Floats:
    """(count, n, n): vectors r_i that span an ellipsoid round the ``changes`` ``at`` each vertex.

    With ``sum r r' >= sum d d'``, each change d has ``|p . d| <= sum |p . r_i|``. Unlike a box,
    that stays tight for a thin simplex that lies along a diagonal.
    """
    n, changes = changes.shape[2], np.nan_to_num(changes, nan=np.finfo(float).max)
    sizes, squares = np.zeros((count, n)), np.zeros((count, n, n))
    np.maximum.at(sizes, at, np.abs(changes).max(axis=1))
    units = np.nan_to_num(changes / sizes[at, None])
    np.add.at(squares, at, units.mT @ units)
    terms = np.bincount(at, minlength=count) + changes.shape[1] + 16  # roundings, Cholesky's too
    margin = 4 * ROUNDING * terms * (1 + np.trace(squares, axis1=1, axis2=2))
    axes = np.linalg.cholesky(squares + margin[:, None, None] * np.eye(n)).mT
    return np.nan_to_num(axes * sizes[:, None])
