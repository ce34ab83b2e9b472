"""From nested hulls to a candidate, whose V is convex and has each hull as a level set."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from pwactl._arrays import Floats
from pwactl.geometry.refine import cut
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.hulls.convex import Hull, lower_envelope, whitening
from pwactl.search.hulls.nest import FALL, SHRINK, Shell
from pwactl.search.inputs import best_inputs
from pwactl.search.scaling import Scaling


def lifted(system: Plant, shells: list[Shell]) -> Candidate:
    """The lower convex envelope of the ``shells``, cut along the switching surfaces.

    The limits give a hull flat faces, on which the envelope would be ambiguous. On the outer hull a
    slight rise of V decides, so that its faces stay flat and give no thin simplices.
    """
    scaling, outer = Scaling.of(system), shells[-1].points
    layers = [*map(_dented, shells[:-1]), outer]
    points = np.concatenate([np.zeros((1, system.n_states)), *layers])
    heights = np.repeat([0.0, *_levels(layers)], [1, *map(len, layers)])
    heights[-len(outer) :] += _bump(outer, shells[-1].rate)
    white = whitening(outer)
    steepest = np.abs(Hull(outer @ white).normals).max() / (1 - SHRINK) * 1.5
    simplices = lower_envelope(points @ white, heights, steepest)
    whole = Triangulation(scaling.unscale_states(points), simplices)
    mesh, kept = whole.subset(heights[simplices].min(axis=1) < 1)
    rest = np.tile(system.set_input, (len(kept), 1))
    candidate = Candidate(mesh, heights[kept], rest, level=1.0)
    for normal, offset in system.surfaces:
        candidate = candidate.carried(*cut(candidate.mesh, normal, offset))
    return candidate.replace(control=best_inputs(system, candidate))


def _bump(points: Floats, rate: float) -> Floats:
    """A concave, irregular function, too slight to cost much of the ``rate``."""
    n, rng = points.shape[1], np.random.default_rng(len(points))
    skewed = points @ whitening(points) @ (np.eye(n) + 0.2 * rng.normal(size=(n, n)))
    squares = (skewed**2).sum(axis=1)
    shape = 1.1 - squares / squares.max() + 3e-3 * rng.random(len(points))
    return min(0.05 * rate, 0.005) * shape


def _dented(shell: Shell) -> Floats:
    """An inner hull with its flat faces dented. A rise of V would leave slivers within it."""
    points = shell.points
    dent = _bump(points, shell.rate)[:, None]
    noise = np.random.default_rng(0).uniform(-1, 1, points.shape) @ np.linalg.inv(whitening(points))
    return points * (1 - dent) + 3e-3 * dent.max() * noise


def _levels(layers: list[Floats]) -> Floats:
    """V on each hull, with 1 on the last: low enough that the one around does not undercut it."""
    ratios = [0.8 * Hull(outer).gauge(inner).min() for inner, outer in pairwise(layers)]
    return np.cumprod([1.0, *np.minimum(ratios, 1 / FALL)[::-1]])[::-1]
