"""In the plane: the fallback's way back along a ray, to the last edge within the outer level.

V need not rise along a ray, so a bisection alone could end at an earlier exit from the region.
A call therefore steps back to an *anchor* first, and bisects from there. An anchor is an edge whose
ends are both within the level, or one that is within it where the ray may have *re-entered*.

Nothing is proven of the fallback, so re-entries are found in floating point.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.use.c_export.edges import NOWHERE, EdgeLists


@dataclass(frozen=True)
class Retreats:
    """The anchors among the entries of the lists, and the most work that they leave to a call.

    Attributes:
        within: The entries with both ends within the level.
        reentries: The others before which some ray may come back below the level.
        most_trials: The most re-entries that one call tries.
        longest: The most entries that it then bisects.
    """

    within: Mask
    reentries: Mask
    most_trials: int
    longest: int


def plan_retreats(lists: EdgeLists, z: Floats, excess: Floats, triangles: Indices) -> Retreats:
    """For the mesh of those ``lists``, with V less the outer level, ``excess``, at the vertices."""
    may_fall = np.where(lists.before == NOWHERE, True, _falls(z, excess, triangles)[lists.before])
    z, excess = z[lists.order], excess[lists.order]
    within = np.asarray((excess[lists.edges] <= 0).all(axis=1))
    reentries, most_trials, longest = np.zeros_like(within), 0, 0
    if within.all():
        return Retreats(within, reentries, most_trials, longest)

    for slab, _, crossed in _slabs(lists):
        # Along an edge the excess is affine, so it is least and greatest on the slab's sides.
        sides = z[:-1].take([slab - 1, slab], axis=0, mode="wrap")
        on_sides = _excess_on_rays(sides, z[lists.edges[crossed]], excess[lists.edges[crossed]])
        may_cross = (on_sides.max(axis=0)[:-1] > 0) & (on_sides.min(axis=0)[1:] <= 0)
        reentries[crossed[1:][may_cross]] = True
    reentries &= may_fall & ~within

    for _, first_entry, crossed in _slabs(lists):
        # From each entry a call steps back, at the farthest, to the last that is wholly within.
        anchors = np.maximum.accumulate(np.where(within[crossed], crossed, first_entry - 1))
        longest = max(longest, int((crossed - anchors).max()))
        trials = np.unique(anchors[reentries[crossed]], return_counts=True)[1]
        most_trials = max(most_trials, int(trials.max(initial=0)))
    return Retreats(within, reentries, most_trials, longest)


def _slabs(lists: EdgeLists) -> Iterator[tuple[int, int, Indices]]:
    """Each slab, the first entry of its list, and the entries that its rays cross."""
    count = len(lists.order)
    for slabs, first, last in zip(lists.slabs, lists.starts[:-1], lists.starts[1:], strict=True):
        start, end = lists.edges[first:last].T
        for slab in slabs:
            is_crossed = (slab - 1 - start) % count < (end - start) % count
            yield slab, first, first + np.flatnonzero(is_crossed)


def _falls(z: Floats, excess: Floats, triangles: Indices) -> Mask:
    """The triangles in which a ray can only cross the level downward.

    There ``excess = g . z + c`` with c at least 0, since ``g . z = -c`` at the level.
    """
    corners = z[triangles]
    weights = _cross(np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1))  # of the origin
    return np.asarray((weights * excess[triangles]).sum(axis=1) * weights.sum(axis=1) >= 0)


def _excess_on_rays(rays: Floats, ends: Floats, excess: Floats) -> Floats:
    """(r, k): where ``rays`` (r, 2) cross edges with these ``ends`` (k, 2, 2) and ``excess``."""
    weights = np.abs(_cross(rays[:, None, None], ends))[..., ::-1] + np.finfo(float).tiny
    return (weights / weights.sum(axis=2, keepdims=True) * excess).sum(axis=2)


def _cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
