"""The closed loop of a linear model from one sample to the next, and the gains of its signals.

All quantities are deviations from rest. The loop's state is x, the memory z and the past inputs.
The input that acts in a phase is one of the last few. The model takes their mean, and the
difference is a disturbance. So the loop is time-invariant, however the delay varies.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pwactl._arrays import Floats
from pwactl.proof.holding.balls import above, joined, mean, product, size
from pwactl.proof.holding.flow import flow_of
from pwactl.proof.holding.responses import summed_responses
from pwactl.proof.holding.setting import Setting
from pwactl.proof.kernel.arithmetic import Ball


class SampledLoop:
    """The loop round the model ``slopes`` = [A B].

    Its disturbances, in this order, are the noise, the law's rounding, and for each phase the
    ``Flow``'s mean p0 and its kick. A signal's *gain* is a matrix with a column for each of those,
    and then for each entry of the neighbourhood. Times their bounds, it bounds the signal.

    Attributes:
        flows: The ``Flow`` of each phase.
        gains: For each signal:
            ``"state"``, ``"error"``    x and the commanded quantities, at the ends of the phases
            ``"memory"``, ``"input"``   z, and u of every age
            ``"conditions"``            the rows of the law's conditions
            ``("velocity", phase)``     A x + B u at the phase's start, under the mean input
            ``("spread", phase)``       the input that acts in it, less that mean
    """

    def __init__(self, setting: Setting, slopes: Floats) -> None:
        n, m, q, law = setting.n, setting.m, setting.q, setting.law
        oldest, p = setting.phases[0].oldest, len(setting.sensed)
        self.flows = [flow_of(slopes, phase.duration) for phase in setting.phases]

        # Each quantity is a matrix that acts on the state and the disturbances of this sample.
        counts = [n, q, *[m] * oldest, p, q + m, *[m, n] * len(self.flows)]
        x, z, *others = map(Ball.of, np.split(np.eye(sum(counts)), np.cumsum(counts[:-1])))
        past, (noise, rounding, *pushes) = others[:oldest], others[oldest:]
        arguments = joined([z, _applied(setting.sensed, x) + noise])
        answer = _applied(law.matrix[:, : q + p], arguments) + rounding
        inputs = [answer[q:], *past]  # by age

        signals: dict[Hashable, list[Ball]] = {"state": [], "memory": [z], "input": inputs}
        signals["conditions"] = [_applied(law.conditions[:, : q + p], arguments)]
        for index, (phase, flow) in enumerate(zip(setting.phases, self.flows, strict=True)):
            possible, (push, kick) = inputs[: phase.oldest + 1], pushes[2 * index : 2 * index + 2]
            usual = mean(possible)
            signals["state"].append(x)
            signals["velocity", index] = [_applied(slopes, joined([x, usual]))]
            signals["spread", index] = [one - usual for one in possible]
            x = product(flow.transition, joined([x, usual + push])) + kick
        signals["error"] = [_applied(setting.commanded, one) for one in signals["state"]]

        following = joined([x, answer[:q], *inputs[:oldest]])
        every = _gains(following, joined([one for rows in signals.values() for one in rows]))
        # The past inputs of every age share one entry of the neighbourhood for each input.
        kept = every.shape[1] - oldest * m
        by_past = every[:, kept:].reshape(len(every), oldest, m).sum(axis=1)
        every = np.c_[every[:, :kept], above(by_past)]
        self.gains: dict[Hashable, Floats] = {}
        for name, rows in signals.items():
            own, every = np.split(every, [len(rows) * rows[0].shape[0]])
            self.gains[name] = np.max(np.split(own, len(rows)), axis=0)


def _applied(matrix: Floats, quantity: Ball) -> Ball:
    return product(Ball.of(matrix), quantity)


def _gains(following: Ball, signals: Ball) -> Floats:
    """The gains of ``signals`` from each disturbance, and then from each state at the start."""
    states = following.shape[0]
    sums, peaks = summed_responses(
        following[:, :states], following[:, states:], signals[:, :states]
    )
    return np.c_[above(sums + size(signals[:, states:])), peaks]
