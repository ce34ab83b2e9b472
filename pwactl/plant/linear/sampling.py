"""The plant in continuous time whose samples, under a held input, are a discrete-time model.

With the sample time h, the model's Phi and Gamma give A and B by the inverse of the hold:

    A = log(Phi) / h,        Gamma = (integral of exp(A t) from 0 to h) B.

A pole at z = 0 has no logarithm, and must be a sample of delay. If the true delay is not a whole
number of samples, taking them all out advances the output too far, by a *lead* of under one sample.
That shows as a direct term D, from which the lead is found.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import logm

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.linear.state_space import StateSpace, balancing, held
from pwactl.plant.linear.transfer import UNEQUAL_DELAYS

_AGREEMENT = 1e-9  # between the model and the plant's samples, beside the change in one sample
_SAME_LEAD = 1e-6  # of a sample: how far the leads of several entries may differ
_AT_ZERO = 1e-13  # of the largest singular value
_LEADS = 64  # that are tried within a sample, to bracket the one that fits
_NO_PLANT = "No plant in continuous time of this order has such samples"
_IF_TUSTIN = ". If it was sampled by Tustin's rule, give the model in continuous time"


def continuous(model: StateSpace) -> StateSpace:
    """``model`` in continuous time with no direct term, or an error that says why there is none."""
    if model.D.any() and not (model.sample_time and model.dead_time):
        raise InputError(
            "has direct feedthrough (D is not 0, or there are as many zeros as poles), and an "
            "output must depend on the state alone. Add the lag of the sensor or the actuator"
            + (_IF_TUSTIN if model.sample_time else "")
        )
    if not model.sample_time:
        return model
    given, model = model, _without_delay_states(model)
    A, B = unheld(model.A, model.B, model.sample_time)
    lead = _lead(A, B, model) if model.D.any() else 0.0
    # The model's states are those that the plant has one lead later.
    B = held(A, B, -lead)[0] @ B
    dead_time = max(model.dead_time - lead, 0.0)
    plant = replace(model, A=A, B=B, D=0 * model.D, sample_time=0.0, dead_time=dead_time)
    if plant.states is not None and len(plant.A) < len(given.A):
        _require_same_states(given, plant)
    return plant


def _require_same_states(given: StateSpace, plant: StateSpace) -> None:
    """Refuse a ``plant`` whose states bear the user's names, and do not move as the user's do.

    Taking out a delay keeps the outputs' response. It keeps that of the states only if the input
    reaches them all after that same delay.
    """
    steps = [given.B]  # the states at each sample after a step in each input
    for _ in given.A:
        steps.append(given.A @ steps[-1] + given.B)
    wanted = np.array(steps)[:, list(plant.states or ())]
    times = (given.sample_time * np.arange(1, len(steps) + 1) - plant.dead_time).clip(0)
    found = np.array([held(plant.A, plant.B, time)[1] for time in times])
    sizes = np.abs(wanted).max(axis=0)
    slack = 10 * _SAME_LEAD * sizes + _AGREEMENT * sizes.max(axis=0)
    if not (np.abs(found - wanted) <= slack).all():
        raise InputError(
            "this discrete-time model stores its input, which does not reach all of its states and "
            "outputs after one delay. The loop has only one, so the states would lose their "
            "meaning. If only the outputs matter, give the model as a transfer function"
        )


def unheld(Phi: Floats, Gamma: Floats, h: float) -> tuple[Floats, Floats]:
    """A and B from the matrices of a discrete-time model, checked by sampling them again."""
    scale = balancing(Phi - np.eye(len(Phi)))[:, None]
    Phi, Gamma = Phi * scale.T / scale, Gamma / scale
    _require_logarithm(Phi)
    with warnings.catch_warnings(action="ignore"):  # Its doubts are settled by the check below.
        A = np.real(logm(Phi)) / h
    change = np.abs(Phi - np.eye(len(Phi))).max()
    A[np.abs(A) * h < 4 * np.finfo(float).eps * change] = 0.0  # what rounding leaves of a 0
    B = np.asarray(np.linalg.solve(held(A, np.eye(len(A)), h)[1], Gamma), float)
    B[np.abs(B) < 4 * np.finfo(float).eps * np.abs(B).max(axis=0)] = 0.0
    again = held(A, B, h)
    agrees = (np.abs(again[0] - Phi) <= _AGREEMENT * change + 1e-15).all()
    if not (agrees and (np.abs(again[1] - Gamma) <= _AGREEMENT * np.abs(Gamma).max(axis=0)).all()):
        raise InputError(
            "this discrete-time model cannot be converted to nine digits, as it has poles too near "
            "z = 0 or the negative real axis. Fit a model of lower order, or sample faster"
        )
    return A * scale / scale.T, B * scale


def _require_logarithm(Phi: Floats) -> None:
    if _is_singular(Phi):
        raise InputError(
            f"this discrete-time model has a pole at z = 0. {_NO_PLANT}. If it stands for a delay, "
            "leave out the state that stores the input, and give the delay under 'loop'"
        )
    for pole in np.linalg.eigvals(Phi):
        if pole.real < 0 and abs(pole.imag) <= 1e-7 * abs(pole):  # Rounding splits a double one.
            raise InputError(
                f"this discrete-time model has a negative real pole, z = {pole.real:.4g}, which "
                f"changes sign in every sample. {_NO_PLANT}. Fit a model of lower order, or sample "
                "faster"
            )


def _is_singular(Phi: Floats) -> bool:
    scale = balancing(Phi)
    sizes = np.linalg.svd(Phi * scale / scale[:, None], compute_uv=False)
    return bool(sizes[-1] <= _AT_ZERO * sizes[0])


def _without_delay_states(model: StateSpace) -> StateSpace:
    """``model`` with its poles at z = 0 as dead time.

    Each round advances the output by a sample: z G(z) = C (z I - Phi)^-1 Phi Gamma + C Gamma. The
    input then reaches only the range of Phi, which has fewer dimensions.
    """
    while _is_singular(model.A):
        if model.D.any():
            raise InputError(
                "this discrete-time model has poles at z = 0 that are not all pure delay. "
                f"{_NO_PLANT}. If its delays differ: {UNEQUAL_DELAYS}"
            )
        if not model.A.any():
            raise InputError("has no pole, apart from its delay: a plant needs at least one state")
        is_kept = np.any(model.A, axis=1)  # A state that only stores an input has a row of zeros.
        model = model.balanced() if is_kept.all() else model
        D = model.C @ model.B
        D[np.abs(D) <= _AT_ZERO * np.outer(np.abs(model.C).max(1), np.abs(model.B).max(0))] = 0.0
        later = model.dead_time + model.sample_time
        advanced = replace(model, B=model.A @ model.B, D=D, dead_time=later)
        if is_kept.all():
            directions, sizes, _ = np.linalg.svd(model.A)
            basis, states = directions[:, sizes > _AT_ZERO * sizes[0]][:, : len(sizes) - 1], None
        else:
            basis = np.eye(len(is_kept))[:, is_kept]
            states = model.states and tuple(np.array(model.states)[is_kept].tolist())
        model = replace(advanced.transformed(basis.T, basis), states=states)
    return model


def _lead(A: Floats, B: Floats, model: StateSpace) -> float:
    """A time t within one sample with ``D = C (integral of exp(-A s) from 0 to t) B``."""
    times = np.linspace(0, model.sample_time * (1 + _SAME_LEAD), _LEADS + 1)

    def miss(t: float) -> Floats:
        return model.C @ held(-A, B, t)[1] - model.D

    def slope(t: float) -> Floats:
        return model.C @ held(-A, B, t)[0] @ B

    sizes = np.abs([miss(t) + model.D for t in times]).max(axis=0).clip(1e-300)
    entry = int((np.abs(model.D) / sizes).argmax())
    # With two more poles than zeros the miss only touches 0, and it is the slope that crosses it.
    for lead in *_roots(slope, entry, times), *_roots(miss, entry, times):
        if (np.abs(miss(lead)) <= _SAME_LEAD * sizes).all():
            return lead
    raise InputError(
        f"this discrete-time model has a pole at z = 0 that fits no dead time. {_NO_PLANT}. Give "
        "its numbers in full, or fit a model with one coefficient fewer in its numerator. If "
        "the pole is a lag far shorter than a sample, give the model in continuous time"
        + (f". If the entries' delays differ: {UNEQUAL_DELAYS}" if model.D.size > 1 else "")
    )


def _roots(matrix: Callable[[float], Floats], entry: int, times: Floats) -> list[float]:
    """Where one ``entry`` of a ``matrix`` changes its sign between successive ``times``."""
    from scipy.optimize import brentq

    def value(t: float) -> float:
        return float(matrix(t).flat[entry])

    changes = np.flatnonzero(np.diff(np.sign([value(t) for t in times])))
    return [brentq(value, times[k], times[k + 1], xtol=1e-15 * times[-1]) for k in changes]
