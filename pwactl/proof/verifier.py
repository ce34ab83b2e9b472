"""The exact verifier. ``check`` is all that a certificate rests on."""

import sys

import numpy as np

from pwactl._arrays import Indices
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.proof.kernel import conditions
from pwactl.proof.kernel.containment import allowance_used, closest_modes
from pwactl.proof.kernel.design import Design, find_centre, require_fit
from pwactl.proof.kernel.topology import region_vertices
from pwactl.proof.propose.rates import with_claim
from pwactl.proof.verdict import Verdict, Violation


def verify(system: Plant, candidate: Candidate) -> Verdict:
    """Check the five conditions exactly, with no solver, and return every violation.

    Args:
        system: The plant.
        candidate: The design. If it claims no level, the largest that holds is checked, and if
            no decay rate, the fastest at that level. Where none holds, the violations are those
            of the largest region inside the mesh, and of the least positive rate.
    """
    require_fit(system, candidate)
    return check(system, with_claim(system, candidate))[0]


def check(
    system: Plant, candidate: Candidate, modes: Indices | None = None
) -> tuple[Verdict, Design | None]:
    """Judge a candidate that has a level and a rate, with each simplex's stated mode if any.

    Also returns the simplices that meet the region, which are all that the verdict covers.
    """
    rate, level, simplices = candidate.decay_rate, candidate.level, candidate.mesh.simplices
    assert rate is not None and level is not None
    home = tuple(system.set_point.tolist())
    centre = find_centre(system, candidate)
    if centre is None:
        missing = Violation(1, "the set point is no vertex of the mesh", home)
        return Verdict(system, candidate, (missing,), {}), None

    in_region = region_vertices(simplices, candidate.lyapunov, centre, level)
    kept = np.flatnonzero(in_region[simplices].any(axis=1))
    modes = None if modes is None else closest_modes(system, candidate.mesh, modes)
    design = Design(system, candidate, centre, kept, modes)
    too_slow = tuple(conditions.decrease(design, rate, level))
    violations = (
        *conditions.positivity(design),
        *conditions.conformity(design, simplices, in_region, level),
        *conditions.admissibility(design),
        *([] if rate > 0 else [Violation(4, "the decay rate is not positive", home)]),
        *too_slow,
        *conditions.sliding(design, in_region, rate, level, decrease_fails=bool(too_slow)),
    )
    used = {"position": allowance_used(design), "equilibrium": conditions.residual_used(design)}
    allowances = {name: float(min(share, sys.float_info.max)) for name, share in used.items()}
    return Verdict(system, candidate, violations, allowances), design
