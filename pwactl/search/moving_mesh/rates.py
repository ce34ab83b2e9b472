"""The decay rates that the moving mesh demands, which it takes from the poles under LQR."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.moving_mesh.settings import SETTINGS
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import Regulator, regulators
from pwactl.search.weights import Weights


@dataclass(frozen=True, eq=False)
class Rates:
    """Rates in scaled time.

    Attributes:
        pace: The decay rate of the slowest pole, under LQR or under the user's law.
        fastest: The size of the fastest pole.
        decay: The rate that V must have everywhere.
        fan_aim: The rate that is sought on the simplices at the set point.
        regulator: The linear law that a run starts from.
    """

    pace: float
    fastest: float
    decay: float
    fan_aim: float
    regulator: Regulator

    @classmethod
    def of(
        cls,
        problem: ScaledProblem,
        asked: float,
        gain: Floats | None,
        age: float,
        weights: Weights | None = None,
    ) -> Rates:
        """For the rate that is ``asked`` or 0, the ``gain`` of a given law, and a sample's age.

        With the user's ``weights`` the pace is that of their LQR, which the fan is not to outrun.
        """
        n, m = problem.n, problem.m
        is_free = m > 0 and gain is None
        # Modes that meet at the set point may be stable together though none is alone.
        guess = Regulator(np.zeros((m, n)), -0.1 * np.eye(n), np.eye(n))
        q, r = (np.eye(n), np.eye(m)) if weights is None else (weights.q, weights.r)
        designs = partial(regulators, problem, state_weight=q, input_weight=r)
        plain = list(designs(gain=gain)) or [guess]
        reference = max(plain, key=lambda one: one.slowest) if is_free else plain[0]
        largest = float(np.abs(reference.poles).max())
        pace = max(reference.slowest, 1e-4 * largest) if is_free else reference.slowest
        sampled = SETTINGS.sampled_rate / (n * age) if age else np.inf
        paces = SETTINGS.fan_rates[n > 2] if weights is None else SETTINGS.weighted_fan_rate
        fan_aim = max(min(paces * pace, sampled), 1.3 * asked)

        # Start part of the way to the fan's aim, unless that takes ten times the plain gain.
        most = 10 * max(float(np.linalg.norm(plain[0].gain)), 1.0)
        shifts = (
            [max(share * fan_aim, asked) for share in (0.6, 0.3)] if is_free and not weights else []
        )
        brisk = (next(designs(rate=shift), None) for shift in shifts)
        start = next((one for one in brisk if one and np.linalg.norm(one.gain) < most), None)
        start = start or next(designs(rate=asked, gain=gain), plain[0])
        if is_free and age:
            start = _slow_enough(
                problem, start, age, lambda price: designs(rate=asked, input_weight=price * r)
            )

        fastest = max(largest, abs(float(np.trace(start.loop))) / 3)
        decay = 1.001 * asked or SETTINGS.least_rate * pace  # a margin for the verifier's rounding
        return cls(pace, fastest, decay, fan_aim, start)


def _slow_enough(
    problem: ScaledProblem,
    start: Regulator,
    age: float,
    dearer: Callable[[float], Iterator[Regulator]],
) -> Regulator:
    """``start``, or one with inputs ``dearer`` by some factor, if ``age * |K B|`` is too large.

    An unstable plant needs some gain however dear the input, so this ends when little is gained.
    """
    b = problem.scaling.linearised(problem.system)[1]
    for price in 3.0 ** np.arange(16):
        load = age * np.abs(start.gain @ b).sum(axis=2).max()
        if load <= SETTINGS.first_sampled_gain:
            break
        slower = next(dearer(price), start)
        if price > 1 and age * np.abs(slower.gain @ b).sum(axis=2).max() > 0.97 * load:
            break
        start = slower
    return start
