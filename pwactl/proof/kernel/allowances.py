"""The two allowances. All else in the kernel is exact. docs/theory/proof.md has their proofs.

A double seldom lies exactly on a plane, or exactly at an equilibrium. So a vertex may pass a side
by a little, and a little velocity may be left at the set point. Both are measured against the
region that the certificate claims, so neither depends on the units, the axes or the origin.
"""

import numpy as np

from pwactl._arrays import Floats
from pwactl.proof.kernel.design import Design

OF_REACH = 1e-6  # Neither allowance moves anything by more than this share of the region's reach.
OF_PIECE = 1e-3  # Nor does a vertex pass a side by more than this share of its simplex, or of V.
OF_DOMAIN = 1e-9  # Nor by more than ten typed digits lose, and rounding.
OF_RATE = 1e-6  # The layers that this leaves may cost this share of the rate.


def rounding(points: Floats) -> Floats:
    """How far a few roundings can move each coordinate."""
    return 2.0**-50 * np.abs(points)


def region_slack(design: Design, normals: Floats) -> Floats:
    """(sides,): the most by which any vertex may pass each side ``a . x <= b``, in ``a . x``."""
    problem = design.problem
    imprecision = np.abs(normals) @ (OF_DOMAIN * problem.extent + rounding(problem.set_point))
    return np.minimum(OF_REACH * design.reach_along(normals).min(axis=0), imprecision)


def simplex_slack(design: Design, normals: Floats, heights: Floats) -> Floats:
    """(k, sides): the same for simplices whose corners have these ``heights`` (k, n + 1, sides)."""
    return np.minimum(region_slack(design, normals), OF_PIECE * np.ptp(heights, axis=1))


def value_slack(design: Design) -> Floats:
    """(N,): the most by which V may change across a layer at each vertex."""
    return OF_PIECE * np.abs(design.v) + min(residual_floor(design), OF_REACH * design.level)


@np.errstate(all="ignore")
def thickness_limit(design: Design) -> Floats:
    """(C, n + 1): the greatest share of a simplex that a layer may take at each corner."""
    spread = np.ptp(design.v[design.simplices], axis=1, keepdims=True) * design.simplices.shape[1]
    return np.fmin(OF_PIECE, value_slack(design)[design.simplices] / spread)


def residual_floor(design: Design) -> float:
    """The value of V below which a residual at the set point may keep V from falling."""
    return min(band_level(design, *(OF_REACH * design.reach)), design.level)


@np.errstate(all="ignore")
def band_level(design: Design, below: Floats, above: Floats) -> float:
    """A level under which every point is within ``below`` and ``above`` of the set point.

    Let a point's *norm* be the factor by which that box must grow to hold it. The norm is convex
    and V is linear on a simplex, so V / norm is least at a vertex. Outside the box, where the norm
    is above 1, V is at least that least ratio.
    """
    offsets = design.x - design.problem.set_point
    shares = np.where(offsets == 0, 0, np.abs(offsets) / np.where(offsets < 0, below, above))
    norms = shares.max(axis=1) * (1 + 1e-10)  # rounded up
    norms, values = np.nan_to_num(norms, nan=np.inf)[design.simplices], design.v[design.simplices]
    ratios = np.nextafter(values / norms, 0).min(axis=1, where=norms > 0, initial=np.inf)
    least = np.maximum(ratios, values.min(axis=1))
    return max(float(least[norms.max(axis=1) > 1].min(initial=np.inf)), 0.0)
