"""The conditions of docs/theory/proof.md. A claim is proven if ``check`` finds no fault."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.proof.kernel import containment, sampling, start
from pwactl.proof.kernel.allowances import OF_PIECE, OF_REACH, residual_floor
from pwactl.proof.kernel.blur import Blur, Blurred
from pwactl.proof.kernel.claim import Claim, Faults, Kind, Problem
from pwactl.proof.kernel.decrease import Inequality, drifts, too_slow
from pwactl.proof.kernel.design import Design, find_centre
from pwactl.proof.kernel.layers import Layers, layers_of
from pwactl.proof.kernel.overlap import overlaps
from pwactl.proof.kernel.topology import (
    Faces,
    facet_tally,
    facets_of,
    region_vertices,
)
from pwactl.proof.kernel.witnesses import Witnesses, ask

MAX_OVERLAPS = 100  # Pairs can be quadratically many, so no more are listed.


class Checked(NamedTuple):
    """The simplices that meet the region, their layers, and those that noise can reach."""

    design: Design
    blur: Blur
    outer: Design


def check(
    problem: Problem, claim: Claim, witnesses: Witnesses
) -> tuple[list[Faults], Checked | None]:
    """Every fault of ``claim``, and all that is checked."""
    centre = find_centre(problem.set_point, claim.x, claim.v, claim.simplices)
    if centre is None:
        return [Faults(Kind.NO_CENTRE, np.empty((1, 0), np.intp))], None
    design, in_region = outer, in_outer = region_of(problem, claim, centre, claim.level)
    if is_noisy := design.band is not None and problem.noise.any():
        outer, in_outer = region_of(problem, claim, centre, max(claim.outer_level, claim.level))
    floor, blur = residual_floor(design), Blur(layers_of(design, witnesses))
    found = [
        *positivity(outer),
        *conformity(outer, in_outer, witnesses),
        *admissibility(design, outer, blur.layers),
        *decrease(design, floor),
        *sliding(design, in_region, floor, witnesses),
        *holding(design, outer, in_region, witnesses),
        *(measuring(outer, claim.level) if is_noisy else ()),
        *starting(design, claim.start, witnesses),
        *misreading(design),
    ]
    if not _real(found):  # What a layer adds means nothing on a mesh that is at fault.
        found += crossing(blur, in_region, floor, witnesses)
        found += crossing_at_start(blur, claim.start, witnesses)
    return _real(found), Checked(design, blur, outer)


def _real(found: list[Faults]) -> list[Faults]:
    return [faults for faults in found if len(faults.vertices)]


def region_of(problem: Problem, claim: Claim, centre: int, level: float) -> tuple[Design, Mask]:
    """The simplices that meet the set point's part of ``V < level``, and the vertices in it."""
    inside = region_vertices(claim.simplices, claim.v, centre, level)
    kept = np.flatnonzero(inside[claim.simplices].any(axis=1))
    return Design(problem, replace(claim, level=level), centre, kept), inside


def positivity(design: Design) -> Iterator[Faults]:
    """Condition 1: V is 0 at the set point, where u is its input, and positive elsewhere."""
    centre, others = np.array([design.centre]), design.used[design.used != design.centre]
    if design.v[design.centre] != 0:
        yield design.at_vertices(Kind.V_AT_CENTRE, centre)
    if (design.u[design.centre] != design.problem.set_input).any():
        yield design.at_vertices(Kind.U_AT_CENTRE, centre)
    yield design.at_vertices(Kind.V_NOT_POSITIVE, others[design.v[others] <= 0])


def conformity(design: Design, in_region: Mask, witnesses: Witnesses) -> Iterator[Faults]:
    """Condition 2: no flat simplex, no overlap, and one simplex on each side of each facet."""
    yield design.at_simplices(Kind.FLAT, np.flatnonzero(design.orientation == 0))
    count, surplus = facet_tally(design.simplices, design.orientation)
    facets = facets_of(design.simplices)
    meets_region = in_region[facets].any(axis=2)
    for kind, wrong in (
        (Kind.OPEN_FACET, count == 1),
        (Kind.CROWDED_FACET, count > 2),
        (Kind.FOLD, (count == 2) & (np.abs(surplus) == 2)),
    ):
        host, corner = np.nonzero(meets_region & wrong)
        yield Faults(kind, facets[host, corner], design.kept[host])
    pairs = list(islice(overlaps(design, surplus != 0, witnesses), MAX_OVERLAPS))
    ones, others = np.array(pairs, np.intp).reshape(-1, 2).T
    yield Faults(Kind.OVERLAP, design.claim.simplices[ones], ones, others)


def admissibility(design: Design, outer: Design, layers: Layers) -> Iterator[Faults]:
    """Condition 3: each simplex is in the domain and in its own mode alone, and u is admissible."""
    off_domain, off_mode = (
        containment.off_domain(design, design.level),
        containment.off_mode(design),
    )
    yield design.at_simplices(Kind.OFF_DOMAIN, np.flatnonzero(off_domain))
    yield design.at_simplices(Kind.OFF_MODE, np.flatnonzero(off_mode))
    rows, others = layers.intrusions[~(off_domain | off_mode)[layers.intrusions[:, 0]]].T
    yield design.at_simplices(Kind.IN_OTHER_MODE, rows, others)
    missed = containment.missed_modes(design)
    yield design.at_vertices(Kind.MISSED_MODE, np.full(len(missed), design.centre), missed)
    yield design.at_vertices(Kind.INPUT_LIMIT, containment.inadmissible(outer))
    yield design.at_vertices(Kind.BAD_INTERVAL, containment.outside_interval(outer))
    past = design.simplices[containment.past_joint_limits(design)]
    yield design.at_vertices(Kind.JOINT_LIMIT, np.unique(past))


def decrease(design: Design, floor: float) -> Iterator[Faults]:
    """Condition 4: V falls on each simplex, and no residual holds it above ``floor``."""
    if not design.rate > 0:
        yield design.at_vertices(Kind.NO_RATE, np.array([design.centre]))
    if not 0 <= design.claim.target < design.level:
        yield design.at_vertices(Kind.BAD_TARGET, np.array([design.centre]))
    yield design.at_simplices(Kind.NOT_SMOOTH, np.flatnonzero(~design.velocities.bounded))
    cells, falls = design.cells, Inequality.of_lyapunov(design)
    slow = too_slow(falls, cells)
    drifting = drifts(falls, cells, floor) & ~slow.any(axis=1) & (design.rate > 0)
    modes = np.unique(cells.modes[drifting])
    yield design.at_vertices(Kind.RESIDUAL, np.full(len(modes), design.centre), modes)
    row, place = np.nonzero(slow)
    yield design.at_simplices(Kind.TOO_SLOW, cells.host[row], place)


def sliding(
    design: Design, in_region: Mask, floor: float, witnesses: Witnesses
) -> Iterator[Faults]:
    """Condition 5: on each face between modes, one covector serves under all of them."""
    falls = Inequality.of_lyapunov(design)
    for faces in sliding_faces(design, in_region):
        slow = lacking_a_covector(falls, faces, floor, witnesses)
        yield Faults(Kind.SLIDING, slow.vertices, design.kept[slow.host])


def holding(
    design: Design, outer: Design, in_region: Mask, witnesses: Witnesses
) -> Iterator[Faults]:
    """Condition 6: an input stays in the band while it is held, on simplices and between modes."""
    if outer.band is None:
        return
    wrong = np.any(outer.band[outer.used] < 0, axis=(1, 2))
    wrong |= (outer.used == outer.centre) & (not 0 <= outer.claim.noise_share <= 1)
    yield outer.at_vertices(Kind.BAD_BAND, outer.used[wrong])
    stale = np.zeros(len(design.simplices), bool)
    for inequality in sampling.ageing(design):
        cells, *between_modes = failing(inequality, in_region, witnesses)
        stale[cells.host] = True
        for faces in between_modes:
            yield Faults(Kind.STALE_SLIDING, faces.vertices, design.kept[faces.host])
    yield design.at_simplices(Kind.STALE, np.flatnonzero(stale))


def measuring(outer: Design, level: float) -> Iterator[Faults]:
    """Condition 7: a measured state stays on the mesh, and its input in the band's noise share."""
    yield outer.at_simplices(Kind.NOISY, np.flatnonzero(sampling.noise_leaves_band(outer)))
    if not outer.level > level:
        yield outer.at_vertices(Kind.NO_COLLAR, np.array([outer.centre]))
    else:
        rows = np.flatnonzero(sampling.noise_leaves_mesh(outer, level))
        yield outer.at_simplices(Kind.NO_COLLAR, rows)


def starting(design: Design, functions: Floats | None, witnesses: Witnesses) -> Iterator[Faults]:
    """Condition 8, if it is claimed: the wait for the first input leaves the loop as if running."""
    if functions is None or not design.problem.delay:
        return
    (z, s), used = functions.T, design.used
    yield design.at_vertices(Kind.BAD_START, used[((z < design.v) | (s < z))[used]])
    wait = start.Wait(design, z)
    if not len(wait.kept):
        return
    yield wait.at_simplices(Kind.START_LIMIT, np.flatnonzero(start.breaks_a_limit(wait)))
    yield wait.at_simplices(Kind.START_DRIFT, np.flatnonzero(~wait.velocities.bounded))
    for kind, inequalities in (
        (Kind.START_DRIFT, start.drifting(wait, s)),
        (Kind.START_STALE, sampling.ageing(wait)),
    ):
        for inequality in inequalities:
            for faces in failing(inequality, z < design.level, witnesses):
                yield Faults(kind, faces.vertices, wait.kept[faces.host])


def misreading(design: Design) -> Iterator[Faults]:
    """Condition 9, if it is claimed: a margin on S that allows for an error in the first state."""
    claim = design.claim
    if claim.start_margin is not None:
        s = claim.start[:, 1] if claim.start is not None and design.problem.delay else claim.v
        hidden = sampling.noise_hides_start(design, s, claim.start_margin)
        yield design.at_simplices(Kind.START_MARGIN, np.flatnonzero(hidden))


def crossing(blur: Blur, in_region: Mask, floor: float, witnesses: Witnesses) -> Iterator[Faults]:
    """Conditions 3 to 6 again, for the true plant, where a vertex misses a switching surface."""
    design = blur.layers.design
    margin = blur.margin(design.v)
    is_narrow = margin.share <= OF_REACH and margin.offset <= min(floor, OF_REACH * design.level)
    has_room = margin.raised(design.claim.target) < margin.lowered(design.level)
    if blur.too_far.any() or not (is_narrow and has_room):
        yield design.at_vertices(Kind.WIDE_LAYER, blur.widest(design.v))
    elif blur.is_blurred.any():
        near = Blurred(design, blur)
        yield near.at_simplices(Kind.LIMIT_LAYER, np.flatnonzero(near.past_joint_limits))
        yield from _blurred_faults(Kind.LAYER, near, [near.falls], in_region, witnesses, floor)
        ageing = sampling.ageing(near)
        yield from _blurred_faults(Kind.STALE_LAYER, near, ageing, in_region, witnesses)


def crossing_at_start(
    blur: Blur, functions: Floats | None, witnesses: Witnesses
) -> Iterator[Faults]:
    """Likewise condition 8."""
    design = blur.layers.design
    if functions is None or not design.problem.delay or not blur.is_blurred.any():
        return
    z, s = functions.T
    if not blur.margin(z, s).share <= OF_PIECE:
        yield design.at_vertices(Kind.START_LAYER, blur.widest(z, s))
    near = Blurred(start.Wait(design, z), blur)
    yield near.at_simplices(Kind.START_LAYER, np.flatnonzero(near.past_joint_limits))
    inequalities = *start.drifting(near, s), *sampling.ageing(near)
    yield from _blurred_faults(Kind.START_LAYER, near, inequalities, z < design.level, witnesses)


def _blurred_faults(
    kind: Kind,
    near: Blurred,
    inequalities: Iterable[Inequality],
    in_region: Mask,
    witnesses: Witnesses,
    floor: float = 0.0,
) -> Iterator[Faults]:
    if not len(near.kept):
        return
    if not near.velocities.bounded.all():
        yield near.at_simplices(kind, np.flatnonzero(~near.velocities.bounded))
        return
    for inequality in inequalities:
        for faces in failing(near.at_the_foot(inequality), in_region, witnesses, floor):
            yield Faults(kind, faces.vertices, near.kept[faces.host])


def failing(
    inequality: Inequality, in_region: Mask, witnesses: Witnesses, floor: float = 0.0
) -> Iterator[Faces]:
    """The simplices on which ``inequality`` fails, and then each group of faces between modes."""
    design = inequality.design
    for faces in design.cells, *design.loose_faces:
        yield faces[_fails(inequality, faces, floor)]
    for faces in sliding_faces(design, in_region):
        yield lacking_a_covector(inequality, faces, floor, witnesses)


def sliding_faces(design: Design, in_region: Mask) -> Iterator[Faces]:
    """The faces between modes that meet the region."""
    for faces in design.switching_faces:
        # A neighbour with no slope is a fault of condition 2 or 4 already.
        has_slopes = np.all(design.has_slope[faces.around], axis=1)
        yield faces[np.any(in_region[faces.vertices], axis=1) & has_slopes]


def lacking_a_covector(
    inequality: Inequality, faces: Faces, floor: float, witnesses: Witnesses
) -> Faces:
    """Those that fail under their host's gradient, a witness in doubles, and one in integers."""
    faces = faces[_fails(inequality, faces, floor)]
    for exact in False, True:
        if len(faces):
            covectors = ask(witnesses.covectors, inequality, faces, exact)
            faces = faces[_fails(inequality, faces, floor, covectors) | ~(covectors[:, 0] > 0)]
    return faces


def _fails(
    inequality: Inequality, faces: Faces, floor: float, covectors: np.ndarray | None = None
) -> Mask:
    is_slow = np.any(too_slow(inequality, faces, covectors), axis=1)
    return is_slow | drifts(inequality, faces, floor, covectors)
