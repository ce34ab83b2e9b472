"""Splitting a mode at the kinks of its expressions, and finding where they stop being smooth.

Each of abs, min, max, sat and sign chooses between two smooth branches, by the sign of one function
h. Where h is affine in the state, the plane h = 0 cuts the mode's region into two *pieces*.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import TypeVar

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats, Mask
from pwactl.errors import InputError
from pwactl.geometry.enumeration import generators
from pwactl.geometry.polytope import Polytope

HAIR = 2.0**-10
"""A region stays this share of the way from the set point short of a plane where the plant is not
smooth. Nearer to it, interval arithmetic needs smaller simplices to show that a slope is finite."""
_BEYOND = 100  # Kinks count up to this many extents outside the domain, where a simulation may go.
_ROUNDING = 2.0**-49  # of the terms of a . x + c: two planes that agree so well are one
_SAMPLES = 8 * limits.MAX_MODES  # Points that count pieces. Many of them fall in the same one.
_BESIDE = 1e-8  # of the box: far above rounding, and below the width of nearly any piece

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
        kinks: Planes at which the expressions switch on every piece. The parser lists them.
    """

    def __init__(self, region: Polytope, box: Polytope) -> None:
        self.region, self.n_states, self._box = region, region.dimension, box
        self.cut_off: list[Polytope] = []
        self.kinks: list[Floats] = []
        self._corners: dict[bytes, Floats] = {}  # by the axes along which the region is parted

    def _reached(self, plane: Floats, parted: Mask) -> tuple[bool, bool]:
        if (key := parted.tobytes()) not in self._corners:
            axes = np.eye(self.n_states)[parted]
            self._corners[key] = _corners_by_orthant(self.region, self._box, axes)
        return _sides_reached(self._corners[key], plane)

    def is_above(self, plane: Floats) -> bool:
        """Whether ``a . x + c >= 0`` on the piece. One that the plane cuts keeps its lower part."""
        below, above = self._reached(plane, np.zeros(self.n_states, bool))
        if not (below and above) and np.count_nonzero(plane[:-1]) > 1:
            below, above = self._reached(plane, plane[:-1] != 0)
        if below and above:
            self.cut_off.append(_below(self.region, -plane))
            self.region, self._corners = _below(self.region, plane), {}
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
        piece = Piece(part := pending.pop(), box)
        result = parse(piece)
        if part is region and 2 ** len(piece.kinks) > limits.MAX_MODES:
            require_few_pieces(_fewest_pieces(region, box, np.array(piece.kinks)))
        yield piece.region, result
        pending += piece.cut_off


def require_few_pieces(count: int, field: str = "") -> None:
    """Refuse a plant that has at least ``count`` pieces, if that is too many.

    ``field`` begins the message, and names the mode.
    """
    if count > limits.MAX_MODES:
        raise InputError(
            f"{field}dynamics: split at their kinks, they are past pwactl's limit of "
            f"{limits.MAX_MODES} modes"
        )


def _fewest_pieces(region: Polytope, box: Polytope, planes: Floats) -> int:
    """A lower bound on the number of parts into which ``planes`` (k, n + 1) cut ``region``.

    It counts the distinct sides on which some points in ``box`` lie, at far less cost than the
    exact geometry. Each part touches a place where planes meet, so the points are put beside those.
    """
    (lower, upper), n, random = box.bounds, region.dimension, np.random.default_rng(0)
    middle, widths = (lower + upper) / 2, upper - lower
    rows = np.c_[planes[:, :-1] * widths, planes[:, :-1] @ middle + planes[:, -1]]  # in the widths
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    meeting = rows[random.integers(len(rows), size=(_SAMPLES, n))]
    places = -(np.linalg.pinv(meeting[..., :-1]) @ meeting[..., -1:])[..., 0]
    points = middle + widths * (places + _BESIDE * random.standard_normal(places.shape))
    points = points[box.intersection(region).contains(points)]
    terms = np.c_[points, np.ones(len(points))]
    heights, blur = terms @ planes.T, _ROUNDING * np.abs(terms) @ np.abs(planes).T
    return len(np.unique(heights[(np.abs(heights) > blur).all(axis=1)] > 0, axis=0))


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
