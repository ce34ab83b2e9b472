"""The decrease condition, exactly. It is the same for simplices and for the faces between modes.

Let W and S be linear on each simplex. At each corner j of the part of a face where
low <= V <= level, for each generator k of each adjacent mode:

    p . f_jk  +  |p| . R_j  +  rate S_j  <=  0.

The covector p agrees with W along the face. On a whole simplex it is W's gradient. The first two
terms, the *rise*, bound dW/dt. Every term is linear along the face, so the corners suffice. For the
decrease of V, both W and S are V. ``sampling.py`` has the other uses.

Shapes count F faces with c vertices each, G generators of all modes together, and P *places*. A
place is a vertex, or the point where an edge crosses one of the two levels.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.proof.kernel.arithmetic import Numbers, dot, frame, signs
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.topology import Faces


@dataclass(frozen=True, eq=False)
class Inequality:
    """``dW/dt + rate S <= 0``, wherever in the region of ``design`` V is above ``low``.

    Attributes:
        function: W, given an arithmetic and some vertices.
        scale: (N,), S at each vertex.
        low: Below 0 for the whole region. If it is 0, the set point's own velocity is left out,
            and ``drifts`` judges it.
    """

    design: Design
    function: Callable[[Any, Indices], Numbers]
    scale: Floats
    rate: float
    low: float

    @classmethod
    def of_lyapunov(cls, design: Design) -> Inequality:
        """``dV/dt + rate V <= 0``, outside the target set."""
        v = design.v
        return cls(design, lambda number, at: number.of(v[at]), v, design.rate, design.claim.target)

    def counts_rise(self, faces: Faces) -> Mask:
        """(F, 1, c): the vertices whose velocity counts."""
        return (faces.vertices[:, None] != self.design.centre) | (self.low != 0)

    def places(self, faces: Faces, level: float | None = None) -> Places:
        """The places on these faces, for the design's level or another."""
        high = self.design.level if level is None else level
        return Places(self.design.v[faces.vertices], self.low, high)


class Places:
    """Where the part of each face with ``low <= V <= high`` may have a corner.

    Attributes:
        values: (F, c), V at the vertices.
        first, second: (P,), the ends of each place's edge. They are the same for a vertex.
        level: (P,), the value of V at which a place cuts its edge.
    """

    def __init__(self, values: Floats, low: float, high: float) -> None:
        self.values, self.low, self.high = values, low, high
        at_high = np.triu_indices(values.shape[1])
        at_low = np.triu_indices(values.shape[1] if low > 0 else 0, 1)
        self.first, self.second = np.hstack([at_high, at_low])
        self.level = np.repeat([high, low], [len(at_high[0]), len(at_low[0])])

    @property
    def is_corner(self) -> Mask:
        """(F, P): the places that are corners. A face with no V above ``low`` has none."""
        one, other = self.values[:, self.first], self.values[:, self.second]
        crosses = (np.minimum(one, other) < self.level) & (np.maximum(one, other) > self.level)
        within = ((one > self.low) | (one == self.low) & (self.low > 0)) & (one <= self.high)
        rises_above = np.any(self.values > self.low, axis=1, keepdims=True)
        return np.where(self.first == self.second, within, crosses) & rises_above

    def at(self, quantity: Any, of: Any = np.asarray) -> Any:
        """(F, G, P): a positive multiple of a linear ``quantity`` (F, G, c) at each place.

        The edge from i to j crosses a level where the weights of its ends are as ``|V_j - level|``
        to ``|V_i - level|``. ``of`` makes numbers of the quantity's type.
        """
        near = abs(of(self.values[:, None, self.first]) - of(self.level))
        far = abs(of(self.values[:, None, self.second]) - of(self.level))
        far = far + of((self.first == self.second) * self.high)  # A vertex may be on the level.
        return quantity[..., self.first] * far + quantity[..., self.second] * near


def gradient(
    design: Design, number: Any, hosts: Indices, heights: Numbers
) -> tuple[Numbers, Numbers]:
    """Of a function with ``heights`` (F, n + 1) on the kept simplices ``hosts``: (F, n) / (F,)."""
    normals, size = frame(number.of(design.x[design.simplices[hosts]]), design.orientation[hosts])
    axes = range(design.x.shape[1])
    return number.stack([dot(normals[:, :, axis], heights) for axis in axes]), size


def covector(
    inequality: Inequality, number: Any, faces: Faces, covectors: np.ndarray | None = None
) -> tuple[Numbers, Numbers]:
    """p on each face, as numerators (F, n) over a divisor (F,).

    By default p is W's gradient on each face's host simplex. A row ``(w, s_0, ..., s_n)`` of
    ``covectors`` first adds ``s_i / w`` to W at the host's corner i. Shifts on the face itself are
    ignored, so p agrees with W along the face. The divisor has the sign of w.
    """
    design = inequality.design
    hosts = design.simplices[faces.host]
    values = inequality.function(number, hosts)
    heights = values - values[:, :1]  # A constant has no slope, and this spares a cancellation.
    if covectors is not None:
        is_off_face = (hosts[:, :, None] != faces.vertices[:, None]).all(axis=2)
        weight = number.of(covectors[:, :1])
        heights = heights * weight + number.of(np.where(is_off_face, covectors[:, 1:], 0))
    p, size = gradient(design, number, faces.host, heights)
    return p, size if covectors is None else size * weight[:, 0]


def rise(
    inequality: Inequality, number: Any, faces: Faces, covectors: np.ndarray | None = None
) -> tuple[Numbers, Numbers]:
    """``p . f + |p| . R`` at the vertices, as numerators (F, G, c) over that divisor."""
    design, (slope, size) = inequality.design, covector(inequality, number, faces, covectors)
    p = slope[:, None, None, None]  # against velocities (F, modes, generators, c, n)

    total = dot(p, design.velocities.generators(number, faces.around, faces.corners))
    radius = design.velocities.radius(number, faces.around, faces.corners)
    if radius is not None:
        total = total + dot(abs(p), radius)
    return total.reshape(len(faces), -1, faces.vertices.shape[1]), size


def excess(
    inequality: Inequality, number: Any, faces: Faces, covectors: np.ndarray | None = None
) -> Numbers:
    """(F, G, c): a positive multiple of ``rise + rate S``."""
    rises, size = rise(inequality, number, faces, covectors)
    scale = number.of(inequality.scale[faces.vertices])
    demand = scale * (size * number.of(inequality.rate))[:, None]
    return rises * number.of(inequality.counts_rise(faces)) + demand[:, None]


def too_slow(inequality: Inequality, faces: Faces, covectors: np.ndarray | None = None) -> Mask:
    """(F, P): the corners at which the condition fails for some generator."""

    def formula(number: Any, rows: Indices) -> Numbers:
        part, theirs = faces[rows], None if covectors is None else covectors[rows]
        return inequality.places(part).at(excess(inequality, number, part, theirs), number.of)

    design, places = inequality.design, inequality.places(faces)
    corners = places.is_corner
    if inequality.low < 0 and inequality.scale[design.centre] == 0 and design.rests_exactly:
        # At the set point each term is 0. Only exact numbers could tell, and they are slow.
        is_vertex = places.first == places.second
        corners &= ~(is_vertex & (faces.vertices[:, places.first] == design.centre))
    wanted = for_each_generator(design, faces, corners)
    return np.any(signs(formula, wanted) > 0, axis=1)


def drifts(
    inequality: Inequality, faces: Faces, floor: float, covectors: np.ndarray | None = None
) -> Mask:
    """(F,): the faces at the set point on which the residual there may hold V above ``floor``.

    With rise_0 the rise at the set point, each other vertex j needs

        V_j rise_0  +  floor rise_j  <=  0.

    Along with the decrease condition, that gives dV/dt <= -rate (V - floor) wherever V >= floor.
    """
    design, is_centre = inequality.design, ~inequality.counts_rise(faces)[:, 0]
    fan = np.flatnonzero(is_centre.any(axis=1))

    def formula(number: Any, rows: Indices) -> Numbers:
        rows = fan[rows]
        theirs = None if covectors is None else covectors[rows]
        rises, _ = rise(inequality, number, faces[rows], theirs)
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
