"""Sublevel sets of a CPA function, given by its values at a mesh's vertices."""

import numpy as np

from pwactl._arrays import Floats
from pwactl.geometry.refine import Refinement, cut_at_zero
from pwactl.geometry.triangulation import Triangulation


def fractions_below(values: Floats, level: float) -> Floats:
    """The share of each simplex where V <= ``level``, from its corners' ``values``, (S, n + 1).

    Splitting the edge from the lowest corner to the highest at the level leaves two simplices, each
    with one corner fewer off the level. That recurrence only mixes shares, so ties do no harm.
    """
    fractions = (values.max(axis=1) <= level).astype(float)
    crossed = (values.min(axis=1) < level) & (fractions == 0)
    ordered = np.sort(values[crossed], axis=1).T
    shares = (ordered <= level).astype(float)
    for gap in range(1, len(ordered)):
        low, high = ordered[:-gap], ordered[gap:]
        along = (np.clip(level, low, high) - low) / np.where(high > low, high - low, 1)
        shares = along * shares[:-1] + (1 - along) * shares[1:]
    fractions[crossed] = shares[0]
    return fractions


def clip(mesh: Triangulation, values: Floats, level: float) -> Refinement:
    """The mesh of {V <= ``level``}, and the matrix that carries values at vertices to it."""
    heights = np.where(np.abs(values - level) <= 1e-13 * abs(level), 0.0, values - level)
    finer, carry = cut_at_zero(mesh, heights)
    heights = np.append(heights, np.zeros(len(finer.vertices) - len(heights)))
    part, kept = finer.subset((heights <= 0)[finer.simplices].all(axis=1))
    return part, carry[kept]
