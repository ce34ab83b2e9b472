"""The loop of rounds: optimise on a mesh, hand out the result, improve the mesh."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from threadpoolctl import ThreadpoolController

from pwactl.proof.candidate import Candidate
from pwactl.proof.propose.rates import assess
from pwactl.search.moving_mesh.barrier import Barrier
from pwactl.search.moving_mesh.budget import Budget, work_of
from pwactl.search.moving_mesh.fences import is_embedded
from pwactl.search.moving_mesh.limits import Reach
from pwactl.search.moving_mesh.model import Model
from pwactl.search.moving_mesh.program import Round
from pwactl.search.moving_mesh.rewiring import coarsened, flipped
from pwactl.search.moving_mesh.seams import cut_along_seams
from pwactl.search.moving_mesh.sheet import Sheet
from pwactl.search.moving_mesh.speed import hastened
from pwactl.search.moving_mesh.splitting import refined
from pwactl.search.moving_mesh.start import first_sheet
from pwactl.search.phase import Phase
from pwactl.search.task import Task

STEPS = 12  # in a round, and up to three times as many while rows are broken or the cost falls fast
FIRST_GAP, LAST_GAP = 0.3, 0.006  # about the share of the volume that the barrier holds back
REACH = Reach(trust=1.2, depth=0.1)
FAST = 0.1  # growth in a round above which the mesh is not yet what holds the region back
PATIENCE = 4  # rounds without a gain, or without a valid result
PRICE = 0.12  # a vertex stays if it is worth this share of the gap, over the number of vertices
GROWTH = 0.3  # of the number of vertices, in a round


class RegionPhase(Phase):
    """Grows a region by moving the vertices of its mesh, along with V and u, and by refining it.

    It serves any plant. It starts from the candidate that it is given, if that is valid, and else
    from a small fan. It yields only valid candidates, each larger than the last, or the first
    to hold the states that the region must contain.
    """

    name = "region"

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Yield ever larger regions for ``task``, starting from ``candidate``."""
        search, threads = _Search(Model(task), candidate), ThreadpoolController()
        while search.goes_on():
            with threads.limit(limits=1):  # The sums, and so the result, depend on their number.
                search.optimise()
            if (better := search.judge()) is not None:
                yield better
            search.remesh()


class _Search:
    """The state of one run."""

    def __init__(self, model: Model, candidate: Candidate | None) -> None:
        self.model, self.budget = model, Budget.of(model)
        self.sheet = first_sheet(model, candidate)
        self.safe: Sheet | None = None  # the last valid sheet
        self.work, self.last_work = self.budget.work, 0.0
        self.gap, self.reach = FIRST_GAP, REACH
        self.best, self.growth = (False, 0.0), 1.0
        self.failures = self.idle = 0
        if candidate is not None:
            self._thin(self.gap)

    def goes_on(self) -> bool:
        is_paid = self.work > self.last_work / 2
        return is_paid and self.idle < PATIENCE and self.model.task.seconds_left() > 0

    def optimise(self) -> None:
        """Take steps of the barrier method on the present mesh."""
        model, sheet = self.model, hastened(self.model, self.sheet)
        program = Round(model, sheet, self.gap, self._reach_now())
        barrier = Barrier(program, program.table)
        work, costs = work_of(barrier), [barrier.cost]
        steps = min(3 * STEPS, max(STEPS, self.work / work))
        while len(costs) <= steps and model.task.seconds_left() > 0:
            barrier.advance()
            costs.append(barrier.cost)
            if len(costs) > STEPS and barrier.is_feasible and costs[-5] - costs[-1] < FAST / 5:
                break
        self.last_work = work * (len(costs) + 3)
        self.work -= self.last_work
        self.sheet = program.result(barrier.table, barrier.duals[0])
        if not is_embedded(model, self.sheet.mesh):
            self.sheet = replace(sheet, loads=self.sheet.loads)
            self.reach = replace(self.reach, trust=self.reach.trust / 2)
        self.growth = self.sheet.volume / sheet.volume - 1

    def judge(self) -> Candidate | None:
        """The present design, if it is valid and the best so far."""
        task, whole = self.model.task, cut_along_seams(self.model, self.sheet)
        result = whole.candidate(self.model)
        found = assess(task.system, result, task.decay_rate or 0)
        self.failures += 1
        if found is None:
            return None
        if found.level > 0.9999:
            self.safe, self.failures = whole, 0
            self.reach = replace(self.reach, trust=min(1.3 * self.reach.trust, REACH.trust))
        if len(whole.mesh.simplices) > self.budget.simplices:
            return None
        standing = whole.holds(self.model.goals, found.level), found.volume
        is_idle = self.gap == LAST_GAP and standing < (self.best[0], 1.0002 * self.best[1])
        self.idle = self.idle + 1 if is_idle else 0
        if standing <= self.best:
            return None
        self.best = standing
        return result.replace(level=found.level, decay_rate=found.decay_rate)

    def remesh(self) -> None:
        """Spend vertices where the last round says that they pay, and tighten the barrier."""
        if not self.goes_on():
            return
        if self.safe is not None and self.failures >= PATIENCE:
            self.sheet, self.failures = self.safe, 0
            self.reach = Reach(self.reach.trust / 2, self.reach.depth / 4)
        if self.growth < FAST:
            self.gap = max(LAST_GAP, self.gap * 0.65)
        model, count = self.model, len(self.sheet.values)
        self._thin(PRICE * self.gap / count)
        pace = 0.0 if self.safe and self.failures > 1 else 0.4 if self.growth > 2 * FAST else 1.0
        wanted = int((1 + GROWTH * pace) * count) + 5 - len(self.sheet.values)
        self.sheet = refined(model, self.sheet, min(wanted, self.budget.room(self.sheet)))
        self.sheet = cut_along_seams(model, self.sheet)
        if not model.keeps_mesh and model.n > 1 and self.growth < FAST:
            self.sheet = flipped(model, flipped(model, self.sheet))

    def _thin(self, price: float) -> None:
        """Merge the vertices worth less than ``price``, and dearer ones if there are too many."""
        for attempt in range(0 if self.model.keeps_mesh else 12):
            count = len(self.sheet.values)
            self.sheet = coarsened(self.model, self.sheet, min(price * 3**attempt, 0.2 / count))
            if self.budget.room(self.sheet) >= 0 or not self.model.task.seconds_left():
                break

    def _reach_now(self) -> Reach:
        """Crossing a seam breaks rows, and so does a long move for a nonlinear plant.

        So a round that follows such a breach, or that may be the last, only mends.
        """
        if self.work > 3 * self.last_work and (not self.failures or self.growth > FAST):
            return self.reach
        return Reach(self.reach.trust if self.model.is_affine else 0.015, 0.0)
