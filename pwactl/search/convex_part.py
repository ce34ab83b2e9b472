"""A convex part of the domain about the set point, for the methods that need one."""

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.scaling import Scaling


def scaled_planes(normals: Floats, offsets: Floats, scaling: Scaling) -> tuple[Floats, Floats]:
    """The half-spaces ``normals @ x <= offsets`` in scaled states, with normals of unit length."""
    rows = normals * scaling.state
    lengths = np.linalg.norm(rows, axis=1)
    real = lengths > 0
    room = offsets - normals @ scaling.set_point
    return rows[real] / lengths[real, None], room[real] / lengths[real]
