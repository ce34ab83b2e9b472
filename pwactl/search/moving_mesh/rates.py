"""The decay rates that the moving mesh demands, which it takes from the poles under LQR."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import FASTEST_SAMPLED, Regulator, regulators
from pwactl.search.weights import Weights

# The decay rate to start with, in paces, if the user asks for none. More would give up the states
# from which the way home is slow.
_LEAST_RATE = 0.004
# The most for ``age * |K B|`` of the first regulator, which is well within FASTEST_SAMPLED.
_FIRST_SAMPLED_GAIN = 0.1


@dataclass(frozen=True, eq=False)
class Rates:
    """Rates in scaled time.

    Attributes:
        pace: The decay rate of the slowest pole, under LQR or under the user's law.
        fastest: About the size of the fastest pole, which sets the bound on the gain.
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
        # An input can hasten a pole that LQR leaves next to 0, so such a pole sets no pace.
        pace = max(reference.slowest, 1e-4 * largest) if is_free else reference.slowest
        fan_aim = _fan_aim(n, pace, asked, age, has_weights=weights is not None)

        # Start with poles part of the way to the fan's aim, unless that takes ten times the plain
        # gain. The fan's rate rises slowly, so this shortens the settling time by about a quarter.
        most = 10 * max(float(np.linalg.norm(plain[0].gain)), 1.0)
        shares = (0.6, 0.3) if is_free and not weights else ()
        brisk = (next(designs(rate=max(share * fan_aim, asked)), None) for share in shares)
        start = next((one for one in brisk if one and np.linalg.norm(one.gain) < most), None)
        start = start or next(designs(rate=asked, gain=gain), plain[0])
        if is_free and age:
            start = _slow_enough(
                problem, start, age, lambda price: designs(rate=asked, input_weight=price * r)
            )

        # The trace is the sum of the poles, so the bound on the gain leaves room for the start.
        fastest = max(largest, abs(float(np.trace(start.loop))) / 3)
        decay = 1.001 * asked or _LEAST_RATE * pace  # a margin for the verifier's rounding
        return cls(pace, fastest, decay, fan_aim, start)


def _fan_aim(n: int, pace: float, asked: float, age: float, has_weights: bool) -> float:
    """The rate to seek at the set point, where every run spends its last few time constants."""
    aim = (3.0 if n <= 2 else 1.5) * pace  # With more states, a high gain costs more region.
    if has_weights:
        aim = 0.6 * pace  # The LQR itself must meet this, on a polytope of few sides.
    if age:  # n poles of this rate add up to the largest |K B| for which a band can exist.
        aim = min(aim, FASTEST_SAMPLED / (n * age))
    return max(aim, 1.3 * asked)  # with room over the user's rate for the polytope's corners


def _slow_enough(
    problem: ScaledProblem,
    start: Regulator,
    age: float,
    dearer: Callable[[float], Iterator[Regulator]],
) -> Regulator:
    """``start``, or one with inputs ``dearer`` by some factor, if ``age * |K B|`` is too large.

    An unstable plant needs some gain however dear the input, so this ends when tripling the price
    takes less than 3% off.
    """
    b = problem.scaling.linearised(problem.system)[1]
    for price in 3.0 ** np.arange(16):
        load = age * np.abs(start.gain @ b).sum(axis=2).max()
        if load <= _FIRST_SAMPLED_GAIN:
            break
        slower = next(dearer(price), start)
        if price > 1 and age * np.abs(slower.gain @ b).sum(axis=2).max() > 0.97 * load:
            break
        start = slower
    return start
