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
    beyond_convex_steps,
    is_fast_enough,
    least_useful_rate,
    region_volume,
)
from pwactl.search.methods.initialize import Initialize
from pwactl.search.methods.lower_cost import LowerCost
from pwactl.search.methods.raise_rate import RaiseRate
from pwactl.search.parts.constraints import shortfall
from pwactl.search.parts.costs import cost_value
from pwactl.search.parts.fit import fitted
from pwactl.search.parts.refinement import FanRefinement, RefinementPolicy, UniformRefinement
from pwactl.search.phase import Phase, steps_of
from pwactl.search.task import Task

_MOST_SIMPLICES = 5000  # The default refinement gives up here, where a step takes many seconds.
_LEAST_GAIN = 0.01  # A finer mesh that gains less is not worth its simplices.
_NEARING = 0.75  # A finer mesh that leaves less than this of the gap to a useful rate is progress.
_ROUGH = 0.2  # On less than this share of the affordable simplices, a stall is the mesh's fault.


def paper_method(task: Task) -> list[Phase]:
    """The phases of ``method="paper"``."""
    for field, given in ("controller", task.controller is not None), ("effort", task.effort != 1):
        if given:
            raise InputError(f"{field}: the paper's method cannot use it. Use method='auto'")
    if reason := beyond_convex_steps(task.system):
        raise InputError(f"method: the paper's method cannot handle {reason}. Use method='auto'")
    # Designs rank by the user's cost if there is one, and else by the size of their region.
    lower_cost = LowerCost(sacrifice=0.0 if task.cost is None else 1.0)
    return [Initialize(), Refine((RaiseRate(), lower_cost))]


class _DefaultRefinement(RefinementPolicy):
    """Shorter edges everywhere, and narrower angles at the set point."""

    def refine(self, system: Plant, candidate: Candidate) -> Candidate | None:
        mesh, most = candidate.mesh, _MOST_SIMPLICES
        if system.n_states > 2:  # Halving every edge would multiply the simplices too fast.
            finer: Candidate | None = candidate.carried(*bisect(mesh, mesh.volumes > 0))
        else:
            finer = UniformRefinement(min_size=1e-3).refine(system, candidate)
        finer = finer and FanRefinement(max_fan=most).refine(system, finer)
        return finer if finer and len(finer.mesh.simplices) <= most else None


@dataclass(frozen=True)
class Refine(Phase):
    """Algorithm 2: run ``phases``, refine the mesh, and go on from the last solution.

    It ends when the policy does, or when the objectives are met and a finer mesh gained under 1%.
    """

    phases: Sequence[Phase]
    name = "refine"

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """The steps of the inner phases on each mesh, for ``task`` and from ``candidate``."""
        policy, useful = task.refinement or _DefaultRefinement(), least_useful_rate(task)
        quick = affordable_simplices(task)
        score = gap = math.inf
        while candidate is not None:
            # A phase may go on to a part of the mesh. It is the whole mesh that is refined.
            whole = latest = candidate
            for phase in self.phases:
                for latest in steps_of(phase, task, latest):  # noqa: B020
                    whole = latest if latest.mesh is candidate.mesh else whole
                    yield latest
            whole = whole.replace(level=None, decay_rate=None)
            old_score, score = score, _score(task, latest)
            old_gap, gap = gap, useful - least_rate(task.system, whole)

            # Go on while the whole mesh is nearing a useful rate, or is too coarse to judge by.
            is_nearing = 0 < gap < min(_NEARING * old_gap, useful)
            is_rough = not task.refinement and len(whole.mesh.simplices) < _ROUGH * quick
            may_stop = score < math.inf and not (is_nearing or is_rough)
            if may_stop and old_score - score < _LEAST_GAIN * abs(score):
                return
            finer = policy.within(task).refine(task.system, whole)
            if finer is None:
                return
            candidate = fitted(task.system, finer, f"{type(policy).__name__}.refine")
            most = quick if may_stop and not task.refinement else math.inf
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
