"""The layers in which a simplex of one mode meets another, where a vertex misses their surface.

First the vertices are moved onto their surfaces, where that can be done. A simplex may then meet
another mode's region only beside a *near* face: one that it shares with a simplex of that mode, or
else its rim, where V is at least the level. With w the barycentric weights, the other mode holds
only at points where

    the sum of w_k over the far corners  <=  the sum of t_j w_j over the near corners.

The *thickness* t_j is 0 at a corner that is exactly on the surface.
docs/theory/layers.md has the proofs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.kernel.allowances import OF_REACH, thickness_limit
from pwactl.proof.kernel.arithmetic import Ball, batches, dot
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.moves import MovedMesh
from pwactl.proof.kernel.topology import Faces, labels_of, vertices_of
from pwactl.proof.kernel.witnesses import Witnesses, ask


@dataclass(frozen=True, eq=False)
class Layers:
    """Where the simplices of a ``design`` meet other modes than their own.

    Attributes:
        moves: (N, n), bounds on how far each vertex was moved.
        thickness: (C, n + 1), the greatest t at each corner, of the layers along shared faces.
        at_rim: The greatest t of the layers along the rim.
        intrusions: (k, 2), each simplex that may meet a mode outside a thin layer, and that mode.
    """

    design: Design
    moves: Floats
    thickness: Floats
    at_rim: float
    intrusions: Indices

    @cached_property
    def is_loose(self) -> Mask:
        """(N,): the vertices at which a layer is left after the moves."""
        loose = self.design.simplices[self.thickness > 0]
        return np.bincount(loose, minlength=len(self.moves)) > 0


@np.errstate(all="ignore")
def layers_of(design: Design, witnesses: Witnesses) -> Layers:
    """Test each simplex against each other mode."""
    regions, greatest, at_rim = design.problem.regions, np.zeros(design.simplices.shape), 0.0
    intrusions = [np.empty((0, 2), np.intp)]
    if len(regions) == 1:
        return Layers(design, np.zeros(design.x.shape), greatest, at_rim, intrusions[0])
    mesh = MovedMesh(design, witnesses)
    limit, overstep = thickness_limit(design), _overstep(design, mesh)
    for mode, (normals, offsets) in enumerate(regions):
        # How far within each side each vertex is. A vertex that passes a side of its own mode
        # widens the others by twice as much, so that a gap between two regions is part of both.
        depths = mesh.heights((-normals, -offsets))
        depths += 2 * overstep[:, None] * design.reach_along(normals).min(axis=0)
        is_clear = np.any(np.all((depths < 0)[design.simplices], axis=1), axis=1)
        rows = np.flatnonzero((design.modes != mode) & ~is_clear)
        near, is_shared = _near_corners(design, rows, mode)
        thickness = np.full(near.shape, np.inf)
        for some in batches(np.arange(len(rows) if len(offsets) else 0), 2**6 * len(offsets)):
            tables = depths[design.simplices[rows[some]]].mT
            thickness[some] = _thickness(tables, near[some], limit[rows[some]], witnesses)
        is_thin = np.all(thickness <= limit[rows], axis=1)
        beside = rows[is_thin & is_shared]
        greatest[beside] = np.maximum(greatest[beside], thickness[is_thin & is_shared])
        at_rim = float(thickness[is_thin & ~is_shared].max(initial=at_rim))
        intrusions.append(np.c_[rows, np.full(len(rows), mode)][~is_thin])
    return Layers(design, mesh.distances, greatest, at_rim, np.vstack(intrusions))


def _overstep(design: Design, mesh: MovedMesh) -> Floats:
    """(N,): how far each vertex passes its simplices' modes, in the region's reaches."""
    found = np.zeros(len(design.x))
    for mode in np.unique(design.modes):
        sides, own = design.problem.regions[mode], design.simplices[design.modes == mode]
        vertices = vertices_of(own)
        shares = mesh.heights(sides)[vertices] / design.reach_along(sides[0]).min(axis=0)
        found[vertices] = np.fmax(found[vertices], np.fmax.reduce(shares, axis=1, initial=0))
    return np.where(found <= OF_REACH, found, 0)  # Any more is a fault of its own.


def _near_corners(design: Design, rows: Indices, mode: int) -> tuple[Mask, Mask]:
    """(k, n + 1): the near face of each simplex, and (k,): whether it is shared with ``mode``."""
    simplices, is_shared = design.simplices[rows], np.zeros(len(rows), bool)
    for faces in _faces_beside(design, mode):
        is_shared |= np.isin(rows, faces.host)
    near, on_rim = _is_of(design, mode)[simplices], design.v[simplices] >= design.level
    is_shared &= np.any(near & ~on_rim, axis=1)
    return np.where(is_shared[:, None], near, on_rim), is_shared


def _is_of(design: Design, mode: int) -> Mask:
    """(N,): the vertices of the simplices of ``mode``."""
    return np.bincount(design.simplices[design.modes == mode].ravel(), minlength=len(design.x)) > 0


def loose_faces(design: Design, is_loose: Mask) -> list[Faces]:
    """The near faces that have a loose vertex. There the host's gradient must serve next door."""
    modes = np.unique(design.modes) if is_loose.any() else ()
    beside = (faces for mode in modes for faces in _faces_beside(design, mode))
    loose = (faces[np.any(is_loose[faces.vertices], axis=1)] for faces in beside)
    return [faces for faces in loose if len(faces)]


def _faces_beside(design: Design, mode: int) -> Iterator[Faces]:
    """For each simplex of another mode, all its vertices of ``mode``, if they are a shared face.

    That simplex is the face's host, and a simplex of ``mode`` is the other one around it.
    """
    near = _is_of(design, mode)[design.simplices] & (design.modes != mode)[:, None]
    for faces in design.switching_faces:
        faces, size = faces[np.any(faces.modes == mode, axis=1)], faces.vertices.shape[1]
        hosts = np.flatnonzero(near.sum(axis=1) == size)
        corners = np.nonzero(near[hosts])[1].reshape(-1, size)
        # Equal sets of vertices get one label. It finds the face that each host has, or -1.
        labels = labels_of(np.vstack([faces.vertices, design.simplices[hosts[:, None], corners]]))
        row_of = np.full(len(labels), -1)
        row_of[labels[: len(faces)]] = np.arange(len(faces))
        rows = row_of[labels[len(faces) :]]
        hosts, corners, faces = hosts[rows >= 0], corners[rows >= 0], faces[rows[rows >= 0]]
        theirs = np.arange(len(faces)), np.argmax(faces.modes == mode, axis=1)
        around = np.c_[hosts, faces.around[theirs]]
        both = np.stack([corners, faces.corners[theirs]], axis=1)
        yield Faces(faces.vertices, design.modes[around], around, both)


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
