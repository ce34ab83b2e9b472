"""A polytope inside a round limit: a circle, an ellipse, a ball or a cylinder.

Completing the squares turns the limit into ``|y| <= 1``, where y is affine in the variables. The
polytope is a regular polygon in y, or several of them nested.

A stored plant may keep such a limit as text. So the polytope is part of the file's format, and is
made with fractions and square roots alone, which give the same doubles on every machine.
"""

import math
from fractions import Fraction

import numpy as np

from pwactl._arrays import Floats, exactly
from pwactl.errors import InputError
from pwactl.plant.values import LARGEST

_SIDES = {1: 4, 2: 16, 3: 16, 4: 8}
"""Those of each polygon, by the number of squares. They give 2, 16, 114 and 80 half-spaces, each
of which costs the search a row at every vertex, and keep 100, 98, 96 and 79% of the radius."""
_MARGIN = Fraction(1, 2**20)  # of the radius: held back for the rounding of the half-spaces
_ROUNDING = Fraction(1, 2**50)  # of the terms of a half-space: eight times that of one double


def inner_rows(form: np.ndarray) -> Floats:
    """Rows (a, c) with ``a . z + c <= 0`` only where ``(z, 1)' form (z, 1) <= 0``.

    ``form`` is symmetric, and holds fractions.
    """
    y = _completed_squares(form)
    if len(y) not in _SIDES:
        raise InputError(f"has {len(y)} squares, past pwactl's limit of {max(_SIDES)}")
    _require_well_scaled(y)
    normals, radius = _unit_polytope(len(y))
    rows = normals @ y
    rows[:, -1] -= radius * (1 - _MARGIN)
    return rows.astype(float)


def _completed_squares(form: np.ndarray) -> np.ndarray:
    """Rows in echelon form, whose values y at (z, 1) have ``|y| <= 1`` in the limit.

    This is the factorisation L D L', in fractions, so convexity is decided with no tolerance.
    """
    squares = []
    for k in range(len(form) - 1):
        weight = form[k, k]
        if weight < 0 or (not weight and form[k, :-1].any()):
            raise InputError(
                "is not linear, and may not be convex: a round limit has a sum of squares on its "
                "smaller side, as in u1^2 + u2^2 <= 1"
            )
        if weight:
            squares.append((weight, row := form[k] / weight))
            form = form - weight * np.outer(row, row)
    if form[-1, :-1].any() or not squares:
        raise InputError(
            "is not linear, and is no circle, ellipse or ball: give straight limits inside it"
        )
    if (radius_squared := -form[-1, -1]) <= 0:
        raise InputError("leaves no room: it holds at one point at most")
    if any(radius_squared / weight > LARGEST**2 for weight, _ in squares):
        raise InputError("is too large for double precision: change the units")
    return np.array([Fraction(math.sqrt(w / radius_squared)) * row for w, row in squares])


def _require_well_scaled(y: np.ndarray) -> None:
    """Refuse a limit on whose border the rounding of a half-space could pass the margin."""
    reach = exactly(np.eye(y.shape[1])[-1])  # of |z| there, by back substitution, and then 1
    terms = 0
    for row in np.abs(y[::-1]):
        lead = np.flatnonzero(row)[0]
        reach[lead] = (1 + row @ reach) / row[lead]
        terms += row @ reach
    if _ROUNDING * terms > _MARGIN:
        raise InputError("is too thin, or too far from the origin, for double precision")


def _unit_polytope(dimension: int) -> tuple[np.ndarray, Fraction]:
    """Normals N and a radius r, with ``|y| <= 1`` wherever ``N y <= r``.

    With s normals (cos t, sin t) evenly round the circle, the largest of ``g cos t + z sin t`` is
    at least ``cos(pi/s) |(g, z)|``. So each further axis z joins the bound g on those before it.
    """
    half = [(0.0, -1.0), (1.0, 0.0), (0.0, 1.0)]  # the normals with cos t >= 0
    while 2 * (len(half) - 1) < _SIDES[dimension]:
        for k in range(len(half) - 1, 0, -1):
            cos, sin = (half[k - 1][axis] + half[k][axis] for axis in (0, 1))
            length = math.sqrt(cos * cos + sin * sin)
            half.insert(k, (cos / length, sin / length))
    normals = exactly(np.array([[1.0], [-1.0]]))
    for axis in range(1, dimension):
        turned = [
            [*cos * row, sin] for cos, sin in exactly(np.array(half[1:-1])) for row in normals
        ]
        normals = np.array([*turned, *([0] * axis + [sign] for sign in (1, -1))], object)
    cos_of_step = half[-2][1]  # cos(2 pi/s)
    return normals, Fraction(math.sqrt((1 + cos_of_step) / 2)) ** (dimension - 1)
