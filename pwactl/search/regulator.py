"""The linear quadratic regulator at the set point, in scaled coordinates.

Every optimiser starts from it, and sets its decay rates as multiples of its slowest pole's.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

from pwactl._arrays import Floats
from pwactl.search.problem import ScaledProblem

FASTEST_SAMPLED = 0.25  # Above this ``age * |K B|``, even the plant x' = u has no band.


@dataclass(frozen=True, eq=False)
class Regulator:
    """The law ``u = gain @ x``, under which ``x' = loop @ x`` near the set point.

    Attributes:
        gain: (m, n).
        loop: (n, n), ``A + B gain``.
        cost: (n, n), the P for which ``x' P x`` is the cost to go. It is a Lyapunov function.
    """

    gain: Floats
    loop: Floats
    cost: Floats

    @cached_property
    def poles(self) -> np.ndarray:
        """The eigenvalues of the loop."""
        return np.linalg.eigvals(self.loop)

    @property
    def slowest(self) -> float:
        """The decay rate of the slowest pole, in scaled time."""
        return float(-self.poles.real.max())

    def input_speed(self, problem: ScaledProblem) -> float:
        """How fast the input acts on itself: the largest eigenvalue of K B, at the set point."""
        b = problem.scaling.linearised(problem.system)[1]
        return float(np.abs(np.linalg.eigvals(self.gain @ b)).max())


def regulators(
    problem: ScaledProblem,
    *,
    rate: float = 0.0,
    state_weight: Floats | None = None,
    input_weight: Floats | None = None,
    gain: Floats | None = None,
) -> Iterator[Regulator]:
    """The regulators whose poles all decay faster than ``rate``.

    Several modes may meet at the set point. The first design is for their mean, and then comes one
    for each. Each minimises the integral of ``exp(2 rate t) (x' Q x + u' R u)``, where the weights
    are 1 by default. If ``gain`` is given, or there is no input, P solves Lyapunov's equation.
    """
    n, m = problem.n, problem.m
    q = np.eye(n) if state_weight is None else state_weight
    r = np.eye(m) if input_weight is None else input_weight
    fixed = gain if m else np.zeros((0, n))
    each_a, each_b = problem.scaling.linearised(problem.system)
    for a, b in [(each_a.mean(axis=0), each_b.mean(axis=0)), *zip(each_a, each_b, strict=True)]:
        shifted = a + rate * np.eye(n)
        try:
            cost = _riccati(shifted, b, q, r) if fixed is None else None
        except (np.linalg.LinAlgError, ValueError):
            continue
        law = -np.linalg.solve(r, b.T @ cost) if fixed is None else fixed
        if np.linalg.eigvals(shifted + b @ law).real.max() > -1e-12:
            continue
        if cost is None:
            cost = solve_continuous_lyapunov((shifted + b @ law).T, -q)
        if np.linalg.eigvalsh(cost).min() > 0:
            yield Regulator(law, a + b @ law, cost)


def lqr(problem: ScaledProblem, **options: Floats | None) -> Regulator:
    """The first of ``regulators``. If there is none, no feedback, P = I, and ``slowest`` is 0."""
    n, m = problem.n, problem.m
    idle = Regulator(np.zeros((m, n)), np.zeros((n, n)), np.eye(n))
    return next(regulators(problem, rate=0.0, **options), idle)


def _riccati(a: Floats, b: Floats, q: Floats, r: Floats) -> Floats:
    """The solution P of ``A' P + P A - P B R^-1 B' P + Q = 0``."""
    try:
        return solve_continuous_are(a, b, q, r)
    except ValueError:  # Balancing can fail on entries that are zero but for rounding.
        return solve_continuous_are(a, b, q, r, balanced=False)
