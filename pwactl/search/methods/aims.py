"""The objectives of the phases that take convex steps, and tests of whether they are met."""

from __future__ import annotations

import warnings

from pwactl.plant.base import Plant
from pwactl.plant.loop import loop_entry
from pwactl.proof.candidate import Candidate
from pwactl.proof.propose.rates import assess
from pwactl.search.convex_step.formulation import RATE_WITHOUT_LQR
from pwactl.search.convex_step.rows import least_rate
from pwactl.search.parts.constraints import Constraint, MustContain
from pwactl.search.phase import Phase
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import lqr
from pwactl.search.required_states import required_states
from pwactl.search.task import Task

QUICK_SIMPLICES = 1000  # On this many, a convex step takes about a second.


def sought_rate(task: Task) -> float:
    """The rate that is large enough: the user's, or half that of the LQR's slowest pole.

    A piecewise affine V proves a lower rate than a quadratic one. So asking for the LQR's whole
    rate would leave only a small region.
    """
    if task.decay_rate:
        return task.decay_rate
    problem = ScaledProblem(task.system)
    scaled = lqr(problem).slowest / 2 or RATE_WITHOUT_LQR
    return scaled * problem.scaling.rate


def least_useful_rate(task: Task) -> float:
    """The rate at or below which a design is of no use: the user's, or 1% of that sought."""
    return task.decay_rate or 0.01 * sought_rate(task)


def affordable_simplices(task: Task) -> int:
    """The most simplices on which a step is quick. With PICOS it is a dense LMI, so far fewer."""
    is_dense = task.step is not None and task.step.solver == "picos"
    return QUICK_SIMPLICES // 8 if is_dense else QUICK_SIMPLICES


def is_fast_enough(task: Task, candidate: Candidate) -> bool:
    """Whether V falls at a useful rate on the whole mesh of ``candidate``."""
    return least_rate(task.system, candidate.replace(level=None)) >= least_useful_rate(task)


def region_volume(system: Plant, candidate: Candidate) -> float:
    """The volume of the largest valid region of ``candidate``, or 0."""
    found = assess(system, candidate)
    return found.volume if found else 0.0


def all_constraints(task: Task) -> tuple[Constraint, ...]:
    """The user's constraints, with ``must_contain`` as one more."""
    held = () if task.must_contain is None else (MustContain(required_states(task)),)
    return task.constraints + held


def stands_aside(phase: Phase, system: Plant) -> bool:
    """Whether ``phase``, which takes convex steps, must skip ``system``. If so, it warns."""
    if reason := beyond_convex_steps(system):
        name = type(phase).__name__
        warnings.warn(f"method: {name} was passed over, as it cannot handle {reason}", stacklevel=2)
    return reason is not None


def beyond_convex_steps(system: Plant) -> str | None:
    """What ``system`` has that only the moving mesh designs for, in words, or None."""
    loop = system.loop
    if loop.needs_band or (system.n_inputs and loop.input_error.any()):
        return f"a loop with {' and '.join(loop_entry(loop))}"
    return "a disturbed set point" if system.is_disturbed else None
