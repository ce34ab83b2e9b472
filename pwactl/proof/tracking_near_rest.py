"""A tracker near rest: the linear law that its C runs there, and a bound on that C's rounding.

The C's step is followed one operation at a time, on quantities that are affine in
s = (prediction, y, r, 1). With the unit roundoff e, an operation errs by at most e times the size
of its result. Those results are the law's *terms*. So a small difference of two large numbers, such
as the innovation, counts as small. A product with 0 or a power of 2 is exact, as is a sum with 0.

Each line also allows for the same sum in doubles, in any order. That covers this file's own
arithmetic, the C in ``double``, and Python's ``Tracker``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats
from pwactl.proof.bounds.precision import DOUBLE, FLOAT, Precision
from pwactl.proof.holding import LinearLaw
from pwactl.proof.holding.balls import above
from pwactl.proof.tracking_law import TrackingLaw


@dataclass(frozen=True)
class _Computed:
    """Some quantities of the C. Each is ``exact @ s``, to within ``error @ |terms @ s|``.

    ``error`` has a column for each of the terms that there were when it was formed.
    """

    exact: Floats
    error: Floats

    def __getitem__(self, rows: slice) -> _Computed:
        return _Computed(self.exact[rows], self.error[rows])


class _Step:
    """The arithmetic of one step in a ``precision``, for an s with so many ``entries``.

    Attributes:
        terms: A row for each result so far. The first are s itself.
        total: A bound on the sum of all the products' sizes, in the form of an error.
    """

    def __init__(self, entries: int, precision: Precision) -> None:
        self.terms, self.total, self._precision = np.eye(entries), np.zeros((1, 0)), precision
        self._underflow = precision.tiny * self.terms[-1:]

    def arguments(self, is_rounded: Floats) -> _Computed:
        """s, of which the caller has rounded some entries to the C's type."""
        s = self.terms
        return _Computed(s, self._precision.roundoff * is_rounded * s + self._underflow)

    def line(self, *parts: tuple[Floats, _Computed]) -> _Computed:
        """The sum of ``matrix @ quantities`` over the ``parts``, added up from left to right."""
        matrix, e = np.hstack([numbers for numbers, _ in parts]), self._precision.roundoff
        given = np.vstack([quantities.exact for _, quantities in parts])
        errors = np.vstack([self.added(quantities.error) for _, quantities in parts])
        sizes = self.added(self._sizes(given), errors)

        stored = self._precision.rounded(matrix).astype(float)
        is_exact = np.abs(np.frexp(stored)[0]) == 0.5
        slips = np.abs(stored - matrix) + np.where(is_exact, 0, e * np.abs(stored))
        self.total = self.added(self.total, np.abs(matrix).sum(axis=0, keepdims=True) @ sizes)
        # Twice what one evaluation in doubles may lose, for this file's and for Python's.
        in_doubles = 2 * (matrix.shape[1] + 2) * DOUBLE.roundoff * np.abs(matrix)
        error = in_doubles @ self.added(np.abs(given), errors)

        exact, is_begun = np.zeros((len(matrix), given.shape[1])), np.zeros((len(matrix), 1), bool)
        for j, factors in enumerate(matrix.T[..., None]):
            exact = exact + factors * given[j]
            inherited, own = np.abs(factors) * errors[j], slips[:, [j]] * sizes[j]
            error = self.added(error, inherited, own, 2 * self._underflow)
            if (is_added := is_begun & (factors != 0)).any():
                error = self.added(error, e * is_added * self.added(self._sizes(exact), error))
            is_begun |= factors != 0
        return _Computed(exact, above(error))

    def added(self, *errors: Floats) -> Floats:
        """The sum of these ``errors``, with a column for each of the terms so far."""
        total = np.zeros((max(map(len, errors)), len(self.terms)))
        for error in errors:
            total[:, : error.shape[1]] += error
        return total

    def _sizes(self, rows: Floats) -> Floats:
        """``|rows @ s|`` in the form of an error. The rows become terms."""
        self.terms = np.r_[self.terms, rows]
        return np.eye(len(rows), len(self.terms), len(self.terms) - len(rows))


def linear_law(law: TrackingLaw, margin: Floats, precision: Precision = FLOAT) -> LinearLaw:
    """What ``law`` does while no softener cuts, and the filter passes its input unchanged.

    ``margin`` (m,) is how far inside the filter's interval an input must be for that. The
    conditions are that each of the b signals is below its upper knee, and then above its lower one.
    """
    observer, (b, c) = law.observer, (len(law.knots), len(law.command_origin))
    q, p = observer.gain.shape
    step = _Step(q + p + c + 1, precision)
    s = step.arguments(is_rounded=np.r_[np.zeros(q), np.ones(p + c), 0])
    prediction, y, r, one = s[:q], s[q : q + p], s[q + p : -1], s[-1:]

    def offset(quantities: _Computed, origin: Floats) -> _Computed:
        return step.line((np.eye(len(origin)), quantities), (-origin[:, None], one))

    readings = offset(y, observer.reading_origin)
    innovation = step.line((np.eye(p), readings), (-observer.output, prediction))
    corrected = step.line((np.eye(q), prediction), (observer.gain, innovation))
    by_state, by_command, constant = np.split(law.gain, [q, -1], axis=1)
    commands = offset(r, law.command_origin)
    signals = step.line((constant, one), (by_state, corrected), (by_command, commands))
    applied = offset(signals[b:], observer.input_origin)
    predicted = step.line(
        (observer.drift[:, None], one),
        (observer.transition, corrected),
        (observer.by_input, applied),
        (observer.by_last_input, applied),
    )

    sides, knees = np.r_[np.eye(b), -np.eye(b)], np.abs(law.knees[::-1]).reshape(2 * b, 1)
    conditions = step.line((sides, signals[:b]), (-knees, one))
    # This rules out overflow. A signal that is this far inside both its knees has a clearance of at
    # most the larger knee, so ``total`` is at most a quarter of the type's largest number.
    clearance = knees * (4 * step.total / float(np.finfo(precision.dtype).max))
    return LinearLaw(
        matrix=np.r_[predicted.exact, signals[b:].exact],
        terms=step.terms,
        rounding=np.r_[step.added(predicted.error), step.added(signals[b:].error)],
        conditions=conditions.exact,
        condition_rounding=step.added(conditions.error, clearance),
        margin=margin,
    )
