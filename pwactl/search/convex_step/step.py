"""One convex step, from a candidate to a better one."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Literal

from pwactl._arrays import positive_number
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.convex_step.formulation import RATE_TOLERANCE, Formulation
from pwactl.search.convex_step.rows import least_rate
from pwactl.search.part import Part
from pwactl.search.parts.constraints import Constraint, shortfall
from pwactl.search.parts.costs import Cost
from pwactl.search.parts.fit import fitted
from pwactl.search.parts.linear import normalised
from pwactl.search.solvers import back_end, require_known
from pwactl.search.solvers.in_time import solved_in_time


@dataclass(frozen=True)
class SDPStep(Part):
    """The paper's Corollary 2, with the rows that sliding and a nonlinear plant add.

    Args:
        solver: ``"clarabel"`` on sparse cones, ``"picos"`` on the literal LMI, or ``"mosek"``.
        bound: How to bound the bilinear terms. ``"tight"`` takes far longer steps, and
            ``"paper"`` is the bound as printed.
        max_change: The greatest factor by which V at a vertex may rise or fall in one step. It is
            above 1. Less gives more and shorter steps. More leaves the program worse scaled.
    """

    solver: str = "clarabel"
    _: KW_ONLY
    bound: Literal["tight", "paper"] = "tight"
    max_change: float = Formulation.max_change

    def __post_init__(self) -> None:
        require_known(self.solver)
        if self.bound not in ("tight", "paper"):
            raise InputError(f"bound: expected 'tight' or 'paper', got {self.bound!r}")
        if positive_number(self.max_change, "max_change") <= 1:
            raise InputError(f"max_change: expected a factor above 1, got {self.max_change!r}")

    def apply(
        self,
        system: Plant,
        candidate: Candidate,
        *,
        cost: Cost | None = None,
        constraints: Sequence[Constraint] = (),
        hold_lyapunov: bool = False,
        time_limit: float = math.inf,
    ) -> Candidate:
        """A candidate on the same mesh that is no worse, with the rate that it achieves.

        Args:
            system: The plant.
            candidate: Where to start. If it has a ``level``, that region is kept as it is, and V
                need decrease only there. Otherwise V must decrease on the whole mesh.
            cost: What to lower, while the candidate's ``decay_rate`` is held or, if it has none,
                the rate of each shell of V. With no cost, the step raises the rate.
            constraints: Those that are met stay met. Mending the others comes before all else.
            hold_lyapunov: Change only the inputs, which is much cheaper.
            time_limit: The seconds that the step may take.

        Raises:
            SynthesisError: The solver failed, or ran out of time.
        """
        deadline = time.monotonic() + time_limit
        start = normalised(fitted(system, candidate, "candidate"))
        step = Formulation(
            system,
            start,
            cost,
            constraints,
            hold_lyapunov=hold_lyapunov,
            paper_bound=self.bound == "paper",
            max_change=self.max_change,
        )
        return take(step, self.solver, deadline)


def take(step: Formulation, solver: str, deadline: float) -> Candidate:
    """Solve ``step`` by ``deadline``, and go as far toward the solution as keeps the rate."""
    system, start, rate_unit = step.system, step.candidate, step.problem.scaling.rate
    rate, program = float(step.rows.rates.min() * rate_unit), step.program()
    if not program.size:
        return start.replace(decay_rate=rate)
    seconds = max(0.0, deadline - time.monotonic())
    point = solved_in_time(partial(back_end(solver).solve, program), seconds, program.nonzeros)
    floor = rate  # the least rate that the result may have
    if step.cost is None and shortfall(step.constraints, system, start):
        floor = -math.inf  # Mending a constraint may cost any rate.
    elif step.cost is not None and start.decay_rate is not None:
        floor = min(rate, start.decay_rate)  # A cost may spend what is beyond the claimed rate.
    # A solver can be wrong, and a nonlinear plant was linearised, so measure the result.
    # The linearisation's error is of second order, so a much shorter step has next to none.
    for fraction in 1, 1 / 2, 1 / 4, 1 / 16:
        trial = normalised(step.moved(fraction * point))
        if (achieved := least_rate(system, trial)) >= floor - RATE_TOLERANCE * rate_unit:
            return trial.replace(decay_rate=achieved)
    return start.replace(decay_rate=rate)
