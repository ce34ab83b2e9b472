"""Conditions 6 and 7: the input that a sampled, noisy loop applies stays in the band.

For each input, k is the controller and ``[k - b, k + a]`` the band. The two sides are mirror
images, so write d for a with the sign +1, or for b with the sign -1. Then

    sign k  +  s d

is the edge of the band, mirrored, when a share s of its width is used. Noise uses the share c, and
the sample's age uses the rest, evenly until the greatest age H.

For a safety filter, k is the end of its interval on that side.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.kernel.arithmetic import Numbers, dot, signs
from pwactl.proof.kernel.decrease import Inequality, gradient
from pwactl.proof.kernel.design import Design

Function = Callable[[Any, Indices], Numbers]  # (an arithmetic, vertices) -> the values there


def edges(design: Design, shares: set[float]) -> Iterator[tuple[Function, Floats]]:
    """``sign k + s d`` and d, for each input, each side and each of the ``shares`` s."""
    assert design.band is not None
    for index, side, share in product(range(design.u.shape[1]), (0, 1), sorted(shares)):
        mirrored, width = design.ends[:, side, index] * (2 * side - 1), design.band[:, side, index]
        lag = None if design.lag is None else design.lag[:, index]
        yield partial(_edge, mirrored, lag, share, width), width


def _edge(
    mirrored: Floats, lag: Floats | None, share: float, width: Floats, number: Any, at: Indices
) -> Numbers:
    edge = number.of(mirrored[at]) + number.of(share) * number.of(width[at])
    return edge if lag is None else edge + number.of(lag[at])


def ageing(design: Design) -> Iterator[Inequality]:
    """Condition 6: the edge moves out, as the sample ages, no slower than the state takes it in.

    d/dt (sign k + s d)  >=  -(1 - c) d / H,     for s = c and 1.
    """
    age, share = design.problem.age, design.claim.noise_share
    if design.band is None or age == 0:
        return
    rest = float(np.nextafter(1 - share, 0)) if share else 1.0  # 1 - c, rounded down

    def falling(edge: Function, number: Any, at: Indices) -> Numbers:
        return edge(number, at) * number.of(-age)

    for edge, width in edges(design, {share, 1.0}):
        yield Inequality(design, partial(falling, edge), width, rate=-rest, low=-1.0)


def noise_leaves_band(outer: Design) -> Mask:
    """(C,): where ``|grad (sign k + s d)| . N <= c d`` fails for s = 0 or c. N bounds the noise."""
    share, found = outer.claim.noise_share, np.zeros(len(outer.simplices), bool)

    def room(width: Floats, number: Any, at: Indices) -> Numbers:
        return number.of(share) * number.of(width[at])

    for edge, width in edges(outer, {0.0, share}):
        found |= _noise_exceeds(outer, edge, partial(room, width), outer.orientation != 0)
    return found


def noise_leaves_mesh(outer: Design, level: float) -> Mask:
    """(C,): where V passes ``level``, and ``|grad V| . N <= outer level - level`` fails."""

    def room(number: Any, at: Indices) -> Numbers:
        return number.of(np.full(at.shape, outer.level)) - number.of(level)

    passes = np.any(outer.v[outer.simplices] > level, axis=1) & (outer.orientation != 0)
    return _noise_exceeds(outer, lambda number, at: number.of(outer.v[at]), room, passes)


def noise_hides_start(design: Design, start: Floats, margin: Floats) -> Mask:
    """(C,): where ``|grad (S + s d)| . N <= d`` fails for s = 0 or 1. That is condition 9.

    S is ``start`` and d is ``margin``. It is condition 7 over again, with c = 1: S at the true
    state is then at most S + d at the measured one.
    """
    found = np.zeros(len(design.simplices), bool)

    def room(number: Any, at: Indices) -> Numbers:
        return number.of(margin[at])

    for share in 0.0, 1.0:
        edge = partial(_edge, start, None, share, margin)
        found |= _noise_exceeds(design, edge, room, design.orientation != 0)
    return found


def noise_effect(
    design: Design, function: Function, number: Any, rows: Indices
) -> tuple[Numbers, Numbers]:
    """``|grad W| . N`` on these kept simplices, as numerators over a divisor, both (k,)."""
    values = function(number, design.simplices[rows])
    slope, size = gradient(design, number, rows, values - values[:, :1])
    return dot(abs(slope), number.of(design.problem.noise)), size


def _noise_exceeds(design: Design, function: Function, room: Function, wanted: Mask) -> Mask:
    """(C,): the ``wanted`` simplices with a corner where the noise's effect is above ``room``."""

    def formula(number: Any, rows: Indices) -> Numbers:
        effect, size = noise_effect(design, function, number, rows)
        return effect[:, None] - room(number, design.simplices[rows]) * size[:, None]

    corners = np.broadcast_to(wanted[:, None], design.simplices.shape)
    return np.any(signs(formula, corners) > 0, axis=1)
