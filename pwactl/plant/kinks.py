"""Splitting a mode at the kinks of its expressions, and finding where they stop being smooth.

Each of abs, min, max, sat and sign chooses between two smooth branches, by the sign of one function
h. Where h is affine in the state, the plane h = 0 cuts the mode's region into two *pieces*.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import TypeVar

import numpy as np

from pwactl._arrays import Floats
from pwactl.geometry._enumeration import generators
from pwactl.geometry.polytope import Polytope

HAIR = 2.0**-10
"""A region stays this share of the way from the set point short of a plane where the plant is not
smooth. Nearer to it, interval arithmetic needs smaller simplices to show that a slope is finite."""
_BEYOND = 100  # Kinks count up to this many extents outside the domain, where a simulation may go.
_ROUNDING = 2.0**-49  # of the terms of a . x + c: two planes that agree so well are one

_Result = TypeVar("_Result")


def _sides_reached(corners: Floats, plane: Floats) -> tuple[bool, bool]:
    """Whether some of ``corners`` lie below the plane ``a . x + c = 0``, and whether some above."""
    terms = np.c_[corners, np.ones(len(corners))] * plane
    heights, blur = terms.sum(axis=1), _ROUNDING * np.abs(terms).sum(axis=1)
    return bool((heights < -blur).any()), bool((heights > blur).any())


def _below(region: Polytope, plane: Floats) -> Polytope:
    return region.intersection(Polytope(plane[:-1], -plane[-1]))


def _corners(region: Polytope, box: Polytope) -> Floats:
    """(k, n): those of the part of ``region`` in ``box``. They are exact, and then rounded."""
    part = box.intersection(region)
    return generators(part.A, part.b)[0]


def _corners_by_orthant(region: Polytope, box: Polytope, axes: Floats) -> Floats:
    """Those of its parts on each side of 0 along the ``axes`` (k, n).

    On such a part the rounding of a . x is linear, as a . x is. So these corners show a slab that
    is thin beside the box's far corners, and not beside its own distance from the origin.
    """
    sides = (np.array(signs)[:, None] * axes for signs in product((1, -1), repeat=len(axes)))
    return np.vstack([_corners(region.intersection(Polytope(a, 0 * a[:, 0])), box) for a in sides])


class Piece:
    """A ``region`` that shrinks to one side of each plane that it is asked about.

    Attributes:
        cut_off: The parts on the other sides.
    """

    def __init__(self, region: Polytope, box: Polytope) -> None:
        self.region, self.n_states, self._box = region, region.dimension, box
        self.cut_off: list[Polytope] = []
        self._corners: Floats | None = None

    def is_above(self, plane: Floats) -> bool:
        """Whether ``a . x + c >= 0`` on the piece. One that the plane cuts keeps its lower part."""
        if self._corners is None:
            self._corners = _corners(self.region, self._box)
        below, above = _sides_reached(self._corners, plane)
        axes = np.eye(self.n_states)[plane[:-1] != 0]
        if not (below and above) and len(axes) > 1:
            corners = _corners_by_orthant(self.region, self._box, axes)
            below, above = _sides_reached(corners, plane)
        if below and above:
            self.cut_off.append(_below(self.region, -plane))
            self.region, self._corners = _below(self.region, plane), None
        return not below


def pieces_of(
    region: Polytope, bounds: tuple[Floats, Floats], parse: Callable[[Piece], _Result]
) -> Iterator[tuple[Polytope, _Result]]:
    """Each piece of ``region``, with what ``parse`` makes of the expressions there.

    ``bounds`` are the domain's. The lower side of a plane comes first.
    """
    lower, upper = bounds
    box = Polytope.box(lower - _BEYOND * (upper - lower), upper + _BEYOND * (upper - lower))
    pending = [region]
    while pending:
        piece = Piece(pending.pop(), box)
        result = parse(piece)
        yield piece.region, result
        pending += piece.cut_off


def further_walls(
    planes: Sequence[Sequence[Floats]], regions: Sequence[Polytope], box: Polytope, rest: Floats
) -> Polytope:
    """The states on the side of ``rest`` of each plane that no region of attraction can cross.

    Args:
        planes: For each mode, the rows (a, c) of the planes on which it is not smooth.
        regions: Where each mode holds.
        box: The domain's bounding box.
        rest: The set point.
    """
    walls = Polytope.everywhere(len(rest))
    if not any(map(len, planes)):
        return walls
    corners = [_corners(region, box) for region in regions]
    # Each plane as the row g with g . (x - rest) = 1 on it, which is the same for its multiples.
    heights = [[plane[:-1] @ rest + plane[-1] for plane in own] for own in planes]
    rows = [
        np.reshape([-p[:-1] / h for p, h in zip(own, at_rest, strict=True) if h], (-1, len(rest)))
        for own, at_rest in zip(planes, heights, strict=True)
    ]

    def is_among(row: Floats, others: Floats) -> bool:
        return bool(np.isclose(others, row, rtol=1e-9, atol=0).all(axis=1).any())

    def plane_at(row: Floats, share: float) -> Floats:
        return np.r_[row, -row @ rest - share]

    def stops_all(row: Floats, share: float) -> bool:
        """Whether the plane, moved to this ``share`` of its distance, cuts only modes that end."""
        moved = plane_at(row, share)
        cut = [k for k, points in enumerate(corners) if all(_sides_reached(points, moved))]
        return bool(cut) and all(is_among(row, rows[k]) for k in cut)

    for row in np.concatenate(rows):
        if not is_among(row, walls.A) and (stops_all(row, 1 - HAIR) or stops_all(row, 1 + HAIR)):
            walls = _below(walls, plane_at(row, 1 - HAIR))
    return walls
