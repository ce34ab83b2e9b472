"""Which side of a plane a point is on, judged in fractions of an extent."""

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array
from pwactl.errors import InputError

ON_PLANE = 1e-10  # of the extent

Plane = tuple[Floats, float]  # normal . x = offset


def checked_plane(normal: ArrayLike, offset: float, dimension: int) -> Plane:
    """A user's plane ``normal . x = offset``, or an error that says what is wrong with it."""
    direction, level = finite_array(normal, "normal").ravel(), finite_array(offset, "offset")
    if len(direction) != dimension or not direction.any() or level.size != 1:
        raise InputError(f"surface: expected a nonzero normal of {dimension} numbers and an offset")
    return direction, level.item()


def heights_above(
    points: Floats, normal: Floats, offset: float, extent: Floats, tolerance: float = ON_PLANE
) -> Floats:
    """``normal . x - offset`` at each point, made 0 within ``tolerance`` or within rounding."""
    heights = points @ normal - offset
    rounding = 2 * np.finfo(float).eps * (np.abs(points) @ np.abs(normal))
    reach = np.maximum(tolerance * np.linalg.norm(normal * extent), rounding)
    return np.where(np.abs(heights) <= reach, 0.0, heights)


def settled_on(points: Floats, normal: Floats, offset: float) -> Floats:
    """Points near a plane, put exactly on it if it is at right angles to an axis."""
    if np.count_nonzero(normal) > 1:
        return points
    return np.where(normal != 0, offset / normal.sum() + 0.0, points)
