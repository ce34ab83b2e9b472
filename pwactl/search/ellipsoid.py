"""The LMI for the largest invariant ellipsoid ``{z : z' inv(Q) z <= 1}`` of a gain K.

With ``Y = K Q``, and in scaled units::

    maximise    log det Q
    such that   A Q + B Y + (A Q + B Y)' <= 0     in each mode that holds the set point
                c' Q c <= 1                       for each limit c' z <= 1 on the state
                [[1, r], [r', Q]] >= 0            with r = g' Q + h' Y, for each g' z + h' v <= 1
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.errors import Reason, SynthesisError
from pwactl.plant.base import Plant
from pwactl.search.problem import ScaledProblem
from pwactl.search.solvers.with_clarabel import minimise

_RESCALINGS = 4  # each can mend a factor of 1,000 in an axis of the ellipsoid
_TOLERANCE = 1e-4  # on the rise of V: far above a solver's error, and far below a plant's rates


class ScaledEllipsoid(NamedTuple):
    """``inv(Q)`` (n, n) and K (m, n) in scaled units, and the share of the domain's volume."""

    matrix: Floats
    gain: Floats
    share: float


def solve_ellipsoid(system: Plant) -> ScaledEllipsoid:
    """The solution of the LMI for a piecewise affine plant, or ``SynthesisError``."""
    problem = ScaledProblem(system)
    scaling, n = problem.scaling, problem.n
    (normals, room), own = problem.home_part, problem.input_limits.of_modes(system.home_modes)
    a, b = scaling.linearised(system)
    if room.min() <= 0 or (own.bounds <= 0).any():
        raise SynthesisError(
            "the set point or its input lies on a limit, which no ellipsoid about it keeps",
            Reason.SET_POINT_ON_LIMIT,
        )
    walls = normals / room[:, None]
    by_state, by_input = own.by_state / own.bounds[:, None], own.by_input / own.bounds[:, None]
    # The solver is accurate only where the answer is round, so solve again with z = basis w.
    basis = np.eye(n)
    for _ in range(_RESCALINGS):
        inverse = np.linalg.inv(basis)
        limits = np.hstack([by_state @ basis, by_input])
        shape, gain = _solve(inverse @ a @ basis, inverse @ b, walls @ basis, limits)
        lengths, axes = np.linalg.eigh(shape)
        is_round = lengths[0] > 0.1 * lengths[-1] > 0.01  # and of about unit size
        # Where there is no solution, the solver's last point may still look like one. So test
        # (A + B K) Q + Q (A + B K)' <= 0 in each mode, in the coordinates w.
        change = inverse @ (a @ basis + b @ gain) @ shape
        if is_round and np.linalg.eigvalsh(change + change.mT).max() < _TOLERANCE * lengths[-1]:
            break
        basis = basis @ axes * np.sqrt(lengths.clip(1e-6))
    else:
        raise SynthesisError(
            "the solver found no quadratic Lyapunov function for the set point's modes under one "
            "gain. One that is not quadratic may still exist",
            Reason.NOT_STABILIZABLE,
        )
    # The volume is that of the unit ball times sqrt(det Q), taken back to the plant's units.
    volume = math.pi ** (n / 2) / math.gamma(n / 2 + 1) * np.sqrt(lengths.prod())
    share = volume * abs(np.linalg.det(basis)) * scaling.state.prod() / system.domain.volume
    return ScaledEllipsoid(inverse.T @ np.linalg.inv(shape) @ inverse, gain @ inverse, float(share))


def _solve(a: Floats, b: Floats, walls: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """Maximise ``log det Q`` over Q and ``Y = gain Q``, with ``walls`` and ``limits`` at 1.

    For a lower triangular Z with ``[[Q, Z], [Z', diag Z]] >= 0``, det Q is at least the product of
    the z_ii. So the unknowns are Q, Z, Y and numbers ``t_i <= log z_ii``, whose sum is maximised.
    """
    n, m = b.shape[1:]
    lower = np.tril_indices(n)
    size, one = len(lower[0]), np.ones((1, 1))

    def unpack(point: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        q, z = np.zeros((2, n, n))
        q[lower], z[lower] = point[:size], point[size : 2 * size]
        return q + np.tril(q, -1).T, z, point[2 * size : -n].reshape(m, n), point[-n:]

    def slacks(point: Floats) -> Floats:
        q, z, y, logs = unpack(point)
        blocks = [-(change + change.T) for change in a @ q + b @ y]
        blocks += [np.block([[one, row[None]], [row[:, None], q]]) for row in limits @ np.r_[q, y]]
        blocks += [np.block([[q, z], [z.T, np.diag(z.diagonal())]])]
        inside = 1 - np.einsum("ka,ab,kb->k", walls, q, walls)
        below = np.column_stack([logs, np.ones(n), z.diagonal()])  # exp(t_i) <= z_ii
        return np.concatenate([inside, *map(_triangle, blocks), below.ravel()])

    orders = [n] * len(a) + [n + 1] * len(limits) + [2 * n]
    cones = [clarabel.NonnegativeConeT(len(walls)), *map(clarabel.PSDTriangleConeT, orders)]
    cost = np.concatenate([np.zeros(2 * size + m * n), -np.ones(n)])
    shape, _, product, _ = unpack(
        _minimise(cost, slacks, cones + [clarabel.ExponentialConeT()] * n)
    )
    return shape, product @ np.linalg.pinv(shape)


def _triangle(matrix: Floats) -> Floats:
    """A symmetric matrix as Clarabel stores it."""
    rows, columns = np.tril_indices(len(matrix))
    return matrix[rows, columns] * np.where(rows == columns, 1, math.sqrt(2))


def _minimise(cost: Floats, slacks: Callable[[Floats], Floats], cones: list[object]) -> Floats:
    """The point of least ``cost`` at which the affine map ``slacks`` lies in the ``cones``."""
    offset = slacks(np.zeros(len(cost)))
    matrix = sparse.csc_array(np.column_stack([offset - slacks(e) for e in np.eye(len(cost))]))
    return np.nan_to_num(minimise(cost, matrix, offset, cones).point)
