"""The exact verifier: it hands a plant and a design to the kernel, and words the answer.

It is the one door through which anything from ``propose`` enters, and all that enters is checked.
"""

import sys
from dataclasses import replace

from pwactl._arrays import Floats, Indices
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.proof.explain import allowances_used, violations
from pwactl.proof.files import Contents
from pwactl.proof.filtered_loop import misfits
from pwactl.proof.kernel import conditions
from pwactl.proof.kernel.blur import Blur
from pwactl.proof.kernel.witnesses import Witnesses, ask
from pwactl.proof.plain import claim_of, problem_of, require_fit, require_plant, require_shape
from pwactl.proof.propose.modes import closest_modes
from pwactl.proof.propose.rates import with_claim
from pwactl.proof.propose.start import proposed_start
from pwactl.proof.propose.witnesses import Search
from pwactl.proof.verdict import Verdict, Violation

WITNESSES: Witnesses = Search()
_LIMITS_CONDITION = 3
_OBSERVER_CONDITION = 10  # the bound on its error, which is a claim with a check of its own


def verify(system: Plant, candidate: Candidate) -> Verdict:
    """Check the conditions exactly, with no solver, and return every violation.

    Args:
        system: The plant.
        candidate: The design. If it claims no level, the largest that holds is checked, and if
            no decay rate, the fastest at that level. Where none holds, the violations are those
            of the largest region inside the mesh, and of the least positive rate. A band, a target
            and an outer level that the plant needs are proposed too, unless it claims them.
    """
    return check(system, completed(system, candidate))[0]


def completed(system: Plant, candidate: Candidate) -> Candidate:
    """``candidate``, with a proposal for each claim that it leaves open, and no other change."""
    require_fit(system, candidate)
    if (proposal := with_claim(system, candidate)) is candidate:
        return candidate
    claims = "level", "decay_rate", "target_level", "outer_level", "band"
    left_open = [name for name in claims if getattr(candidate, name) is None]
    left_open += ["noise_share"] if "band" in left_open else []
    return candidate.replace(**{name: getattr(proposal, name) for name in left_open})


def check(
    system: Plant, candidate: Candidate, modes: Indices | None = None
) -> tuple[Verdict, conditions.Checked | None]:
    """Judge a candidate that has a level, with each simplex's stated mode if any.

    Also returns all that the verdict covers.
    """
    rate, level, mesh = candidate.decay_rate, candidate.level, candidate.mesh
    assert level is not None
    if rate is None:  # None was found. The least shows where the design fails, and never passes it.
        least = check(system, candidate.replace(decay_rate=sys.float_info.min), modes)
        return check(system, candidate.replace(decay_rate=0.0), modes) if least[0] else least
    modes = system.modes_of(mesh) if modes is None else closest_modes(system, mesh, modes)
    claim = claim_of(candidate, modes, level, rate)
    faults, checked = conditions.check(problem_of(system, candidate), claim, WITNESSES)
    design = checked.design if checked else None
    found = tuple(violations(system, design, faults))
    if faults and not found:  # The kernel alone decides.
        raise RuntimeError(f"the verifier lost its faults: {[one.kind for one in faults]}")
    used = allowances_used(design) if design else {}
    return Verdict(system, candidate, found, used), checked


def check_contents(stated: Contents) -> tuple[Verdict, conditions.Checked | None]:
    """``check``, for all that a certificate states."""
    plant = stated.proven_plant
    require_fit(plant, stated.candidate)
    verdict, checked = check(plant, stated.candidate, stated.modes)
    found, place = verdict.violations, tuple(plant.set_point.tolist())
    if stated.is_filter and stated.made_for is not None:
        unfit = misfits(stated.candidate, stated.made_for, stated.system)
        found += tuple(Violation(_LIMITS_CONDITION, fault, place) for fault in unfit)
    if stated.observer is not None:
        faults = stated.observer.violations(stated.system)
        found += tuple(Violation(_OBSERVER_CONDITION, fault, place) for fault in faults)
    return replace(verdict, system=stated.system, violations=found), checked


def verify_contents(stored: Contents, system: Plant | None) -> Verdict:
    """Judge a file against its own plant or ``system``."""
    return check_contents(stored if system is None else restated(stored, system))[0]


def restated(stored: Contents, system: Plant) -> Contents:
    """A file's design as a claim about ``system``. Its modes count if the regions agree."""
    require_plant(system)
    require_shape(system, stored.candidate)
    modes = stored.modes if system.regions == stored.system.regions else None
    return replace(stored, system=system, modes=modes, made_for=stored.system)


def proven_start(blur: Blur) -> Floats | None:
    """For a verified design that claims no start: Z and S, (N, 2), if the kernel passes some."""
    design = blur.layers.design
    if (start := ask(proposed_start, design, blur)) is None:
        return None
    faults = (
        *conditions.starting(design, start, WITNESSES),
        *conditions.crossing_at_start(blur, start, WITNESSES),
    )
    return None if any(len(one.vertices) for one in faults) else start
