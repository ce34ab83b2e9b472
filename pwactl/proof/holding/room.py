"""Whether all the inputs in a box are applied unchanged, at all the states in a box."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
import shapely

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope
from pwactl.geometry.triangulation import Triangulation
from pwactl.proof.holding.balls import ends, product, spanning, widened
from pwactl.proof.holding.setting import HoldingError, Setting
from pwactl.proof.kernel.arithmetic import Ball, Numbers, dot, frame, signs
from pwactl.proof.kernel.design import orientations
from pwactl.proof.region import Region


class Filter(Protocol):
    """What the holding proof reads of a verified filter."""

    @property
    def region(self) -> Region: ...
    @property
    def lower(self) -> CPAFunction: ...
    @property
    def upper(self) -> CPAFunction: ...
    @property
    def state_error(self) -> Floats: ...


def require_room(setting: Setting, states: Floats, inputs: Floats, filter: Filter | None) -> None:
    """Refuse boxes of ``states`` and of ``inputs`` in which a limit or the ``filter`` might act."""
    plant = setting.plant
    inputs = ends(widened(spanning(inputs), setting.law.margin))
    if not _is_within(states, plant.domain):
        raise HoldingError("the state may leave the domain")
    if plant.inputs is not None and not _is_within(inputs, plant.inputs):
        raise HoldingError("an input may reach its limit")
    if filter is None:
        return
    seen = ends(widened(spanning(states), filter.state_error))
    if not _is_in_region(seen, filter.region):
        raise HoldingError("the state, as the filter knows it, may leave the filter's region")
    for k, name in enumerate(plant.input_names):
        if not is_below(filter.lower.mesh, filter.lower.values[:, k], seen, inputs[0, k]):
            raise HoldingError(f"the filter may raise {name}")
        if not is_below(filter.upper.mesh, -filter.upper.values[:, k], seen, -inputs[1, k]):
            raise HoldingError(f"the filter may lower {name}")


def _is_within(box: Floats, limits: Polytope | Polygon) -> bool:
    if isinstance(limits, Polygon):
        return bool(limits.to_shapely().covers(shapely.box(*box.ravel())))
    return bool((product(Ball.of(limits.A), spanning(box)).upper <= limits.b).all())


def _is_in_region(box: Floats, region: Region) -> bool:
    """V reaches the level before its mesh ends. So a box with V below it is all in, or all out."""
    mesh, centre = region.lyapunov.mesh, spanning(box).middle
    corners = mesh.vertices[mesh.simplices[_near(mesh, np.array([centre, centre]))]]
    cells = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
    orientation = orientations(corners.reshape(-1, len(centre)), cells)

    def weights(number: Any, rows: Indices) -> Numbers:
        """A positive multiple of the centre's barycentric weights. Each is 0 at the next corner."""
        normals, _ = frame(number.of(corners[rows]), orientation[rows])
        return dot(normals, number.of(centre) - number.of(np.roll(corners[rows], 1, axis=1)))

    holds_centre = (signs(weights, np.ones(cells.shape, bool)) >= 0).all(axis=1) & (
        orientation != 0
    )
    return bool(holds_centre.any()) and is_below(mesh, region.lyapunov.values, box, region.level)


def _near(mesh: Triangulation, box: Floats) -> Mask:
    """The simplices whose own boxes meet ``box``."""
    sides = np.c_[mesh.vertices < box[0], mesh.vertices > box[1]]
    beyond = (sides @ (1 << np.arange(sides.shape[1]))).astype(np.uint16)  # a bit for each side
    return np.bitwise_and.reduce(beyond[mesh.simplices], axis=1) == 0


def is_below(mesh: Triangulation, values: Floats, box: Floats, limit: float) -> bool:
    """Whether the CPA function g with these ``values`` is below ``limit`` where it meets ``box``.

    Take a simplex with the corners v, a box with the centre c and the half-widths h, any a >= 0
    and any covector p. At each point of both,

        a (g - limit) <= max over v of (a (g(v) - limit) + p . (c - v)) + |p| . h.

    So it suffices that the right side is negative. With a = 0, that shows that they do not meet.
    """
    cells = np.flatnonzero(_near(mesh, box))
    cells = cells[~(values[mesh.simplices[cells]] < limit).all(axis=1)]
    corners, heights = mesh.vertices[mesh.simplices[cells]], values[mesh.simplices[cells]]
    excess = Ball.of(heights) - Ball.of(limit)
    own_box = np.array([corners.min(axis=1), corners.max(axis=1)]).clip(box[0], box[1])
    shared = spanning(own_box)
    weights, covectors = _trials(mesh.barycentric_gradients[cells], corners, excess.middle, box)
    offsets = Ball.of(shared.middle[:, None]) - Ball.of(corners)  # (cells, n + 1, n)
    p = Ball.of(covectors[:, :, None])  # (cells, trials, 1, n)
    bounds = Ball.of(weights[:, None]) * excess[:, None] + dot(p, offsets[:, None])
    bounds += dot(abs(p), Ball.of(shared.radius[:, None, None]))
    return bool((bounds.upper < 0).all(axis=2).any(axis=1).all())


def _trials(facets: Floats, corners: Floats, excess: Floats, box: Floats) -> tuple[Floats, Floats]:
    """The pairs (a, p) to try: (trials,) and (cells, trials, n). In the plane no other is needed.

    They are the normals of the simplex's ``facets``, the gradient of g, and along each axis the
    least slope that makes up for the ``excess`` at the corners beyond that side of the box.
    """
    gradient = np.einsum("sj,sjn->sn", excess, facets)[:, None]
    n, along_axes = corners.shape[2], []
    for sign, beyond in (-1, box[0] - corners), (1, corners - box[1]):
        slopes = np.where(beyond > 0, excess.clip(0)[..., None] / beyond, 0).max(axis=1)
        along_axes.append(sign * (1 + 1e-6) * slopes[:, None] * np.eye(n))
    covectors = np.concatenate([facets, gradient, *along_axes], axis=1)
    return np.r_[np.zeros(n + 1), np.ones(2 * n + 1)], covectors
