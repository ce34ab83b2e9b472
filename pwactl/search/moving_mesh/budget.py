"""How much work and how many vertices a run of the moving mesh may spend.

Work is counted, never timed, so that a run repeats exactly. A unit is roughly a second.
"""

from __future__ import annotations

from dataclasses import dataclass

from pwactl.limits import MAX_SIMPLICES
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.problem import GrowthProblem

# The budget at effort 1, for 1, 2, 3, and 4 or more states. More vertices resolve the border better
# but leave work for fewer rounds, and a Newton step costs far more with each further state.
_VERTICES = 40, 300, 550, 400
_WORK = 1.0, 2.8, 11.0, 30.0
# A curved plant loses some rounds to mending, and with three states is then still growing at 11.
_CURVED_WORK = 1.0, 2.8, 16.0, 30.0
# If it bends much it grows by a few percent in each round, for twice as long again.
_MOST_CURVED_WORK = 1.0, 2.8, 36.0, 30.0
# With weights Q and R the hulls are no fallback, so the moving mesh itself must near the limit.
_WORK_WITH_WEIGHTS = 1.0, 2.8, 33.0, 60.0
# A plant with ranges of parameters, or in a sampled loop, has several times the rows.
_ROBUST_VERTICES = 40, 300, 620, 250
_ROBUST_WORK = 4.0, 14.0, 88.0, 150.0
# A nonlinear plant's target shrinks only once the mesh round it is fine. Each step needs mending.
_MOST_CURVED_TARGET_WORK = 4.0, 26.0, 88.0, 150.0
# In the plane, about thirty more rounds for an exact plant and ten for any other.
_WINDING_WORK, _ROBUST_WINDING_WORK = 18.0, 36.0


@dataclass(frozen=True)
class Budget:
    """What a run may spend.

    Attributes:
        work: After this much, a run ends if its region has stopped growing.
        most_work: After this much, it ends in any case. Below effort 1 it is that of effort 1.
        winding_work: How much more a region may take that is not star-shaped.
        vertices: The size to refine the mesh to.
        simplices: The most that a certificate may have.
    """

    work: float
    most_work: float
    winding_work: float
    vertices: int
    simplices: int

    @classmethod
    def of(cls, problem: GrowthProblem) -> Budget:
        task, column = problem.task, min(problem.n, len(_WORK)) - 1
        if task.system.is_exact:
            vertices, work = _VERTICES, _WORK_WITH_WEIGHTS if problem.weights else _WORK
        else:
            vertices, work = _ROBUST_VERTICES, _ROBUST_WORK
        is_curved = work is _WORK and not problem.dynamics.is_affine
        work, most = (_CURVED_WORK, _MOST_CURVED_WORK) if is_curved else (work, work)
        if problem.meshes_target and not problem.dynamics.is_affine:
            most = _MOST_CURVED_TARGET_WORK
        # A step's work grows faster than the vertices, so they grow more slowly than the effort.
        count = vertices[column] * task.effort**0.6
        if problem.mesh_is_fixed and problem.n < 3:
            count *= 4  # Positions are no unknowns there, so steps are cheap.
        most_work, cap = most[column] * max(task.effort, 1), task.max_simplices or MAX_SIMPLICES
        winding = (_WINDING_WORK if task.system.is_exact else _ROBUST_WINDING_WORK) * task.effort
        return cls(work[column] * task.effort, most_work, winding, int(count), cap)

    @property
    def most_vertices(self) -> int:
        """The most in a mesh that comes from elsewhere. On more, too few rounds could be paid."""
        return 2 * self.vertices

    def room(self, design: MeshDesign) -> int:
        """How many more vertices ``design`` may have. It is negative if there are too many."""
        count = len(design.values)
        at_cap = self.simplices * count / design.claimed_simplices
        allowed = self.vertices + design.more_vertices
        return int(min(allowed, 0.9 * at_cap)) - count  # Cuts along surfaces take the rest.

    def admits(self, design: MeshDesign) -> bool:
        """Whether rounds can be afforded on a mesh that the built-in refinement did not make."""
        fits = len(design.values) <= self.most_vertices + design.more_vertices
        return fits and design.claimed_simplices <= self.simplices


def step_work(derivatives: int, unknowns: int = 0, band_width: int = 0) -> float:
    """The work of one Newton step: a fixed part, the rows' ``derivatives``, and the factorisation.

    The coefficients were fitted to timings.
    """
    return 2e-3 + 8e-8 * derivatives + 2.5e-11 * unknowns * band_width**2
