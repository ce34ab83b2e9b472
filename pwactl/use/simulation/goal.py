"""Where a run is meant to end: within the settling tolerance, or in the target set."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array, positive_number
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.region import Region
from pwactl.use.coverage import SETTLING_TOLERANCE, ends_in_target

Band = float | Callable[[Floats], ArrayLike]

_OWN_RADIUS = 1e-5  # of the half-extent: taken to be within any tolerance that a function gives
_TIME_CONSTANTS = 3  # of V's fastest shell, for which a run that cannot converge is watched


@dataclass(frozen=True)
class Goal:
    """A set of states, and when a run has stayed in it long enough to be stopped.

    Attributes:
        excess: From states (k, n) to numbers (k,) that are at most 0 in the set.
        radius: A distance from the set point, in half-extents, at which a run has converged.
        dwell: The least time to stay in the set, for a run that need not converge.
        outcome: What a run that ends in the set is called.
    """

    excess: Callable[[Floats], Floats]
    radius: float
    dwell: float = np.inf
    outcome: str = "settled"


def as_goal(band: Band | None, plant: Plant, certificate: Certificate | None) -> Goal:
    """The settling tolerance ``band``. By default 1%, or the target set if that reaches farther."""
    if callable(band):
        return Goal(partial(_own_excess, band), _OWN_RADIUS)
    width = SETTLING_TOLERANCE if band is None else positive_number(band, "band")
    goal = Goal(partial(_box_excess, plant, width), min(width, SETTLING_TOLERANCE) / 100)
    if band is not None or not isinstance(certificate, ClosedLoopCertificate):
        return goal
    if certificate.target is None:
        return goal
    dwell = _TIME_CONSTANTS / certificate.shells.rates.max()
    if not ends_in_target(certificate):
        return replace(goal, dwell=dwell)
    return Goal(partial(_target_excess, certificate.target), goal.radius, dwell, "in_target")


def _box_excess(plant: Plant, width: float, states: Floats) -> Floats:
    return np.abs((states - plant.set_point) / (plant.extent / 2)).max(axis=1) - width


def _target_excess(target: Region, states: Floats) -> Floats:
    """``V / level - 1``. Far from the target it is just 1, which saves looking the state up."""
    near = (np.abs(states - target.system.set_point) <= 2 * target.reach).all(axis=1)
    excess = np.ones(len(states))
    if near.any():
        excess[near] = np.fmin(target.lyapunov(states[near]) / target.level - 1, 1)
    return excess


def _own_excess(band: Callable[[Floats], ArrayLike], states: Floats) -> Floats:
    excess = band(states)
    if np.shape(excess) != (len(states),) or np.asarray(excess).dtype == bool:
        raise InputError(
            "band: expected a number for each row of states, at most 0 where a run has settled"
        )
    return finite_array(excess, "band")
