"""Under which mode to judge a simplex whose file states one that it barely fits."""

import numpy as np

from pwactl._arrays import Indices
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.plant.sets import overstep, widths_of
from pwactl.proof.kernel.allowances import OF_REACH, rounding


@np.errstate(all="ignore")
def closest_modes(system: Plant, mesh: Triangulation, stated: Indices) -> Indices:
    """The ``stated`` modes, but where one leans on the allowance and another fits better.

    A sliver that lies wholly in one mode's region is then judged under that mode.
    """
    modes, widths = stated.copy(), widths_of(mesh.vertices)
    noise = 2 * (rounding(mesh.vertices).max(axis=0) / widths).max()  # as a share of the widths
    for mode in np.unique(stated):
        rows = np.flatnonzero(stated == mode)
        corners = mesh.vertices[mesh.simplices[rows]]
        own = overstep(system.regions[mode], corners, widths).max(axis=1)
        leans = (own > noise) & (own <= OF_REACH)
        if leans.any():
            misfits = np.array([overstep(one, corners[leans], widths) for one in system.regions])
            misfits = misfits.max(axis=2)
            better = misfits.min(axis=0) < own[leans] - noise
            modes[rows[leans][better]] = misfits.argmin(axis=0)[better]
    return modes
