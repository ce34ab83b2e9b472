"""The rate at which a candidate's V falls at the corners of its own simplices."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.decrease import Decrease
from pwactl.search.problem import ScaledProblem


@np.errstate(invalid="ignore", over="ignore")  # A flat simplex has no gradient, and gets NaN.
def decrease_on(problem: ScaledProblem, candidate: Candidate) -> Decrease:
    """The decrease condition, in scaled units, with one cell for each simplex."""
    mesh = candidate.mesh
    modes = problem.system.modes_of(mesh)
    return Decrease(problem.dynamics, problem.table(candidate), mesh.simplices, modes)


@np.errstate(all="ignore")
def corner_rates(system: Plant, candidate: Candidate) -> Floats:
    """(S, n + 1): ``-(dV/dt) / V`` at each corner, at its worst, in the plant's time.

    It is infinite at the set point, and minus infinity where it has no meaning. Sliding is not
    looked at.
    """
    problem = ScaledProblem(system)
    decrease = decrease_on(problem, candidate)
    rise = decrease.rise.max(axis=1) * problem.scaling.rate
    rates = np.where((decrease.v > 0) & ~np.isnan(rise), -rise / decrease.v, -np.inf)
    return np.where(decrease.x.any(axis=2), rates, np.inf)
