"""The paper's cost, the integral of 2 x'x + u'u, along runs of the continuous plant."""

import numpy as np

import pwactl
from baselines.common import weights
from baselines.settling import Design


def run_costs(system: pwactl.PWASystem, design: Design, starts: np.ndarray) -> np.ndarray:
    """The cost from each of ``starts``. It is infinite for a run that is lost."""
    runs = pwactl.simulate(
        system, starts, controller=design.controller, sample_time=design.sample_time, tolerance=1e-4
    )
    return np.array([_cost(system, design, run) for run in runs])


def _cost(system: pwactl.PWASystem, design: Design, run: pwactl.Trajectory) -> float:
    """By the midpoint rule, on eight parts of each of the integrator's steps."""
    if not np.isfinite(run.settling_time):
        return np.inf
    (q, r), parts = weights(system), 8
    lengths = np.repeat(np.diff(run.times) / parts, parts)
    x = run.at(np.cumsum(lengths) - lengths / 2)
    u = np.repeat(run.inputs[:-1], parts, axis=0) if design.sample_time else design.controller(x)
    return float(lengths @ (((x @ q) * x).sum(axis=1) + ((u @ r) * u).sum(axis=1)))
