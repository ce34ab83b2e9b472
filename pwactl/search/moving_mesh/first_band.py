"""A first band of inputs and a first target set, for a design that needs them and has none.

Both are generous, and later rounds tighten them. ``loop.py`` and ``target.py`` explain them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.moving_mesh.cells import Cells
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.leeway import with_leeway
from pwactl.search.moving_mesh.noise_share import NOISE_SHARES
from pwactl.search.moving_mesh.target import with_target

# V on the first target's boundary, where the border has 1. Rounds shrink a generous target more
# easily than they mend one that is too small.
_FIRST_TARGET_LEVEL = 0.6
_WIDTH_MARGIN = 1.25  # of the widths over their need, which leaves the barrier some slack
_STIFF = 0.5  # Above this age times the fastest pole, V falls by much of itself in one sample.
_PASSES = 4  # A wider band needs more width in turn. If that converges at all, it has by then.


def completed(design: MeshDesign, target_level: float = _FIRST_TARGET_LEVEL) -> MeshDesign:
    """``design`` with a leeway, a band and a target set, where it needs them."""
    design = with_band(design)
    if design.problem.meshes_target and not design.target:
        design = with_target(design, target_level)
    return design


def with_band(design: MeshDesign) -> MeshDesign:
    """With a leeway, and with widths ``offset + slope V`` that cover what u needs at every vertex.

    A round could widen a band from nothing, but it would mend those rows by shrinking the region.
    """
    if design.problem.is_filter and not design.leeway.any():
        design = with_leeway(design)
    if design.loop is None or design.widths.any():
        return design
    values, problem = design.values.clip(max=1)[:, None], design.problem
    # A width must shrink more slowly than samples age. So it cannot follow a V that falls faster.
    is_flat = problem.has_target and design.loop.age * problem.rates.fastest > _STIFF
    for _ in range(_PASSES):
        by_age, by_noise = _changes_of_input(design)
        if problem.chooses_noise_share:
            # A width must be at least A / (1 - c) and N / c. That is least for c = N / (N + A).
            balanced = by_noise.max() / max(by_noise.max() + by_age.max(), 1e-300)
            design = replace(design, noise_share=float(np.clip(balanced, *NOISE_SHARES)))
        assert design.loop is not None
        share = design.loop.noise_share
        needs = _WIDTH_MARGIN * np.maximum(by_age / (1 - share or 1), by_noise / (share or 1))
        # An undisturbed set point needs no width.
        offset = needs.max(axis=0) if is_flat else needs[0] * problem.has_target
        slope = ((needs - offset)[1:] / values[1:]).max(axis=0, initial=0)
        # No width passes 1, which is an input's half-range.
        least = 2 * (design.least_widths.max() if is_flat else design.least_widths)
        design = design.with_widths((offset + slope * values).clip(least, 1))
    return design


def _changes_of_input(design: MeshDesign) -> Floats:
    """(2, N, 2 m): how far a sample's age, and its noise, can move each edge of the band."""
    cells = Cells.of(design)
    decrease, changes = cells.decrease(design.table), np.zeros((2, *design.widths.shape))
    for part in cells.inequalities(decrease).parts[1:]:
        is_noise = part.decrease.dynamics is not decrease.dynamics
        column = changes[int(is_noise), :, part.column - design.problem.w.start]
        np.maximum.at(column, cells.nodes, (part.decrease.rise + part.offsets).max(axis=1))
    return changes
