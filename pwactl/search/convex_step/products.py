"""Convex bounds on the two products of changes in a row of the decrease condition.

The row is ``p . (A x + B u + e) + rate V <= 0``, where p is the gradient of V. A step changes p, u,
V and the rate by dp, du, dV and d(rate), and all else in the row is linear in these changes.
For each row a bound gives a vector w, linear in the step's variables, such that

    (dp . B du  +  d(rate) dV) / V  <=  |w|^2 / 2.

It is returned as one matrix, which has the entries of each row's w in turn.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.search.convex_step.changes import Changes, Matrix, scaled_rows
from pwactl.search.convex_step.rows import DecreaseRows
from pwactl.search.parts.linear import blockwise


def printed_bound(rows: DecreaseRows, change: Changes) -> Matrix:
    """The paper's ``w = (dp, B du, dV, d(rate)) / sqrt(V)``, from ``x y <= (x^2 + y^2) / 2``."""
    count = len(rows.values)
    terms = (
        change.covectors,
        blockwise(rows.input_matrices) @ change.inputs,
        change.values,
        change.rate,
    )
    entries = [
        scaled_rows(np.repeat(rows.values**-0.5, term.shape[0] // count), term) for term in terms
    ]
    return _row_by_row(entries, count)


def tight_bound(
    rows: DecreaseRows, change: Changes, distances: Floats, likely_rate: float | None
) -> Matrix:
    """``w = (alpha B' dp / V + du / alpha,  beta dV / V + d(rate) / beta) / sqrt(2)``.

    For any weight a, ``x y <= (a x + y / a)^2 / 4``, with equality where ``a^2 = y / x``. So each
    weight is the root of the ratio of two likely changes. A poor guess only shortens the step.

    Args:
        rows: The decrease condition before the step.
        change: How the step changes it.
        distances: (r,), of each row's point from the set point, in half-extents of the domain.
        likely_rate: A likely change of the rate, or None if the rate is held.
    """
    alpha = _input_weights(rows, distances)  # (r, m)
    b_transposed = rows.input_matrices.mT * (alpha / rows.values[:, None])[..., None]
    entries = [
        blockwise(b_transposed) @ change.covectors + scaled_rows(1 / alpha.ravel(), change.inputs)
    ]
    if likely_rate is not None:
        beta = np.sqrt(likely_rate)  # A likely dV / V is 1.
        entries.append(scaled_rows(beta / rows.values, change.values) + change.rate / beta)
    return _row_by_row([entry / np.sqrt(2) for entry in entries], len(rows.values))


def _input_weights(rows: DecreaseRows, distances: Floats) -> Floats:
    """(r, m): alpha, the root of a likely du over a likely ``B' dp / V``."""
    likely_input = np.minimum(1, 3 * distances)  # A law saturates about a third of the way out.
    # p may change by its own length, or by the slope V / distance of a cone through the point.
    likely_tilt = np.linalg.norm(rows.covectors, axis=1) / rows.values + 1 / distances
    likely_effect = np.linalg.norm(rows.input_matrices, axis=1) * likely_tilt[:, None]
    return np.sqrt(likely_input[:, None] / np.maximum(likely_effect, 1e-6))  # B may be 0.


def _row_by_row(entries: list[Matrix], count: int) -> Matrix:
    """Stack matrices that each have a block for each of ``count`` rows, one row's blocks first."""
    heights = [entry.shape[0] for entry in entries]
    places = np.split(np.arange(sum(heights)), np.cumsum(heights)[:-1])
    order = np.hstack([place.reshape(count, len(place) // count) for place in places]).ravel()
    return sparse.vstack(entries, format="csr")[order]
