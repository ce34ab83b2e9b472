"""The contractive sets that become levels of V: small, fast ones inside larger and slower ones.

A set that contracts slowly comes near the limit of what can be recovered, but runs from it would
settle slowly. So the outermost set decides the region, and the inner ones the speed. This file
grows the inner sets, and has what the two ways to add outer ones share.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pwactl._arrays import Floats
from pwactl.proof.candidate import Candidate
from pwactl.search.hulls.convex import Hull, pruned
from pwactl.search.hulls.envelope import ContractiveSet, envelope_mesh, with_best_inputs
from pwactl.search.hulls.forecast import Forecast
from pwactl.search.hulls.growth import Growth
from pwactl.search.hulls.modes import Modes
from pwactl.search.hulls.specification import Fineness, Specification
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import lqr
from pwactl.search.task import Task

# The rates of the inner sets, in poles, by the number of states. A run has only the rate of the set
# outside it until it nears the next. With more states a faster set is thinner, so they lie closer.
INNER_RATES = {2: (2, 0.7), 3: (2, 1.1, 0.6), 4: (1.8, 1.15, 0.7), 5: (1.6, 1.2, 0.8)}
_JUST_UNDER = 0.93  # poles, which a set can reach even if no input moves the slowest pole
SMALL_SEED = 0.03  # of the LQR's largest ellipsoid: small enough to fit inside the fastest set
_SHAPED_SEED = 0.2  # of the hull of untested trajectories, which a valid set must outgrow
_MOST_WORK = 55_000  # for one set, times its effort. It bounds the time and memory of the mesh.


class LevelSets(ABC):
    """Builds the sets for a ``task``, from the inside out. The options are ``HullInitializer``'s.

    Attributes:
        shrink: The factor on each set as the next is put around it, so that no two touch.
        spare_share: The share of a set's rate that may be given up to leave out vertices.
        demand_margin: The factor on a demanded rate, which pays for what the sets then lose of it.
        seconds_per_facet: A first guess at the time to mesh and prove, for a time limit.
    """

    shrink: float
    spare_share: float
    demand_margin: float
    seconds_per_facet: float

    def __init__(
        self,
        problem: ScaledProblem,
        task: Task,
        *,
        inner_rates: Sequence[float] | None = None,
        outer_rate: float | None = None,
        seed: int = 0,
    ) -> None:
        self._problem, self._task = problem, task
        self._inner_rates, self._outer_rate, self._random_seed = inner_rates, outer_rate, seed
        self._modes, self._regulator = Modes(problem), lqr(problem)
        self._pole = self._regulator.slowest
        self._demand = self.demand_margin * (task.decay_rate or 0) / problem.scaling.rate
        # x = w @ this has x' P x = |w|^2, for the LQR's P.
        self._to_ellipsoid = np.linalg.inv(np.linalg.cholesky(self._regulator.cost))
        self._sets: list[ContractiveSet] = []
        self._kept_shares: list[float] = []  # of each growth so far: see ``Growth.kept_share``
        # Bisection sets the size of a curved plant's mesh, so a trial would foretell nothing.
        finish = partial(with_best_inputs, task) if problem.dynamics.is_affine else None
        self._forecast = Forecast(task, self.seconds_per_facet, finish)

    def build(self) -> list[ContractiveSet]:
        """The sets, innermost first. Ctrl-C gives those that there are.

        There are none if the plant has no LQR, or the set point is on a limit.
        """
        if self._pole and self._modes.state_limits[1].min() > 0:
            with self._task.stopping_on_interrupt():
                self._add_sets()
        return self._sets

    @abstractmethod
    def _add_sets(self) -> None:
        """Add the inner sets, and then the outer ones."""

    def _add_inner_sets(self, share_of_effort: float) -> None:
        """One for each rate that can be reached, from the fastest on."""
        usual = INNER_RATES[min(max(self._problem.n, 2), 5)]
        rates = {self._rate(one) for one in self._inner_rates or usual}
        # If no faster set exists, the innermost is as fast as the slowest pole allows.
        fallback = set() if self._inner_rates else {self._rate(_JUST_UNDER)}
        for rate in sorted(rates | fallback, reverse=True):
            if rate in rates or not self._sets:
                self._add(self._grown(self._specification(rate, share_of_effort)))

    def _rate(self, in_poles: float) -> float:
        """That rate in scaled time, or the demanded one if that is higher."""
        return max(in_poles * self._pole, self._demand)

    def _specification(self, rate: float, share_of_effort: float) -> Specification:
        """A set that contracts toward the set point at ``rate``."""
        modes, effort = self._modes, share_of_effort * self._task.effort
        no_points = np.zeros((0, self._problem.n))
        return Specification(
            rate,
            centres=np.zeros((1, self._problem.n)),
            spare_rate=self.spare_share * rate,
            fineness=Fineness.of(modes, self._regulator, effort, rate, self._demand),
            required=no_points,
            state_limits=modes.state_limits,
            input_limits=modes.input_limits,
            inner=self.shrink * self._sets[-1].vertices if self._sets else no_points,
            seed=no_points if self._sets else self._on_ellipsoid(SMALL_SEED),
        )

    def _outer_specification(self, rate: float, share_of_effort: float) -> Specification:
        """The same for a set that should also hold ``must_contain``, with 0.1% to spare."""
        wanted, states = self._specification(rate, share_of_effort), self._task.must_contain
        if states is None:
            return wanted
        return replace(wanted, required=1.001 * self._problem.scaling.scale_states(states))

    def _on_ellipsoid(self, size: float, random_points: int = 0) -> Floats:
        """Points on the LQR's ellipsoid: the ends of n axes, and ``random_points`` for each state.

        At ``size`` 1 the ellipsoid touches a limit or a border of the set point's mode.
        """
        modes, n, gain = self._modes, self._problem.n, self._regulator.gain
        borders, gaps = modes.regions[0]
        rows = np.r_[modes.state_limits[0], borders, modes.input_limits.under(gain)]
        room = np.r_[modes.state_limits[1], gaps, modes.input_limits.bounds]
        clear = room > 1e-9  # No ellipsoid keeps a limit that the set point is on.
        # On x' P x = 1, the greatest value of row . x is the length of row in the sphere's axes.
        load = (np.linalg.norm(rows[clear] @ self._to_ellipsoid.T, axis=1) / room[clear]).max()
        others = np.random.default_rng(0).normal(size=(random_points * n, n))
        sphere = np.r_[np.eye(n), -np.eye(n), others / np.linalg.norm(others, axis=1)[:, None]]
        return size / load * sphere @ self._to_ellipsoid

    def _grown(self, wanted: Specification) -> ContractiveSet | None:
        """A set around the last one and its seed. None if there is no time, or none that fast."""
        if len(wanted.seed) and len(self._modes.members) > 1:
            # From a few points, trajectories make needles, which another model leaves sideways.
            # Taken together they have about the right shape, so a small copy is a better seed.
            shape = Growth(self._modes, wanted, wanted.seed, self._random_seed).untested()
            wanted = replace(wanted, seed=_SHAPED_SEED * shape.vertices)
        start = np.concatenate([*(one.vertices for one in self._sets[-1:]), wanted.seed])
        growth = Growth(self._modes, wanted, start, self._random_seed)
        first = hull = growth.hull
        self._forecast.begin_set()
        if not self._forecast.affords(self._work(hull)):
            return None
        with self._task.stopping_on_interrupt():  # The hull is valid after every round.
            for grown in growth:
                work = self._work(grown)
                if not self._forecast.affords(work, partial(self._trial_mesh, grown, wanted)):
                    if hull is first:
                        return None
                    break
                hull = grown
                if work > _MOST_WORK * wanted.fineness.effort:
                    break
        self._kept_shares.append(growth.kept_share)
        # The points of a seed are not valid, so the set counts only once they lie inside it.
        has_left_seed = hull.gauge(wanted.seed).max(initial=0) <= 1 - 1e-6
        return _finished(hull, wanted) if has_left_seed else None

    def _work(self, hull: Hull) -> float:
        """What the hull will cost as a mesh, in uncut facets of an exact plant with one input."""
        states = self._problem.scaling.unscale_states(hull.points)
        count = float(len(hull.facets))
        for normal, offset in self._problem.system.surfaces:
            beyond = (states @ normal > offset)[hull.facets]
            crossed = np.count_nonzero(beyond.any(axis=1) & ~beyond.all(axis=1))
            count += (self._problem.n + 1) * crossed  # about the pieces that a cut adds
        # The search for the best inputs grows as m^2.
        return count * self._modes.weight * max(self._problem.m, 1) ** 2

    def _trial_mesh(self, hull: Hull, wanted: Specification) -> Candidate:
        """The mesh that the design would have if ``hull`` were its outermost set."""
        return envelope_mesh(self._problem, self._inside(_finished(hull, wanted)), self.shrink)

    def _add(self, outer: ContractiveSet | None) -> None:
        if outer is not None:
            self._sets = self._inside(outer)

    def _inside(self, outer: ContractiveSet) -> list[ContractiveSet]:
        """The sets so far, shrunk to leave a gap, and then ``outer``."""
        return [*(replace(one, vertices=self.shrink * one.vertices) for one in self._sets), outer]

    def _volume_gain(self, outer: ContractiveSet | None) -> float:
        """The share by which its volume exceeds that of the last set."""
        return Hull(outer.vertices).size / Hull(self._sets[-1].vertices).size - 1 if outer else 0


def _finished(hull: Hull, wanted: Specification) -> ContractiveSet:
    """``hull`` without the vertices that even its shortest step has the spare rate to miss."""
    return ContractiveSet(pruned(hull.vertices, wanted.overshoot(horizon=0).min()), wanted.rate)
