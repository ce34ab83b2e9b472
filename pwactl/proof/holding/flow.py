"""The motion of ``x' = A x + B u + w`` over a time h, enclosed by Arb's matrix exponential."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from flint import arb, arb_mat

from pwactl._arrays import Floats
from pwactl.plant.dynamics.expressions.intervals import arb_settings
from pwactl.proof.holding.balls import (
    ARB_BITS,
    above,
    from_arb,
    product,
    size,
    times,
    to_arb,
)
from pwactl.proof.kernel.arithmetic import Ball

# The longest step, in units of the fastest time constant. It is no round number, so that the last
# bit of an eigenvalue cannot give a plant with round numbers another count of steps elsewhere.
_STEP = 1 / np.pi
_MAX_HALVINGS = 8  # of h, for the integral of |exp(A s)|. With fewer it is only less tight.


@dataclass(frozen=True)
class Flow:
    """With an input u + p(t), of which u is constant and the *push* p has the mean p0,

        x(h) = transition @ (x(0), u + p0) + kick,    |kick| <= by_force @ |w| + by_input @ |p|.

    Between its ends, x leaves the straight line that joins them by at most

        bow @ |A x(0) + B u| + wander @ (|w| + |B| |p|).

    The sizes of w and p are their largest in that time.
    """

    transition: Ball
    by_force: Floats
    by_input: Floats
    bow: Floats
    wander: Floats


@arb_settings(ARB_BITS)
def flow_of(slopes: Floats, duration: Fraction) -> Flow:
    """The flow of the model ``slopes`` = [A B]. docs/theory/holding.md derives the bounds."""
    n, h = len(slopes), arb(duration.numerator) / duration.denominator
    a, b, longest = slopes[:, :n], slopes[:, n:], np.nextafter(float(duration), np.inf)
    integral = _integral_of_sizes(a, h)
    turning = times(integral, size(product(Ball.of(a), Ball.of(b))))
    growth = times(np.abs(a), integral)
    # Of each pair, the first bound suits modes that are slow beside h, and the second fast ones.
    return Flow(
        transition=from_arb(_held(slopes, h))[:n],
        by_force=integral,
        by_input=above(np.minimum(longest / 2 * turning, 2 * times(integral, np.abs(b)))),
        bow=above(np.minimum(longest / 4 * times(integral, np.abs(a)), integral)),
        wander=above(np.minimum(longest / 2 * (np.eye(n) + growth), 2 * integral)),
    )


def _held(slopes: Floats, h: arb) -> arb_mat:
    """exp([[A, B], [0, 0]] h), whose first rows are exp(A h) and the integral of exp(A s) B."""
    rows, columns = slopes.shape
    return (to_arb(np.r_[slopes, np.zeros((columns - rows, columns))]) * h).exp()


def _integral_of_sizes(a: Floats, h: arb) -> Floats:
    """A bound on the integral of |exp(A s)| from 0 to h, entry by entry.

    |exp(A s)| <= exp(M s), where M is A with the sizes of its entries off the diagonal. That is
    tight only while s is short, so it is used for one step, which the true exp(A s) carries on.
    """
    n = len(a)
    pace = np.abs(np.linalg.eigvals(np.abs(a))).max() * float(h)
    steps = 2 ** int(np.clip(np.ceil(np.log2(pace / _STEP + 1e-300)), 0, _MAX_HALVINGS))
    majorant = np.where(np.eye(n), a, np.abs(a))
    first = size(from_arb(_held(np.c_[majorant, np.eye(n)], h / steps))[:n, n:])
    step, power, total = (to_arb(a) * (h / steps)).exp(), to_arb(np.eye(n)), np.eye(n)
    for _ in range(steps - 1):
        power *= step
        total += size(from_arb(power))
    return times(above(total), first)
