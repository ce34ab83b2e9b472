"""What the phases that take convex steps aim for, and when they are content."""

from __future__ import annotations

from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.proof.propose.rates import assess
from pwactl.search.convex_step.rows import least_rate
from pwactl.search.parts.constraints import (
    Constraint,
    MustContain,
)
from pwactl.search.parts.initializers import lqr
from pwactl.search.scaling import Scaling
from pwactl.search.task import Task

MOST_STEPS = 30  # The most that a phase takes on one mesh.
STALL = 3e-3  # A step that gains less, relatively, ends a phase.
AMPLE = 1000  # The simplices on which a convex step takes about a second.


def sought_rate(task: Task) -> float:
    """The rate that is large enough: the user's, or half that of the LQR's slowest pole."""
    return task.decay_rate or lqr(task.system)[2] / 2 or Scaling.of(task.system).rate / 20


def least_useful_rate(task: Task) -> float:
    """The rate at or below which a design is of no use."""
    return task.decay_rate or sought_rate(task) / 100


def affordable_simplices(task: Task) -> int:
    """The simplices on which steps are still quick. The literal LMI is solved densely."""
    return AMPLE // 8 if task.step and task.step.solver == "picos" else AMPLE


def is_fast_enough(task: Task, candidate: Candidate) -> bool:
    return least_rate(task.system, candidate.replace(level=None)) >= least_useful_rate(task)


def region_volume(system: Plant, candidate: Candidate) -> float:
    found = assess(system, candidate)
    return found.volume if found else 0.0


def all_constraints(task: Task) -> tuple[Constraint, ...]:
    held = () if task.must_contain is None else (MustContain(task.must_contain),)
    return task.constraints + held
