"""Enclosures of exp(A t) and of its integrals, in the ball arithmetic of Arb."""

from __future__ import annotations

import numpy as np
from flint import arb, arb_mat

from pwactl._arrays import Floats
from pwactl.plant.dynamics.expressions.intervals import arb_settings
from pwactl.proof.kernel.arithmetic import GROWTH, ROUNDING, UNDERFLOW, Ball

_FEWEST_PIECES, _MOST_PIECES = 64, 1024  # 64 overstate an integral of magnitudes by about 1%


class Exponential:
    """The motions of ``x' = A x``, whose states have these typical ``sizes`` (n,).

    Arb bounds a series' tail by a norm, so it works on states that are scaled by powers of two.
    """

    def __init__(self, a: Floats, sizes: Floats) -> None:
        self._n, self._a, exponents = len(a), a, np.frexp(sizes)[1]
        self._unscaling = np.ldexp(1.0, exponents[:, None] - exponents)

    @arb_settings()
    def at(self, time: float) -> Ball:
        """(n, n): exp(A time)."""
        return self._unscaled((self._scaled() * arb(time)).exp().entries())[0]

    @arb_settings()
    def integral(self, end: float, length: float) -> Ball:
        """(n, n): the integral of exp(A t) over the ``length`` of time up to ``end``."""
        n, a = self._n, self._scaled()
        # The exponential of [[A l, I], [0, 0]] has the mean of exp(A t) over [0, l] at top right.
        top = np.c_[np.array((a * arb(length)).tolist(), object), np.eye(n)]
        block = arb_mat(np.r_[top, np.zeros((n, 2 * n))].tolist()).exp()
        mean = arb_mat([row[n:] for row in block.tolist()[:n]])
        return self._unscaled(((a * (arb(end) - length)).exp() * mean * arb(length)).entries())[0]

    @arb_settings()
    def pieces(self, end: float, length: float) -> Ball:
        """(k, n, n): that time in k equal pieces. Each is its length times any exp(A t) in it."""
        speed = length * np.abs(np.linalg.eigvals(np.abs(self._a))).max()
        count = _FEWEST_PIECES
        while count < min(_FEWEST_PIECES * speed / 2, _MOST_PIECES):
            count *= 2
        a, step = self._scaled(), arb(length) / count
        within = (a * (step * arb(0, 0.5))).exp() * step
        middles = ((a * (end - step * (k + 0.5))).exp() for k in range(count))
        return self._unscaled([entry for one in middles for entry in (one * within).entries()])

    def _scaled(self) -> arb_mat:
        entries = np.frompyfunc(lambda entry, factor: arb(entry) / factor, 2, 1)
        return arb_mat(entries(self._a, self._unscaling).tolist())

    def _unscaled(self, entries: list[arb]) -> Ball:
        """(k, n, n), from the entries of k matrices."""
        middle, radius = np.array([(one.mid(), one.rad()) for one in entries], float).T
        ball = Ball(middle, (radius + ROUNDING * np.abs(middle)) * GROWTH + UNDERFLOW)
        return ball.reshape(-1, self._n, self._n) * Ball.of(self._unscaling)
