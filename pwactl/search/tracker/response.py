"""How a linear tracker behaves on the true plant near its rest points, by its step responses.

Each *case* is one rest point's linearisation with no delay, or with the longest. The closed loop
of a case, on the plant's state and the observer's prediction, is ``v_next = loop v + forcing``.
After a step in the forcing, v - v_final shrinks by the powers of ``loop``. The most that bounded
noise can do is its bound times the total variation of its step response. None of this is a proof.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.tracker.linear import Estimator
from pwactl.search.tracker.model import Model

_UNKNOWN_LOAD = 0.02  # a step at each input, in half-ranges. No plant is quite as it is stated.
_GAIN_MARGIN = 1.3  # The loop must be stable with this much more or less gain than in any case.
_LONGEST_DELAY = 6  # periods. A loop that is sampled faster is judged as if it were not.
_BLOCK = 12  # samples of a response between two doublings of their spacing
_DECAYS = 8  # time constants of the slowest pole, after which a response is over


class Figures(NamedTuple):
    """The worst of all cases, for c commands and the signals of a law, which end with m inputs.

    Attributes:
        swing: (c,), the peak error when the parameters leave their nominal values, under a load.
        ripple: (c,), the most that noise, and any offset, leave of the error.
        signal_ripple: The most that noise moves each signal.
        step_inputs: (m, c), the peak of each input after a unit step in each command.
        duration: The mean time that the error lasts after a step in the command or the load.
        overshoot: After a step in a command, as a share of it.
    """

    swing: Floats
    ripple: Floats
    signal_ripple: Floats
    step_inputs: Floats
    duration: float
    overshoot: float


@dataclass(frozen=True, eq=False)
class Cases:
    """K sampled linear plants. Their state is the distance of (x, what was sent) from rest.

    Attributes:
        transition, by_input: As in ``Sampled``, for each case.
        rests: (K, n + m), scaled.
        starts: (K, n), the nominal plant's rest state for the same command.
        commands: (K, c), as offsets.
    """

    model: Model
    period: float
    transition: Floats
    by_input: Floats
    rests: Floats
    starts: Floats
    commands: Floats

    @classmethod
    def of(cls, model: Model) -> Cases:
        """At the first, the middle and the last of the model's commands."""
        loop, rests, n = model.plant.loop, model.rests, model.n
        period = max(loop.sample_time, loop.delay / _LONGEST_DELAY)
        depth, cases = math.ceil(loop.delay / period), []
        for k in np.unique(np.linspace(0, len(rests.commands) - 1, 3).astype(int)):
            start, command = (
                model.scaled(rests.nominal[k]),
                rests.commands[k] - model.command_origin,
            )
            for ab, point in zip(model.slopes[k], model.scaled(rests.points[k]), strict=True):
                for delay in sorted({0, loop.delay}):
                    sampled = model.sampled(ab, period, delay, depth)
                    cases.append((sampled.transition, sampled.by_input, point, start[:n], command))
        return cls(model, period, *map(np.array, zip(*cases, strict=True)))

    def figures(self, observer: Estimator, law: Floats) -> Figures | None:
        """For the signals ``law @ (s, r, 1)``. None if some case is unstable, or nearly so."""
        model, (size, m) = self.model, self.by_input.shape[1:]
        (q, p), c, n = observer.gain.shape, len(model.commanded), model.n

        # Everything as a matrix on (plant, prediction | noise, load, command, 1).
        plant, prediction, noise, load, command, one = np.split(
            np.eye(size + q + p + m + c + 1), np.cumsum([size, q, p, m, c])
        )
        x = plant[:n] + self.rests[:, :n, None] * one
        innovation = model.sensed @ x + noise - observer.output @ prediction
        s = prediction + observer.gain @ innovation
        r = command + self.commands[..., None] * one
        signals = law[:, :q] @ s + law[:, q:-1] @ r + law[:, -1:] * one
        u = signals[:, -m:]
        predicted = observer.transition @ s + observer.by_input @ u + observer.drift[:, None] * one
        driven = self.by_input @ (u + load - self.rests[:, n:, None] * one)

        def closed(gain: float) -> Floats:
            return np.concatenate([self.transition @ plant + gain * driven, predicted], axis=1)

        for gain in _GAIN_MARGIN, 1 / _GAIN_MARGIN, 1:
            if (radius := np.abs(np.linalg.eigvals(closed(gain)[..., : size + q])).max()) >= 1:
                return None
        loop, forcing = np.split(closed(1), [size + q], axis=2)
        final = np.linalg.solve(np.eye(size + q) - loop, forcing)
        first = np.zeros(final.shape)  # The last column starts from the nominal rest point.
        first[:, :n, -1] = self.starts - self.rests[:, :n]
        first[:, size : size + n, -1] = self.starts
        watched, direct = np.split(
            np.concatenate([model.commanded @ x - r, signals], 1), [size + q], 2
        )
        times, transients = _powers(loop, first - final, _DECAYS / max(1 - radius, 1e-9))
        transients = watched @ transients  # (times, K, c + signals, columns)
        responses = transients + watched @ final + direct

        bounds = np.r_[model.noise, model.plant.loop.input_error / model.scale[n:]]
        variation = np.abs(np.diff(responses[..., : p + m], axis=0, prepend=0)).sum(axis=0)
        ripple, peaks = variation @ bounds, np.abs(responses).max(axis=0)
        # A delay that varies swaps an input for an older one. That is like an error in the input.
        swapped = ripple[:, -m:] * min(model.plant.loop.delay / self.period, 1)
        ripple[:, :c] += np.einsum("kcm,km->kc", variation[:, :c, p:], swapped)
        ripple[:, :c] += np.abs(responses[-1, :, :c, -1])
        swing = peaks[:, :c, -1] + _UNKNOWN_LOAD * peaks[:, :c, p : p + m].max(axis=2)
        errors = (np.abs(transients[:, :, :c, p:-1]) / model.command_spans[:, None]).max(axis=2)
        durations = np.trapezoid(errors, times, axis=0) / errors.max(axis=0).clip(1e-300)
        return Figures(
            swing.max(axis=0),
            ripple[:, :c].max(axis=0),
            ripple[:, c:].max(axis=0),
            peaks[:, -m:, p + m : -1].max(axis=0),
            self.period * max(float(durations.mean(axis=1).max()), 1),
            float(np.einsum("tkcc->tkc", transients[:, :, :c, p + m : -1]).max()),
        )


def _powers(loop: Floats, start: Floats, horizon: float) -> tuple[Floats, Floats]:
    """Times k from 0 to past ``horizon``, ever farther apart, and ``loop^k @ start`` at each."""
    times, values, spacing = [0], [start], 1
    while times[-1] < horizon or spacing == 1:
        for _ in range(_BLOCK * (2 if spacing == 1 else 1)):
            times.append(times[-1] + spacing)
            values.append(loop @ values[-1])
        loop, spacing = loop @ loop, 2 * spacing
    return np.array(times, float), np.array(values)
