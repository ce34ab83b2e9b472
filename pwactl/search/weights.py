"""A user's weights Q and R, checked and scaled, and their LQR."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array
from pwactl.errors import InputError
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import Regulator, lqr

_LEAST_WEIGHT = 1e-10  # of the largest in Q. It is added to every state's, so that P is definite.
# A pole that only this added weight moves gets at least 1.7 times faster when the weight is
# multiplied by 100: an integrator chain of length k gains 100^(1 / 2k), and k is seldom over 4.
_PROBE_FACTOR = 100
_STEADY_POLE = 0.8  # of the rate under that larger weight. A pole that Q itself sets keeps more.
_LEAST_RAISE = 1.2  # of R in one step of ``slowed``. It slows a chain of four integrators by 2%.
_STALLED = 0.99  # A step that keeps more than this share of the gain has met the plant's own need.


def given_weight(weight: ArrayLike | None, field: str) -> Floats | None:
    """A user's ``weight`` as an array, if there is one."""
    return None if weight is None else finite_array(weight, field)


def scaled_weight(
    weight: Floats | None, unit: Floats, field: str, *, is_definite: bool = True
) -> Floats:
    """A number, a diagonal or a matrix, as ``diag(unit) weight diag(unit)``. None gives I."""
    size = len(unit)
    if weight is None:
        return np.eye(size)
    if not size:
        raise InputError(f"{field}: the plant has no input")
    if weight.shape not in {(), (size,), (size, size)}:
        raise InputError(
            f"{field}: expected a number, a diagonal of {size} or a matrix of {size} by {size}, "
            f"got the shape {weight.shape}"
        )
    matrix = (weight if weight.ndim == 2 else weight * np.eye(size)) * np.outer(unit, unit)
    eigenvalues = np.linalg.eigvalsh(matrix)
    floor = 0.0 if is_definite else -1e-12 * max(eigenvalues[-1], 0)  # C' C may round below 0.
    if not np.allclose(matrix, matrix.T, atol=0) or eigenvalues[0] <= floor:
        kind = "definite weight" if is_definite else "semidefinite weight that is not 0"
        raise InputError(f"{field}: expected a symmetric, positive {kind}, got {weight.tolist()}")
    return (matrix + matrix.T) / 2


@dataclass(frozen=True, eq=False)
class Weights:
    """The running cost ``x' q x + u' r u`` in scaled units, and the ``regulator`` that is its LQR.

    A factor on both changes no controller, so they are divided by the norm of ``r``.
    ``input_price`` is the factor by which ``slowed`` has made the input dearer than the user did.
    """

    q: Floats
    r: Floats
    regulator: Regulator
    input_price: float = 1.0

    @classmethod
    def of(
        cls, problem: ScaledProblem, state_weight: Floats | None, input_weight: Floats | None
    ) -> Weights:
        """For Q and R in the plant's units. Where one is None, half-ranges count as 1."""
        if not problem.m:
            raise InputError("state_weight, input_weight: the plant has no input")
        q = scaled_weight(state_weight, problem.scaling.state, "state_weight", is_definite=False)
        r = scaled_weight(input_weight, problem.scaling.input, "input_weight")
        q, r = (weight / np.linalg.norm(r, 2) for weight in (q, r))
        least = _LEAST_WEIGHT * np.linalg.norm(q, 2) * np.eye(problem.n)
        regulator = lqr(problem, state_weight=q + least, input_weight=r)
        probed = lqr(problem, state_weight=q + _PROBE_FACTOR * least, input_weight=r)
        if not regulator.slowest:
            raise InputError(
                "system: it has no LQR. The Riccati equation of its linearisation at the set point "
                "gave no stabilizing gain"
            )
        if regulator.slowest < _STEADY_POLE * probed.slowest:
            raise InputError(
                "state_weight: it gives next to no weight to a motion that does not decay by "
                "itself, so its LQR would not settle. Weigh more of the states"
            )
        return cls(q + least, r, regulator)

    def slowed(self, problem: ScaledProblem, most: float) -> Weights:
        """With R raised about as little as brings its LQR's ``input_speed`` down to ``most``.

        An unstable plant needs some gain however dear the input, so that may be out of reach.
        """
        found = self
        while (before := found.regulator.input_speed(problem)) > most:
            factor = max(before / most, _LEAST_RAISE)  # K falls no faster than 1 / R.
            dearer = lqr(problem, state_weight=found.q / factor, input_weight=self.r)
            if not dearer.slowest or dearer.input_speed(problem) > _STALLED * before:
                break
            found = Weights(found.q / factor, self.r, dearer, found.input_price * factor)
        return found
