"""Transfer functions as state-space models with the fewest states.

A polynomial is its coefficients, from the highest power down.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy.linalg import block_diag

from pwactl import limits
from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.linear.state_space import StateSpace, reachable_basis, require_same_response

Ratio = tuple[Floats, Floats]
"""A numerator and a denominator."""

UNEQUAL_DELAYS = (
    "the loop has one delay for all inputs and outputs. Keep the common part as a delay, and "
    "approximate the rest by a lag, such as Padé's"
)
_MAX_POLES = 200  # of all entries together, before those that they share are merged
_SAME_POLE = 1e-3  # of its size: rounding splits a repeated pole by less


def realised(entries: Sequence[Sequence[Ratio]], sample_time: float) -> StateSpace:
    """A minimal model of a matrix of ratios, in s or, with a ``sample_time``, in z.

    It has a row of ``entries`` for each output. Poles at z = 0 become dead time.
    """
    shape = len(entries), len(entries[0])
    ratios = {place: _trimmed(*entries[place[0]][place[1]]) for place in np.ndindex(shape)}
    ratios = {place: ratio for place, ratio in ratios.items() if len(ratio[0])}
    if not ratios:
        raise InputError("is 0: no input has any effect")
    samples = 0
    if sample_time:
        samples = max(0, *(_zeros_at_0(den) - _zeros_at_0(num) for num, den in ratios.values()))
        ratios = {place: _advanced(ratio, samples) for place, ratio in ratios.items()}
    for num, den in ratios.values():
        limits.require_at_most(len(den) - 1, _MAX_POLES // len(ratios), "poles")
        if len(num) > len(den):
            raise InputError(_why_improper(samples, len(ratios)))
    if sample_time:
        # Fast sampling crowds the poles at z = 1. As powers of z - 1, they are told apart.
        ratios = {place: (_about_1(num), _about_1(den)) for place, (num, den) in ratios.items()}
    model = _minimal(whole := _side_by_side(ratios, shape))
    _require_no_hidden_growth(whole, model, sample_time)
    A = model.A + np.eye(len(model.A)) if sample_time else model.A
    return replace(model, A=A, sample_time=sample_time, dead_time=samples * sample_time)


def _why_improper(samples: int, count: int) -> str:
    if not samples:
        return "has more zeros than poles, so that its output would run ahead of its input"
    return (
        f"has {samples} poles at z = 0 that are not all pure delay, as in a moving average. No "
        "plant in continuous time has these samples. Fit a model whose numerator is no longer than "
        "its denominator" + (f". If the entries' delays differ: {UNEQUAL_DELAYS}" * (count > 1))
    )


def _trimmed(num: Floats, den: Floats) -> Ratio:
    if not den.any():
        raise InputError("den: is 0")
    return np.trim_zeros(num, "f"), np.trim_zeros(den, "f")


def _zeros_at_0(polynomial: Floats) -> int:
    return len(polynomial) - len(np.trim_zeros(polynomial, "b"))


def _advanced(ratio: Ratio, samples: int) -> Ratio:
    """``ratio`` times z to the power of ``samples``, which is enough to leave no pole at 0."""
    num, den = ratio
    power = samples + _zeros_at_0(num) - _zeros_at_0(den)
    return np.r_[np.trim_zeros(num, "b"), np.zeros(power)], np.trim_zeros(den, "b")


def _about_1(polynomial: Floats) -> Floats:
    """p(1 + d) as a polynomial in d, by Horner's scheme in rationals."""
    shifted, sizes = [Fraction(one) for one in polynomial.tolist()], np.abs(polynomial)
    for end in range(len(shifted), 1, -1):
        for k in range(1, end):
            shifted[k] += shifted[k - 1]
            sizes[k] += sizes[k - 1]
    result = np.array(shifted, float)
    # An integrator's z² - 1.9 z + 0.9 vanishes at 1, but not once its numbers are doubles.
    is_rounding = np.abs(result) <= 2 * np.finfo(float).eps * sizes
    return np.where(np.logical_and.accumulate(is_rounding[::-1])[::-1], 0.0, result)


def _companion(num: Floats, den: Floats) -> StateSpace:
    """One ratio, whose states are a signal and its derivatives, each over a power of a rate."""
    n, poles = len(den) - 1, np.trim_zeros(den, "b")
    rate = abs(poles[-1] / poles[0]) ** (1 / (len(poles) - 1)) if len(poles) > 1 else 1.0
    scale = den[0] * rate ** np.arange(n + 1)
    num, den = np.r_[np.zeros(n + 1 - len(num)), num] / scale, den / scale
    if not (np.isfinite(num).all() and np.isfinite(den).all()):
        raise InputError("has coefficients too far apart for double precision: change the units")
    A = np.eye(n, k=-1)
    A[:1] = -den[1:]
    C = num[1:] - num[0] * den[1:]
    return StateSpace(rate * A, rate * np.eye(n, 1), C[None], num[None, :1])


def _side_by_side(ratios: dict[tuple[int, ...], Ratio], shape: tuple[int, int]) -> StateSpace:
    """A model in which each entry has states of its own."""
    parts = {place: _companion(*ratio) for place, ratio in ratios.items()}
    A = block_diag(*(part.A for part in parts.values()))
    if not A.size:
        raise InputError("has no pole, apart from any delay: a plant needs at least one state")
    p, m = shape
    B, C, D, start = np.zeros((len(A), m)), np.zeros((p, len(A))), np.zeros(shape), 0
    for (row, column), whole in parts.items():
        own, D[row, column] = slice(start, start := start + len(whole.A)), whole.D.item()
        if whole.C.any():
            part = whole.balanced()
            even = np.sqrt(np.linalg.norm(part.C) / np.linalg.norm(part.B))
            A[own, own], B[own, column], C[row, own] = part.A, part.B[:, 0] * even, part.C[0] / even
    return StateSpace(A, B, C, D)


def _minimal(whole: StateSpace) -> StateSpace:
    """``whole`` without the states that no input reaches, or that no output shows."""
    model = whole
    if (basis := reachable_basis(model.A, model.B)).shape[1] < len(model.A):
        model = model.transformed(basis.T, basis)
    if (basis := reachable_basis(model.A.T, model.C.T)).shape[1] < len(model.A):
        model = model.transformed(basis.T, basis)
    if not len(model.A):
        raise InputError(
            "has no pole that a zero does not cancel: a plant needs at least one state"
        )
    limits.require_at_most(len(model.A), limits.MAX_STATES, "states")
    require_same_response(whole, model)
    return model


def _require_no_hidden_growth(whole: StateSpace, minimal: StateSpace, sample_time: float) -> None:
    """Refuse an unstable pole that is cancelled, as the real plant would run away unseen.

    With a ``sample_time``, the poles of both models are values of z - 1.
    """
    kept, slowest = np.linalg.eigvals(minimal.A), whole.rates().min()
    for pole in np.linalg.eigvals(whole.A):
        growth = abs(1 + pole) - 1 if sample_time else pole.real
        slack = _SAME_POLE * max(abs(pole), slowest)
        if growth > slack and np.abs(kept - pole).min() > slack:
            variable, value = ("z", 1 + pole) if sample_time else ("s", pole)
            raise InputError(
                f"has an unstable pole, {variable} = {np.real_if_close(value).item():.4g}, that a "
                "zero cancels, so that no controller can hold it. If the real plant has no such "
                "pole, divide it out"
            )
