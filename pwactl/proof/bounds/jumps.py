"""Where the plant jumps by no more than rounding."""

import numpy as np

from pwactl._arrays import Mask
from pwactl.proof.kernel.arithmetic import Ball
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.topology import Faces


@np.errstate(all="ignore")
def modes_agree(design: Design, faces: Faces) -> Mask:
    """The faces on which the modes' velocities agree to about nine digits of their terms."""
    velocities = design.velocities.generators(Ball, faces.around, faces.corners)
    jumps = np.ptp(velocities.middle, axis=1).max(axis=(1, 2))
    return np.all(jumps <= 1e6 * velocities.radius.max(axis=(1, 2, 3)), axis=1)
