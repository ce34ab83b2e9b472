"""The decrease condition, exactly. It is the same for simplices and for the faces between modes.

At each corner j of the part of a face where V <= level, for each generator k of each adjacent mode:

    p . f_jk  +  |p| . R_j  +  rate V_j  <=  0.

The covector p agrees with V along the face. On a whole simplex it is V's gradient. The first two
terms, the *rise*, bound dV/dt. Every term is linear along the face, so the corners suffice.

Shapes count F faces with c vertices each, G generators of all modes together, and P *places*. There
is a place for each pair i <= j of vertices: vertex i itself if i == j, and else the point where the
edge from i to j crosses the level.
"""

from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.kernel.arithmetic import Numbers, dot, frame, signs
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.topology import Faces


def rise(
    design: Design, number: Any, faces: Faces, covectors: np.ndarray | None = None
) -> tuple[Numbers, Numbers]:
    """``p . f + |p| . R`` at the vertices, as numerators (F, G, c) over a divisor (F,).

    By default p is V's gradient on each face's host simplex. A row ``(w, s_0, ..., s_n)`` of
    ``covectors`` first adds ``s_i / w`` to V at the host's corner i. Shifts on the face itself are
    ignored, so p agrees with V along the face. The divisor has the sign of w.
    """
    hosts = design.simplices[faces.host]
    normals, size = frame(number.of(design.x[hosts]), design.orientation[faces.host])
    values = number.of(design.v[hosts])
    heights = values - values[:, :1]  # The normals sum to 0, and this spares them a cancellation.
    if covectors is not None:
        is_off_face = (hosts[:, :, None] != faces.vertices[:, None]).all(axis=2)
        weight = number.of(covectors[:, :1])
        heights = heights * weight + number.of(np.where(is_off_face, covectors[:, 1:], 0))
        size = size * weight[:, 0]
    p = number.stack([dot(normals[:, :, axis], heights) for axis in range(design.x.shape[1])])
    p = p[:, None, None, None]  # against velocities (F, modes, generators, c, n)

    total = dot(p, design.velocities.generators(number, faces.around, faces.corners))
    radius = design.velocities.radius(number, faces.around, faces.corners)
    if radius is not None:
        total = total + dot(abs(p), radius)
    return total.reshape(len(faces), -1, faces.vertices.shape[1]), size


def excess(
    design: Design, number: Any, faces: Faces, covectors: np.ndarray | None = None
) -> Numbers:
    """(F, G, c): a positive multiple of ``rise + rate V``. It is 0 at the set point."""
    rises, size = rise(design, number, faces, covectors)
    demand = number.of(design.v[faces.vertices]) * (size * number.of(design.rate))[:, None]
    return rises * number.of(faces.vertices[:, None] != design.centre) + demand[:, None]


def too_slow(design: Design, faces: Faces, covectors: np.ndarray | None = None) -> Mask:
    """(F, P): the corners at which the condition fails for some generator."""

    def formula(number: Any, rows: Indices) -> Numbers:
        part = faces[rows]
        at_vertices = excess(design, number, part, None if covectors is None else covectors[rows])
        gaps = abs(number.of(design.v[part.vertices]) - number.of(design.level))
        return at_places(at_vertices, gaps, number.of)

    corners = is_corner(design.v[faces.vertices], design.level)
    return np.any(signs(formula, for_each_generator(design, faces, corners)) > 0, axis=1)


def drifts(design: Design, faces: Faces, floor: float, covectors: np.ndarray | None = None) -> Mask:
    """(F,): the faces at the set point on which the residual there may hold V above ``floor``.

    With rise_0 the rise at the set point, each other vertex j needs

        V_j rise_0  +  floor rise_j  <=  0.

    Along with the decrease condition, that gives dV/dt <= -rate (V - floor) wherever V >= floor.
    """
    is_centre = faces.vertices == design.centre
    fan = np.flatnonzero(is_centre.any(axis=1))

    def formula(number: Any, rows: Indices) -> Numbers:
        rows = fan[rows]
        rises, _ = rise(design, number, faces[rows], None if covectors is None else covectors[rows])
        at_centre = rises[np.arange(len(rows)), :, is_centre[rows].argmax(axis=1)]
        values = number.of(design.v[faces.vertices[rows]])
        return at_centre[:, :, None] * values[:, None] + rises * number.of(floor)

    found = np.zeros(len(faces), bool)
    wanted = for_each_generator(design, faces[fan], ~is_centre[fan])
    found[fan] = np.any(signs(formula, wanted) > 0, axis=(1, 2))
    return found


def for_each_generator(design: Design, faces: Faces, marks: Mask) -> Mask:
    """``marks`` (F, k) as (F, G, k), but not for a mode that is repeated only to fill a row."""
    distinct = np.diff(faces.modes, prepend=-1) != 0
    return distinct.repeat(design.velocities.count, axis=1)[:, :, None] & marks[:, None]


def is_corner(values: Floats, level: float) -> Mask:
    """(F, P): the places that are corners, the set point apart, given V at the vertices (F, c)."""
    first, second = np.triu_indices(values.shape[1])
    one, other = values[:, first], values[:, second]
    crosses = (np.minimum(one, other) < level) & (np.maximum(one, other) > level)
    return np.where(first == second, (one > 0) & (one <= level), crosses)


def at_places(quantity: Any, gaps: Any, of: Any = np.asarray) -> Any:
    """(F, G, P): a positive multiple of a linear ``quantity`` (F, G, c) at each place.

    ``gaps`` is ``|V - level|`` at the vertices, and ``of`` makes numbers of the same type. The edge
    from i to j crosses the level where the weights of its ends are as gap_j to gap_i.
    """
    first, second = np.triu_indices(gaps.shape[1])
    near, far = gaps[:, None, first], gaps[:, None, second] + of(first == second)
    return quantity[..., first] * far + quantity[..., second] * near
