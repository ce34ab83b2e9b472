"""Designing the observer whose proven error is least (docs/theory/observer.md).

The model is the affine one nearest to the plant. The gain starts as the best of a family of Kalman
filters, and then descends on the bound itself, with each state's error taken as a share of its
extent.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, solve_discrete_are
from scipy.optimize import minimize

from pwactl._arrays import Floats, Mask
from pwactl.errors import InputError, Reason, SynthesisError
from pwactl.plant.base import Plant
from pwactl.proof.bounds.estimate_error import MAX_SAMPLES, ErrorResponse, Rounding, SampledModel
from pwactl.proof.bounds.model_error import covering_sets, model_error
from pwactl.proof.observer import NOT_SMOOTH, Observer, with_rounded_sums
from pwactl.search.observer_model import grid_divisions, nearest_model

USELESS = 0.5  # of the extent. The middle of the domain is an estimate as good as that.
START_COST = 0.04  # the share of the bound that is spent on an error at the start
_ROOM = 1e-3  # of the bound, so that the check passes on a processor that rounds otherwise
_TERMS = 32  # of an impulse response, which stand for all of them while the gain is chosen
_DESCENT_STEPS = 60  # after which the bound falls by less than 1%


def design_observer(system: Plant) -> Observer:
    """A verified observer for ``system``, a plant whose loop has ``sensors``.

    Raises:
        SynthesisError: The sensors cannot reveal some state, or not well enough to be of use.
    """
    if system.sensors is None:
        raise InputError("system: its loop has no sensors, so there is nothing to estimate")
    if not system.n_inputs:
        raise InputError("system: has no input, so no controller could use an estimate")
    rounded = with_rounded_sums(system)
    blank, sampled = _without_gain(rounded)
    errors = _ErrorModel(blank, rounded, sampled)
    gain, error = errors.best_gain()
    if not np.isfinite(error).all():
        raise _refusal(system, ~np.isfinite(error), errors.hidden(), "grows without bound")

    observer = replace(blank, gain=gain, error=error, start_error=error)
    response = ErrorResponse(observer, rounded, sampled)
    observer = _with_claim(observer, rounded, response)
    if (is_useless := ~(observer.error < USELESS * system.extent)).any():
        worst = int((observer.error / system.extent).argmax())
        raise _refusal(system, is_useless, errors.hidden(), _causes(system, response, worst))
    # The rounding depends a little on the claim, so bound it again for this one.
    observer = _with_claim(observer, rounded, ErrorResponse(observer, rounded, sampled))
    if violations := observer.violations(system):
        raise SynthesisError(f"no observer could be proven: {violations[0]}", Reason.NOT_ROBUST)
    return observer


def _without_gain(system: Plant) -> tuple[Observer, SampledModel]:
    """An observer that only predicts and claims nothing yet, and its model over one sample."""
    assert system.sensors is not None
    n, m, sensors = system.n_states, system.n_inputs, system.sensors.matrix
    origin, divisions = system.limits.box.mean(axis=0), grid_divisions(system)
    sets = covering_sets(system, divisions)
    if not sets.bounded.all():
        raise SynthesisError(
            f"no observer can be proven, since {NOT_SMOOTH}. Draw the domain in from where a root, "
            "a logarithm or a divisor reaches 0",
            Reason.OUTSIDE_THEORY,
        )
    model = nearest_model(system, sets, origin)
    sampled = SampledModel.of(system, model, model_error(system, sets, model, origin))
    if not np.abs(sampled.step.middle).max() < 1e30:
        raise SynthesisError(
            "no observer can be proven: the plant moves too far in one sample", Reason.NOT_ROBUST
        )
    transition, by_input, by_last, drift = np.hsplit(sampled.step.middle, [n, n + m, n + 2 * m])
    blank = Observer(
        state_origin=origin[:n],
        input_origin=origin[n:],
        reading_origin=sensors @ origin[:n],
        output=sensors,
        gain=np.zeros(sensors.T.shape),
        transition=transition,
        by_input=by_input,
        by_last_input=by_last,
        drift=drift,
        start_error=np.zeros(n),
        error=np.zeros(n),
        model=model,
        divisions=divisions,
    )
    return blank, sampled


class _ErrorModel:
    """The error in the long run as a function of the gain: quick, and in plain floating point.

    It has only the states that are estimated, each scaled by its extent. Each reading is scaled by
    its own.
    """

    def __init__(self, blank: Observer, system: Plant, sampled: SampledModel) -> None:
        assert system.sensors is not None
        self._is_own = own = ~system.kept.is_kept
        self._state_unit = unit = system.extent[own]
        self._reading_unit = np.abs(blank.output) @ system.extent
        self.transition = blank.transition[np.ix_(own, own)] * unit / unit[:, None]
        self.sensors = blank.output[:, own] * unit / self._reading_unit[:, None]
        rounding = Rounding.of(blank, system, sampled)
        self.noise = (system.sensors.errors + rounding.innovation) / self._reading_unit
        self.correction = rounding.correction[own] / unit
        # Four pieces of a sample are enough to choose a gain by.
        pieces = [one.middle for one in sampled.misses.values()]
        quarters = [part.sum(axis=0) for one in pieces for part in np.split(one, 4)]
        misses = np.hstack([*quarters, np.diag(rounding.prediction)])[own] / unit[:, None]
        self.misses = misses[:, misses.any(axis=0)]

    @np.errstate(all="ignore")
    def error(self, gain: Floats) -> Floats:
        """The bound on each state's error under this ``gain``, or infinity."""
        identity = np.eye(len(gain))
        correct = identity - gain @ self.sensors
        left = correct @ self.transition
        terms = np.hstack([correct @ self.misses, gain * self.noise, np.diag(self.correction)])[
            None
        ]
        total, samples = np.abs(terms).sum(axis=(0, 2)), 1
        while samples < MAX_SAMPLES and np.abs(left).max() > 1e-6:  # Double the sum's length.
            later = left @ terms
            total += np.abs(later).sum(axis=(0, 2))
            terms, left, samples = np.concatenate([terms, later]), left @ left, 2 * samples
            if len(terms) > _TERMS:  # What is left changes slowly, so every other term will do.
                terms = 2 * terms[::2]
        if not np.isfinite(left).all() or np.abs(np.linalg.eigvals(np.abs(left))).max() > 0.99:
            return np.full(len(gain), np.inf)
        return np.linalg.solve(identity - np.abs(left), total)

    def best_gain(self) -> tuple[Floats, Floats]:
        """The gain (n, p) that makes the sum of those least, and its error (n,), in plant units."""
        start = min(self._kalman_gains(), key=lambda gain: self.error(gain).sum())
        gain = self._descended(start) if np.isfinite(self.error(start)).all() else start
        whole_gain = np.zeros((len(self._is_own), gain.shape[1]))
        whole_gain[self._is_own] = gain * self._state_unit[:, None] / self._reading_unit
        error = np.zeros(len(self._is_own))
        error[self._is_own] = self.error(gain) * self._state_unit
        return whole_gain, error

    def hidden(self) -> Mask:
        """(n,): the states that have a part in some motion that no sensor ever sees."""
        change = self.transition - np.eye(len(self.transition))
        change /= max(np.abs(change).max(), 1e-300)
        unseen = null_space(self.sensors, 1e-9)
        for _ in change:  # Keep those of the unseen directions that stay unseen.
            leaving = change @ unseen - unseen @ (unseen.T @ change @ unseen)
            _, sizes, directions = np.linalg.svd(leaving)
            unseen = unseen @ directions[sizes < 1e-9].T
        found = np.zeros(len(self._is_own), bool)
        found[self._is_own] = np.linalg.norm(unseen, axis=1) > 1e-6
        return found

    def _kalman_gains(self) -> list[Floats]:
        """No gain, and the Kalman filters that take each bound as a standard deviation.

        A constant miss adds up faster than a random one, so its weight is tried over a wide range.
        """
        gains, unit = [np.zeros(self.sensors.T.shape)], self.noise.max()
        c, r = self.sensors, np.diag((self.noise / unit) ** 2)
        for weight in 10.0 ** np.arange(-2, 7):
            q = weight * (self.misses / unit) @ (self.misses / unit).T
            with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
                prior = solve_discrete_are(self.transition.T, c.T, (q + q.T) / 2, r)
                gains.append(np.linalg.solve(c @ prior @ c.T + r, c @ prior).T)
        return gains

    def _descended(self, start: Floats) -> Floats:
        """The gain after a quasi-Newton descent on the logarithm of the summed error."""
        # A slow observer's gains differ by powers of its speed, so each row has a scale of its own.
        spread = np.abs(self.sensors) @ self.error(start) + self.noise
        scale = np.abs(start * spread).max(axis=1, keepdims=True) / spread

        def cost(steps: Floats) -> float:
            total = self.error(start + scale * steps.reshape(start.shape)).sum()
            return float(np.log(min(total, 1e30)))

        options = {"maxiter": _DESCENT_STEPS, "maxfun": 25 * _DESCENT_STEPS}
        steps = minimize(cost, np.zeros(start.size), method="L-BFGS-B", options=options).x
        return (
            start + scale * steps.reshape(start.shape) if cost(steps) < cost(0 * steps) else start
        )


def _with_claim(observer: Observer, system: Plant, response: ErrorResponse) -> Observer:
    """The ``observer`` with the least ``error``, and the ``start_error`` that costs little of it.

    A state that has a sensor of its own comes first, so that its reading can start the observer.
    """
    assert system.sensors is not None
    n, is_own = system.n_states, ~system.kept.is_kept
    steady = sum(response.causes.values()) + response.rounding.estimate
    steady = np.linalg.solve(np.eye(n) - response.left, steady)
    least = np.maximum(steady, response.running.max(axis=0))
    reading_error = np.zeros(n)
    for row, noise in zip(np.abs(system.sensors.matrix), system.sensors.errors, strict=True):
        if np.count_nonzero(row) == 1:
            reading_error[row.argmax()] = noise / row.max()

    start_error = np.zeros(n)
    for direction, cost, most in (reading_error, START_COST / 2, 1), (least, START_COST, 100):
        room = (1 + cost) * least - response.running - response.by_start @ start_error
        rise = response.by_start @ (direction * is_own)
        factor = (room / rise.clip(1e-300))[:, is_own].min(initial=most)
        start_error = start_error + max(factor, 0) * direction * is_own
    start_error = np.minimum(start_error, least)  # A filter judges the start by that same state.
    error = (1 + _ROOM) * np.maximum(response.bound(start_error, least), least) * is_own
    return replace(observer, start_error=start_error, error=error)


def _causes(system: Plant, response: ErrorResponse, state: int) -> str:
    """How large the error in one ``state`` is, and what that is due to."""
    parts = {cause: float(one[state]) for cause, one in response.causes.items()}
    total = sum(parts.values())
    ranked = sorted(parts, key=lambda cause: -parts[cause])
    shares = [f"{parts[one] / total:.0%} to {one}" for one in ranked if parts[one] > 0.05 * total]
    return (
        f"may reach {total:.3g} or more in {system.state_names[state]}, whose range is "
        f"{system.extent[state]:.3g} wide. It is due {', and '.join(shares)}"
    )


def _refusal(system: Plant, is_lost: Mask, is_hidden: Mask, outcome: str) -> SynthesisError:
    """Why the states that ``is_lost`` have no useful estimate."""
    assert system.sensors is not None
    sensors = ", ".join(system.sensors.names)
    if (is_lost & is_hidden).any():
        names = ", ".join(np.compress(is_lost & is_hidden, system.state_names))
        to_whom = "" if system.model.dynamics.is_affine else " to a linear observer"
        return SynthesisError(
            f"loop: sensors: {sensors} cannot reveal {names}{to_whom}. Add a sensor",
            Reason.NOT_OBSERVABLE,
        )
    return SynthesisError(
        f"loop: sensors: from {sensors}, the error of the best estimate {outcome}. Add a sensor, "
        "or lessen the largest cause",
        Reason.NOT_OBSERVABLE,
    )
