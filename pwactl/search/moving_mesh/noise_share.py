"""How the band is shared between a sample's noise, which gets the part c, and its age.

The best c differs between loops from 0.02 to 0.9, so the rounds adapt it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl.search.moving_mesh.design import MeshDesign

NOISE_SHARES = 0.01, 0.95  # Neither the noise nor the age gains much beyond these.
_STEP = 1.6  # the most that c / (1 - c) changes in a round, which must mend what that breaks


def with_next_noise_share(design: MeshDesign) -> MeshDesign:
    """``design`` with more of its band for the age or for the noise, whichever gains more by it."""
    if design.loop is None or not design.problem.chooses_noise_share or design.share_values is None:
        return design
    share, (for_age, for_noise) = design.loop.noise_share, design.share_values
    # c / (1 - c) changes by the cube root of their ratio. By the square root it would oscillate.
    factor = np.clip(np.cbrt(for_noise / for_age), 1 / _STEP, _STEP)
    odds = factor * share / (1 - share)
    return replace(design, noise_share=float(np.clip(odds / (1 + odds), *NOISE_SHARES)))
