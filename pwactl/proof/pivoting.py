"""The simplex method for many tiny linear programs at once, in doubles or in fractions.

In doubles it only proposes, and an exact test judges. In fractions it decides.
"""

import itertools

import numpy as np

from pwactl.proof.arithmetic import as_fractions


@np.errstate(all="ignore")
def maximise(gain: np.ndarray, rows: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, ...]:
    """The value and the duals of: the most ``gain . z`` with ``rows z <= limits`` and ``z >= 0``.

    The shapes are (k, v), (k, r, v) and (r,). The programs are bounded and ``limits >= 0``, so
    z = 0 is a start. Python integers in ``rows`` make the arithmetic exact.
    """
    count, height, width = rows.shape
    table = np.zeros((count, height + 1, width + height + 1), rows.dtype)
    table[:, :-1, :width], table[:, :-1, width:-1] = rows, np.eye(height, dtype=int)
    table[:, :-1, -1], table[:, -1, :width] = limits, -gain
    exact = rows.dtype == object
    table, noise = (as_fractions(table), 0) if exact else (table, 1e-12)
    basis = np.tile(np.arange(width, width + height), (count, 1))
    active = np.arange(count)
    for _ in itertools.count() if exact else range(20 * height):
        active = active[(table[active, -1, :-1] < -noise).any(axis=1)]
        if not len(active):
            break
        part, each = table[active], np.arange(len(active))
        prices = part[:, -1, :-1]
        entering = (prices < 0).argmax(axis=1) if exact else prices.argmin(axis=1)
        column = part[each, :, entering]
        blocking = column[:, :-1] > noise
        ratios = np.where(
            blocking, part[:, :-1, -1] / np.where(blocking, column[:, :-1], 1), np.inf
        )
        tied = ratios == ratios.min(axis=1, keepdims=True)
        leaving = np.where(tied, basis[active], width + height).argmin(axis=1)  # Bland's rule
        pivot_row = part[each, leaving] / column[each, leaving, None]
        part -= column[:, :, None] * pivot_row[:, None]
        part[each, leaving] = pivot_row
        table[active], basis[active, leaving] = part, entering
    duals = table[:, -1, width:-1]
    return table[:, -1, -1], duals if exact else np.nan_to_num(duals, posinf=0).clip(min=0)
