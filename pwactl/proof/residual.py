"""What the velocity that is left at the set point does to a verified design."""

from __future__ import annotations

import numpy as np

from pwactl.proof.kernel import conditions
from pwactl.proof.kernel.allowances import residual_floor
from pwactl.proof.kernel.decrease import Inequality, drifts
from pwactl.proof.kernel.design import Design
from pwactl.proof.propose.bounds import rise_bounds
from pwactl.proof.propose.witnesses import Search


@np.errstate(all="ignore")
def needed_floor(design: Design) -> float:
    """About the least floor that the fan's simplices allow: the most ``V_j rise_0 / -rise_j``."""
    falls = Inequality.of_lyapunov(design)
    fan = design.cells[drifts(falls, design.cells, floor=0.0)]  # those with rise_0 above 0
    rises, is_centre = rise_bounds(falls, fan), fan.vertices[:, None] == design.centre
    at_centre = rises.max(axis=2, keepdims=True, where=is_centre, initial=0)
    floors = design.v[fan.vertices][:, None] * (at_centre / -rises)
    return float(floors.max(where=(rises < 0) & ~is_centre & (at_centre > 0), initial=0))


def proven_floor(design: Design) -> float:
    """A value of V above which dV/dt <= -rate (V - floor). With no residual it is 0.

    The verdict proves this for the whole allowance. Here the kernel checks a far lower value.
    """
    allowed = residual_floor(design)
    floor = min(4 * needed_floor(design), allowed)  # Sliding faces may need more than simplices do.
    fan = Design(design.problem, design.claim, design.centre, design.kept[design.in_fan])
    at_centre = np.arange(len(design.x)) == design.centre
    sliding = conditions.sliding(fan, at_centre, floor, contacts=[], witnesses=Search())
    faults = *conditions.decrease(fan, floor), *sliding
    return allowed if any(len(one.vertices) for one in faults) else floor
