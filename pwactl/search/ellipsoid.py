"""The classical answer, for comparison: the largest invariant ellipsoid of one linear gain."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.errors import InputError, Reason, SynthesisError
from pwactl.plant.base import Plant
from pwactl.plant.pwa import PWASystem
from pwactl.search.convex_part import home_part
from pwactl.search.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The set ``d' matrix d <= 1``, with ``d = x - set_point``, under ``u = set_input + gain d``.

    It is a solver's answer, and no certificate. ``share`` is its volume over the domain's.
    """

    matrix: Floats
    gain: Floats
    share: float


def largest_ellipsoid(system: Plant) -> Ellipsoid:
    """The largest invariant ellipsoid of ``system`` within its limits and the set point's modes.

    Raises:
        InputError: The plant is nonlinear.
        SynthesisError: Those modes share no quadratic Lyapunov function under one gain.
    """
    if not isinstance(system, PWASystem):
        raise InputError("system: the ellipsoid is defined for piecewise affine plants only")
    scaling, n = Scaling.of(system), system.n_states
    normals, room = home_part(system, scaling)
    limits, spare = scaling.input_limits(system)
    a, b = scaling.linearised(system)
    if room.min() <= 0 or (spare <= 0).any():
        raise SynthesisError("the set point is on a limit", Reason.SET_POINT_ON_LIMIT)
    walls, limits = normals / room[:, None], limits / spare[:, None]
    basis = np.eye(n)
    for _ in range(4):  # The solver is accurate only in coordinates that make the answer round.
        inverse = np.linalg.inv(basis)
        shape, gain = _solve(inverse @ a @ basis, inverse @ b, walls @ basis, limits)
        lengths, axes = np.linalg.eigh(shape)
        if lengths[0] > 0.1 * lengths[-1] > 0.01:
            break
        basis = basis @ axes * np.sqrt(lengths.clip(1e-6))
    else:
        raise SynthesisError("no quadratic Lyapunov function exists", Reason.NOT_STABILIZABLE)
    inverse = inverse / scaling.state
    matrix = inverse.T @ np.linalg.inv(shape) @ inverse
    volume = math.pi ** (n / 2) / math.gamma(n / 2 + 1) * np.sqrt(lengths.prod())
    share = volume * abs(np.linalg.det(basis)) * scaling.state.prod() / system.domain.volume
    return Ellipsoid(matrix, scaling.input[:, None] * gain @ inverse, float(share))


def _solve(a: Floats, b: Floats, walls: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """Maximise ``log det Q`` over Q and ``Y = gain Q``, with ``walls`` and ``limits`` at 1."""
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
        blocks += [np.block([[one, row[None]], [row[:, None], q]]) for row in limits @ y]
        blocks += [np.block([[q, z], [z.T, np.diag(z.diagonal())]])]  # det Q >= the product of z_ii
        inside = 1 - np.einsum("ka,ab,kb->k", walls, q, walls)
        below = np.column_stack([logs, np.ones(n), z.diagonal()])  # exp(log) <= z_ii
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
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    none = sparse.csc_array((len(cost), len(cost)))
    point = clarabel.DefaultSolver(none, cost, matrix, offset, cones, settings).solve().x
    return np.nan_to_num(np.array(point))
