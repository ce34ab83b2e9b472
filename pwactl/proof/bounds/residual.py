"""What the velocity that is left at the set point does to a verified design."""

from __future__ import annotations

import numpy as np

from pwactl.proof.bounds.rises import rise_bounds
from pwactl.proof.kernel import conditions
from pwactl.proof.kernel.allowances import residual_floor
from pwactl.proof.kernel.blur import Blur, Blurred
from pwactl.proof.kernel.decrease import Inequality, drifts
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.topology import Faces
from pwactl.proof.kernel.witnesses import Witnesses


@np.errstate(all="ignore")
def needed_floor(design: Design) -> float:
    """About the least floor that the fan's simplices allow: the most ``V_j rise_0 / -rise_j``."""
    falls = Inequality.of_lyapunov(design)
    return max(_needed(falls, faces) for faces in (design.cells, *design.loose_faces))


def _needed(falls: Inequality, faces: Faces) -> float:
    design, fan = falls.design, faces[drifts(falls, faces, floor=0.0)]  # those with rise_0 above 0
    rises, is_centre = rise_bounds(falls, fan), fan.vertices[:, None] == design.centre
    at_centre = rises.max(axis=2, keepdims=True, where=is_centre, initial=0)
    floors = design.v[fan.vertices][:, None] * (at_centre / -rises)
    return float(floors.max(where=(rises < 0) & ~is_centre & (at_centre > 0), initial=0))


def proven_floor(blur: Blur, witnesses: Witnesses) -> float:
    """A value of V above which dV/dt <= -rate (V - floor). With no residual it is 0.

    The verdict proves this for the whole allowance. Here the kernel checks a far lower value.
    """
    design = blur.layers.design
    fan = Design(design.problem, design.claim, design.centre, design.kept[design.in_fan])
    inequalities = [Inequality.of_lyapunov(fan)]
    if blur.is_blurred[fan.simplices].any():
        inequalities.append(Blurred(fan, blur).falls)
    allowed, at_centre = residual_floor(design), np.arange(len(design.x)) == design.centre
    needed = max(needed_floor(one.design) for one in inequalities)
    floor = min(4 * needed, allowed)  # Sliding faces may need more than simplices do.
    failing = (conditions.failing(one, at_centre, witnesses, floor) for one in inequalities)
    return allowed if any(len(faces) for groups in failing for faces in groups) else floor
