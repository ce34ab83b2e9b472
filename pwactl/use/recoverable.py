"""An estimate of the physical limit: the states that any controller at all could bring home.

It is dynamic programming on a grid. A certified region counts as home. Every other node tries each
extreme input for a short stretch, and takes over the best value found where that ends.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Mask
from pwactl.plant.base import Plant
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.search.synthesizer import Synthesizer

_SIDES = {1: 2000, 2: 200, 3: 50, 4: 20, 5: 11, 6: 7}  # of the grid, by the number of states
_ERRORS = {1: 0.005, 2: 0.01, 3: 0.02}  # about the most seen against known shares; else 0.1
_MOST_INPUTS = 9
_SWEEPS = 2000


@dataclass(frozen=True, eq=False, repr=False)
class RecoverableEstimate:
    """Which ``points`` of a grid are ``recoverable``, and their ``share``. It proves nothing.

    The share may be off by about ``error``, and is more often too large than too small.
    """

    points: Floats
    recoverable: Mask
    share: float
    error: float

    def __repr__(self) -> str:
        return f"<estimate: {self.share:.3f} of the domain is recoverable>"


def estimate_recoverable(design: Plant | ClosedLoopCertificate) -> RecoverableEstimate:
    """Estimate the part of the domain from which the inputs can steer to the set point.

    Args:
        design: A certificate, or a plant, for which a coarse one is then synthesized.
    """
    if not isinstance(design, ClosedLoopCertificate):
        design = Synthesizer(design, effort=0.2, progress=False).run()
    system = design.system
    n, (lower, _) = system.n_states, system.domain.bounds
    side = _SIDES[n]
    cell = system.extent / side
    points = lower + (np.indices([side] * n).reshape(n, -1).T + 0.5) * cell
    inside = system.domain.contains(points)
    moves = []
    for u in _inputs(system):
        ends, safe = _stretch(system, points, u, cell, cells=max(2, round(side**0.5 / 2)))
        moves.append(_interpolation((ends - lower) / cell - 0.5, side, safe & inside, inside))
    home = design.region.contains(points)
    chance = home.astype(float)
    for _ in range(_SWEEPS):
        before, chance = chance, np.max([home, *(move @ chance for move in moves)], axis=0)
        if (chance - before).sum() <= 1e-5 * chance.sum():
            break
    recoverable = chance[inside] > 0.5
    share = max(float(recoverable.mean()), design.region.share)
    return RecoverableEstimate(points[inside], recoverable, share, _ERRORS.get(n, 0.1))


def _inputs(system: Plant) -> Floats:
    """The set point's input and the corners of the limits, or an even choice of those."""
    if system.inputs is None:
        return np.zeros((1, 0))
    corners = system.inputs.vertices
    chosen = np.random.default_rng(0).permutation(len(corners))[: _MOST_INPUTS - 1]
    return np.vstack([system.set_input, corners[chosen]])


@np.errstate(all="ignore")
def _stretch(system: Plant, x: Floats, u: Floats, cell: Floats, cells: int) -> tuple[Floats, Mask]:
    """Where the motion under ``u`` is after so many cells, and whether it kept to the domain."""
    inputs, safe = np.tile(u, (len(x), 1)), np.ones(len(x), bool)

    def heading(x: Floats) -> Floats:
        velocity = system.velocity(x, inputs)
        return np.nan_to_num(velocity / np.linalg.norm(velocity / cell, axis=1, keepdims=True))

    for _ in range(cells):
        x = x + heading(x + heading(x) / 2)
        safe &= system.domain.contains(x)
    return x, safe


def _interpolation(places: Floats, side: int, safe: Mask, inside: Mask) -> sparse.csr_array:
    """The multilinear weights of the nodes ``inside``, at each of the ``safe`` grid ``places``."""
    n = places.shape[1]
    base = np.floor(places).clip(0, side - 2).astype(np.int32)
    part = (places - base).clip(0, 1).astype(np.float32)
    strides, corners = side ** np.arange(n)[::-1], np.array(list(product((0, 1), repeat=n)))
    nodes = (base @ strides)[:, None] + corners @ strides
    weights = np.column_stack([np.where(c, part, 1 - part).prod(axis=1) for c in corners])
    weights *= inside[nodes] & safe[:, None]
    weights /= weights.sum(axis=1, keepdims=True).clip(1e-30)
    starts = np.arange(len(places) + 1) * len(corners)
    return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(places),) * 2)
