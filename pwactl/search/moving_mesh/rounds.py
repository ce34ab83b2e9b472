"""Calling a step or a refinement policy, which may be a user's, on a design of the moving mesh.

Such a part takes and returns a plain ``Candidate``. The built-in ones need more: the ``MeshDesign``
with its dual values, and the round's ``Plan``. These are left in ``task.state`` for the call, and
the step leaves its ``Report`` there.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from pwactl.proof.candidate import Candidate
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.schedule import Plan, Report
from pwactl.search.moving_mesh.start import resumed
from pwactl.search.moving_mesh.step import MovingMeshStep
from pwactl.search.parts.constraints import Constraint
from pwactl.search.parts.costs import Cost
from pwactl.search.parts.fit import fitted, require_kind
from pwactl.search.parts.refinement import RefinementPolicy


def moved(
    step: MovingMeshStep,
    design: MeshDesign,
    plan: Plan,
    cost: Cost | None,
    constraints: Sequence[Constraint],
) -> tuple[MeshDesign, Report]:
    """``design`` after one ``step``, and what that step did."""
    task = design.problem.task
    with _round(design, plan) as start:
        result = step.within(task).apply(task.system, start, cost=cost, constraints=constraints)
    design = _received(design, result, f"{type(step).__name__}.apply")
    return design, task.state.report or Report.guessed(design)


def refined(policy: RefinementPolicy, design: MeshDesign, plan: Plan) -> MeshDesign:
    """``design`` on the mesh that ``policy`` makes of it, if it makes one."""
    task = design.problem.task
    with _round(design, plan) as start:
        finer = policy.within(task).refine(task.system, start)
    return design if finer is None else _received(design, finer, f"{type(policy).__name__}.refine")


@contextmanager
def _round(design: MeshDesign, plan: Plan) -> Iterator[Candidate]:
    """Gives the candidate of ``design``, while the run's state holds the design and ``plan``."""
    state = design.problem.task.state
    state.plan, state.report = plan, None
    try:
        yield design.handed_on()
    finally:
        state.plan = None


def _received(given: MeshDesign, result: Candidate, source: str) -> MeshDesign:
    """The design that a part made from ``given``. Unless a built-in part made it, it is checked."""
    problem, system = given.problem, given.problem.system
    require_kind(result, Candidate, source)
    for known in problem.task.state.design, given:  # a built-in part's result, or no change
        if known is not None and known.is_behind(result):
            return known
    if problem.law is None:
        result = fitted(system, result, source)
    else:  # A given law may break its limits outside the region, so its inputs are not judged.
        at_rest = np.tile(system.set_input, (len(result.lyapunov), 1))
        fitted(system, result.replace(control=at_rest), source)
    return resumed(problem, result)
