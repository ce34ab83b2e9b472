"""A linear model with outputs, and the linear algebra that its conversions share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm, matrix_balance

from pwactl._arrays import Floats
from pwactl.errors import InputError

NEGLIGIBLE = 1e-10
"""In balanced coordinates, an entry this small beside the others is what rounding left of a 0."""
_SAME_RESPONSE = 1e-6  # of a response's size: far above rounding, and far below a model's error


@dataclass(frozen=True, eq=False)
class StateSpace:
    """``x' = A x + B u`` and ``y = C x + D u``, or ``x[k + 1] = A x[k] + B u[k]`` in discrete time.

    Attributes:
        sample_time: 0 in continuous time.
        dead_time: How late every input acts, in the plant's time.
        states: The index of each state among the user's, or None if the states are not theirs.
    """

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    sample_time: float = 0.0
    dead_time: float = 0.0
    states: tuple[int, ...] | None = None

    def transformed(self, T: Floats, inverse: Floats) -> StateSpace:
        """The model of the states ``T @ x``. If these are fewer, ``inverse`` is a right inverse."""
        return replace(self, A=T @ self.A @ inverse, B=T @ self.B, C=self.C @ inverse, states=None)

    def balanced(self) -> StateSpace:
        """The model with its states scaled by powers of 2, so that A's entries are alike."""
        scale = balancing(self.A)
        return self.transformed(np.diag(1 / scale), np.diag(scale))

    def response(self, s: np.ndarray) -> np.ndarray:
        """(k, p, m): ``C (s I - A)^-1 B + D`` at the complex numbers ``s`` (k,)."""
        resolvents = s[:, None, None] * np.eye(len(self.A)) - self.A
        return np.asarray(self.C @ np.linalg.solve(resolvents, self.B[None]) + self.D)

    def rates(self) -> Floats:
        """The magnitudes of the poles that are not at 0, or else one rate that is typical."""
        sizes, whole = np.abs(np.linalg.eigvals(self.A)), np.abs(self.balanced().A).max()
        sizes = sizes[sizes > 1e-5 * whole]  # Rounding splits a triple pole by about that much.
        return sizes if len(sizes) else np.array([whole or 1.0])


def balancing(A: Floats) -> Floats:
    """Powers of 2, as units for the states, in which each row of A is as large as its column."""
    return np.asarray(matrix_balance(A, permute=False, separate=True)[1][0])


def held(A: Floats, B: Floats, time: float) -> tuple[Floats, Floats]:
    """The zero-order hold: x(time) = Phi x(0) + Gamma u, for x' = A x + B u and a constant u."""
    n = len(A)
    whole = expm(time * np.block([[A, np.eye(n) / (abs(time) or 1)], [np.zeros((n, 2 * n))]]))
    return whole[:n, :n], abs(time) * whole[:n, n:] @ B


def reachable_basis(A: Floats, B: Floats) -> Floats:
    """Orthonormal columns that span B, A B, A² B, ...: all that the input can reach."""
    basis, new = np.zeros((len(A), 0)), B / np.linalg.norm(B, axis=0).clip(1e-300)
    while new.size and basis.shape[1] < len(A):
        for _ in range(2):  # Once leaves rounding errors that count beside a small remainder.
            new = new - basis @ (basis.T @ new)
        directions, sizes, _ = np.linalg.svd(new, full_matrices=False)
        basis = np.c_[basis, found := directions[:, sizes > NEGLIGIBLE]]
        new = A @ found / max(float(np.linalg.norm(A, 2)), 1e-300)
    return basis


def require_same_response(original: StateSpace, converted: StateSpace) -> None:
    """Refuse a change of coordinates that rounding has spoilt."""
    rates = original.rates()
    s = np.geomspace(rates.min() / 3, 3 * rates.max(), 12) * np.exp(1.2j)  # off both axes
    wanted, found = original.response(s), converted.response(s)
    sizes = np.abs(wanted)
    beside = np.sqrt(sizes.max(axis=1, keepdims=True) * sizes.max(axis=2, keepdims=True))
    if not (np.abs(found - wanted) <= _SAME_RESPONSE * (sizes + 1e-2 * beside)).all():
        raise InputError(
            "cannot be given states in double precision without changing its response. Leave out "
            "the poles that are far faster than the rest, or give a state-space model"
        )
