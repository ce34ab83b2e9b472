"""The end of a run: its best candidate as a certificate, or else the reason why there is none."""

from __future__ import annotations

from typing import Any

import numpy as np

from pwactl.errors import InputError, Reason, SynthesisError, VerificationError
from pwactl.plant.equilibrium import NOT_AT_REST
from pwactl.proof.candidate import Candidate
from pwactl.proof.certificate import ClosedLoopCertificate, certify
from pwactl.search.assessment import assess
from pwactl.search.demands import lack_at_start, lack_of
from pwactl.search.diagnosis import known_of_the_set_point
from pwactl.search.ranking import judged
from pwactl.search.start_region import with_start
from pwactl.search.table_size import too_small
from pwactl.search.task import Task

_RETREATS = 3  # To a lower level of a refused candidate. Each costs a run of the verifier.


def best_certificate(task: Task, settings: dict[str, Any]) -> ClosedLoopCertificate:
    """The best candidate that the exact verifier passes, or an error that says why none is."""
    state, refusal, lack = task.state, None, None
    history = [dict(record) for record in state.history]
    provenance = settings | {"ending": state.ending, "history": history}
    waiting = [(entry.rank[1:], entry.candidate) for entry in state.ranked if not entry.lack]
    for _ in range(len(waiting) + _RETREATS):
        if not waiting:
            break
        rank, candidate = waiting.pop(0)
        if task.system.loop.has_wait:
            candidate = with_start(task, candidate)
            if (missing := lack_at_start(task, candidate)) is not None:
                lack = lack or missing
                continue
        try:
            return certify(task.system, candidate, provenance=provenance)
        except VerificationError as error:
            refusal = refusal or error
            if smaller := _short_of_the_faults(task, error):
                waiting.append(((smaller[1], rank[1]), smaller[0]))
                waiting.sort(key=lambda one: one[0], reverse=True)
    for violation in refusal.verdict.violations if refusal and refusal.verdict is not None else ():
        if NOT_AT_REST in violation.message:
            raise InputError(violation.message)
    raise lack or _why_none(task, refusal)


def _why_none(task: Task, refusal: VerificationError | None) -> SynthesisError:
    state = task.state
    if state.ending == "interrupted":
        return SynthesisError("interrupted before any certificate", Reason.INTERRUPTED)
    if refusal is not None:
        return SynthesisError(
            f"the exact verifier refused every design that looked valid ({refusal}). Try "
            "another mesh or method"
        )
    budget = {"time_limit": "time limit", "max_steps": "budget of steps"}.get(state.ending)
    errors = [error for error in state.errors if error.reason != Reason.SOLVER_FAILED]
    errors += [entry.lack for entry in state.ranked if entry.lack]
    errors += [] if budget else state.errors
    if budget:
        lack = f" So far, {errors[0]}" if errors else ""
        # The user's conditions are the cause whenever a design was valid but for them.
        unmet = errors and errors[0].reason == Reason.CONSTRAINTS_UNMET
        return SynthesisError(
            f"the {budget} was spent before any certificate. Raise {state.ending}.{lack}",
            Reason.CONSTRAINTS_UNMET if unmet else Reason.BUDGET_SPENT,
        )
    return errors[0] if errors else _nothing_valid(task)


def _nothing_valid(task: Task) -> SynthesisError:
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
    return SynthesisError(
        f"the search proved no region round the set point.{best} "
        f"{known_of_the_set_point(task.system)} Try a mesh that is smaller or finer there, or "
        "another method or initializer"
    )


def _short_of_the_faults(task: Task, refusal: VerificationError) -> tuple[Candidate, float] | None:
    """The refused candidate at a level below all its faults, and its volume, if that will do."""
    if refusal.verdict is None:
        return None
    candidate, faults = refusal.verdict.candidate, refusal.verdict.violations
    level = min(candidate.lyapunov[list(one.vertices)].min(initial=np.inf) for one in faults)
    if not 0 < level < (candidate.level or 0):
        return None
    smaller = judged(task, candidate.replace(level=level))
    return None if smaller is None or lack_of(task, *smaller) else smaller
