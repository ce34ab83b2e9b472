"""A band for a design that claims none.

The band's width is ``alpha (V + offset)`` on both sides, with one factor alpha for each input. The
offset is 0, or nearly, unless something moves the set point. A wider band holds more inputs, which
move the state faster, which needs a wider band. So alpha is raised to what the conditions need
until it stands still. A search that shapes the band vertex by vertex does far better.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats
from pwactl.proof.bounds.rises import noise_bounds, rise_bounds
from pwactl.proof.kernel.decrease import Inequality
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.sampling import ageing, edges
from pwactl.proof.kernel.start import Wait
from pwactl.proof.propose.ratios import per_unit

NOISE_SHARE = 0.3  # Noise and age then ask for about the same width in a typical loop.
PADDING = 1.02  # over what is needed, so that the iteration ends with every condition strict
# It converges geometrically, ever more slowly toward the longest age that it can prove.
ROUNDS = 60
AT_REST = 1e-12  # of the level: an offset that covers the rounding of an equilibrium
# A further input error d is covered by a band that is wider by this many d, wherever condition 6
# has H |grad E . B| <= WIDENING / (1 + WIDENING). The search keeps to that at the set point.
WIDENING = 4
DISTURBED = (1e-3, 1e-2, 1e-1, 1.0, 10.0)  # of the level: the offsets to try otherwise


def proposed_band(design: Design, disturbed: bool) -> tuple[Floats, float]:
    """The band, (N, 2, m), that is narrowest at the set point, and the noise's share of it."""
    share = 0.0
    if design.problem.noise.any():
        share = NOISE_SHARE if design.problem.age else 1.0
    offsets = DISTURBED if disturbed else (AT_REST,)
    shapes = [np.maximum(design.v, 0) + offset * design.level for offset in offsets]
    tries = [_least_band(design, shape, share) for shape in shapes]
    if design.problem.delay and not any(serves for _, serves in tries):  # Give up the start.
        running = Design(replace(design.problem, delay=0), design.claim, design.centre, design.kept)
        return proposed_band(running, disturbed)
    # Widths at the set point decide the target set, and those a tenth of the way out the rest.
    inner = design.used[design.v[design.used] <= 0.1 * design.level]
    bands = [band for band, serves in tries if serves] or [tries[0][0]]
    return min(bands, key=lambda band: band[inner].mean()), share


@np.errstate(all="ignore")
def _least_band(design: Design, shape: Floats, share: float) -> tuple[Floats, bool]:
    """``alpha shape`` on both sides for the least alpha that serves, and whether one does."""
    widest = 1e3 * np.abs(design.ends[design.used] - design.problem.set_input).max() / design.level
    alpha = np.zeros(design.u.shape[1])
    for _ in range(ROUNDS):
        band = np.repeat(np.outer(shape, alpha)[:, None], 2, axis=1)
        claim = replace(design.claim, band=band, noise_share=share)
        needed = _needed(Design(design.problem, claim, design.centre, design.kept), shape)
        serves = bool((needed * (1 + 1e-6) <= alpha).all())
        if serves or not (needed < widest).all():
            break
        alpha = np.maximum(alpha, PADDING * needed)
    return band, serves


def _needed(design: Design, shape: Floats) -> Floats:
    """(m,): the alpha that conditions 6 to 8 ask for, with their left sides held as they are."""
    cells, share = design.cells, design.claim.noise_share
    scale, needs = shape[cells.vertices], []
    for stage in (design, Wait(design, design.v)) if design.problem.delay else (design,):
        needs.append([_needed_by_age(inequality, shape) for inequality in ageing(stage)])
    if share:
        effects = (noise_bounds(design, edge, cells.host) for edge, _ in edges(design, {0, share}))
        needs.append([(effect / (share * scale.min(axis=1))).max() for effect in effects])
    inputs = design.u.shape[1]
    return np.max([np.reshape(need, (inputs, -1)).max(axis=1) for need in needs if need], axis=0)


def _needed_by_age(inequality: Inequality, shape: Floats) -> float:
    cells = inequality.design.cells
    places = inequality.places(cells)
    ratios = per_unit(rise_bounds(inequality, cells), shape[cells.vertices], places)
    return float(ratios.max(where=places.is_corner[:, None], initial=0)) / -inequality.rate
