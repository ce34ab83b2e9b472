"""Trial runs: many moves of the true plant at once, with a quick step of fixed length.

A run leaves the batch once it has stayed near its command for a while, or has long come no nearer.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.plant.fixed_step import FixedStep
from pwactl.plant.signals import Sensors
from pwactl.proof.linear_observer import LinearObserver
from pwactl.search.tracker.model import Model

_STAY = 0.25  # of the time that a run took to arrive: it must stay that long, or one ``dwell``
_HIGHER_PEAK = 1.1  # times the last
_PATIENCE = 25  # dwells for which a run may come no nearer, besides the time that it took so far
_PROGRESS = 0.01  # of the band, or within it of the error: coming nearer by less is no progress
_GRACE = 1.25  # Once enough runs have arrived, the others get this many times as long.
_MOST_SUBSTEPS = 8

Step = Callable[[np.ndarray, Floats, Floats], tuple[Floats, np.ndarray]]
"""From the memories, the true states and the commands of k runs to their inputs and memories."""


class Runs(NamedTuple):
    """k runs: their first states, the inputs that acted until then, their commands and plants."""

    states: Floats
    inputs: Floats
    commands: Floats
    members: Floats

    def settled(self, observer: LinearObserver, readings: Sensors) -> Floats:
        """(k, q): the prediction of an ``observer`` that has long seen these states and inputs."""
        q = len(observer.drift)
        forced = observer.correct(np.zeros(q), readings(self.states))
        forced = observer.predict(forced, self.inputs, self.inputs)
        loop = observer.transition @ (np.eye(q) - observer.gain @ observer.output)
        return np.linalg.solve(np.eye(q) - loop, forced.T).T.astype(float)

    @classmethod
    def joined(cls, *parts: Runs) -> Runs:
        """Those of each of ``parts`` in turn."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def tiled(self, count: int) -> Runs:
        """All of them, ``count`` times over."""
        return Runs(*(np.tile(one, (count, 1)) for one in self))


class Outcome(NamedTuple):
    """What became of each of k runs. Errors are in bands, and that of the worst command counts.

    Attributes:
        seconds: The time from which it stayed within the band. Infinite if it did not arrive.
        overshoot: (k, c), how far it went past each command, in the plant's units.
        lateness: The integral of its error over time, as a share of its first error.
        left: Its last error, as a share of its first.
        samples: How many steps the whole batch took.
    """

    seconds: Floats
    overshoot: Floats
    lateness: Floats
    left: Floats
    samples: int


@dataclass(frozen=True, eq=False)
class Trial:
    """The loop of a ``model``'s plant with this ``period``, and its longest delay.

    Attributes:
        band: (c,). A run's time is that from which it stays so near to its command.
        goal: (c,), how near it must then come to have arrived. It is at most the band.
        dwell: The time in which the linear loop settles.
    """

    model: Model
    period: float
    band: Floats
    goal: Floats
    dwell: float

    def follow(
        self,
        runs: Runs,
        step: Step,
        memories: np.ndarray,
        most_samples: int,
        is_enough: Callable[[Mask], bool] = np.all,
    ) -> Outcome:
        """Follow ``runs`` until they end, or a little longer than it takes enough to arrive."""
        commanded, count = self.model.plant.commands, len(runs.states)
        plants, active = _Plants(self.model, self.period, runs), np.arange(count)
        ways = np.sign(runs.commands - commanded(runs.states))
        first = (np.abs(runs.commands - commanded(runs.states)) / self.band).max(axis=1).clip(1)
        overshoot, arrived = np.zeros(ways.shape), np.zeros(count, bool)
        last_away, last_short, last_nearer, area = np.zeros((4, count))
        nearest, latest, dwell = first.copy(), first.copy(), self.dwell / self.period
        peak = np.zeros(count)

        sample = 0
        while len(active) and sample < most_samples:
            sample, commands = sample + 1, runs.commands[active]
            inputs, memories = step(memories, plants.states, commands)
            plants.advance(inputs)
            errors = commanded(plants.states) - commands
            size = np.nan_to_num((np.abs(errors) / self.band).max(axis=1), nan=np.inf)
            overshoot[active] = np.fmax(overshoot[active], ways[active] * errors)
            latest[active], area[active] = size, area[active] + size
            last_away[active[size > 1]] = sample
            last_short[active[~(np.abs(errors) <= self.goal).all(axis=1)]] = sample
            nearer = active[size < nearest[active] - _PROGRESS * nearest[active].clip(max=1)]
            nearest[nearer], last_nearer[nearer] = latest[nearer], sample
            # A step of load starts with no error, so its progress counts from its peak. A peak must
            # be clearly higher, or noise on a run that is stuck would pass for progress for ever.
            rising = active[size > _HIGHER_PEAK * peak[active]]
            nearest[rising] = peak[rising] = latest[rising]

            stays = sample - last_short[active] >= np.maximum(dwell, _STAY * last_away[active])
            is_lost = sample > 2 * last_nearer[active] + _PATIENCE * dwell
            if (ends := stays | is_lost | np.isinf(size)).any():
                arrived[active[stays]] = True
                active, memories = active[~ends], memories[~ends]
                plants.keep(~ends)
                if is_enough(arrived):
                    most_samples = min(most_samples, math.ceil(_GRACE * sample))
        seconds = np.where(arrived, self.period * last_away, np.inf)
        return Outcome(seconds, overshoot, self.period * area / first, latest / first, sample)


class _Plants:
    """The true plants of some runs. Within a sample, each gets the mean of what acts on it."""

    def __init__(self, model: Model, period: float, runs: Runs) -> None:
        plant, n = model.plant, model.n
        self._plant, self._period, self._members = plant, period, runs.members
        self.states, self._own = runs.states, ~plant.kept.is_kept
        age, self._late_share = divmod(plant.loop.delay / period, 1)
        # (x, u) of the last few samples, the latest first. It holds what was sent to the actuators.
        self._sent = np.repeat(np.c_[runs.states, runs.inputs][None], int(age) + 2, axis=0)

        # The step is exact for the model, and must be short beside how much the plants differ.
        differences = (model.slopes - model.ab)[..., :n]
        speed = np.abs(np.linalg.eigvals(differences)).max()
        self._substeps = int(np.clip(np.ceil(2 * speed * period), 1, _MOST_SUBSTEPS))
        a = model.ab[:, :n] * model.scale[:n, None] / model.scale[:n]
        self._step = FixedStep(period / self._substeps, n, a * np.outer(self._own, self._own))

    def advance(self, inputs: Floats) -> None:
        """Go on to the next sample, given this one's ``inputs``."""
        plant, kept, n = self._plant, self._plant.kept, self._plant.n_states
        summed = np.c_[self.states, inputs]
        rates = (self.states - plant.set_point) @ kept.rates[kept.integrals, :n].T
        summed[:, kept.integrals] += self._period * rates
        for state, source in kept.commands.items():
            summed[:, state] += self._period * summed[:, source]
        self._sent = np.concatenate([summed[None], self._sent[:-1]])
        acting = (1 - self._late_share) * self._sent[-2] + self._late_share * self._sent[-1]

        def velocity(x: Floats) -> Floats:
            modes = plant.mode_at(x) if len(plant.regions) > 1 else np.zeros(len(x), np.intp)
            return self._own * plant.model.dynamics.velocity_of(
                self._members, x, acting[:, n:], modes
            )

        x = np.where(self._own, self.states, acting[:, :n])
        with np.errstate(all="ignore"):  # A poor trial may leave the plant's domain.
            for _ in range(self._substeps):
                x = self._step(velocity, x)
        self.states = np.where(self._own, x, summed[:, :n])

    def keep(self, which: Mask) -> None:
        """Drop the other runs."""
        self.states, self._members = self.states[which], self._members[which]
        self._sent = self._sent[:, which]
