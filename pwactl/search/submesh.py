"""A candidate on a part of its mesh."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Mask
from pwactl.proof.candidate import Candidate
from pwactl.proof.kernel.topology import region_vertices


def restricted(candidate: Candidate, marked: Mask) -> Candidate:
    """``candidate`` on the ``marked`` simplices."""
    return candidate.restricted(marked)


def region_simplices(candidate: Candidate, level: float | None = None) -> Mask:
    """(S,): the simplices that meet the set point's part of ``V < level``, by default its own."""
    simplices, values = candidate.mesh.simplices, candidate.lyapunov
    centre = int(np.flatnonzero(values == 0)[0])
    inside = region_vertices(simplices, values, centre, level or candidate.level or np.inf)
    return np.asarray(inside[simplices].any(axis=1))


def fan_simplices(candidate: Candidate) -> Mask:
    """(S,): the simplices that have the set point as a corner."""
    return np.asarray((candidate.lyapunov[candidate.mesh.simplices] == 0).any(axis=1))


def region_part(candidate: Candidate) -> Candidate:
    """``candidate`` on the simplices of its region and collar: what its certificate would hold."""
    return restricted(candidate, region_simplices(candidate, candidate.outer_level))


def inner_part(candidate: Candidate) -> Candidate:
    """``candidate`` on the simplices that meet its region, without a collar."""
    return region_part(candidate.replace(outer_level=None))


def fan_part(candidate: Candidate) -> Candidate:
    """``candidate`` on the simplices at the set point."""
    return restricted(candidate, fan_simplices(candidate))
