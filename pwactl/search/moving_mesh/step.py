"""One round of the moving mesh, as a part that a user can replace."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Integral

from threadpoolctl import ThreadpoolController

from pwactl._arrays import Floats, positive_number
from pwactl.errors import InputError, SynthesisError
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.moving_mesh.barrier import Barrier
from pwactl.search.moving_mesh.border import embedding_test
from pwactl.search.moving_mesh.budget import step_work
from pwactl.search.moving_mesh.constraint_rows import on_equalities
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.program import RoundProgram
from pwactl.search.moving_mesh.schedule import FEWEST_ITERATIONS, SETTLED, Plan, Report
from pwactl.search.moving_mesh.start import resumed
from pwactl.search.moving_mesh.surfaces import cut_along_surfaces
from pwactl.search.part import Part
from pwactl.search.parts.constraints import Constraint
from pwactl.search.parts.costs import Cost
from pwactl.search.parts.fit import fitted
from pwactl.search.task import Task

_MOST_ENTRIES = 10**8  # of the banded matrix, which then takes 800 MB

_thread_pools = cache(ThreadpoolController)


@dataclass(frozen=True, kw_only=True)
class MovingMeshStep(Part):
    """Moves the vertices of a mesh, along with V and u, so that the region grows.

    The first four arguments say how much region to give up for something else.

    Args:
        rate_price: The share of the region that is worth a factor of e in the proven decay rate.
            It acts where the plant is exact and the search is free to choose that rate.
        target_weight: The share of the region that is worth a factor of e in the size of the
            target set. More holds a disturbed plant nearer to its set point.
        regret_weight: With a ``QuadraticCost``, the weight of the share by which the controller's
            cost exceeds the least. More follows the optimal inputs more closely.
        passing_weight: For a safety filter, the share of the region that is worth a factor of e
            in the inputs that it passes. More leaves the wanted input alone more often.
        iterations: The most Newton steps in a round. Fewer leave more of the work for remeshing.
    """

    rate_price: float = 0.01
    target_weight: float = 0.1
    regret_weight: float = 0.2
    passing_weight: float = 0.3
    iterations: int = 36

    def __post_init__(self) -> None:
        for name in "rate_price", "target_weight", "regret_weight", "passing_weight":
            positive_number(getattr(self, name), name)
        if not isinstance(self.iterations, Integral) or self.iterations < 1:
            raise InputError(
                f"iterations: expected a whole number above 0, got {self.iterations!r}"
            )

    def apply(
        self,
        system: Plant,
        candidate: Candidate,
        *,
        cost: Cost | None = None,
        constraints: Sequence[Constraint] = (),
    ) -> Candidate:
        """One round of a barrier method, which makes the volume as large as V's decrease allows.

        The mesh of the result is its region, with V = 1 on the border. Where that has entered a new
        mode, or the plant is nonlinear, the result may need another round to be valid.

        Args:
            system: The plant.
            candidate: Where to start. It is cut off at its ``level``, and need not be valid.
            cost: If it holds a ``RegionSize``, its other terms are traded against the volume.
            constraints: Rows to meet while the region grows.

        Raises:
            SynthesisError: The mesh is too large.
        """
        task = self.task_for(system)
        start, plan = MeshDesign.behind(candidate, task), task.state.plan or Plan()
        start = start or resumed(GrowthProblem(task), fitted(system, candidate, "candidate"))
        with _thread_pools().limit(limits=1):  # Sums, and so the result, depend on the threads.
            program = RoundProgram(self, start, plan, cost, constraints)
            barrier = Barrier(program, program.table)
            table, work = _iterate(barrier, self.iterations, plan, task, embedding_test(start))
        task.state.report = Report(work, undone=table is program.table)
        moved = program.result(table, barrier.duals)
        return on_equalities(cut_along_surfaces(moved), constraints).handed_on()


def _iterate(
    barrier: Barrier, most: int, plan: Plan, task: Task, is_embedded: Callable[[Floats], bool]
) -> tuple[Floats, float]:
    """Take Newton steps until the rows hold and the cost falls slowly.

    Returns the last table and the work done. A step that makes the border cross itself is dropped
    and ends the round, since the next one will have rows for the edges that are then near.
    """
    cells, system = barrier.program.blocks[0], barrier.system
    if system.size * system.width > _MOST_ENTRIES:
        raise SynthesisError(
            f"a mesh of {len(cells.nodes):,} simplices is too large to grow a region on. Start "
            "from a coarser one, or lower the effort"
        )
    derivatives = cells.weights.size * cells.nodes.shape[1] * barrier.table.shape[1]
    work, costs = step_work(derivatives, system.size, system.width), [barrier.cost]
    steps = min(most, max(FEWEST_ITERATIONS, plan.work / work))
    table = barrier.table
    while len(costs) <= steps and task.has_time(work):  # A unit of work is roughly a second.
        barrier.advance()
        if not is_embedded(barrier.table):
            break
        table = barrier.table
        costs.append(barrier.cost)
        # Once four steps together gain little, a new mesh will gain more than further steps.
        has_stalled = len(costs) > FEWEST_ITERATIONS and costs[-5] - costs[-1] < SETTLED
        if has_stalled and barrier.is_feasible:
            break
    return table, work * (len(costs) + 3)  # Setting up and remeshing take about four steps' work.
