"""How far each signal gets from rest: a small-gain argument, in matrices of sizes.

The model's error and the rounding grow with the signals, and move the signals in turn. Let b bound
the *signals* x, z, u and each phase's spread of inputs. Then each bound here is linear in b and in
the *causes*, which do not depend on b. A bound is kept as a matrix with a column for each of those.
"""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats
from pwactl.proof.holding.balls import above, times
from pwactl.proof.holding.linearisation import Linearisation
from pwactl.proof.holding.rest import RestValues
from pwactl.proof.holding.sampled import SampledLoop
from pwactl.proof.holding.setting import Setting

_SQUARINGS = 24  # for 2**24 steps of the iteration, after which no loop gain leaves a trace


def cause_names(setting: Setting) -> list[str]:
    """What keeps a settled loop from rest. The noise and the input error come first."""
    noises = [f"noise in {name}" for name in setting.sensor_names]
    return [*noises, "input error", "rounding", "jumps between modes", "kept states"]


class Deviations:
    """The bounds under a ``model``, in its ``loop``, about a ``rest`` point.

    The columns are the signals, the causes, and the entries of the neighbourhood. Each cause has
    the value 1, or 0 to leave it out.

    Attributes:
        signals: The bounds on the signals themselves, with x between the samples too.
        error: On the commanded quantities, likewise.
        conditions: On the law's conditions.
        condition_rounding: On what rounding adds to those.
    """

    def __init__(
        self, setting: Setting, model: Linearisation, loop: SampledLoop, rest: RestValues
    ) -> None:
        n, m, q, p = setting.n, setting.m, setting.q, len(setting.sensed)
        counts = [n, q, m, *[m] * len(loop.flows), p, 1, 1, 1, 1, n + q + m]
        # Each of these is the matrix that picks its own columns, for the formulas below.
        units = np.split(np.eye(sum(counts)), np.cumsum(counts[:-1]))
        x, z, u, *spreads, of_noise, of_input, of_rounding, of_jumps, of_kept, start = units

        noise, stated = setting.noise[:, None] * of_noise, setting.plant.loop.input_error
        # Kept sums add their rounding to the input error. That part is there with no noise too.
        by_sums = above(setting.input_error - stated)
        input_error = np.outer(stated, of_input) + np.outer(by_sums, of_rounding)
        moved = np.r_[z, np.abs(setting.sensed) @ x + noise]  # the memory and the readings
        terms = np.outer(rest.terms, of_rounding) + np.abs(setting.law.terms[:, : q + p]) @ moved
        force = times(model.slope_error, np.r_[x, u + input_error])  # |w|
        force += np.outer(model.jump, of_jumps) + np.outer(model.drift, of_kept)
        pushes = [spread + input_error for spread in spreads]  # |p| of each phase
        disturbances = [noise, times(setting.law.rounding, terms)]
        for flow, push in zip(loop.flows, pushes, strict=True):
            disturbances += [push, above(flow.by_force @ force + flow.by_input @ push)]
        sizes = np.vstack([*disturbances, start])
        bounds = {name: times(gain, sizes) for name, gain in loop.gains.items()}

        detours = []  # of x from the straight line between the ends of each phase
        for phase, (flow, push) in enumerate(zip(loop.flows, pushes, strict=True)):
            pull = above(force + np.abs(model.slopes[:, n:]) @ push)
            detours.append(above(flow.bow @ bounds["velocity", phase] + flow.wander @ pull))
        detour = np.max(detours, axis=0)
        self.signals = np.vstack(
            [above(bounds["state"] + detour), bounds["memory"], bounds["input"]]
            + [bounds["spread", phase] for phase in range(len(spreads))]
        )
        self.error = above(bounds["error"] + np.abs(setting.commanded) @ detour)
        self.conditions = bounds["conditions"]
        self.condition_rounding = times(setting.law.condition_rounding, terms)
        self._causes, self._start = len(cause_names(setting)), len(start)

    @property
    def feedback(self) -> Floats:
        """The square part of ``signals``: how the signals' sizes act on themselves."""
        return self.signals[:, : len(self.signals)]

    def columns(self, signals: Floats, causes: Floats | float, start: Floats | float) -> Floats:
        """The vector by which to multiply a bound's matrix."""
        return np.r_[signals, np.full(self._causes, causes), np.full(self._start, start)]

    def settled_error(self, excursion: Floats, causes: Floats | float) -> Floats:
        """(c,): a bound on the error in the long run, if the signals stay within ``excursion``.

        In the long run the start is forgotten. So a bound b on the signals gives another,
        feedback @ b + the causes' part, and so on. Squaring that map takes many such steps at once.
        """
        power = self.feedback
        forced = times(self.signals, self.columns(0 * excursion, causes, 0))
        for _ in range(_SQUARINGS):
            power, forced = times(power, power), above(power @ forced + forced)
        settled = np.fmin(above(power @ excursion + forced), excursion)
        return times(self.error, self.columns(settled, causes, 0))
