"""The paper's non-convex program, for any smooth cost.

It is solved to a local optimum by convex steps. Each lowers the cost's tangent plus a penalty on
the step's length, and counts only if the true cost falls. So every iterate is a valid design.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pwactl._arrays import Floats, finite_array
from pwactl.errors import InputError, SynthesisError
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.search.assessment import assess
from pwactl.search.convex_step.formulation import LEVEL_GAP, RATE_TOLERANCE, Formulation
from pwactl.search.convex_step.rows import least_rate
from pwactl.search.convex_step.step import take
from pwactl.search.methods.raise_rate import RaiseRate
from pwactl.search.options import starting_point
from pwactl.search.parts.constraints import Constraint, shortfall
from pwactl.search.parts.costs import Cost, Quadratic, vertex_weights
from pwactl.search.parts.linear import normalised, units, unknowns
from pwactl.search.phase import Phase
from pwactl.search.scaling import Scaling
from pwactl.search.solvers import back_end
from pwactl.search.synthesizer import Synthesizer
from pwactl.search.task import Task

Objective = Callable[[Candidate], float]
Gradient = Callable[[Candidate], tuple[ArrayLike, ArrayLike]]

_NUDGE = 1e-6  # The step of a finite difference, relative to each unknown's size.
_LEAST_REACH = 1e-4  # A step that changes no unknown by more than this share is not worth taking.
_STALL = 1e-6  # A smaller relative fall of the cost is within the solver's error.


def polish(
    start: ClosedLoopCertificate | Candidate,
    cost: Objective,
    *,
    system: Plant | None = None,
    gradient: Gradient | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
    decay_rate: float | None = None,
    solver: str = "clarabel",
    max_steps: int = 30,
    time_limit: float | None = None,
) -> ClosedLoopCertificate:
    """Lower a smooth cost of V, U and the decay rate, on the mesh of ``start``.

    From a certificate the result has the same region, no higher a cost and, to the solver's
    tolerance, no lower a rate. Only ``constraints`` or a ``decay_rate`` that it does not meet come
    before that.

    Each shell of V keeps its own rate too, unless ``decay_rate`` is given or the cost rewards it.

    Args:
        start: A certificate, or any candidate. One with no ``level`` must come to decay on its
            whole mesh, and its region is then free to change.
        cost: A function of a candidate, whose V is scaled so that the region is ``V < 1``.
        system: The plant. A certificate brings its own.
        gradient: Gives the cost's derivatives in V, (N,), and in U, (N, m). Without it they come
            from finite differences, at one call of ``cost`` for each unknown.
        constraints: What the result must meet.
        decay_rate: The least rate of the result, in place of the start's own.
        solver: The back end of the steps.
        max_steps: The most steps to take.
        time_limit: The seconds after which to stop.

    Raises:
        SynthesisError: No valid design was reached from a candidate.
    """
    system = system or (start.system if isinstance(start, ClosedLoopCertificate) else None)
    if not isinstance(system, Plant):
        raise InputError("system: give the plant, unless start is a certificate")
    for field, function in ("cost", cost), ("gradient", gradient or cost):
        if not callable(function):
            raise InputError(f"{field}: expected a function of a candidate, got {function!r}")
    back_end(solver).require()
    phase = _Polish(starting_point(system, start, "start"), cost, gradient, solver)
    return Synthesizer(
        system,
        method=[phase],
        constraints=constraints,
        decay_rate=decay_rate,
        max_steps=max_steps,
        time_limit=time_limit,
    ).run()


@dataclass(frozen=True, eq=False)
class _ProximalCost(Cost):
    """``slopes . y + stiffness * (sum of weight_i (dy_i / size_i)^2)``, where y = (V, U).

    The stiffness is the least for which, unconstrained, no ``dy_i / size_i`` exceeds ``reach``.
    """

    slopes: Floats
    reach: float

    def quadratic(self, system: Plant, candidate: Candidate) -> Quadratic:
        count, sizes = len(candidate.lyapunov), units(system, candidate)[:-1]
        weights = vertex_weights(candidate.mesh) + 0.1 / count  # Tiny simplices count a little.
        weights = np.concatenate([weights, np.repeat(weights, system.n_inputs)])
        # Unconstrained, dy_i / size_i = -slope_i size_i / (2 stiffness weight_i).
        stiffness = np.abs(self.slopes * sizes / weights).max() / (2 * self.reach)
        # The penalty is |rows @ y - target|^2, which is 0 at the present y.
        roots = np.sqrt(stiffness * weights) / np.where(sizes > 0, sizes, 1)
        rows = sparse.diags_array(roots, format="csr")
        target = roots * unknowns(system, candidate)[:-1]
        penalty = Quadratic.squares(
            lyapunov=rows[:, :count], control=rows[:, count:], target=target
        )
        return Quadratic(lyapunov=self.slopes[:count], control=self.slopes[count:]) + penalty


@dataclass(frozen=True, eq=False)
class _Polish(Phase):
    """Raise the rate of ``start`` until it is valid, if need be, and then lower the ``cost``."""

    start: Candidate
    cost: Objective
    gradient: Gradient | None
    solver: str
    name = "polish"
    sacrifice = 1.0  # The lowest cost wins, whatever its region.

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        system, design = task.system, self.start
        yield design
        if not _decays(task, design):
            for design in RaiseRate().run(task, self.start):
                yield design
        if _decays(task, design):
            design = normalised(design)
            rate = least_rate(system, design)
            claimed = design.decay_rate or 0
            floor = task.decay_rate or (min(rate, claimed) if claimed > 0 else rate)
            yield from self._descend(task, design.replace(decay_rate=rate), floor)

    def _descend(self, task: Task, design: Candidate, floor: float) -> Iterator[Candidate]:
        """A trust-region method, whose iterates all decay at the rate ``floor`` or faster.

        A step may change each unknown by the share ``reach`` of its size. As is usual, the reach
        starts large, doubles after a success and is quartered after a failure.
        """
        system, constraints, reach = task.system, task.constraints, 0.5
        value, slopes = self._value(design), self._slopes(task, design)
        while reach > _LEAST_REACH:
            rate_slope = min(slopes[-1], 0)  # A step never seeks a lower rate.
            # With no rate to hold, a step holds that of each shell of V.
            by_shells = design.level and not (task.decay_rate or rate_slope)
            step = Formulation(
                system,
                design.replace(decay_rate=None if by_shells else floor),
                _ProximalCost(slopes[:-1], reach),
                constraints,
                rate_slope=rate_slope,
            )
            trial = take(step, self.solver, time.monotonic() + task.seconds_left())
            new_value = self._value(trial)
            broken, still_broken = (shortfall(constraints, system, one) for one in (design, trial))
            if broken:  # Mending comes before the cost, and must gain 1% a step to be worth it.
                is_better = still_broken < 0.99 * broken
            else:
                is_better = new_value < value and not still_broken
            if not (is_better and _holds(task, trial, floor)):
                reach /= 4
                continue
            yield trial
            if not broken and value - new_value < _STALL * abs(value):
                return
            design, value, reach = trial, new_value, 2 * reach
            slopes = self._slopes(task, design)

    def _value(self, design: Candidate) -> float:
        value = finite_array(self.cost(design), "cost")
        if value.size != 1:
            raise InputError(f"cost: expected one number, got shape {value.shape}")
        return float(value.item())

    def _slopes(self, task: Task, design: Candidate) -> Floats:
        """The cost's derivatives in V, in U and in the rate."""
        count, rate, value = len(design.lyapunov), design.decay_rate or 0, self._value(design)
        in_rate = (self._value(design.replace(decay_rate=rate * (1 + _NUDGE))) - value) / rate
        if self.gradient is not None:
            parts = [finite_array(part, "gradient").ravel() for part in self.gradient(design)]
            if [part.size for part in parts] != [count, design.control.size]:
                raise InputError("gradient: expected a pair, shaped like lyapunov and control")
            return np.concatenate([*parts, [in_rate / _NUDGE]])
        point, nudges = unknowns(task.system, design)[:-1], _NUDGE * units(task.system, design)
        slopes = np.append(np.zeros_like(point), in_rate / _NUDGE)
        for index in np.flatnonzero(nudges[:-1]):
            if not task.seconds_left():
                raise SynthesisError("the time limit was spent on finite differences")
            moved = point.copy()
            moved[index] += nudges[index]
            inputs = moved[count:].reshape(design.control.shape)
            nudged = design.replace(lyapunov=moved[:count], control=inputs)
            slopes[index] = (self._value(nudged) - value) / nudges[index]
        return slopes


def _decays(task: Task, design: Candidate) -> bool:
    return least_rate(task.system, design) > (task.decay_rate or 0)


def _holds(task: Task, design: Candidate, floor: float) -> bool:
    """Whether a normalised ``design`` is valid on its whole region at the rate ``floor``."""
    found = assess(task, design)
    least = floor - RATE_TOLERANCE * Scaling.of(task.system).rate
    return found is not None and found.level > 1 - LEVEL_GAP and found.decay_rate >= least
