"""What the holding proof adds to ``Ball``: long products, intervals, and Arb's matrices.

An overflow gives infinity or NaN, so every test is written to fail on those.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np
from flint import arb_mat

from pwactl._arrays import Floats, Mask
from pwactl.plant.dynamics.expressions.intervals import as_doubles
from pwactl.proof.kernel.arithmetic import ROUNDING, UNDERFLOW, Ball

ARB_BITS = 256  # so many that states in very different units lose no digit of a double


def above(sizes: Floats) -> Floats:
    """Above the true value of a sum of products of sizes, formed with up to 2**22 roundings."""
    return sizes * (1 + 2.0**-30) + UNDERFLOW


def times(left: Floats, right: Floats) -> Floats:
    """An upper bound on the product of two matrices of sizes."""
    return above(left @ right)


def size(ball: Ball) -> Floats:
    """Upper bounds on the magnitudes."""
    return abs(ball).upper


def product(left: Ball, right: Ball) -> Ball:
    """The matrix product, with any number of terms."""
    rounding = (left.shape[-1] + 1) * ROUNDING * np.abs(right.middle)
    radius = np.abs(left.middle) @ above(right.radius + rounding) + left.radius @ size(right)
    return Ball(left.middle @ right.middle, above(radius))


def joined(parts: Sequence[Ball], axis: int = 0) -> Ball:
    """The parts, one after another."""
    middles, radii = [part.middle for part in parts], [part.radius for part in parts]
    return Ball(np.concatenate(middles, axis), np.concatenate(radii, axis))


def spanning(box: Floats) -> Ball:
    """A ball round the ``box`` (2, ...) of lower and upper ends."""
    middle = box[0] / 2 + box[1] / 2
    return Ball(middle, np.nextafter(np.abs(box - middle).max(axis=0), np.inf))


def ends(ball: Ball) -> Floats:
    """(2, ...): a box round the ``ball``."""
    return np.array([-(-ball).upper, ball.upper])


def hull(balls: Sequence[Ball]) -> Ball:
    """A ball round all of these."""
    boxes = np.array([ends(ball) for ball in balls])
    return spanning(np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)]))


def mean(balls: Sequence[Ball]) -> Ball:
    """A ball round the mean of these."""
    share = np.array(1 / len(balls))
    return reduce(add, balls) * Ball(share, ROUNDING * share)


def where(is_first: Mask, first: Ball, second: Ball) -> Ball:
    """Each entry from the one or from the other."""
    middle = np.where(is_first, first.middle, second.middle)
    return Ball(middle, np.where(is_first, first.radius, second.radius))


def widened(ball: Ball, by: Floats) -> Ball:
    """The ``ball`` with its radius greater ``by`` these sizes."""
    return Ball(ball.middle, above(ball.radius + by))


def to_arb(matrix: Floats) -> arb_mat:
    """These doubles exactly."""
    return arb_mat(*matrix.shape, matrix.ravel().tolist())


def from_arb(matrix: arb_mat) -> Ball:
    """A ball of doubles round Arb's."""
    entries = np.array(matrix.entries(), object).reshape(matrix.nrows(), matrix.ncols())
    return Ball(*as_doubles(entries))
