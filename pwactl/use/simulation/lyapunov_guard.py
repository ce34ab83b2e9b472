"""A further test of each step, by a certificate's Lyapunov function V.

A step samples the controller only at its ends, so it could pass over a thin simplex with another
gain. V reveals that, by rising more than its derivatives at the two ends explain. A step of length
h is rejected unless, up to a margin,

    V(end) - V(start) <= h max(V'(start), V'(end)).

This only shortens steps. A run along which V truly rises is integrated like any other.
"""

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.cpa import CPAFunction
from pwactl.use.simulation.closed_loop import ClosedLoop
from pwactl.use.simulation.inclusion import largest
from pwactl.use.simulation.step import Points
from pwactl.use.simulation.stopping import error_scale

_MARGIN = 10  # V's relative error in a step, in tolerances


class LyapunovGuard:
    """Keeps ``lyapunov`` and its gradient at the last point of each run of ``loop``."""

    def __init__(self, lyapunov: CPAFunction, loop: ClosedLoop, starts: Floats) -> None:
        self.lyapunov, self.loop = lyapunov, loop
        self._cells = np.full(len(starts), -1)
        self._values, self._gradients = self._evaluate(np.arange(len(starts)), starts)

    def tightening(self, points: Points) -> Floats:
        """By what factor the error in position must shrink, to keep the error in V small.

        It is ``|grad V| |z| / (margin V)``, kept between 1 and 1,000.
        """
        rise = np.abs(self._gradients[points.run]).sum(axis=1) * largest(points.position)
        return np.fmax(rise / (_MARGIN * self._values[points.run]).clip(1e-300), 1).clip(max=1e3)

    def accept(self, old: Points, new: Points, tolerances: Floats) -> Mask:
        """Which steps from ``old`` to ``new`` pass the test. Those runs move on to ``new``."""
        runs, length = old.run, new.time - old.time
        values, gradients = self._evaluate(runs, new.position)
        slopes = np.vecdot(self._gradients[runs], old.velocity), np.vecdot(gradients, new.velocity)
        most = length * np.maximum(*slopes)
        slack = np.abs(most) / 4 + _MARGIN * tolerances * np.maximum(values, self._values[runs])
        passed = ~(values - self._values[runs] > most + slack)  # off the mesh, NaN passes
        move = largest(new.position - old.position)
        passed |= move < 1e-2 * tolerances * error_scale(old.position)
        moved = runs[passed]
        self._values[moved], self._gradients[moved] = values[passed], gradients[passed]
        return passed

    def _evaluate(self, runs: Indices, positions: Floats) -> tuple[Floats, Floats]:
        """V, (k,), which is NaN off the mesh, and its gradient by position, (k, n)."""
        states = self.loop.states(positions)
        cells, weights = self.lyapunov.mesh.locate(states, hint=self._cells[runs])
        self._cells[runs] = cells
        gradients = self.lyapunov.gradients[cells] * self.loop.half
        return self.lyapunov.interpolate(cells, weights), gradients
