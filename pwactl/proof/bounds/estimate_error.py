"""What drives an observer's error, and how large that can grow (docs/theory/observer.md).

With the gain L, the sensors C and the transition T, the error just after sample k obeys

    d_k = F d_(k-1) + (I - L C) g_k - L v_k + r_k,        F = (I - L C) T.

Here g is all that the prediction missed, v the noise, and r the rounding of the correction. Each is
a sum of *columns* times unknown factors between -1 and 1. So the error is at most the sum of the
magnitudes of F^j times each column, over all j.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.base import Plant
from pwactl.proof.bounds.exponentials import Exponential
from pwactl.proof.bounds.model_error import input_jump, outer_box
from pwactl.proof.bounds.precision import FLOAT
from pwactl.proof.kernel.arithmetic import Ball, batches
from pwactl.proof.kernel.quotients import padded

if TYPE_CHECKING:
    from pwactl.proof.observer import Observer

FORGOTTEN = 1e-4  # The sum runs until F^j leaves this share of the error, or for MAX_SAMPLES.
MAX_SAMPLES = 4096
_FLUSHED = 2.0**-124  # above what a float loses where it underflows, gradually or not


@dataclass(frozen=True, eq=False)
class SampledModel:
    """An affine model over one sample, and what it misses. None of it depends on the gain.

    Attributes:
        step: (n, n + 2m + 1), the exact ``[transition, by_input, by_last_input, drift]``.
        misses: The columns of g, (pieces, n, c), under a name for each cause.
        first_miss: Further columns for the first sample alone, in which the start input is left.
    """

    step: Ball
    misses: dict[str, Ball]
    first_miss: Ball

    @classmethod
    def of(cls, system: Plant, model: Floats, model_error: Floats) -> SampledModel:
        """For the ``model`` [A B e], which is within ``model_error`` (n,) of the plant."""
        n, period = system.n_states, system.loop.sample_time
        delay, flow = min(system.loop.delay, period), Exponential(model[:, :n], system.extent)
        b, e = Ball.of(model[:, n:-1]), Ball.of(model[:, -1:])
        whole, pieces = flow.integral(period, period), flow.pieces(period, period)
        # In the delay either input may act. The model takes their mean, and misses half the jump.
        by_last = flow.integral(period, delay) @ b * Ball.of(0.5)
        by_jump = flow.pieces(period, delay) @ b * Ball.of(0.5)
        jump = input_jump(system)
        first_jump = np.abs(outer_box(system)[:, n:] - system.start_input).max(axis=0)
        # The plant gets the start input itself, and the C knows it only as a float.
        first_jump = padded(first_jump + FLOAT.roundoff * np.abs(system.start_input) + _FLUSHED)
        misses = {
            "the ranges, modes and curvature of the plant": pieces * Ball.of(model_error),
            "the input error": pieces @ b * Ball.of(system.sums.input_error),
            "the delay": by_jump * Ball.of(jump),
        }
        step = _side_by_side(flow.at(period), whole @ b - by_last, by_last, whole @ e)
        return cls(step, misses, by_jump * Ball.of(padded(first_jump - jump).clip(0)))


@dataclass(frozen=True, eq=False)
class Rounding:
    """Bounds on the rounding of each part of the observer's C, in float or anything finer.

    Attributes:
        offset: (n,), of a state that is told to it: at the start, or by the controller.
        prediction: (n,). It includes how far the stored matrices are from the exact ones.
        innovation: (p,).
        correction, estimate: (n,).
    """

    offset: Floats
    prediction: Floats
    innovation: Floats
    correction: Floats
    estimate: Floats

    @classmethod
    def of(cls, observer: Observer, system: Plant, sampled: SampledModel) -> Rounding:
        """As long as the claim of the ``observer`` has held at the earlier samples."""
        assert system.sensors is not None
        n, noise, is_kept = system.n_states, system.sensors.errors, system.kept.is_kept
        x0, u0 = np.abs(observer.state_origin), np.abs(observer.input_origin)
        origin = np.r_[observer.state_origin, observer.input_origin]
        x, u = np.split(np.abs(outer_box(system) - origin).max(axis=0), [n])
        told = 3 * FLOAT.roundoff * (x0 + x + observer.start_error) + _FLUSHED
        error = np.where(is_kept, told, observer.error)

        step = np.c_[observer.transition, observer.by_input, observer.by_last_input, observer.drift]
        prediction = _sum_rounding(step, np.r_[x + error, u, u, 1], np.r_[0 * x0, u0, u0, 0])
        prediction += abs(sampled.step - Ball.of(step)).upper @ np.r_[x, u, u, 1]
        missed = sum(_magnitudes(one) for one in (*sampled.misses.values(), sampled.first_miss))
        prior = np.abs(observer.transition) @ error + missed + prediction
        prior = np.maximum(np.where(is_kept, 0, prior), observer.start_error + told)

        sensors, y0 = np.abs(observer.output), np.abs(observer.reading_origin)
        exact_origin = Ball.of(observer.output) @ Ball.of(observer.state_origin)
        shift = abs(exact_origin - Ball.of(observer.reading_origin)).upper
        sizes = np.r_[sensors @ x + noise + shift, x + prior]
        innovation = shift + _sum_rounding(
            np.c_[np.eye(len(y0)), sensors], sizes, np.r_[2 * y0, 0 * x0]
        )
        sizes = np.r_[x + prior, sensors @ prior + noise + innovation]
        correction = _sum_rounding(np.c_[np.eye(n), observer.gain], sizes, 0 * sizes) * ~is_kept
        estimate = 3 * FLOAT.roundoff * (x0 + x + error) + _FLUSHED
        return cls(*map(padded, (told, prediction, innovation, correction, estimate)))

    @property
    def may_overflow(self) -> bool:
        """Whether some sum may be too large for a float. Each is below its rounding over 2^-24."""
        largest = np.concatenate(list(vars(self).values())).max() / FLOAT.roundoff
        return not largest < float(np.finfo(FLOAT.dtype).max) / 16


class ErrorResponse:
    """Bounds on d for the N samples in which the observer forgets its start.

    Attributes:
        causes: (n,) for each cause, its part of d in the long run.
        running: (N + 1, n), at each of the first samples, if the start were known exactly.
        by_start: (N + 1, n, n), what the error at the start adds to those.
        left: (n, n), the magnitudes of F^N.
    """

    @np.errstate(all="ignore")
    def __init__(self, observer: Observer, system: Plant, sampled: SampledModel) -> None:
        assert system.sensors is not None
        self.rounding = rounding = Rounding.of(observer, system, sampled)
        self._is_kept = is_kept = system.kept.is_kept
        gain, own = Ball.of(observer.gain), Ball.of(np.diag(1.0 * ~is_kept))
        correct = Ball.of(np.eye(system.n_states)) - gain @ Ball.of(observer.output)
        closed = correct @ own @ Ball.of(observer.transition)
        powers = _powers(closed, self._with_kept(observer.error))
        of_prior = powers @ correct
        of_miss = of_prior @ own  # The controller's own states replace their predictions.

        self.left, self.by_start = abs(powers[-1]).upper, abs(of_prior).upper
        of_noise = abs(powers @ gain).upper
        noise = of_noise @ system.sensors.errors
        rounded = of_noise @ rounding.innovation + abs(powers).upper @ rounding.correction
        misses = {cause: _responses(of_miss, one) for cause, one in sampled.misses.items()}
        rounded_miss = self.by_start @ self._with_kept(rounding.prediction)

        # A miss is first seen one sample after it. The noise is seen at once.
        running = np.cumsum(noise + rounded, axis=0) + self.by_start @ rounding.offset
        running[1:] += np.cumsum(sum(misses.values()) + rounded_miss, axis=0)[:-1]
        running[1:] += _responses(of_miss, sampled.first_miss)[:-1]
        self.running = running
        terms = misses | {"the sensors' errors": noise, "rounding": rounded + rounded_miss}
        self.causes = {cause: one[:-1].sum(axis=0) for cause, one in terms.items()}

    @np.errstate(all="ignore")
    def bound(self, start_error: Floats, error: Floats) -> Floats:
        """(n,): a bound on the estimate's error at any sample, if ``error`` held until then.

        From sample N + 1 on, d is F^N times an earlier d, plus the last N terms of the sum.
        """
        early = (self.running + self.by_start @ start_error).max(axis=0)
        late = self.left @ self._with_kept(error) + sum(self.causes.values())
        return np.where(self._is_kept, 0, padded(np.maximum(early, late) + self.rounding.estimate))

    def _with_kept(self, bounds: Floats) -> Floats:
        return np.where(self._is_kept, self.rounding.offset, bounds)


def _powers(matrix: Ball, sizes: Floats) -> Ball:
    """(N + 1, n, n): the powers from 0 to N. They are made by doubling, so the radii stay small."""
    powers = _joined([Ball.of(np.eye(len(sizes))[None]), matrix[None]], axis=0)
    while powers.shape[0] <= MAX_SAMPLES:
        if (abs(powers[-1]).upper @ sizes <= FORGOTTEN * sizes).all():
            break
        powers = _joined([powers, powers[1:] @ powers[-1]], axis=0)
    return powers


def _responses(matrices: Ball, columns: Ball) -> Floats:
    """(k, n): for each of ``matrices`` (k, n, n), the most that it makes of ``columns``."""
    flat = _side_by_side(*(columns[piece] for piece in range(columns.shape[0])))
    parts = batches(np.arange(matrices.shape[0]), flat.middle.size)
    return np.concatenate([abs(matrices[rows] @ flat).upper.sum(axis=2) for rows in parts])


def _magnitudes(columns: Ball) -> Floats:
    """(n,): the most that ``columns`` (pieces, n, c) add up to."""
    return abs(columns).upper.sum(axis=(0, 2))


def _sum_rounding(matrix: Floats, sizes: Floats, origins: Floats) -> Floats:
    """The rounding of ``matrix @ z``, for ``|z| <= sizes``, where z is an offset from ``origins``.

    A term is rounded in its coefficient, twice in its offset, in its product and in each sum but
    the first. One more covers the higher orders. A coefficient of 0 costs nothing.
    """
    roundings = np.count_nonzero(matrix, axis=1) + 4
    relative = roundings * (np.abs(matrix) @ sizes) + 1.01 * np.abs(matrix) @ origins
    underflow = roundings * (1 + sizes.sum() + np.abs(matrix).sum(axis=1))
    return FLOAT.roundoff * relative + _FLUSHED * underflow


def _side_by_side(*parts: Ball) -> Ball:
    return _joined(list(parts), axis=1)


def _joined(parts: list[Ball], axis: int) -> Ball:
    middles, radii = [one.middle for one in parts], [one.radius for one in parts]
    return Ball(np.concatenate(middles, axis), np.concatenate(radii, axis))
