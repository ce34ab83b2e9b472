"""A tracker near rest: the linear law that its C runs there, and a bound on that C's rounding.

The C's step is followed line by line, on quantities that are affine in s = (prediction, y, r, 1).
Each line is a sum of k products of a stored number and an earlier quantity. In ``float``, with the
unit roundoff e, it errs by at most (k + 1) e times the sum of their sizes, to first order: one e
for storing the number, one for the product, and one for each sum after the first. Numbers that are
0 add nothing. One more e covers the higher orders, and the doubles in which this file computes.
So the bound also holds for C in ``double``, and for Python.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats
from pwactl.proof.bounds.precision import FLOAT
from pwactl.proof.holding import LinearLaw
from pwactl.proof.tracking_law import TrackingLaw


@dataclass(frozen=True)
class _Computed:
    """Some quantities of the C. Each is ``exact @ s``, to within ``error @ |s|``."""

    exact: Floats
    error: Floats

    def __getitem__(self, rows: slice) -> _Computed:
        return _Computed(self.exact[rows], self.error[rows])


def _sum(*terms: tuple[Floats, _Computed]) -> _Computed:
    """The sum of ``matrix @ quantities`` over the ``terms``, in any order of its additions."""
    matrix = np.hstack([numbers for numbers, _ in terms])
    exact = np.vstack([quantities.exact for _, quantities in terms])
    error = np.vstack([quantities.error for _, quantities in terms])
    sizes, count = np.abs(matrix), np.count_nonzero(matrix, axis=1, keepdims=True)
    # A number that is too small for a float is stored as 0, and a result may underflow.
    lost = np.where(sizes < FLOAT.tiny, sizes, 0) + (count + 2) * FLOAT.roundoff * sizes
    own = lost @ (np.abs(exact) + error)
    own[:, -1] += FLOAT.tiny * (count[:, 0] + sizes.sum(axis=1))
    return _Computed(matrix @ exact, sizes @ error + own)


def linear_law(law: TrackingLaw, margin: Floats) -> LinearLaw:
    """What ``law`` does while no softener cuts, and the filter passes its input unchanged.

    ``margin`` (m,) is how far inside the filter's interval an input must be for that. The
    conditions are that each of the b signals is below its upper knee, and then above its lower one.
    """
    observer, (b, c) = law.observer, (len(law.knots), len(law.command_origin))
    q, p = observer.gain.shape
    s = np.eye(q + p + c + 1)
    is_converted = np.r_[np.zeros(q), np.ones(p + c), 0]  # The caller rounds y and r to floats.
    known = _Computed(s, FLOAT.roundoff * is_converted * s)
    prediction, y, r, one = known[:q], known[q : q + p], known[q + p : -1], known[-1:]

    def offset(quantities: _Computed, origin: Floats) -> _Computed:
        return _sum((np.eye(len(origin)), quantities), (-origin[:, None], one))

    readings = offset(y, observer.reading_origin)
    innovation = _sum((np.eye(p), readings), (-observer.output, prediction))
    corrected = _sum((np.eye(q), prediction), (observer.gain, innovation))
    by_state, by_command, constant = np.split(law.gain, [q, -1], axis=1)
    commands = offset(r, law.command_origin)
    signals = _sum((by_state, corrected), (by_command, commands), (constant, one))
    applied = offset(signals[b:], observer.input_origin)
    predicted = _sum(
        (observer.transition, corrected),
        (observer.by_input, applied),
        (observer.by_last_input, applied),
        (observer.drift[:, None], one),
    )

    # One more line of the same kind is an ample allowance for the stored knees.
    sides, knees = np.r_[np.eye(b), -np.eye(b)], np.abs(law.knees[::-1]).reshape(2 * b, 1)
    conditions = _sum((sides, signals[:b]), (-knees, one))
    return LinearLaw(
        matrix=np.r_[predicted.exact, signals[b:].exact],
        rounding=np.r_[predicted.error, signals[b:].error],
        conditions=conditions.exact,
        condition_rounding=conditions.error,
        margin=margin,
    )
