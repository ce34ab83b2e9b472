"""The end of a run: its best candidate as a certificate, or else the reason why there is none."""

from __future__ import annotations

from typing import Any

import numpy as np

from pwactl.errors import InputError, Reason, SynthesisError, VerificationError
from pwactl.plant.equilibrium import NOT_AT_REST
from pwactl.proof.base import Certificate
from pwactl.proof.candidate import Candidate
from pwactl.proof.certificate import certify
from pwactl.search.accuracy import accurate
from pwactl.search.assessment import assess
from pwactl.search.demands import lack_at_start, lack_of
from pwactl.search.diagnosis import known_of_the_set_point, too_fast_for_sampling
from pwactl.search.filter_aim import ready_for_start
from pwactl.search.ranking import judged
from pwactl.search.start_region import with_start
from pwactl.search.table_size import too_small
from pwactl.search.task import Task

# A refused candidate may pass at a lower level. This many more runs of the verifier are allowed.
_RETRIES = 3


def best_certificate(task: Task, settings: dict[str, Any]) -> Certificate:
    """The best candidate that the exact verifier passes. ``settings`` go into its provenance.

    The ranked candidates that meet the user's demands are tried in turn, the best first. One that
    is refused joins the queue again at a level below its faults, if it has one.

    Raises:
        SynthesisError: None passed. The message says why.
        InputError: The verifier found that the set point is not an equilibrium.
    """
    state, first_refusal, first_lack = task.state, None, None
    history = [dict(record) for record in state.history]
    provenance = settings | {"ending": state.ending, "history": history}
    queue = [(entry.rank, entry.candidate) for entry in state.ranked if not entry.lack]
    for _ in range(len(queue) + _RETRIES):
        if not queue:
            break
        rank, candidate = queue.pop(0)
        if task.system.loop.has_wait:  # The first input comes late, so a start region is needed.
            candidate = with_start(task, ready_for_start(task, candidate))
            if (lack := lack_at_start(task, candidate)) is not None:
                first_lack = first_lack or lack
                continue
        try:
            return _certified(task, candidate, provenance)
        except VerificationError as refusal:
            first_refusal = first_refusal or refusal
            if found := _below_its_faults(task, refusal):
                smaller, volume = found
                queue.append((rank._replace(volume=volume), smaller))
                queue.sort(key=lambda one: one[0], reverse=True)
    if first_refusal is not None and first_refusal.verdict is not None:
        for violation in first_refusal.verdict.violations:
            if NOT_AT_REST in violation.message:
                raise InputError(violation.message)
    raise first_lack or _why_none(task, first_refusal)


def _certified(task: Task, candidate: Candidate, provenance: dict[str, Any]) -> Certificate:
    if task.filter is None:
        return accurate(certify(task.system, candidate, provenance=provenance))
    return task.filter.certificate(task, candidate, provenance)


def _why_none(task: Task, refusal: VerificationError | None) -> SynthesisError:
    """The error for a run with no certificate. ``refusal`` is the verifier's first, if any."""
    state = task.state
    if state.ending == "interrupted":
        return SynthesisError("interrupted before any certificate", Reason.INTERRUPTED)
    if refusal is not None:
        return SynthesisError(
            f"the exact verifier refused every design that looked valid ({refusal}). Try "
            "another mesh or method"
        )
    # A solver's failure tells the user least, so it is reported only if there is no other cause.
    causes = [error for error in state.errors if error.reason != Reason.SOLVER_FAILED]
    causes += [entry.lack for entry in state.ranked if entry.lack]
    if budget := {"time_limit": "time limit", "max_steps": "budget of steps"}.get(state.ending):
        so_far = f" So far, {causes[0]}" if causes else ""
        # The user's constraints are the cause whenever a design was valid except for them.
        unmet = causes and causes[0].reason == Reason.CONSTRAINTS_UNMET
        return SynthesisError(
            f"the {budget} was spent before any certificate. Raise {state.ending}.{so_far}",
            Reason.CONSTRAINTS_UNMET if unmet else Reason.BUDGET_SPENT,
        )
    causes += state.errors
    return causes[0] if causes else _nothing_valid(task)


def _nothing_valid(task: Task) -> SynthesisError:
    """The error for a run that finished with no valid candidate. It names the likeliest option."""
    state = task.state
    valid = state.latest and task.max_bytes and assess(task, state.latest, min_rate=0)
    if valid and (error := too_small(task, valid.candidate)):
        return error
    rates = [one["decay_rate"] for one in state.history if one["decay_rate"] is not None]
    best = f" The best rate on a whole mesh was {max(rates):.3g}." if rates else ""
    if task.constraints:
        rate = f" at the rate {task.decay_rate:g}" if task.decay_rate else ""
        return SynthesisError(
            f"the search found no design under {', '.join(map(repr, task.constraints))} that "
            f"decays{rate}.{best} Try without the constraints to see what the plant allows",
            Reason.CONSTRAINTS_UNMET,
        )
    if task.decay_rate is not None:
        return SynthesisError(
            f"the decay rate {task.decay_rate:g} is out of this search's reach.{best} Ask for "
            "less or for none, widen the input limits, or give a finer mesh",
            Reason.RATE_OUT_OF_REACH,
        )
    if task.controller is not None:
        return SynthesisError("the search proved no region for the controller that you gave")
    if task.filter is not None:
        stiffness = too_fast_for_sampling(task.system)
        remedy = f". Try a model without {stiffness}" if stiffness else ""
        return SynthesisError(f"the search found no region that it could prove to be held{remedy}")
    return SynthesisError(
        f"the search proved no region round the set point.{best} "
        f"{known_of_the_set_point(task.system)} Try a mesh that is smaller or finer there, or "
        "another method or initializer"
    )


def _below_its_faults(task: Task, refusal: VerificationError) -> tuple[Candidate, float] | None:
    """The refused candidate with its level lowered to the least V at a fault, and its volume.

    None if that leaves no valid region, or one that fails a demand of the user's.
    """
    if refusal.verdict is None:
        return None
    candidate, faults = refusal.verdict.candidate, refusal.verdict.violations
    level = min(candidate.lyapunov[list(one.vertices)].min(initial=np.inf) for one in faults)
    if not 0 < level < (candidate.level or 0):
        return None
    smaller = judged(task, candidate.replace(level=level))
    return None if smaller is None or lack_of(task, *smaller) else smaller
