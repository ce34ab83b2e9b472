"""A first band and a first target, for a design that has none. A round then shapes them."""

from __future__ import annotations

from pwactl.search.moving_mesh.cells import Residuals
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.target import with_target


def completed(design: MeshDesign) -> MeshDesign:
    """``design`` with whatever its plant needs of a band and a target, and it lacks."""
    if design.problem.loop is not None and not design.widths.any():
        design = _with_band(design)
    if design.problem.meshes_target and not design.target:
        # Rounds shrink a generous target more easily than they mend one that is too small.
        design = with_target(design, level=0.6)
    return design


def _with_band(design: MeshDesign) -> MeshDesign:
    """With the widths ``offset + slope V``, half as large again as u alone needs.

    A round could widen a band from nothing, but it would mend those rows by shrinking the region.
    """
    loop, values = design.problem.loop, design.values.clip(max=1)[:, None]
    assert loop is not None
    least_share = min(share for share in (loop.noise_share, 1 - loop.noise_share) if share)
    # (N, 2 m): with no band yet, a residual is the part of the width that its condition needs.
    needs = 1.5 * Residuals(design).at_vertices[:, 1:].clip(0) / least_share
    offset = needs[0] * design.problem.has_target
    slope = ((needs - offset)[1:] / values[1:]).max(axis=0, initial=0)
    widths = (offset + slope * values).clip(2 * design.least_widths, 1)  # at most half the range
    return design.with_widths(widths)
