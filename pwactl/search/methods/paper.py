"""The paper's method: the two phases of Algorithm 1, inside Algorithm 2."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pwactl.errors import InputError
from pwactl.geometry.refine import bisect
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.convex_step.rows import least_rate
from pwactl.search.methods.aims import (
    affordable_simplices,
    all_constraints,
    is_fast_enough,
    least_useful_rate,
    region_volume,
)
from pwactl.search.methods.initialize import Initialize
from pwactl.search.methods.lower_cost import LowerCost
from pwactl.search.methods.raise_rate import RaiseRate
from pwactl.search.parts.constraints import (
    shortfall,
)
from pwactl.search.parts.costs import cost_value
from pwactl.search.parts.fit import fitted
from pwactl.search.parts.refinement import FanRefinement, RefinementPolicy, UniformRefinement
from pwactl.search.phase import Phase, steps_of
from pwactl.search.task import Task

_FINEST = 5000  # the most simplices to try


def paper_method(task: Task) -> list[Phase]:
    """The phases of ``method="paper"``."""
    for field, given in ("controller", task.controller is not None), ("effort", task.effort != 1):
        if given:
            raise InputError(f"{field}: the paper's method cannot use it. Use method='auto'")
    # Whatever meets a user's cost better is better, but the default cost stands for the region.
    lower_cost = LowerCost(sacrifice=0.0 if task.cost is None else 1.0)
    return [Initialize(), Refine((RaiseRate(), lower_cost))]


class _DefaultRefinement(RefinementPolicy):
    """Shorter edges everywhere, and narrower angles at the set point."""

    def refine(self, system: Plant, candidate: Candidate) -> Candidate | None:
        mesh = candidate.mesh
        if system.n_states > 2:  # Halving every edge would multiply the simplices too fast.
            finer: Candidate | None = candidate.carried(*bisect(mesh, mesh.volumes > 0))
        else:
            finer = UniformRefinement(min_size=1e-3).refine(system, candidate)
        finer = finer and FanRefinement(max_fan=_FINEST).refine(system, finer)
        return finer if finer and len(finer.mesh.simplices) <= _FINEST else None


@dataclass(frozen=True)
class Refine(Phase):
    """Algorithm 2: run ``phases``, refine the mesh, and go on from the last solution.

    It ends when the policy does, or when the objectives are met and a finer mesh gained under 1%.
    """

    phases: Sequence[Phase]
    name = "refine"

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """The steps of the inner phases on each mesh, for ``task`` and from ``candidate``."""
        policy = task.refinement or _DefaultRefinement()
        score = gap = math.inf
        while candidate is not None:
            whole = latest = candidate
            for phase in self.phases:
                for latest in steps_of(phase, task, latest):  # noqa: B020
                    whole = latest if latest.mesh is candidate.mesh else whole
                    yield latest
            whole = whole.replace(level=None, decay_rate=None)
            old_score, score = score, _score(task, latest)
            old_gap, gap = gap, least_useful_rate(task) - least_rate(task.system, whole)
            content = score < math.inf and not 0 < gap < min(
                0.75 * old_gap, least_useful_rate(task)
            )
            own = task.refinement is None
            rough = own and len(whole.mesh.simplices) < affordable_simplices(task) / 5
            if content and not rough and old_score - score < 0.01 * abs(score):
                return
            most = affordable_simplices(task) if content and own and not rough else math.inf
            with task.calling(policy):
                finer = policy.refine(task.system, whole)
            if finer is None:
                return
            candidate = fitted(task.system, finer, f"{type(policy).__name__}.refine")
            if len(candidate.mesh.simplices) > min(most, task.max_simplices or math.inf):
                return
            yield candidate


def _score(task: Task, candidate: Candidate) -> float:
    """What a round achieved, the less the better. It is infinite unless the objectives are met."""
    system, whole = task.system, candidate.replace(level=None)
    if not is_fast_enough(task, whole) or shortfall(all_constraints(task), system, whole):
        return math.inf
    if task.cost is not None:
        return cost_value(task.cost, system, whole)
    return -region_volume(system, whole)
