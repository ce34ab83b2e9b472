"""Sets in each of the forms in which users give them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope, require_small_hull
from pwactl.plant.io.schema import SetPart, is_empty, validated
from pwactl.plant.names import Axes
from pwactl.plant.text.inequalities import half_spaces
from pwactl.plant.values import LARGEST, as_matrix, as_vector, naming, quoted

SetLike = Any
"""A ``Polytope``, a ``Polygon``, a shapely polygon, inequalities as text, or a file's object."""

_FORMS = ({"lower", "upper"}, {"A", "b"}, {"polygon", "holes"}, {"vertices"})


def _box(part: SetPart, axes: Axes) -> Polytope:
    n, ends = len(axes.names), []
    for field, end, default in (("lower", part.lower, -np.inf), ("upper", part.upper, np.inf)):
        with naming(field):
            ends.append(np.full(n, default) if end is None else as_vector(end, n, axes.kind))
    lower, upper = ends
    for axis in np.flatnonzero(lower >= upper).tolist():
        raise InputError(
            f"lower ({lower[axis]:g}) must be below upper ({upper[axis]:g}) for {axes.names[axis]}"
        )
    bounds = np.r_[upper, 0.0 - lower]
    finite = np.isfinite(bounds)
    if finite.all():
        return Polytope.box(lower, upper)
    return Polytope(np.r_[np.eye(n), 0.0 - np.eye(n)][finite], bounds[finite])


def _half_spaces(part: SetPart, n: int, each: str) -> Polytope:
    if part.A is None or part.b is None:
        raise InputError(f"{'A' if part.A is None else 'b'}: is missing or empty")
    with naming("b"):
        bounds = as_vector(part.b, None, "row of A")
    with naming("A"):
        layout = f"a row for each entry of b, a column for each {each}"
        return Polytope(as_matrix(part.A, len(bounds), n, layout), bounds)


def _points(array: Floats, n: int, field: str) -> Floats:
    count = array.shape[1] if array.ndim == 2 and array.shape[1] != n == len(array) else None
    with naming(field):
        points = as_matrix(array, count or len(np.atleast_1d(array)), n, "a row for each point")
        limits.require_at_most(len(points), limits.MAX_HALF_SPACES, "points")
    return points


def _convex_hull(vertices: Floats, n: int) -> Polytope:
    points = _points(vertices, n, "vertices")
    with naming("vertices"):
        require_small_hull(points)
        return Polytope.from_vertices(points)


def _polygon(part: SetPart) -> Polygon:
    if part.polygon is None:
        raise InputError("polygon: is missing or empty")
    holes = [_points(hole, 2, "holes") for hole in part.holes or ()]
    limits.require_at_most(sum(map(len, holes)), limits.MAX_HALF_SPACES, "corners of holes")
    return Polygon(_points(part.polygon, 2, "polygon"), holes)


def _from_mapping(data: Mapping[str, Any], axes: Axes) -> Polytope | Polygon:
    part = validated(SetPart, data)
    given = {key for key, value in part if value is not None}
    if not any(given <= form for form in _FORMS):
        raise InputError(f"the keys {', '.join(sorted(given))} belong to different forms of a set")
    if part.vertices is not None:
        return _convex_hull(part.vertices, len(axes.names))
    if given & {"polygon", "holes"}:
        return _polygon(part)
    return (
        _half_spaces(part, len(axes.names), axes.kind) if given & {"A", "b"} else _box(part, axes)
    )


def _convert(value: SetLike, axes: Axes, is_limit: bool) -> Polytope | Polygon:
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    match value:
        case Polytope() | Polygon():
            return value
        case None | "" | []:
            return Polytope.everywhere(len(axes.names))
        case Mapping():
            return _from_mapping(value, axes)
        case str():
            return Polytope(*half_spaces([value], axes, is_limit=is_limit))
        case [*texts] if all(isinstance(text, str) for text in texts):
            limits.require_at_most(len(texts), limits.MAX_HALF_SPACES, "inequalities")
            return Polytope(*half_spaces(texts, axes, is_limit=is_limit))
    if hasattr(value, "geom_type"):
        return Polygon.from_shapely(value)
    raise InputError(
        "expected {lower, upper}, {A, b}, {vertices}, {polygon, holes} or inequalities such as "
        f"'{axes.names[0]} <= 1', got {quoted(value)}"
    )


def as_set(value: SetLike, axes: Axes, *, is_limit: bool = False) -> Polytope | Polygon:
    """``value`` as a set on these ``axes``.

    One that ``is_limit`` may be round, and then gives a polytope inside it.
    """
    result = _convert(value, axes, is_limit)
    if result.dimension != len(axes.names):
        raise InputError(
            f"has {result.dimension} axes, expected one for each {axes.kind} ({len(axes.names)})"
        )
    if isinstance(result, Polytope):
        limits.require_at_most(len(result.b), limits.MAX_HALF_SPACES, "half-spaces")
    return result


def bounded_set(value: SetLike, axes: Axes) -> Polytope | Polygon:
    """As ``as_set``, for a limit that must be bounded and have an interior."""
    result = as_set(value, axes, is_limit=True)
    for name, lower, upper in zip(axes.names, *result.bounds, strict=True):
        if lower > upper:
            raise InputError("is empty: no point meets all of its inequalities")
        if lower == -np.inf or upper == np.inf:
            end = "lower" if lower == -np.inf else "upper"
            raise InputError(f"is unbounded: the {axes.kind} {name} has no {end} limit")
        if lower == upper:
            raise InputError(f"is flat: {name} can only be {lower:g}")
        if max(-lower, upper) > LARGEST or upper - lower < 1 / LARGEST:
            raise InputError(
                f"{name}, from {lower:g} to {upper:g}, is too large or too small for double "
                "precision: change the units"
            )
    if isinstance(result, Polytope) and not result.is_box and not result.volume > 0:
        raise InputError("is flat, or its volume is too small for double precision")
    return result


def input_set(value: SetLike, names: Sequence[str]) -> Polytope | None:
    """The limits of the inputs with these ``names``, or None if there is no input."""
    if not names:
        parts = value.values() if isinstance(value, Mapping) else [value]
        if value is None or all(map(is_empty, parts)):
            return None
        raise InputError("is given, but the dynamics have no input: add B, or leave it out")
    if value is None:
        raise InputError("is missing: the dynamics have an input, which needs its limits")
    first, *others = convex_pieces(bounded_set(value, Axes(names, "input")))
    if others:
        raise InputError("must be convex")
    return first


def convex_pieces(region: Polytope | Polygon) -> tuple[Polytope, ...]:
    """Convex sets that tile ``region``: just one, if it is convex."""
    if isinstance(region, Polygon) and (shape := region.to_shapely()).equals(shape.convex_hull):
        return (Polytope.from_vertices(np.array(shape.exterior.coords)),)
    return tuple(region.pieces)


def common_part(domain: Polytope | Polygon, other: Polytope | Polygon) -> Polytope | Polygon:
    """The part of a bounded ``domain`` that lies in ``other``."""
    if isinstance(other, Polytope):
        other = other.intersection(
            Polytope.box(*domain.bounds) if isinstance(domain, Polygon) else domain
        )
        if not other.volume > 0:
            raise InputError("shares no volume with the domain")
        if isinstance(domain, Polytope):
            return other
    first, second = (
        part.to_shapely() if isinstance(part, Polygon) else Polygon(part.vertices).to_shapely()
        for part in (domain, other)
    )
    return Polygon.from_shapely(first.intersection(second))


@np.errstate(over="ignore")
def widths_of(points: Floats) -> Floats:
    """(n,): the widths of the box round ``points`` (k, n), kept positive and finite."""
    return np.ptp(points, axis=0).clip(1e-300, 1e300)


def overstep(region: Polytope, points: Floats, extent: Floats) -> Floats:
    """How far each point lies outside ``region``, as a share of ``extent``. Negative within."""
    scale = (np.abs(region.A) @ extent).clip(1e-300)
    with np.errstate(over="ignore"):
        return ((points @ region.A.T - region.b) / scale).max(-1, initial=-np.inf)
