"""How much of a mesh must be set aside as a collar, so that a noisy measurement stays on it."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats
from pwactl.proof.bounds.rises import noise_bounds
from pwactl.proof.kernel.design import Design


def level_inside_collar(outer: Design, entry: Floats, outer_level: float, cap: float) -> float:
    """The highest level, up to ``cap``, from below which noise cannot reach ``outer_level``.

    ``entry`` (C,) is the level at which each simplex of ``outer`` is first met. A simplex on which
    noise moves V by up to g forbids the levels between ``outer_level - g`` and its own highest V.
    """
    rows = np.flatnonzero((entry < outer_level) & (outer.orientation != 0))
    effects = noise_bounds(outer, lambda number, at: number.of(outer.v[at]), rows)
    lowest = np.nextafter(outer_level - effects, -np.inf)
    highest = outer.v[outer.simplices[rows]].max(axis=1)
    level = min(cap, float(np.nextafter(outer_level, 0)))
    while (forbids := (lowest < level) & (level < highest)).any():
        level = float(lowest[forbids].min())
    return level
