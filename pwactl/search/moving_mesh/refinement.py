"""The moving mesh's own refinement policy."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.moving_mesh.cells import Residuals
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.merging import flipped, merged
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.schedule import Budget, Plan
from pwactl.search.moving_mesh.settings import SETTINGS
from pwactl.search.moving_mesh.splitting import split
from pwactl.search.moving_mesh.surfaces import cut_along_surfaces
from pwactl.search.parts.costs import vertex_weights
from pwactl.search.parts.refinement import RefinementPolicy


@dataclass(frozen=True)
class AdaptiveRefinement(RefinementPolicy):
    """Spend a budget of vertices where the dual values of the last round say that they pay.

    It merges vertices that are worth little, splits the edges that promise most, and flips edges
    where that eases the decrease condition. On a mesh that is not a moving one it only splits.
    """

    def refine(self, system: Plant, candidate: Candidate) -> Candidate | None:
        """``candidate`` on a better mesh for ``system``, or None if nothing may be changed."""
        task = self.task_for(system)
        design, plan = MeshDesign.behind(candidate, task), task.state.plan or Plan()
        may_rewire = design is not None and not design.problem.mesh_is_fixed
        design = design or MeshDesign.on_whole_mesh(GrowthProblem(task), candidate)
        if not design.duals.any():
            design = _with_guessed_duals(design, plan.barrier_weight)

        count, budget = len(design.values), Budget.of(design.problem)
        if may_rewire:
            design = thinned(design, SETTINGS.vertex_price * plan.barrier_weight / count)
        elif budget.room(design) <= 0:
            return None
        growth = SETTINGS.new_vertices if plan.adds_vertices else 0.0
        wanted = int((1 + growth) * count) + 5 - len(design.values)  # 5 more, for a tiny mesh
        design = cut_along_surfaces(split(design, min(wanted, budget.room(design))))
        if may_rewire and plan.flips and system.n_states > 1:
            design = flipped(design)
        return design.handed_on()


def thinned(design: MeshDesign, price: float) -> MeshDesign:
    """Merge the vertices that are worth less than ``price``, and dearer ones if there are too many.

    No merge is made at more than a fifth of a mean vertex's share of the volume.
    """
    budget = Budget.of(design.problem)
    for attempt in range(12):
        design = merged(design, min(price * 3**attempt, 0.2 / len(design.values)))
        if budget.room(design) >= 0 or not design.problem.task.has_time():
            break
    return design


def _with_guessed_duals(design: MeshDesign, barrier_weight: float) -> MeshDesign:
    """With the dual values of a barrier's central path, where ``dual * slack = weight``."""
    slack = np.maximum(-Residuals(design).at_vertices, design.problem.rates.decay)
    return replace(design, duals=barrier_weight * vertex_weights(design.mesh)[:, None] / slack)
