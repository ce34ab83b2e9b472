"""What a certificate's V tells the integrator about the mesh under each run.

A step sees the controller only at its ends, so it could hop over a thin simplex that would have
turned the run. V gives such a step away: it changes more than its slopes at the two ends explain.
That only shortens the step. A run along which V truly rises is followed like any other.
"""

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.cpa import CPAFunction, interpolate
from pwactl.use.simulation.ending import reach
from pwactl.use.simulation.inclusion import largest
from pwactl.use.simulation.loop import Loop
from pwactl.use.simulation.step import Points

_MARGIN = 10  # V's relative error in a step, in tolerances


class Terrain:
    """Follows ``lyapunov`` and its gradient along the runs of ``loop`` from ``starts``."""

    def __init__(self, lyapunov: CPAFunction, loop: Loop, starts: Floats) -> None:
        self.lyapunov, self.loop = lyapunov, loop
        self._cells = np.full(len(starts), -1)
        self._values, self._gradients = self._read(np.arange(len(starts)), starts)

    def steepness(self, points: Points) -> Floats:
        """By what factor the error in position must shrink, to keep the error in V small."""
        rise = np.abs(self._gradients[points.run]).sum(axis=1) * largest(points.position)
        return np.fmax(rise / (_MARGIN * self._values[points.run]).clip(1e-300), 1).clip(max=1e3)

    def follow(self, old: Points, new: Points, tolerances: Floats) -> Mask:
        """Move on to ``new`` where V agrees with the step from ``old``, and mark those steps."""
        runs, length = old.run, new.time - old.time
        values, gradients = self._read(runs, new.position)
        slopes = np.vecdot(self._gradients[runs], old.velocity), np.vecdot(gradients, new.velocity)
        most = length * np.maximum(*slopes)
        slack = np.abs(most) / 4 + _MARGIN * tolerances * np.maximum(values, self._values[runs])
        agrees = ~(values - self._values[runs] > most + slack)
        agrees |= largest(new.position - old.position) < 1e-2 * tolerances * reach(old.position)
        self._values[runs[agrees]], self._gradients[runs[agrees]] = (
            values[agrees],
            gradients[agrees],
        )
        return agrees

    def _read(self, runs: Indices, positions: Floats) -> tuple[Floats, Floats]:
        """V, which is NaN off the mesh, and its gradient by position."""
        states = self.loop.states(positions)
        cells, weights = self.lyapunov.mesh.locate(states, hint=self._cells[runs])
        self._cells[runs] = cells
        gradients = self.lyapunov.gradients[cells] * self.loop.half
        return interpolate(self.lyapunov, cells, weights), gradients
