"""The five conditions. Each function yields every violation of one, on the kept simplices."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.pwa import PWASystem
from pwactl.proof.kernel.arithmetic import Ball, Exact, Numbers, as_fractions, batches, signs
from pwactl.proof.kernel.containment import (
    ALLOWANCE,
    inadmissible,
    missed_modes,
    off_domain,
    off_mode,
)
from pwactl.proof.kernel.corners import at_places, is_corner
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.overlap import overlaps
from pwactl.proof.kernel.topology import Faces, facet_tally, facets_of, switching_faces
from pwactl.proof.propose.pivoting import maximise
from pwactl.proof.propose.sliding import CovectorSearch, flows
from pwactl.proof.verdict import Violation

MAX_OVERLAPS = 100  # pairs can be quadratically many, so no more are listed


def positivity(design: Design) -> Iterator[Violation]:
    """Condition 1: V is 0 at the set point, where u is its input, and positive elsewhere."""
    centre = np.array([design.centre])
    if design.v[design.centre] != 0:
        yield from _at_vertices(design, 1, "V is not 0 at the set point", centre)
    if (design.u[design.centre] != design.system.set_input).any():
        yield from _at_vertices(design, 1, "u at the set point is not its input", centre)
    others = design.used[design.used != design.centre]
    yield from _at_vertices(design, 1, "V is not positive", others[design.v[others] <= 0])


def conformity(
    design: Design, everything: Indices, in_region: Mask, level: float
) -> Iterator[Violation]:
    """Condition 2: no flat simplex, no overlap, and one simplex on each side of each facet."""
    yield from _at_simplices(design, 2, "the simplex is flat", design.orientation == 0)
    count, surplus = facet_tally(design.simplices, design.orientation)
    facets = facets_of(design.simplices)
    meets = in_region[facets].any(axis=2)
    for message, wrong in (
        ("the region reaches the mesh's boundary or a hanging vertex", count == 1),
        ("more than two simplices share this facet", count > 2),
        ("the mesh folds over itself at this facet", (count == 2) & (np.abs(surplus) == 2)),
    ):
        host, corner = np.nonzero(meets & wrong)
        yield from _at_faces(design, 2, message, facets[host, corner], host)
    for one, other in islice(overlaps(design, everything, surplus != 0, level), MAX_OVERLAPS):
        point = tuple((design.x[everything[one]] / everything.shape[1]).sum(axis=0).tolist())
        message = f"the simplex overlaps simplex {other}"
        yield Violation(2, message, point, tuple(everything[one].tolist()), one)


def admissibility(design: Design) -> Iterator[Violation]:
    """Condition 3: simplices lie in the domain and in one mode's region, and u is admissible."""
    yield from _at_simplices(design, 3, "the simplex leaves the domain", off_domain(design))
    yield from _at_simplices(design, 3, "the simplex leaves its mode's region", off_mode(design))
    for mode in missed_modes(design):
        message = f"mode {mode} holds the set point, but no simplex there is in its region"
        yield from _at_vertices(design, 3, message, np.array([design.centre]))
    yield from _at_vertices(design, 3, "u breaks a limit", np.flatnonzero(inadmissible(design)))


def decrease(design: Design, rate: float, level: float) -> Iterator[Violation]:
    """Condition 4: the set point is at rest, and V falls at every other corner below the level."""
    if residual_used(design) > 1:
        message = "the set point is no equilibrium of a mode beside it"
        yield from _at_vertices(design, 4, message, np.array([design.centre]))
    message = "the plant is not provably twice differentiable on the simplex"
    yield from _at_simplices(design, 4, message, ~design.is_smooth)
    cells = design.cells
    row, place = np.nonzero(_too_slow(design, cells, rate, level))
    ends = [cells.vertices[row, end[place]] for end in np.triu_indices(cells.vertices.shape[1])]
    with np.errstate(all="ignore"):
        along = np.nan_to_num((level - design.v[ends[0]]) / (design.v[ends[1]] - design.v[ends[0]]))
        along = (along * (ends[0] != ends[1]))[:, None]
        points = design.x[ends[0]] * (1 - along) + design.x[ends[1]] * along
    message = "V does not fall at the stated rate"
    yield from _at_faces(design, 4, message, cells.vertices[row], cells.host[row], points)


def sliding(
    design: Design, in_region: Mask, rate: float, level: float, *, decrease_fails: bool
) -> Iterator[Violation]:
    """Condition 5: where modes differ on a face, one covector falls under them all.

    If condition 4 fails anyway, faces where the modes differ by rounding would only repeat it.
    """
    for faces in switching_faces(design.simplices, design.modes):
        faces = faces[in_region[faces.vertices].any(axis=1) & (design.orientation[faces.host] != 0)]
        if decrease_fails:
            faces = faces[~_modes_agree(design, faces)]
        faces = faces[np.any(_too_slow(design, faces, rate, level), axis=1)]  # the host's gradient
        shifts = CovectorSearch(design, faces).best(level).shifts  # a guess, judged next
        faces = faces[np.any(_too_slow(design, faces, rate, level, shifts), axis=1)]
        faces = faces[_no_covector(design, faces, rate, level)]
        message = "V may not fall at the stated rate while the state slides along this face"
        yield from _at_faces(design, 5, message, faces.vertices, faces.host)


def residual_used(design: Design) -> Any:
    """The exact share of its allowance that the velocity at the set point takes."""
    system = design.system
    point = as_fractions(np.r_[system.set_point, system.set_input])
    reach = np.r_[
        np.abs(system.domain.bounds).max(axis=0), np.abs(design.u[design.used]).max(axis=0)
    ]
    if isinstance(system, PWASystem):
        modes = design.home_modes
        matrix = as_fractions(np.concatenate([system.A, system.B], axis=2)[modes])
        drift = as_fractions(system.e[modes])
        residual = abs(matrix @ point + drift)
    else:
        plant: Any = system
        value, error = as_fractions(plant._dynamics.enclosure(plant._dynamics.rest[None]))
        matrix = as_fractions(np.hstack(system.jacobians(system.set_point, system.set_input)))
        drift, residual = value - matrix @ point, abs(value) + error
    allowed = (abs(matrix) @ as_fractions(reach) + abs(drift)) * as_fractions(ALLOWANCE)
    pairs = zip(residual.ravel(), allowed.ravel(), strict=True)
    return max(used / limit if limit else 2 * bool(used) for used, limit in pairs)


def _excess(
    design: Design, number: Any, faces: Faces, rate: float, shifts: Floats | None = None
) -> Numbers:
    """(F, T, c): ``p . f + |p| . R + rate V`` at the vertices, times the host's size."""
    slopes, size = design.slopes(number, faces, shifts)
    needed = number.of(design.v[faces.vertices]) * (size * number.of(rate))[:, None]
    return slopes + needed[:, None]


def _clipped(design: Design, number: Any, faces: Faces, level: float, quantity: Numbers) -> Numbers:
    gaps = abs(number.of(design.v[faces.vertices]) - number.of(level))
    return at_places(quantity, gaps, number.of)


def _too_slow(
    design: Design, faces: Faces, rate: float, level: float, shifts: Floats | None = None
) -> Mask:
    """(F, P): the corners below the level where the excess is positive under some mode."""

    def formula(number: Any, rows: Indices) -> Numbers:
        excess = _excess(
            design, number, faces[rows], rate, None if shifts is None else shifts[rows]
        )
        return _clipped(design, number, faces[rows], level, excess)

    return np.any(signs(formula, _wanted(design, faces, level)) > 0, axis=1)


def _wanted(design: Design, faces: Faces, level: float) -> Mask:
    """(F, T, P): each corner under each distinct mode."""
    distinct = np.diff(faces.modes, prepend=-1) != 0
    return distinct[:, :, None] & is_corner(design.v[faces.vertices], level)[:, None]


@np.errstate(all="ignore")
def _modes_agree(design: Design, faces: Faces) -> Mask:
    """The faces on which the velocities agree as closely as those of a continuous plant."""
    system: Any = design.system  # it has several modes, so it is piecewise affine
    jumps = np.ptp(design.velocities(Ball, faces).middle, axis=1).max(axis=1)
    return np.all(jumps <= system._negligible_jumps[faces.modes].max(axis=1), axis=1)


def _no_covector(design: Design, faces: Faces, rate: float, level: float) -> Mask:
    """Farkas: no covector serves if a mix of corners and modes has no flow and positive excess."""
    found = np.zeros(len(faces), bool)
    for rows in batches(np.arange(len(faces)), 2**10):
        part = faces[rows]
        linear = [_excess(design, Exact, part, rate), *flows(design, Exact, part)[0]]
        clipped = [_clipped(design, Exact, part, level, one).integers for one in linear]
        wanted = _wanted(design, part, level)
        table = np.where(wanted, [*clipped, np.ones_like(clipped[0])], 0)[:, :, wanted.any(axis=0)]
        limits = np.array([0] * (len(linear) - 1) + [1], object)
        found[rows] = maximise(table[0], table[1:].swapaxes(0, 1), limits)[0] > 0
    return found


def _at_vertices(design: Design, condition: int, message: str, at: Indices) -> Iterator[Violation]:
    for vertex, point in zip(at.tolist(), design.x[at].tolist(), strict=True):
        yield Violation(condition, message, tuple(point), (vertex,))


def _at_simplices(design: Design, condition: int, message: str, at: Mask) -> Iterator[Violation]:
    return _at_faces(design, condition, message, design.simplices[at], np.flatnonzero(at))


def _at_faces(
    design: Design,
    condition: int,
    message: str,
    vertices: Indices,
    host: Indices,
    points: Floats | None = None,
) -> Iterator[Violation]:
    places = (design.x[vertices] / vertices.shape[1]).sum(axis=1) if points is None else points
    rows = zip(places.tolist(), vertices.tolist(), design.kept[host].tolist(), strict=True)
    for point, face, simplex in rows:
        yield Violation(condition, message, tuple(point), tuple(face), simplex)
