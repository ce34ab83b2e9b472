"""Which of the user's demands a valid candidate fails, as the error to report."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import Reason, SynthesisError
from pwactl.geometry.cpa import CPAFunction
from pwactl.proof.candidate import Candidate
from pwactl.search.parts.constraints import shortfall
from pwactl.search.start_region import with_start
from pwactl.search.submesh import inner_part
from pwactl.search.task import Task


def lack_of(task: Task, candidate: Candidate, volume: float) -> SynthesisError | None:
    """Which of the user's conditions a valid ``candidate`` breaks."""
    if task.must_contain is None and not task.constraints:
        return None
    system, part = task.system, inner_part(candidate)
    best = f"the best region covers {volume / system.domain.volume:.3g} of the domain"
    if broken := [one for one in task.constraints if shortfall([one], system, part)]:
        return SynthesisError(
            f"no design met {', '.join(map(repr, broken))}: {best}. Loosen the constraints, lower "
            "the decay rate, or give a finer mesh",
            Reason.CONSTRAINTS_UNMET,
        )
    if task.must_contain is None:
        return None
    missed = _missed_state(task, part, part.lyapunov, "region")
    if missed is None and system.loop.has_wait:
        # The start region's first linear program settles whether it can hold these states.
        return lack_at_start(task, with_start(task, part, steps=0))
    return missed


def lack_at_start(task: Task, candidate: Candidate) -> SynthesisError | None:
    """What the start region of ``candidate`` lacks, in a loop with a delay."""
    if candidate.start is None:
        return no_start(task)
    part = inner_part(candidate)
    assert part.start is not None
    return _missed_state(task, part, part.start[:, 1], "start region")


def no_start(task: Task) -> SynthesisError:
    system = task.system
    return SynthesisError(
        "a design holds for a loop that is running, but none has a start region: no state is "
        f"proven to stay in its region while the start input {system.start_input.tolist()} acts "
        f"for the delay of {system.loop.delay:g}. Try a shorter delay or another start_input",
        Reason.NOT_ROBUST,
    )


def _missed_state(task: Task, part: Candidate, values: Floats, name: str) -> SynthesisError | None:
    """The error for a required state outside ``values < level``, which is called ``name``."""
    system, function, level = task.system, CPAFunction(part.mesh, values), part.level or 0
    if task.must_contain is None or (held := function(task.must_contain) < level).all():
        return None
    state, parts = task.must_contain[~held][0], np.linspace(0, 1, 101)
    way = function(system.set_point + np.outer(parts, state - system.set_point)) < level
    share = function.sublevel_volume(level) / system.domain.volume
    advice = "Lower the decay rate, or widen" if task.decay_rate else "Raise effort, or widen"
    return SynthesisError(
        f"no {name} that was found holds the state {state.tolist()}: the best {name} covers "
        f"{share:.3g} of the domain, and reaches {parts[way].max(initial=0):.0%} of the way to it. "
        f"{advice} the limits",
        Reason.STATE_OUT_OF_REACH,
    )
