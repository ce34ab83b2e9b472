"""An estimate of the physical limit: the states that any controller at all could recover.

It is value iteration on a grid. The value is 1 on the sets that are known to be recoverable: the
certified region and the invariant ellipsoid. At every other node it is

    value(x) = max over the extreme inputs u of value(where u takes x, a few cells on),

interpolated between the nodes, and 0 if the way leaves the domain. A value over 1/2 is recoverable.
All along the way, u is projected on any limits of the state or the mode.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Mask
from pwactl.control.of_design import split_design
from pwactl.errors import InputError, PwactlError
from pwactl.plant.base import Plant
from pwactl.plant.fixed_step import FixedStep
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.search.synthesizer import Synthesizer
from pwactl.use.ellipsoid import largest_ellipsoid

_SIDES = {1: 2000, 2: 200, 3: 50, 4: 20, 5: 11, 6: 7}  # of the grid, by the number of states
_ERRORS = {1: 0.005, 2: 0.01, 3: 0.02}  # about the most seen against known shares; else 0.1
_MOST_INPUTS = 9
_SWEEPS = 2000
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class RecoverableEstimate:
    """Which ``points`` of a grid are ``recoverable``, and their ``share``. It proves nothing.

    The share may be off by about ``error``, and is more often too large than too small. It is
    never below that of the certified region or of ``largest_ellipsoid``.
    """

    points: Floats
    recoverable: Mask
    share: float
    error: float

    def __repr__(self) -> str:
        return f"<estimate: {self.share:.3f} of the domain is recoverable>"


def estimate_recoverable(design: Plant | ClosedLoopCertificate) -> RecoverableEstimate:
    """Estimate the part of the domain from which the inputs can steer to the set point.

    It is for the nominal plant under continuous feedback. Ranges and a loop can only lose states.

    Args:
        design: A certificate, or a plant, for which a coarse one is then synthesized.
    """
    certificate, system = split_design(design)
    if certificate is not None and not isinstance(certificate, ClosedLoopCertificate):
        raise InputError(
            "design: the estimate is of the states that can reach the set point, which the region "
            "of a filter or a tracker need not. Pass its plant, certificate.system"
        )
    system = system.nominal()
    certificate = certificate or Synthesizer(system, effort=0.2, progress=False).run()
    n, (lower, _) = system.n_states, system.domain.bounds
    side = _SIDES[n]
    cell = system.extent / side
    points = lower + (np.indices([side] * n).reshape(n, -1).T + 0.5) * cell
    inside = system.domain.contains(points)
    moves = []
    for u in _inputs(system):
        ends, safe = _flow(system, points, u, cell, cells=max(2, round(side**0.5 / 2)))
        moves.append(_interpolation((ends - lower) / cell - 0.5, side, safe & inside, inside))
    known, known_share = _known_sets(certificate, points)
    value, error = known.astype(float), _ERRORS.get(n, 0.1)
    for _ in range(_SWEEPS):
        before, value = value, np.max([known, *(move @ value for move in moves)], axis=0)
        if (value - before).sum() <= 1e-5 * value.sum():
            break
    else:  # still spreading, so any node that it has touched may yet prove recoverable
        undecided = (value[inside] > 0).mean() - (value[inside] > 0.5).mean()
        error = max(error, float(np.ceil(100 * undecided)) / 100)
    recoverable = value[inside] > 0.5
    share = max(float(recoverable.mean()), known_share)
    return RecoverableEstimate(points[inside], recoverable, share, error)


def _known_sets(certificate: ClosedLoopCertificate, points: Floats) -> tuple[Mask, float]:
    """The ``points`` in the region or the ellipsoid, if there is one, and the larger share."""
    known, share = certificate.region.contains(points), certificate.region.share
    try:
        ellipsoid = largest_ellipsoid(certificate.system)
    except PwactlError:
        return known, share
    offsets = points - certificate.system.set_point
    within = np.vecdot(offsets @ ellipsoid.matrix, offsets) <= 1
    return known | within, max(share, ellipsoid.share)


def _inputs(system: Plant) -> Floats:
    """The set point's input and the corners of the limits, or an even choice of those."""
    if system.inputs is None:
        return np.zeros((1, 0))
    corners = system.inputs.vertices
    chosen = np.random.default_rng(0).permutation(len(corners))[: _MOST_INPUTS - 1]
    return np.vstack([system.set_input, corners[chosen]])


@np.errstate(all="ignore")
def _flow(system: Plant, x: Floats, u: Floats, cell: Floats, cells: int) -> tuple[Floats, Mask]:
    """Where the motion under ``u`` is after so many cells, and whether it kept to the domain."""
    inputs, safe = np.tile(u, (len(x), 1)), np.ones(len(x), bool)

    def heading(x: Floats) -> Floats:
        velocity = system.velocity(x, system.limits.within_joint(x, inputs))
        return np.nan_to_num(velocity / np.linalg.norm(velocity / cell, axis=1, keepdims=True))

    step = FixedStep(1, system.n_states)  # At this heading, one cell takes a unit of time.
    for _ in range(cells):
        x = step(heading, x)
        safe &= system.domain.contains(x)
        if system.limits.are_joint:  # A state may have no admissible input.
            safe &= (
                system.limits.input_excess(x, system.limits.within_joint(x, inputs)) <= _ROUNDING
            )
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
