"""The two allowances. All else in the kernel is exact. docs/proof.md proves what they can hide.

A double seldom lies exactly on a plane, or exactly at an equilibrium. So a vertex may pass a side
by a little, and a little velocity may be left at the set point. Both are measured against the
region that the certificate claims, and so neither depends on the units or on the origin.
"""

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.proof.kernel.design import Design

OF_REACH = 1e-6  # Neither allowance moves anything by more than this share of the region's reach.
OF_PIECE = 1e-3  # Nor does a vertex pass a side by more than this share of its simplex or a mode.
OF_DOMAIN = 1e-9  # Nor by more than ten typed digits lose, and rounding.


def rounding(points: Floats) -> Floats:
    """How far a few roundings can move each coordinate."""
    return 2.0**-50 * np.abs(points)


def region_slack(design: Design) -> Floats:
    """(n,): the most, along each axis, by which any vertex may pass a side."""
    problem = design.problem
    imprecision = OF_DOMAIN * problem.extent + rounding(problem.set_point)
    return np.minimum(OF_REACH * design.reach.min(axis=0), imprecision)


@np.errstate(over="ignore")
def simplex_slack(design: Design, rows: Indices) -> Floats:
    """(k, n): the same for the corners of each of these simplices. A small one is allowed less."""
    widths = np.ptp(design.x[design.simplices[rows]], axis=1)
    return np.minimum(region_slack(design), OF_PIECE * widths)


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
