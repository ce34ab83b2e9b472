"""The vertices and rays of a polyhedron, by the double description method in exact integers.

Exact arithmetic needs no tolerance, so the answer holds in any units and far from the origin.
"""

from math import gcd
from operator import mul

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError

MAX_VERTICES = 5000

_Vector = list[int]
_Ray = tuple[_Vector, int]  # a direction, and a bit for each row that it meets with equality


def generators(A: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Points whose hull, plus the cone of some directions, is ``A x <= b``.

    Returns the points, correctly rounded, and the signs of the directions' components.
    """
    n = A.shape[1]
    rows = [[0] * n + [-1], *map(_integers, np.column_stack([A, -b]).tolist())]
    lines: list[_Vector] = np.eye(n + 1, dtype=int).tolist()
    rays: list[_Ray] = []
    for index, row in enumerate(rows):
        if any(_dot(row, line) for line in lines):
            lines, rays = _halve_line(lines, rays, row, 1 << index)
        else:
            rays = _cut_rays(rays, row, 1 << index, n - 1 - len(lines))
        if len(rays) > MAX_VERTICES:  # the later rows might cut many of them off
            raise InputError(
                f"the first {index:,} of {len(b):,} half-spaces meet in more than pwactl's limit "
                f"of {MAX_VERTICES:,} vertices of a polytope: give a set with fewer sides"
            )
    points = [[_ratio(x, ray[n]) for x in ray[:n]] for ray, _ in rays if ray[n]]
    endless = [ray for ray, _ in rays if not ray[n]] + lines + [[-x for x in v] for v in lines]
    signs = [[(x > 0) - (x < 0) for x in ray[:n]] for ray in endless] if points else []
    return np.array(points, float).reshape(-1, n), np.array(signs, float).reshape(-1, n)


def _integers(row: list[float]) -> _Vector:
    ratios = [x.as_integer_ratio() for x in row]
    common = max(denominator for _, denominator in ratios)
    return [numerator * (common // denominator) for numerator, denominator in ratios]


def _ratio(numerator: int, denominator: int) -> float:
    try:
        return numerator / denominator
    except OverflowError:
        return np.inf if numerator > 0 else -np.inf


def _dot(row: _Vector, vector: _Vector) -> int:
    return sum(map(mul, row, vector))


def _mix(first: _Vector, first_weight: int, second: _Vector, second_weight: int) -> _Vector:
    mixed = [first_weight * x + second_weight * y for x, y in zip(first, second, strict=True)]
    common = gcd(*mixed)
    return [x // common for x in mixed]


def _halve_line(
    lines: list[_Vector], rays: list[_Ray], row: _Vector, bit: int
) -> tuple[list[_Vector], list[_Ray]]:
    """Turn a line that crosses the row's plane into a ray, and slide the rest onto the plane."""
    line = next(line for line in lines if _dot(row, line))
    height = _dot(row, line)
    inward = line if height < 0 else [-x for x in line]

    def slid(vector: _Vector) -> _Vector:
        return _mix(vector, abs(height), inward, _dot(row, vector))

    return (
        [slid(other) for other in lines if other is not line],
        [*((slid(ray), tight | bit) for ray, tight in rays), (inward, bit - 1)],
    )


def _cut_rays(rays: list[_Ray], row: _Vector, bit: int, edge_rows: int) -> list[_Ray]:
    """Keep the rays that obey the row, and add one where each edge crosses its plane."""
    measured = [(ray, tight, _dot(row, ray)) for ray, tight in rays]
    kept = [(ray, tight if h else tight | bit) for ray, tight, h in measured if h <= 0]
    for outer, outer_tight, above in measured:
        if above <= 0:
            continue
        near = [one for one in measured if (one[1] & outer_tight).bit_count() >= edge_rows]
        for inner, inner_tight, below in near:
            shared = inner_tight & outer_tight
            if below < 0 and sum(tight & shared == shared for _, tight, _ in near) == 2:
                kept.append((_mix(inner, above, outer, -below), shared | bit))
    return kept
