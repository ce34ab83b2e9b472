"""A convex part of the domain about the set point, for the methods that need one."""

import numpy as np

from pwactl._arrays import Floats
from pwactl.geometry.polygon import Polygon
from pwactl.plant.base import Plant
from pwactl.search.scaling import Scaling


def scaled_planes(normals: Floats, offsets: Floats, scaling: Scaling) -> tuple[Floats, Floats]:
    """The half-spaces ``normals @ x <= offsets`` in scaled states, with normals of unit length."""
    rows = normals * scaling.state
    lengths = np.linalg.norm(rows, axis=1)
    real = lengths > 0
    room = offsets - normals @ scaling.set_point
    return rows[real] / lengths[real, None], room[real] / lengths[real]


def convex_part(system: Plant, scaling: Scaling) -> tuple[Floats, Floats]:
    """Scaled half-spaces within the domain: all of a polytope, or the near sides of a polygon."""
    if not isinstance(system.domain, Polygon):
        return scaled_planes(system.domain.A, system.domain.b, scaling)
    shape = system.domain.to_shapely()
    rings = [scaling.scale_states(np.array(r.coords)) for r in (shape.exterior, *shape.interiors)]
    starts = np.concatenate([ring[:-1] for ring in rings])
    ends = np.concatenate([ring[1:] for ring in rings])
    spans = ends - starts
    along = -(starts * spans).sum(axis=1) / np.maximum((spans * spans).sum(axis=1), 1e-300)
    nearest = starts + along.clip(0, 1)[:, None] * spans
    distances = np.maximum(np.linalg.norm(nearest, axis=1), 1e-300)
    normals = nearest / distances[:, None]
    chosen: list[int] = []
    for side in np.argsort(distances):
        reach = np.minimum(normals[chosen] @ starts[side], normals[chosen] @ ends[side])
        if not (reach >= distances[chosen] - 1e-12).any():
            chosen.append(side)
    return normals[chosen], distances[chosen]


def home_part(system: Plant, scaling: Scaling) -> tuple[Floats, Floats]:
    """Scaled half-spaces within the domain and within the modes that hold the set point."""
    normals, room = convex_part(system, scaling)
    for mode in system.home_modes:
        borders, gaps = scaled_planes(system.regions[mode].A, system.regions[mode].b, scaling)
        normals, room = np.vstack([normals, borders[gaps > 1e-9]]), np.r_[room, gaps[gaps > 1e-9]]
    return normals, room
