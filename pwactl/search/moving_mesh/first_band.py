"""A first band of inputs and a first target set, for a design that needs them and has none.

Both are generous guesses, which later rounds tighten. ``loop.py`` and ``target.py`` explain them.
"""

from __future__ import annotations

from pwactl.search.moving_mesh.cells import Residuals
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.leeway import with_leeway
from pwactl.search.moving_mesh.target import with_target

# V on the first target's boundary, where the border has 1. Rounds shrink a generous target more
# easily than they mend one that is too small.
_FIRST_TARGET_LEVEL = 0.6
# The first widths over those that u alone needs. The band's own slope adds to that need.
_WIDTH_MARGIN = 1.5


def completed(design: MeshDesign) -> MeshDesign:
    """``design`` with a leeway, a band and a target set, where it needs them."""
    if design.problem.is_filter and not design.leeway.any():
        design = with_leeway(design)
    if design.problem.loop is not None and not design.widths.any():
        design = _with_band(design)
    if design.problem.meshes_target and not design.target:
        design = with_target(design, level=_FIRST_TARGET_LEVEL)
    return design


def _with_band(design: MeshDesign) -> MeshDesign:
    """With band widths ``offset + slope V`` that cover what u needs at every vertex.

    A round could widen a band from nothing, but it would mend those rows by shrinking the region.
    """
    loop, values = design.loop, design.values.clip(max=1)[:, None]
    assert loop is not None
    least_share = min(share for share in (loop.noise_share, 1 - loop.noise_share) if share)
    # A condition on a width w is ``change of u - share * w <= 0``, with the noise's or the age's
    # share. While w is 0 its residual is that change, so w >= residual / share. Shape (N, 2 m).
    needs = _WIDTH_MARGIN * Residuals(design).at_vertices[:, 1:].clip(0) / least_share
    offset = needs[0] * design.problem.has_target  # An undisturbed set point needs no width.
    slope = ((needs - offset)[1:] / values[1:]).max(axis=0, initial=0)
    # No width passes 1, which is an input's half-range.
    widths = (offset + slope * values).clip(2 * design.least_widths, 1)
    return design.with_widths(widths)
