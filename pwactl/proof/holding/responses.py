"""Bounds on the impulse responses of ``state[k + 1] = M state[k] + N d[k]``, for all time.

The rows P M^k are computed in doubles, as Y[k], and taken as 0 from some k on. Whatever is wrong
with them shows in the residuals R[k] = Y[k + 1] - Y[k] M, since

    P M^k = Y[k] - (sum over j < k of R[j] M^(k - 1 - j)).

So the errors sum to at most (sum of |R[j]|) S, where S is the sum of all |M^k|. The same for P = I
bounds S itself, and thereby proves that M is stable.
"""

from __future__ import annotations

import math

import numpy as np

from pwactl._arrays import Floats
from pwactl.proof.holding.balls import above, joined, product, size, times
from pwactl.proof.holding.setting import HoldingError
from pwactl.proof.kernel.arithmetic import Ball

_TAIL = 1e-9  # The responses are followed until the slowest mode has shrunk to this share.
_MAX_SAMPLES = 2**20
_BLOCK = 128  # samples at a time, a power of 2


def summed_responses(transition: Ball, by_disturbance: Ball, rows: Ball) -> tuple[Floats, Floats]:
    """Bounds on the sum over k of |P M^k N|, and on the largest |P M^k|, for P = ``rows``."""
    states = len(transition.middle)
    rows = joined([Ball.of(np.eye(states)), rows])
    sizes, peaks, residuals = np.zeros((3, *rows.shape))
    sums, columns = np.zeros((rows.shape[0], by_disturbance.shape[1])), by_disturbance.middle
    block, leap = rows.middle[None], transition.middle
    while len(block) < _BLOCK:
        block, leap = np.r_[block, block @ leap], leap @ leap
    count = math.ceil(_samples_to_follow(transition.middle) / _BLOCK)
    for index in range(count):
        following = block @ leap if index + 1 < count else np.zeros_like(block)
        magnitudes = np.abs(block)
        sizes, peaks = sizes + magnitudes.sum(axis=0), np.maximum(peaks, magnitudes.max(axis=0))
        sums += np.abs(block @ columns).sum(axis=0)
        residuals += np.abs(np.r_[block[1:], following[:1]] - block @ transition.middle).sum(axis=0)
        block = following

    # Each product above was off by at most |Y| times this doubt in its matrix.
    doubts = [product(Ball.of(np.eye(states)), one).radius for one in (transition, by_disturbance)]
    sizes = above(sizes)
    residuals = above(residuals + times(sizes, doubts[0]) + rows.radius)
    errors = times(residuals, _sum_of_powers(sizes[:states], residuals[:states]))
    sums = above(sums + times(sizes, doubts[1]) + times(errors, size(by_disturbance)))
    return sums[states:], above(peaks + errors)[states:]


def _samples_to_follow(transition: Floats) -> int:
    """Any count is sound. Too few would leave a wide bound, or none."""
    if not np.isfinite(transition).all():
        raise HoldingError("the plant moves too far in one sample time for doubles to hold")
    slowest = np.abs(np.linalg.eigvals(transition)).max()
    if slowest >= 1:
        raise HoldingError(f"the sampled loop is unstable: it has a pole of size {slowest:.6g}")
    count = math.log(_TAIL) / math.log(max(slowest, _TAIL)) + len(transition)
    if count > _MAX_SAMPLES:
        raise HoldingError(
            f"the sampled loop has a time constant of {-1 / math.log(slowest):.3g} samples, "
            "which is too slow to follow"
        )
    return math.ceil(count)


def _sum_of_powers(sizes: Floats, residuals: Floats) -> Floats:
    """A bound on S, of which each partial sum obeys S <= sizes + residuals @ S."""
    bound = 2 * sizes
    for _ in range(4 * len(sizes)):
        if ((image := above(sizes + residuals @ bound)) < bound).all():
            return image
        bound = 2 * image
    raise HoldingError("the sampled loop is too near to instability for its responses to be summed")
