"""What the moving mesh does differently for a user's law in a sampled or noisy loop."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.moving_mesh.loop import BandedLoop
from pwactl.search.parts.laws import SaturatedGain
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import Regulator

Law = Callable[[Floats], Floats]

# The share is balanced on an ellipsoid. The region is larger, and further out the state moves
# faster, so the age of the samples must keep a good part of the band.
_MOST_NOISE_SHARE = 0.6
# The plant x' = u has a band only if H |K B| <= (1 - c) / 4. This factor is left to spare.
_AGE_MARGIN = 2.0


def short_of_joint_limits(law: Law | None) -> Law | None:
    """``law`` as it is before it saturates at a limit that names a state or is a mode's own.

    An input that is on such a limit breaks it once the state is misread or moves on. So the region
    must end before that, and a vertex that is past it needs the law's slope to find its way back.
    """
    return law.without_joint_limits() if isinstance(law, SaturatedGain) else law


def noise_share(problem: ScaledProblem, loop: BandedLoop, law: Regulator) -> float:
    """The noise's share c of the band, which is the usual one unless ``law`` needs more.

    A band's width is at least N / c and A / (1 - c), where noise moves u = K x by N, and the
    sample's age by A = H |K x'|. A designed law adapts its gain to c, and a given one cannot. Its
    band is narrowest for c = N / (N + A). A is taken on the largest ellipsoid x' P x <= r^2 that
    keeps all the limits.
    """
    if not 0 < loop.noise_share < 1:
        return loop.noise_share
    inverse = np.linalg.inv(law.cost)

    def largest(rows: Floats) -> Floats:
        """Of each ``row . x``, where x' P x <= 1."""
        return np.sqrt(np.vecdot(rows @ inverse, rows))

    limits = problem.input_limits.of_modes(problem.system.home_modes)
    rows = np.vstack([np.eye(problem.n), limits.under(law.gain)])
    bounds = np.r_[np.ones(problem.n), limits.bounds]  # A state's half-range is 1.
    radius = 1 / (largest(rows) / np.maximum(bounds, 1e-9)).max()
    by_noise = np.abs(law.gain) @ loop.noise
    by_age = loop.age * radius * largest(law.gain @ law.loop)
    balanced = (by_noise / np.maximum(by_noise + by_age, 1e-300)).max()
    for_age = 4 * _AGE_MARGIN * loop.age * law.input_speed(problem)
    return float(max(loop.noise_share, min(balanced, 1 - for_age, _MOST_NOISE_SHARE)))
