"""The five conditions of docs/proof.md. A claim is proven if ``check`` finds no fault."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from pwactl._arrays import Mask
from pwactl.proof.kernel import containment
from pwactl.proof.kernel.allowances import residual_floor
from pwactl.proof.kernel.claim import Claim, Faults, Kind, Problem
from pwactl.proof.kernel.decrease import drifts, too_slow
from pwactl.proof.kernel.design import Design, find_centre
from pwactl.proof.kernel.overlap import overlaps
from pwactl.proof.kernel.topology import facet_tally, facets_of, region_vertices, switching_faces
from pwactl.proof.kernel.witnesses import Witnesses

MAX_OVERLAPS = 100  # Pairs can be quadratically many, so no more are listed.


def check(
    problem: Problem, claim: Claim, witnesses: Witnesses
) -> tuple[list[Faults], Design | None]:
    """Every fault of ``claim``, and the simplices that meet its region: all that is checked."""
    centre = find_centre(problem.set_point, claim.x, claim.v, claim.simplices)
    if centre is None:
        return [Faults(Kind.NO_CENTRE, np.empty((1, 0), np.intp))], None
    in_region = region_vertices(claim.simplices, claim.v, centre, claim.level)
    design = Design(problem, claim, centre, np.flatnonzero(in_region[claim.simplices].any(axis=1)))
    floor = residual_floor(design)
    found = [
        *positivity(design),
        *conformity(design, in_region, witnesses),
        *admissibility(design, witnesses),
        *decrease(design, floor),
        *sliding(design, in_region, floor, witnesses),
    ]
    return [faults for faults in found if len(faults.vertices)], design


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


def admissibility(design: Design, witnesses: Witnesses) -> Iterator[Faults]:
    """Condition 3: each simplex is in the domain and in its own mode alone, and u is admissible."""
    off_domain, off_mode = containment.off_domain(design, witnesses), containment.off_mode(design)
    yield design.at_simplices(Kind.OFF_DOMAIN, np.flatnonzero(off_domain))
    yield design.at_simplices(Kind.OFF_MODE, np.flatnonzero(off_mode))
    for mode in range(len(design.problem.regions)):
        others = np.flatnonzero((design.modes != mode) & ~off_domain & ~off_mode)
        inside = others[containment.reaching_into(design, others, mode, witnesses)]
        yield design.at_simplices(Kind.IN_OTHER_MODE, inside, np.full(len(inside), mode))
    missed = containment.missed_modes(design)
    yield design.at_vertices(Kind.MISSED_MODE, np.full(len(missed), design.centre), missed)
    yield design.at_vertices(Kind.INPUT_LIMIT, containment.inadmissible(design))


def decrease(design: Design, floor: float) -> Iterator[Faults]:
    """Condition 4: V falls on each simplex, and no residual holds it above ``floor``."""
    if not design.rate > 0:
        yield design.at_vertices(Kind.NO_RATE, np.array([design.centre]))
    yield design.at_simplices(Kind.NOT_SMOOTH, np.flatnonzero(~design.velocities.bounded))
    cells = design.cells
    slow = too_slow(design, cells)
    drifting = drifts(design, cells, floor) & ~slow.any(axis=1) & (design.rate > 0)
    modes = np.unique(cells.modes[drifting])
    yield design.at_vertices(Kind.RESIDUAL, np.full(len(modes), design.centre), modes)
    row, place = np.nonzero(slow)
    yield design.at_simplices(Kind.TOO_SLOW, cells.host[row], place)


def sliding(
    design: Design, in_region: Mask, floor: float, witnesses: Witnesses
) -> Iterator[Faults]:
    """Condition 5: on each face between modes, one covector serves under all of them."""
    for faces in switching_faces(design.simplices, design.modes):
        # A neighbour with no slope is a fault of condition 2 or 4 already.
        has_slopes = np.all(design.has_slope[faces.around], axis=1)
        faces = faces[np.any(in_region[faces.vertices], axis=1) & has_slopes]
        # Try the host's own gradient, then a witness in doubles, then one in integers.
        faces = faces[np.any(too_slow(design, faces), axis=1) | drifts(design, faces, floor)]
        for exact in False, True:
            if len(faces):
                covectors = witnesses.covectors(design, faces, exact)
                fails = np.any(too_slow(design, faces, covectors), axis=1)
                fails |= drifts(design, faces, floor, covectors)
                faces = faces[fails | ~(covectors[:, 0] > 0)]
        yield Faults(Kind.SLIDING, faces.vertices, design.kept[faces.host])
