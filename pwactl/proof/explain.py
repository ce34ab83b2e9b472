"""The kernel's faults as a user reads them: each with its place, and with its cause if known.

Nothing here can change a verdict from false to true.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator

import numpy as np
import shapely

from pwactl._arrays import Floats, Mask
from pwactl.plant.base import Plant
from pwactl.plant.equilibrium import residual_report
from pwactl.proof.bounds.jumps import modes_agree
from pwactl.proof.bounds.residual import needed_floor
from pwactl.proof.kernel.allowances import OF_DOMAIN, region_slack, residual_floor, rounding
from pwactl.proof.kernel.claim import Faults, HalfSpaces, Kind
from pwactl.proof.kernel.containment import allowance_taken
from pwactl.proof.kernel.decrease import Places
from pwactl.proof.kernel.design import Design
from pwactl.proof.verdict import Violation

_TOO_COARSE = (
    "Doubles cannot hold so small a mesh this far from the origin: measure the state from the set "
    "point"
)
_DESIGN_AGAIN = "What many crossings add up to cannot be bounded, so design it again"
_DISTURBED = "the plant need not rest at the set point, so the claim needs a target_level above 0"


def violations(system: Plant, design: Design | None, found: list[Faults]) -> Iterator[Violation]:
    """One for each place in ``found``."""
    if design is None:
        yield Violation(*Kind.NO_CENTRE.value, tuple(system.set_point.tolist()))
        return
    # A fault on a face where the plant does not jump only repeats one on a simplex.
    echoes = {Kind.SLIDING for faults in found if faults.kind.value[0] == 4}
    echoes |= {Kind.STALE_SLIDING for faults in found if faults.kind is Kind.STALE}
    repeats = _faces_without_a_jump(design) if echoes else set()
    for faults in _without_consequences(design, found):
        condition, points = faults.kind.value[0], _points(design, faults).tolist()
        simplices = [None] * len(points) if faults.simplices is None else faults.simplices.tolist()
        rows = _messages(system, design, faults), points, faults.vertices.tolist(), simplices
        for message, point, vertices, simplex in zip(*rows, strict=True):
            if not (faults.kind in echoes and tuple(vertices) in repeats):
                yield Violation(condition, message, tuple(point), tuple(vertices), simplex)


def _without_consequences(design: Design, found: list[Faults]) -> list[Faults]:
    """The faults, less those that only follow from others.

    A simplex may touch a polygon's side or another mode only where the mesh round it is sound.
    """
    deep = []
    for faults in found:
        if faults.kind in (Kind.OFF_DOMAIN, Kind.IN_OTHER_MODE):
            rows = ~_is_rounding(design, faults) | _is_coarse(design, faults)
            faults = faults[rows]
        if len(faults.vertices):
            deep.append(faults)
    return deep if any(faults.kind.value[0] in (2, 3) for faults in deep) else found


def _faces_without_a_jump(design: Design) -> set[tuple[int, ...]]:
    """The vertices of the faces on which the modes differ by rounding alone."""
    found: set[tuple[int, ...]] = set()
    for faces in design.switching_faces:
        found.update(map(tuple, faces.vertices[modes_agree(design, faces)].tolist()))
    return found


@np.errstate(all="ignore")
def _points(design: Design, faults: Faults) -> Floats:
    """(k, n): the corner where V is too slow, and for any other fault the middle of its face."""
    vertices, size = faults.vertices, faults.vertices.shape[1]
    if faults.kind is not Kind.TOO_SLOW:
        return np.sum(design.x[vertices] / size, axis=1)
    each = np.arange(len(vertices))
    places = Places(design.v[vertices], design.claim.target, design.level)
    one, other = (vertices[each, end[faults.details]] for end in (places.first, places.second))
    level = places.level[faults.details]
    along = np.nan_to_num((level - design.v[one]) / (design.v[other] - design.v[one]))
    along = (along * (one != other))[:, None]
    return np.asarray(design.x[one] * (1 - along) + design.x[other] * along)


def _messages(system: Plant, design: Design, faults: Faults) -> list[str]:
    kind, text = faults.kind, faults.kind.value[1]
    details = [0] * len(faults.vertices) if faults.details is None else faults.details.tolist()
    if kind is Kind.RESIDUAL:
        if system.is_disturbed:
            return [_DISTURBED] * len(details)
        return [residual_report(system, mode) for mode in details]
    messages = [text.format(detail) for detail in details]
    if kind in (Kind.OFF_DOMAIN, Kind.OFF_MODE, Kind.IN_OTHER_MODE):
        for row in np.flatnonzero(_is_rounding(design, faults) & _is_coarse(design, faults)):
            messages[row] += f", by no more than rounding. {_TOO_COARSE}"
    elif kind in (Kind.LAYER, Kind.WIDE_LAYER, Kind.STALE_LAYER, Kind.START_LAYER):
        is_far = np.any(rounding(design.problem.set_point) > OF_DOMAIN * design.reach.sum(axis=0))
        return [f"{text}. {_TOO_COARSE if is_far else _DESIGN_AGAIN}"] * len(details)
    return messages


@np.errstate(all="ignore")
def _is_coarse(design: Design, faults: Faults) -> Mask:
    """The faults on simplices of which doubles hold under nine digits, so far from the origin."""
    corners = design.x[design.claim.simplices[faults.simplices]]
    return np.any(rounding(corners).max(axis=1) > OF_DOMAIN * np.ptp(corners, axis=1), axis=1)


@np.errstate(all="ignore")
def _is_rounding(design: Design, faults: Faults) -> Mask:
    """The simplices at fault that rounding alone could have taken across a side."""
    assert faults.simplices is not None
    corners, problem = design.x[design.claim.simplices[faults.simplices]], design.problem
    blur = rounding(corners).max(axis=(0, 1))
    if faults.kind is Kind.OFF_DOMAIN and problem.rings:
        widened = _polygon(design, blur).buffer(1)
        return np.asarray(
            shapely.covers(widened, shapely.polygons(_in_units(design, corners, blur)))
        )
    if faults.kind is Kind.OFF_DOMAIN:
        return np.asarray(_heights(problem.walls, corners, blur).max(axis=(1, 2)) <= 1)
    modes = design.claim.modes[faults.simplices] if faults.details is None else faults.details
    marks = np.zeros(len(modes), bool)
    for mode in np.unique(modes):
        heights = _heights(problem.regions[mode], corners[modes == mode], blur)
        if faults.kind is not Kind.IN_OTHER_MODE:
            marks[modes == mode] = heights.max(axis=(1, 2)) <= 1
        else:  # Some side of the other mode has the whole simplex outside it, but for rounding.
            marks[modes == mode] = heights.min(axis=1).max(axis=1, initial=-np.inf) >= -1
    return marks


def _heights(sides: HalfSpaces, corners: Floats, unit: Floats) -> Floats:
    """(k, c, sides): how far ``corners`` (k, c, n) pass each side, in moves of ``unit``."""
    sizes = (unit @ np.abs(sides[0]).T)[..., None, :]
    return np.nan_to_num((corners @ sides[0].T - sides[1]) / sizes)


@np.errstate(all="ignore")
def allowances_used(design: Design) -> dict[str, float]:
    """About the largest share of each allowance that the design takes."""
    problem, simplices = design.problem, design.simplices
    shares = [allowance_taken(design, problem.walls, simplices).max()]
    for mode in np.unique(design.modes):
        own = simplices[design.modes == mode]
        shares.append(allowance_taken(design, problem.regions[mode], own).max())
    if problem.rings:
        unit = region_slack(design, np.eye(2))
        points = shapely.points(_in_units(design, design.x[design.used], unit))
        shares.append(shapely.distance(_polygon(design, unit), points).max())
    needed = np.float64(needed_floor(design))
    used = {"position": np.fmax.reduce(shares), "equilibrium": needed / residual_floor(design)}
    return {
        name: float(np.nan_to_num(share, posinf=sys.float_info.max)) for name, share in used.items()
    }


def _in_units(design: Design, points: Floats, unit: Floats) -> Floats:
    return np.nan_to_num((points - design.problem.set_point) / unit).clip(-1e100, 1e100)


def _polygon(design: Design, unit: Floats) -> shapely.Polygon:
    """The domain, seen from the set point and measured in ``unit``."""
    outline, *holes = (_in_units(design, ring, unit) for ring in design.problem.rings)
    return shapely.Polygon(outline, holes)
