"""What the moving mesh does differently for a user's control law in a sampled or noisy loop.

An old or noisy sample gives an input that is not u(x), but lies in a *band* about it. The share c
of the band's width is for the noise, and 1 - c for the sample's age H, which is the sample time
plus the delay. ``loop.py`` has the conditions.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.moving_mesh.loop import BandedLoop
from pwactl.search.parts.laws import SaturatedGain
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import FASTEST_SAMPLED, Regulator

Law = Callable[[Floats], Floats]

# The most for c. It is chosen on an ellipsoid, but the region is larger, and further out the state
# moves faster. So a good part of the band must be left for the age.
_MOST_NOISE_SHARE = 0.6
# Even the plant x' = u has a band only if c <= 1 - 4 H |K B|. H is taken this many times as long.
_AGE_MARGIN = 2.0


def short_of_joint_limits(law: Law | None) -> Law | None:
    """``law`` without its saturation at joint limits: those that name a state, or are one mode's.

    An input that is on such a limit breaks it once the state is misread or moves on. So the region
    must end before that, and a vertex that is past it needs the law's slope to find its way back.
    """
    return law.without_joint_limits() if isinstance(law, SaturatedGain) else law


def noise_share(problem: ScaledProblem, loop: BandedLoop, law: Regulator) -> float:
    """The noise's share c of the band, which is the loop's own unless ``law`` needs more.

    A band's width is at least N / c and A / (1 - c), where noise moves u = K x by N, and the
    sample's age by A = H |K x'|. A designed law adapts its gain to c, and a given one cannot. Its
    band is narrowest for c = N / (N + A). A is taken on the largest ellipsoid x' P x <= r^2 that
    keeps all the limits.
    """
    if not 0 < loop.noise_share < 1:
        return loop.noise_share
    inverse = np.linalg.inv(law.cost)

    def largest(rows: Floats) -> Floats:
        """The largest ``row . x`` where x' P x <= 1, which is sqrt(row' P^-1 row)."""
        return np.sqrt(np.vecdot(rows @ inverse, rows))

    limits = problem.input_limits.of_modes(problem.system.home_modes)
    rows = np.vstack([np.eye(problem.n), limits.under(law.gain)])
    bounds = np.r_[np.ones(problem.n), limits.bounds]  # A state's half-range is 1.
    radius = 1 / (largest(rows) / np.maximum(bounds, 1e-9)).max()
    by_noise = np.abs(law.gain) @ loop.noise  # N
    by_age = loop.age * radius * largest(law.gain @ law.loop)  # A, as x' = law.loop x
    balanced = (by_noise / np.maximum(by_noise + by_age, 1e-300)).max()
    for_age = _AGE_MARGIN * loop.age * law.input_speed(problem) / FASTEST_SAMPLED  # the least 1 - c
    return float(max(loop.noise_share, min(balanced, 1 - for_age, _MOST_NOISE_SHARE)))
