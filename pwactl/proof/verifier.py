"""The exact verifier: it hands a plant and a design to the kernel, and words the answer."""

import sys
from dataclasses import replace

from pwactl._arrays import Floats, Indices
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.proof.explain import allowances_used, violations
from pwactl.proof.kernel import conditions
from pwactl.proof.kernel.design import Design
from pwactl.proof.plain import claim_of, problem_of, require_fit
from pwactl.proof.propose.modes import closest_modes
from pwactl.proof.propose.rates import with_claim
from pwactl.proof.propose.start import proposed_start
from pwactl.proof.propose.witnesses import Search
from pwactl.proof.verdict import Verdict


def verify(system: Plant, candidate: Candidate) -> Verdict:
    """Check the conditions exactly, with no solver, and return every violation.

    Args:
        system: The plant.
        candidate: The design. If it claims no level, the largest that holds is checked, and if
            no decay rate, the fastest at that level. Where none holds, the violations are those
            of the largest region inside the mesh, and of the least positive rate. A band, a target
            and an outer level that the plant needs are proposed too, unless it claims them.
    """
    require_fit(system, candidate)
    return check(system, with_claim(system, candidate))[0]


def check(
    system: Plant, candidate: Candidate, modes: Indices | None = None
) -> tuple[Verdict, Design | None, Design | None]:
    """Judge a candidate that has a level, with each simplex's stated mode if any.

    Also returns the simplices that meet the region, and those that a measured state can meet. They
    are all that the verdict covers.
    """
    rate, level, mesh = candidate.decay_rate, candidate.level, candidate.mesh
    assert level is not None
    if rate is None:  # None was found. The least shows where the design fails, and never passes it.
        least = check(system, candidate.replace(decay_rate=sys.float_info.min), modes)
        return check(system, candidate.replace(decay_rate=0.0), modes) if least[0] else least
    modes = system.modes_of(mesh) if modes is None else closest_modes(system, mesh, modes)
    claim = claim_of(candidate, modes, level, rate)
    faults, design, outer = conditions.check(problem_of(system), claim, Search())
    found = tuple(violations(system, design, faults))
    if faults and not found:  # The kernel alone decides.
        raise RuntimeError(f"the verifier lost its faults: {[one.kind for one in faults]}")
    used = allowances_used(design) if design else {}
    return Verdict(system, candidate, found, used), design, outer


def proven_start(design: Design) -> Floats | None:
    """For a verified design that claims no start: Z and S, (N, 2), if the kernel passes some."""
    if (start := proposed_start(design)) is None:
        return None
    claimed = Design(design.problem, replace(design.claim, start=start), design.centre, design.kept)
    faults = conditions.starting(claimed, Search())
    return None if any(len(one.vertices) for one in faults) else start
