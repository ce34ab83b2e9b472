"""The linear part of a tracker, for a given tuning: an LQR about the rest point, and an observer.

    u = u_rest - K (x - x_rest),        (x_rest, u_rest) = rest_map (d, r, 1),

with the observer's estimate for d, and its forecast of x for the time at which u will arrive. All
of it is in the model's scaled units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.linalg import matrix_power
from scipy.linalg import block_diag, solve_discrete_are

from pwactl._arrays import Floats
from pwactl.plant.loop import Loop
from pwactl.search.tracker.model import Model
from pwactl.search.weights import Weights

_MOST_STAGES = 4  # in the observer's model of the delay. Each costs it a state for each input.
_FREE_WEIGHT = 1e-2  # on states that the commands leave free, which would otherwise drift
_PROCESS_NOISE = 1e-12  # a trace, which keeps Riccati's equation regular
_LEAST_PRICE = 1e-4  # of the dearest input's. A nearly useless input then gets no huge gain.


class Tuning(NamedTuple):
    """What there is to choose in the linear part.

    Attributes:
        bandwidth: About where the LQR's loop gain crosses 1, in radians for each unit of time.
        forgetting: The rate at which the observer forgets old readings.
        other_weight: The weight on every state, beside 1 on what is commanded. It damps motions
            that those quantities hardly show.
    """

    bandwidth: float
    forgetting: float
    other_weight: float


@dataclass(frozen=True, eq=False)
class Estimator:
    """An observer of s = (x, what was last sent, d), with the fields of a ``LinearObserver``.

    ``forecast @ (s, 1)`` is (x, d) at the time when the next input is expected to arrive.
    """

    output: Floats
    gain: Floats
    transition: Floats
    by_input: Floats
    drift: Floats
    forecast: Floats


def regulator_gain(model: Model, tuning: Tuning, period: float, weights: Weights | None) -> Floats:
    """K, (m, n): the LQR of the sampled model. It takes the user's ``weights`` if there are any.

    Raises:
        LinAlgError: There is none.
    """
    n = model.n
    a, b = np.split(model.ab, [n], axis=1)
    if weights is None:
        commanded = model.commanded / np.abs(model.commanded).sum(axis=1, keepdims=True)
        free = model.free_directions[:n]
        q = commanded.T @ commanded + _FREE_WEIGHT * free @ free.T + tuning.other_weight * np.eye(n)
    else:
        q = weights.q
    # The loop gain of an LQR crosses 1 about where G* Q G = R, with G = (s I - A)^-1 B. This s is
    # off the imaginary axis, so that it is near no resonance.
    response = np.linalg.solve(tuning.bandwidth * np.exp(1j) * np.eye(n) - a, b)
    prices = np.einsum("ij,ik,kj->j", response.conj(), q, response).real
    if weights is None:
        r = np.diag(prices.clip(_LEAST_PRICE * prices.max()))
    else:  # The input is made dearer only if the user's LQR is faster than this tuning.
        r = weights.r * max((prices / weights.r.diagonal()).max(), 1)
    f, g, _ = model.sampled(model.ab, period, 0, 0)
    cost = solve_discrete_are(f, g, q, r)
    return np.linalg.solve(r + g.T @ cost @ g, g.T @ cost @ f)


def estimator(model: Model, forgetting: float, period: float) -> Estimator:
    """The observer that fits the model to all past readings, by least squares that forget.

    A residual of the age t counts ``exp(-forgetting t)`` times its size. Each pole of the model
    that is slower than ``forgetting`` is mirrored about it, and the others stay where they are.

    Raises:
        LinAlgError: The sensors do not reveal a mode that is slower than ``forgetting``.
    """
    n, count, line = model.n, model.disturbed.shape[1], DelayLine.of(model.plant.loop, period)
    share = period / line.stride  # of its contents, which a stage passes on in each sample
    f, g, by_drift = model.sampled(model.ab, period, share * line.delay, line.depth)
    f[n:], g[n:] = share * f[n:] + (1 - share) * np.eye(len(f))[n:], share * g[n:]
    transition = block_diag(f, np.eye(count))
    transition[: len(f), len(f) :] = by_drift @ model.disturbed
    output = np.pad(model.sensed, [(0, 0), (0, len(transition) - n)])

    unknown = np.r_[:n, len(f) : len(transition)]  # What was sent is known.
    gain, motion = np.zeros(output.T.shape), transition[np.ix_(unknown, unknown)]
    in_noises = output[:, unknown] / model.noise[:, None]
    gain[unknown] = _fading_gain(motion, in_noises, forgetting * period) / model.noise
    by_input, drift = np.pad(g, [(0, count), (0, 0)]), np.pad(by_drift @ model.drift, (0, count))
    forecast = _forecast(model, line, len(transition))
    return Estimator(output, gain, transition, by_input, drift, forecast)


class DelayLine(NamedTuple):
    """The observer's model of the delay: ``depth`` stages, of which each lasts one ``stride``.

    The last may be shorter, to make up the ``delay``. If the stride is one sample, the stages hold
    the last inputs. If it is longer, each is a first-order lag with that time constant.
    """

    delay: float
    depth: int
    stride: float

    @classmethod
    def of(cls, loop: Loop, period: float) -> DelayLine:
        """The delay may be anything up to its bound, so half of that is never far wrong."""
        delay = loop.delay / 2
        stride = max(period, delay / _MOST_STAGES)
        return cls(delay, min(math.ceil(delay / period), _MOST_STAGES), stride)


def _forecast(model: Model, line: DelayLine, q: int) -> Floats:
    """(n + w, q + 1): x and d once all that was sent has acted, as a matrix on (s, 1)."""
    x, sent, d, one = np.split(np.eye(q + 1), [model.n, q - model.disturbed.shape[1], q])
    push = model.disturbed @ d + model.drift[:, None] * one
    for age in reversed(range(line.depth)):  # The oldest acts first.
        span = min(line.delay - age * line.stride, line.stride)
        held = model.sampled(model.ab, span, span, 1)
        x = (held.transition @ np.r_[x, np.split(sent, line.depth)[age]] + held.by_drift @ push)[
            : len(x)
        ]
    return np.r_[x, d]


def _fading_gain(transition: Floats, output: Floats, fading: float) -> Floats:
    """The Kalman gain for unit noise, if errors grow by ``exp(fading)`` in each sample besides."""
    # Each state is measured by what it does to the readings in the time that they are remembered.
    states, readings = np.eye(len(transition)), np.eye(len(output))
    change = (transition - states) / max(fading, 1 - np.abs(np.linalg.eigvals(transition)).min())
    seen = np.concatenate([output @ matrix_power(change, k) for k in range(len(states))])
    sizes = np.linalg.norm(seen, axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    f, c = math.exp(fading) * transition * sizes[:, None] / sizes, output / sizes
    spread = solve_discrete_are(f.T, c.T, _PROCESS_NOISE * fading**2 * states, readings)
    return np.linalg.solve(c @ spread @ c.T + readings, c @ spread).T / sizes[:, None]


def law_matrix(model: Model, gain: Floats) -> Floats:
    """(m, n + w + c + 1): the linear law, as a matrix on (x, d, r, 1)."""
    return np.c_[-gain, np.c_[gain, np.eye(len(gain))] @ model.rest_map]


def on_estimate(rows: Floats, observer: Estimator) -> Floats:
    """``rows`` on (x, d, r, 1) as rows on (s, r, 1), with the observer's forecast for x."""
    by_forecast, by_command, constant = np.split(rows, [len(observer.forecast), -1], axis=1)
    by_state, by_one = np.split(by_forecast @ observer.forecast, [-1], axis=1)
    return np.c_[by_state, by_command, constant + by_one]
