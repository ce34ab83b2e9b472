"""What each round of the moving mesh may do, and when the rounds end.

The *barrier weight* is the sum of the weights of the rows' logs (``barrier.py``). It is about the
share of the volume that the barrier holds back. A run starts with a large one, which keeps every
row slack and so allows long moves. It shrinks whenever the region grows slowly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from pwactl.search.moving_mesh.border import is_star_shaped
from pwactl.search.moving_mesh.budget import Budget, step_work
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.target import MENDING_URGENCY, shrinkage

FIRST_BARRIER_WEIGHT = 0.3
TRUST = 1.2  # A vertex may about double its distance from the set point in a round.
FEWEST_ITERATIONS = 12  # The damping needs about this many Newton steps to adapt and to pay off.
SETTLED = 0.02  # A barrier weight and a growth below this mean that the region has its shape.

_FAST_GROWTH = 0.1  # A round that adds this share was held back by the trust, not by the mesh.
_FAST_SHRINKAGE = 0.15  # Likewise of the target's ``log_size``: about an eighth off each reach.
_MENDING_TRUST = 0.015  # Over so short a move, the model of a row is as good as the row.
_OVERSHOOT = 0.1  # More would leave larger pieces in the new mode, whose rows must be mended.
# The arms of a region that winds grow by their tips, which takes many rounds and a low barrier
# weight. They count as growing while a round adds this share, below this weight.
_WINDING_GROWTH, _WINDING_WEIGHT = 0.004, 0.1
_IDLE_ROUNDS = 2  # Rounds with no gain that end a run. Waiting longer adds about 0.1%.
_MENDING_ROUNDS = 2  # Mending takes one or two as a rule.
_PATIENCE = 4  # Rounds with no valid design before a run steps back: twice that many.


@dataclass(frozen=True)
class Plan:
    """What the step and the refinement may do in one round.

    Attributes:
        barrier_weight: The sum of the weights of the rows' logs.
        trust: How far a vertex may move along each axis, over its distance from the set point.
        overshoot: Likewise, how far a vertex of the border may pass a switching surface.
        work: What is left of the budget.
        is_mending: Whether the trust is too low for the round to meet any new demand.
        is_stuck: Whether a round has failed to mend the rows. Less is then asked of the next.
        grows_slowly: Whether the region has roughly its shape, so that finer work pays.
        keeps_region: Whether the vertices stay put, and the cost alone is lowered.
        changes_noise_share: Whether the band's c may change, which breaks some rows.
        hastens_fan: Whether to demand more than the decay rate of the fan. That could be at odds
            with the user's constraints, so it waits until a design has met them.
    """

    barrier_weight: float = FIRST_BARRIER_WEIGHT
    trust: float = TRUST
    overshoot: float = _OVERSHOOT
    work: float = math.inf
    is_mending: bool = False
    is_stuck: bool = False
    grows_slowly: bool = False
    changes_noise_share: bool = True
    hastens_fan: bool = True
    keeps_region: bool = False


@dataclass(frozen=True)
class Report:
    """What a step did: its ``work``, and whether its move had to be undone."""

    work: float
    undone: bool = False

    @classmethod
    def guessed(cls, design: MeshDesign) -> Report:
        """For a user's step that gave no report: the work of a short round on ``design``."""
        (count, c), d = design.mesh.simplices.shape, design.table.shape[1]
        return cls(2 * FEWEST_ITERATIONS * step_work(count * (c + 3) * c * d))


def _lacks_a_state(design: MeshDesign) -> bool:
    """Whether a required state is off its mesh."""
    states = design.problem.required_states
    return bool(len(states) and (design.mesh.locate(states)[0] < 0).any())


class Schedule:
    """The state of a run between its rounds. ``GrowRegion`` describes the arguments."""

    def __init__(
        self, problem: GrowthProblem, trust: float, shrink: float, last_weight: float
    ) -> None:
        self.budget, self._task = Budget.of(problem), problem.task
        self._full_trust, self._shrink, self._last_weight = trust, shrink, last_weight
        # A round sees only a model of a nonlinear plant's radius, and of a user's constraint.
        self._has_modelled_rows = not problem.dynamics.is_affine or bool(problem.task.constraints)
        self._weight, self._trust, self._overshoot = FIRST_BARRIER_WEIGHT, trust, _OVERSHOOT
        self._spent = self._last_work = self._spent_growing = 0.0
        self._growth = 1.0  # the share of volume that the last round added
        self._moves_fast = True  # whether the region grew fast in it, or the target shrank fast
        self._failures = 0  # rounds since the last valid design
        self._idle = 0  # rounds at the last barrier weight since the last gain
        self._winds = False  # whether the region is not star-shaped
        self._lacks_states = False  # whether a required state is still outside it
        self._last_valid: MeshDesign | None = None

    @property
    def goes_on(self) -> bool:
        """Whether another round is worth its work."""
        can_pay = self._work_left > self._last_work / 2
        most_idle = _PATIENCE if self._failures else _IDLE_ROUNDS
        setting_up = 3 * self._task.state.longest_assessment  # as measured on large meshes
        return can_pay and self._idle < most_idle and self._task.has_time(setting_up)

    def plan(self, design: MeshDesign) -> Plan:
        """What the next step or refinement may do to ``design``.

        Passing a switching surface breaks rows, and so does a long move if rows are only modelled.
        A round may take that risk if three more can be paid for, and either the last design was
        valid, or its region still grew or its target shrank fast. Any other round is for mending.
        """
        can_mend = self._work_left > 3 * self._last_work
        takes_risks = can_mend and (self._moves_fast or not self._failures)
        is_mending = self._has_modelled_rows and not takes_risks
        return Plan(
            barrier_weight=self._weight,
            trust=min(_MENDING_TRUST, self._full_trust) if is_mending else self._trust,
            overshoot=self._overshoot if takes_risks and self.budget.admits(design) else 0.0,
            work=self._work_left,
            is_mending=is_mending,
            is_stuck=self._last_valid is not None and self._failures > 1,
            grows_slowly=self._growth <= _FAST_GROWTH,
            changes_noise_share=takes_risks,
            hastens_fan=self._last_valid is not None or not self._task.constraints,
        )

    def record(
        self, before: MeshDesign, after: MeshDesign, report: Report, is_valid: bool, gained: bool
    ) -> MeshDesign:
        """Take note of a round, and return the design to go on from.

        As in any trust region method, the trust is halved by a failure and regained slowly.
        """
        self._spent, self._last_work = self._spent + report.work, report.work
        self._growth = after.volume / before.volume - 1
        self._moves_fast = self._growth > _FAST_GROWTH or shrinkage(before, after) > _FAST_SHRINKAGE
        self._spent_growing += report.work * (self._growth > _FAST_GROWTH)
        self._idle = self._idle + 1 if self._weight == self._last_weight and not gained else 0
        if self._growth < _FAST_GROWTH:
            self._weight = max(self._last_weight, self._weight * self._shrink)
        self._winds = after.problem.may_wind and not is_star_shaped(after.mesh)
        self._lacks_states = self._winds and _lacks_a_state(after)
        if self._winds and self._weight < _WINDING_WEIGHT and self._growth > _WINDING_GROWTH:
            # Its arms are still growing. A tenth more in each round, up to thrice the budget.
            more = min(after.more_vertices + self.budget.vertices // 10, 2 * self.budget.vertices)
            after = replace(after, more_vertices=more)
        if report.undone:
            self._trust /= 2
        if is_valid:
            self._last_valid, self._failures = after, 0
            self._trust = min(1.3 * self._trust, self._full_trust)
            return after
        # While a design moves fast its rows are not yet being mended, so that is no setback.
        self._failures = 1 if self._moves_fast else self._failures + 1
        never_mended = self._last_valid is None and self._failures > _MENDING_ROUNDS
        if never_mended and after.urgency > MENDING_URGENCY:
            # An accuracy has drawn the target in too far for short moves to mend. Let it out again.
            self._failures = 0
            return replace(after, urgency=1.0)
        if self._last_valid is None or self._failures < _PATIENCE:
            return after
        self._failures, self._trust, self._overshoot = 0, self._trust / 2, self._overshoot / 4
        return self._last_valid

    @property
    def _work_left(self) -> float:
        """A run that stopped while its region still grew would lose most of it, at any effort."""
        slow = _WINDING_GROWTH if self._winds else SETTLED
        has_settled = self._weight < SETTLED and self._growth < slow and not self._failures
        work = self.budget.work if has_settled else self.budget.most_work
        if self._winds:
            # A required state may lie in the eye of the spiral, where a round adds little volume.
            # Else, once the arms have stopped, half of the extra work will do to polish them.
            share = 2 if self._lacks_states else 0.5 if has_settled else 1
            work += share * self.budget.winding_work
        # Fast growth takes under a third of the work as a rule. Any more must not cost the polish.
        work += min(max(self._spent_growing - self.budget.most_work / 3, 0), self.budget.most_work)
        return work - self._spent
