"""Shaping the softeners, so that moves behind the filter are quick and do not overshoot.

The cross-entropy method does it: draw many shapes from a normal distribution, try each on the same
runs, and fit the distribution to the best few.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.control.lookup import NOWHERE
from pwactl.control.safety_filter import SafetyFilter
from pwactl.proof.tracking_law import TrackingLaw, readings_of, softened
from pwactl.search.tracker.cascade import SPREAD, Cascade
from pwactl.search.tracker.trial import Outcome, Runs, Trial

_ELITE = 0.2  # the share of each round's shapes that the next is fitted to
_MEMORY = 0.4  # the share of the covariance that is kept, since so few shapes give a poor one
_CONVERGED = 0.004  # The search ends once the elite's costs, which are logarithms, are this close.
_PRIOR = 0.005  # holds near its first guess whatever the runs leave open
_OVERSHOOT = 5.0  # An overshoot by 1% of a move costs as much as 5% more time.
_START_WEIGHT = 0.25  # of a run from a random state, beside 1 for a move from rest


@dataclass(frozen=True, eq=False)
class Shaping:
    """The search for one ``cascade``, whose ``law`` has any softeners and the trial's period.

    The runs have no noise, and the filter is given their true states.

    Attributes:
        moves, starts: Runs from rest, and from states all over the region.
        least_knees: (b,), beyond what noise can reach.
    """

    cascade: Cascade
    law: TrackingLaw
    safety: SafetyFilter
    trial: Trial
    moves: Runs
    starts: Runs
    least_knees: Floats

    def best_shape(self, rounds: int, samples: int, has_time: Callable[[], bool]) -> Floats:
        """(b, 5), after at most these many ``rounds``, and ``samples`` in all of them together."""
        random, b = np.random.default_rng(0), len(self.least_knees)
        count = 24 + 12 * b  # a few for each number that is sought
        best, mean = np.zeros((2, b * len(SPREAD)))
        covariance = np.diag(np.tile(SPREAD, b) ** 2)
        for _ in range(rounds):
            shapes = random.multivariate_normal(mean, covariance, count, method="cholesky")
            shapes[:2] = best, mean
            costs, spent = self.costs(shapes.reshape(count, b, -1), samples)
            costs += _PRIOR * ((shapes.reshape(count, b, -1) / SPREAD) ** 2).mean(axis=(1, 2))
            order = costs.argsort()[: round(_ELITE * count)]
            best, steps = shapes[order[0]], shapes[order] - mean
            # Taken about the old mean, the covariance stretches along the way that the mean moves.
            covariance = _MEMORY * covariance + (1 - _MEMORY) * steps.T @ steps / len(order)
            mean, samples = mean + steps.mean(axis=0), samples - spent
            if np.ptp(costs[order]) < _CONVERGED or samples < 2 * spent or not has_time():
                break
        return best.reshape(b, -1)

    def costs(self, shapes: Floats, most_samples: int) -> tuple[Floats, int]:
        """The cost of each of ``shapes`` (k, b, 5), and how many samples it took to find them."""
        runs = Runs.joined(self.moves, self.starts)
        is_move = np.arange(len(runs.states)) < len(self.moves.states)
        awaited = is_move if is_move.any() else ~is_move

        def is_enough(arrived: Mask) -> bool:
            return bool(arrived.reshape(len(shapes), -1)[:, awaited].all(axis=1).mean() >= _ELITE)

        outcome = self._follow(shapes, runs, most_samples, is_enough)
        seconds, lateness, left = (
            one.reshape(len(shapes), -1)
            for one in (outcome.seconds, outcome.lateness, outcome.left)
        )
        # A run that failed counts as slower than all that arrived, and more so the farther it was.
        failed = 2 * outcome.samples * self.trial.period * (1 + np.fmin(left, 2))
        times = np.where(np.isfinite(seconds), (3 * seconds + lateness) / 4, failed)
        lengths = np.abs(runs.commands - self.cascade.model.plant.commands(runs.states))
        overshoot = outcome.overshoot.reshape(len(shapes), *lengths.shape)
        shares = (overshoot / (lengths + self.trial.band)).max(axis=2).clip(max=1)
        costs = np.log(times + self.trial.period) + _OVERSHOOT * shares * awaited
        return np.average(
            costs, axis=1, weights=np.where(is_move, 1, _START_WEIGHT)
        ), outcome.samples

    def _follow(
        self, shapes: Floats, runs: Runs, most_samples: int, is_enough: Callable[[Mask], bool]
    ) -> Outcome:
        """All the ``runs`` for the first shape, then for the second, and so on, in one batch."""
        law, observer, readings = self.law, self.law.observer, readings_of(self.cascade.model.plant)
        knots, drops = self.cascade.softeners(shapes, self.least_knees)
        batch = runs.tiled(len(shapes))
        first = (
            self.moves.settled(observer, readings),
            observer.first_prediction(self.starts.states),
        )
        fields = [("prediction", float, observer.drift.shape), ("shape", int), ("cell", np.intp)]
        memories = np.zeros(len(batch.states), fields)
        memories["prediction"] = np.tile(np.concatenate(first), (len(shapes), 1))
        memories["shape"] = np.arange(len(shapes)).repeat(len(runs.states))
        memories["cell"] = NOWHERE

        def step(
            memories: np.ndarray, states: Floats, commands: Floats
        ) -> tuple[Floats, np.ndarray]:
            s, shape = observer.correct(memories["prediction"], readings(states)), memories["shape"]
            wanted = softened(law.signals(s, commands), knots[shape], drops[shape], law.coupling)
            inputs, _, memories["cell"] = self.safety.filtered(states, wanted, memories["cell"])
            memories["prediction"] = observer.predict(s, inputs, inputs)
            return inputs, memories

        return self.trial.follow(batch, step, memories, most_samples, is_enough)
