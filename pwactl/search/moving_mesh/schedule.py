"""The budget of a run of the moving mesh, and what each of its rounds may do.

Work is counted, never timed, so that a run repeats exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from pwactl.limits import MAX_SIMPLICES
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.settings import SETTINGS


@dataclass(frozen=True)
class Budget:
    """What a run may spend.

    Attributes:
        work: After this much, a run ends if its region has settled.
        most_work: After this much, it ends in any case. Below effort 1 it is that of effort 1.
        vertices: The size to refine the mesh to.
        simplices: The most that a certificate may have.
    """

    work: float
    most_work: float
    vertices: int
    simplices: int

    @classmethod
    def of(cls, problem: GrowthProblem) -> Budget:
        task, size = problem.task, min(problem.n, len(SETTINGS.work)) - 1
        counts = SETTINGS.vertices if task.system.is_exact else SETTINGS.robust_vertices
        vertices = counts[size] * task.effort**SETTINGS.vertices_by_effort
        if problem.mesh_is_fixed and problem.n < 3:
            vertices *= SETTINGS.fixed_mesh_vertices
        work, cap = SETTINGS.work[size], task.max_simplices or MAX_SIMPLICES
        if not task.system.is_exact:
            work *= SETTINGS.robust_work[size]
        elif problem.weights:
            work *= SETTINGS.weighted_work[size]
        return cls(work * task.effort, work * max(task.effort, 1), int(vertices), cap)

    def room(self, design: MeshDesign) -> int:
        """How many more vertices ``design`` may have. It is negative if there are too many."""
        count = len(design.values)
        at_cap = self.simplices * count / design.claimed_simplices
        return int(min(self.vertices, 0.9 * at_cap)) - count  # Cuts along surfaces take the rest.

    def admits(self, design: MeshDesign) -> bool:
        """Whether rounds can be afforded on a mesh that the built-in refinement did not make."""
        fits = len(design.values) <= SETTINGS.excess_vertices * self.vertices
        return fits and design.claimed_simplices <= self.simplices


def step_work(derivatives: int, unknowns: int = 0, band_width: int = 0) -> float:
    """The work of one Newton step: a fixed part, the rows' ``derivatives``, and the factorisation.

    The coefficients were fitted to timings, so that a unit is roughly a second.
    """
    return 2e-3 + 8e-8 * derivatives + 2.5e-11 * unknowns * band_width**2


@dataclass(frozen=True)
class Plan:
    """What the step and the refinement may do in one round.

    Attributes:
        barrier_weight: The sum of the weights of the rows' logs.
        trust: How far a vertex may move along each axis, over its distance from the set point.
        overshoot: Likewise, how far a vertex of the border may pass a surface.
        work: What is left of the budget.
        adds_vertices: Whether refinement should add vertices. It waits while rows are being mended.
        flips: Whether refinement should flip edges, which pays only once the shape has settled.
        keeps_region: Whether the vertices stay put, and the cost alone is lowered.
        hastens_fan: Whether to demand more than the decay rate of the fan. That could be at odds
            with the user's constraints, so it waits until a design has met them.
    """

    barrier_weight: float = SETTINGS.first_barrier_weight
    trust: float = SETTINGS.trust
    overshoot: float = SETTINGS.overshoot
    work: float = math.inf
    adds_vertices: bool = True
    flips: bool = False
    hastens_fan: bool = True
    keeps_region: bool = False


@dataclass(frozen=True)
class Report:
    """What a step did: its ``work``, and whether its move had to be undone."""

    work: float
    undone: bool = False

    @classmethod
    def guessed(cls, design: MeshDesign) -> Report:
        """For a step that left none: the fewest Newton steps on ``design``, as in the plane."""
        (count, c), d = design.mesh.simplices.shape, design.table.shape[1]
        return cls(2 * SETTINGS.iterations[0] * step_work(count * (c + 3) * c * d))


class Schedule:
    """The state of the loop between rounds: the barrier weight, the trust, and the work spent."""

    def __init__(self, problem: GrowthProblem) -> None:
        self.budget, self._task = Budget.of(problem), problem.task
        self._has_modelled_rows = not problem.dynamics.is_affine or bool(problem.task.constraints)
        self._weight = SETTINGS.first_barrier_weight
        self._trust, self._overshoot = SETTINGS.trust, SETTINGS.overshoot
        self._spent = self._last_work = 0.0
        self._growth = 1.0  # the share of volume that the last round added
        self._failures = 0  # rounds since the last valid design
        self._idle = 0  # rounds at the last barrier weight since the last gain
        self._last_valid: MeshDesign | None = None

    @property
    def goes_on(self) -> bool:
        """Whether another round is worth its work."""
        can_pay = self._work_left > self._last_work / 2
        most_idle = SETTINGS.patience if self._failures else SETTINGS.idle_rounds
        setting_up = 3 * self._task.state.longest_assessment  # as measured on large meshes
        return can_pay and self._idle < most_idle and self._task.has_time(setting_up)

    def plan(self, design: MeshDesign) -> Plan:
        """What the next step or refinement may do to ``design``.

        Passing a surface breaks rows, and so does a long move if rows are only modelled. So a round
        does neither if it must mend such rows, or if it may be among the last.
        """
        is_fast = self._growth > SETTINGS.fast_growth
        is_bold = self._work_left > 3 * self._last_work and (is_fast or not self._failures)
        trust = SETTINGS.mending_trust if self._has_modelled_rows and not is_bold else self._trust
        overshoot = self._overshoot if is_bold and self.budget.admits(design) else 0.0

        return Plan(
            self._weight,
            trust,
            overshoot,
            self._work_left,
            adds_vertices=self._last_valid is None or self._failures <= 1,
            flips=not is_fast,
            hastens_fan=self._last_valid is not None or not self._task.constraints,
        )

    def record(
        self, before: MeshDesign, after: MeshDesign, report: Report, is_valid: bool, gained: bool
    ) -> MeshDesign:
        """Take note of a round, and return the design to go on from."""
        self._spent, self._last_work = self._spent + report.work, report.work
        self._growth = after.volume / before.volume - 1
        is_last_weight = self._weight == SETTINGS.last_barrier_weight
        self._idle = self._idle + 1 if is_last_weight and not gained else 0
        if self._growth < SETTINGS.fast_growth:
            self._weight = max(SETTINGS.last_barrier_weight, self._weight * SETTINGS.barrier_shrink)
        if report.undone:
            self._trust /= 2
        if is_valid:
            self._last_valid, self._failures = after, 0
            self._trust = min(1.3 * self._trust, SETTINGS.trust)
            return after
        self._failures += 1
        if self._last_valid is None or self._failures < SETTINGS.patience:
            return after
        self._failures, self._trust, self._overshoot = 0, self._trust / 2, self._overshoot / 4
        return self._last_valid

    @property
    def _work_left(self) -> float:
        """A run that stopped while its region still grew would lose most of it, at any effort."""
        has_settled = max(self._weight, self._growth) < SETTINGS.settled and not self._failures
        return (self.budget.work if has_settled else self.budget.most_work) - self._spent
