"""The moving mesh's own refinement policy."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwactl._arrays import positive_number
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.moving_mesh.budget import Budget
from pwactl.search.moving_mesh.cells import Residuals
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.merging import flipped, merged
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.schedule import Plan
from pwactl.search.moving_mesh.splitting import split
from pwactl.search.moving_mesh.surfaces import cut_along_surfaces
from pwactl.search.parts.costs import vertex_weights
from pwactl.search.parts.refinement import RefinementPolicy


@dataclass(frozen=True, kw_only=True)
class AdaptiveRefinement(RefinementPolicy):
    """Spend a budget of vertices where they add most to the region.

    The last round's Lagrange multipliers say how much volume the conditions at each vertex cost.
    By them it merges vertices that are worth little, splits the edges that promise most, and flips
    edges where that eases the decrease condition. A mesh that is not a moving one is only split.

    Args:
        new_vertices: The share by which the number of vertices grows in a round, up to the budget.
            More spends the budget while the region has yet to take its shape.
        vertex_price: A vertex is merged away if that loses less of the region than this share of
            ``barrier weight / number of vertices``. More frees more vertices for use elsewhere.
    """

    new_vertices: float = 0.3
    vertex_price: float = 0.12

    def __post_init__(self) -> None:
        positive_number(self.new_vertices, "new_vertices")
        positive_number(self.vertex_price, "vertex_price")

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
            design = thinned(design, self.vertex_price * plan.barrier_weight / count)
        elif budget.room(design) <= 0:
            return None
        growth = 0.0 if plan.is_stuck else self.new_vertices
        wanted = int((1 + growth) * count) + 5 - len(design.values)  # 5 more, for a tiny mesh
        design = cut_along_surfaces(split(design, min(wanted, budget.room(design))))
        if may_rewire and plan.grows_slowly and system.n_states > 1:
            design = flipped(design)
        return design.handed_on()


def thinned(design: MeshDesign, price: float) -> MeshDesign:
    """Merge the vertices that are worth less than ``price``, and dearer ones if there are too many.

    The price is tripled until the mesh fits the budget. It never passes a fifth of a mean vertex's
    share of the volume, so that thinning cannot eat the region.
    """
    budget = Budget.of(design.problem)
    for attempt in range(12):  # The last price is 3^11, or 177,000, times the first.
        design = merged(design, min(price * 3**attempt, 0.2 / len(design.values)))
        if budget.room(design) >= 0 or not design.problem.task.has_time():
            break
    return design


def _with_guessed_duals(design: MeshDesign, barrier_weight: float) -> MeshDesign:
    """With the dual values of a barrier's central path, where ``dual * slack = weight``."""
    # The floor keeps the dual of a row that binds, or is broken, finite and positive.
    slack = np.maximum(-Residuals(design).at_vertices, design.problem.rates.decay)
    return replace(design, duals=barrier_weight * vertex_weights(design.mesh)[:, None] / slack)
