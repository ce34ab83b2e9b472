"""The online controller that spends the least input which keeps V falling at its verified rate.

The paper's program has one row for the simplex that holds the state. Its answer jumps at facets,
and a trajectory can slide along one while V grows. Here a neighbour's row comes into force as the
state nears their facet, and the input is drawn to the CPA input near any lower face, and near a
facet where the plant itself may jump. docs/theory/min-norm.md has the proof.

A program with at most one active row is solved in closed form, and any other by daqp from a cold
start. So a state gets the same input to the last bit, whatever was asked before.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import daqp
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import schur, solve_continuous_lyapunov

from pwactl._arrays import Floats, Indices, Mask, finite_array
from pwactl.control.static_law import StaticLaw
from pwactl.errors import InputError
from pwactl.geometry.sums import dot, times, total
from pwactl.plant.base import Plant, dynamics_of
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.search.scaling import Scaling

Term = ArrayLike | Callable[[Floats], ArrayLike]

_STEEPNESS = 50.0  # half-ranges of change from the CPA input, per unit of barycentric weight
_TOLERANCE = 1e-10
_HALVINGS = 20
_NO_LIMIT = 1e100  # the room under a limit of another mode


class MinNormController(StaticLaw):
    """Minimises ``v' H v + h' v``, with ``v = u - set_input``, over the inputs proven safe.

    Call it on one state or on rows of states. It keeps the certificate's limits and the verified
    rate of each shell of V. If the solver fails it gives the CPA input. Outside the region it gives
    the CPA input where the line to the set point meets the region.

    Args:
        certificate: The design, of a plant with an input. It must be exact: the rows are for one
            model under continuous feedback, so they keep no proof for ranges or a loop.
        quadratic: H, which is (m, m) and positive definite, or a function of one state that gives
            it. The default measures each input in units of half its range.
        linear: h, which is (m,), or a function of one state that gives it. Zero by default. But if
            neither term is given and the plant is unstable, h moves the optimum to the input
            that stabilises its linearisation with the least energy.
    """

    def __init__(
        self,
        certificate: ClosedLoopCertificate,
        *,
        quadratic: Term | None = None,
        linear: Term | None = None,
    ) -> None:
        super().__init__(certificate)
        limits = certificate.system.inputs
        if limits is None:
            raise InputError("the plant has no input, so it has no min-norm controller")
        if not certificate.system.is_exact:
            raise InputError(
                "certificate: its proof for the plant's ranges and loop does not cover a min-norm "
                "controller. For one with no margin, start from "
                "certify(certificate.system.nominal(), certificate.candidate)"
            )
        self._limits, self._half = limits, (limits.bounds[1] - limits.bounds[0]) / 2
        self._quadratic = np.diag(self._half**-2) if quadratic is None else quadratic
        self._linear = 0 * self._half if linear is None else linear
        self._cost(certificate.system.set_point[None])
        self._own_cost = quadratic is not None or linear is not None
        self._gain = _least_energy_gain(certificate.system)

    def _inside(self, points: Floats, cells: Indices, weights: Floats) -> Floats:
        """Solves for the change from the CPA input, in half-ranges. Zero is always feasible.

        Each gradient g of V, of the simplex and of its n + 1 neighbours, gives the row
        ``g . B change <= -rate V - g . f(x, cpa)``. A neighbour's is relaxed away from its facet.
        """
        system, m = self.certificate.system, len(self._half)
        cpa = super()._inside(points, cells, weights)
        if not len(points):
            return cpa
        modes = self.certificate.modes[cells]
        gradients = self.certificate.lyapunov.gradients[self._with_neighbours[cells]]
        velocity = system.velocity(points, cpa, modes)
        slopes = times(system.jacobians(points, cpa, modes)[1].mT[:, None], gradients) * self._half
        room = (-self._decay(cells, weights) - times(gradients, velocity)).clip(0)
        room[:, 1:] += _STEEPNESS * weights * total(np.abs(slopes[:, 1:]))

        normals, most = system.limits.input_room(points, modes)
        fixed = np.vstack([normals * self._half, np.eye(m), -np.eye(m)])
        rows = np.hstack([slopes, np.broadcast_to(fixed, (len(points), *fixed.shape))])
        headroom = (most - times(normals, cpa)).clip(0, _NO_LIMIT)
        bounds = np.hstack([room, headroom, np.tile(self._largest_change(cells, weights), 2 * m)])
        cpa_offset = (cpa - system.set_input) / self._half
        hessians, optimum = (
            self._cost(points) if self._own_cost else self._default_cost(points, cpa_offset)
        )
        change = nearest_feasible(hessians, optimum - cpa_offset, rows, bounds) * self._half

        def keeps_rows(some: Indices, share: Floats) -> Mask:
            moved = system.velocity(points[some], cpa[some] + share * change[some], modes[some])
            rise = times(gradients[some], moved - velocity[some])
            rounding = 1e-9 * times(np.abs(gradients[some]), np.abs(velocity[some]))
            return (rise <= room[some] + rounding).all(axis=1)

        if not dynamics_of(system).is_affine:  # the rows were linearised in the input
            change *= _largest_share(keeps_rows, len(points))
        return np.clip(cpa + change, *self._limits.bounds)

    def _decay(self, cells: Indices, weights: Floats) -> Floats:
        """How fast V must fall, as a column."""
        shells = self.certificate.shells
        values = self.certificate.lyapunov.interpolate(cells, weights)
        shell = np.searchsorted(shells.levels[:-1], values)
        return (shells.rates[shell] * values)[:, None]

    def _largest_change(self, cells: Indices, weights: Floats) -> Floats:
        """How far the input may be from the CPA input, as a column.

        It falls to 0 where two weights do, on a ridge, and on a facet where the plant may jump.
        """
        from_ridge = total(np.sort(weights, axis=1)[:, :2])
        from_jump = weights.min(axis=1, where=self._jumps[cells], initial=1)
        return _STEEPNESS * np.minimum(from_ridge, from_jump)[:, None]

    def _cost(self, points: Floats) -> tuple[Floats, Floats]:
        """H and the free minimum, for inputs in half-ranges, at each point or once for all."""
        m = len(self._half)
        matrices = _evaluated(self._quadratic, points, (m, m), "quadratic")
        matrices = (matrices + matrices.mT) / 2 * np.outer(self._half, self._half)
        if (np.linalg.eigvalsh(matrices)[:, 0] <= 0).any():
            raise InputError("quadratic: must be positive definite")
        linear = _evaluated(self._linear, points, (m,), "linear") * self._half
        return matrices, -np.linalg.solve(matrices, linear[..., None])[..., 0] / 2

    def _default_cost(self, points: Floats, cpa_offset: Floats) -> tuple[Floats, Floats]:
        """The identity, and the least-energy input cut down to the size of ``cpa_offset``."""
        least = times(self._gain, points - self.certificate.system.set_point)
        size, most = (np.sqrt(dot(v, v))[:, None] for v in (least, cpa_offset))
        return np.eye(len(self._half))[None], least * np.minimum(size, most) / size.clip(1e-300)

    @cached_property
    def _with_neighbours(self) -> Indices:
        """Each simplex, then its neighbour across each facet, or itself at the border."""
        across = self.certificate.mesh.neighbours
        own = np.arange(len(across))[:, None]
        return np.hstack([own, np.where(across < 0, own, across)])

    @cached_property
    def _jumps(self) -> Mask:
        """The facets of each simplex across which the plant or its limits may jump."""
        system, modes = self.certificate.system, self.certificate.modes[self._with_neighbours]
        in_force = system.limits.rows.in_force
        limits_differ = np.any(in_force[:, None] != in_force, axis=2)[modes[:, 1:], modes[:, :1]]
        return limits_differ | (modes[:, 1:] != modes[:, :1]) & (not system.is_continuous)


def _least_energy_gain(system: Plant) -> Floats:
    """The feedback, in half-ranges, that stabilises the linearisation with the least effort.

    It acts on the unstable part alone, so it is zero for a plant that has none.
    """
    scaling = Scaling.of(system)
    a, b = (matrices[0] for matrices in scaling.linearised(system))
    noise = 1e-3 * np.abs(a).max()  # rounding moves a repeated pole about this far
    form, basis, count = schur(a.T, sort=lambda real, _: real > noise)
    if not count:
        return 0 * b.T
    basis = basis[:, :count]
    b_unstable = basis.T @ b
    gramian = solve_continuous_lyapunov(form[:count, :count].T, b_unstable @ b_unstable.T)
    return -b_unstable.T @ np.linalg.pinv(gramian) @ basis.T / scaling.state


def nearest_feasible(hessians: Floats, wanted: Floats, rows: Floats, bounds: Floats) -> Floats:
    """For each k, the point with ``rows @ point <= bounds`` nearest to ``wanted`` in its metric.

    The bounds are not negative, and a program that the solver fails on gets the point 0.
    """
    lengths = np.sqrt(dot(rows, rows))
    size = np.abs(wanted).max(axis=1, keepdims=True).clip(1e-150)
    lengths[lengths == 0] = 1
    rows, bounds, wanted = rows / lengths[..., None], bounds / lengths / size, wanted / size
    hessians = hessians / total(hessians.diagonal(axis1=1, axis2=2))[:, None, None]

    def breaks(points: Floats) -> Mask:
        return ~(times(rows, points) <= bounds + _TOLERANCE).all(axis=1)

    # Most programs have one active row, and are solved together without the solver.
    points = _projected(hessians, wanted, rows, bounds)
    hessians = np.broadcast_to(hessians, (len(wanted), *hessians.shape[1:]))
    for k in np.flatnonzero(breaks(points)):
        hessian = hessians[k].copy()
        point, _, status, _ = daqp.solve(
            hessian, -hessian @ wanted[k], rows[k], bounds[k], primal_tol=_TOLERANCE / 10
        )
        points[k] = point if status > 0 else 0
    return np.where(breaks(points)[:, None], 0, points * size)


def _projected(hessians: Floats, wanted: Floats, rows: Floats, bounds: Floats) -> Floats:
    """The optimum under the most broken row alone. It is the answer if it keeps the rest."""
    directions = times(np.linalg.inv(hessians).astype(float)[:, None], rows)
    squares = dot(directions, rows).clip(1e-300)
    excess = (times(rows, wanted) - bounds).clip(0)
    row = np.arange(len(wanted)), (excess**2 / squares).argmax(axis=1)
    return wanted - (excess[row] / squares[row])[:, None] * directions[row]


def _largest_share(allowed: Callable[[Indices, Floats], Mask], count: int) -> Floats:
    """For each of ``count`` cases, 1 if that is allowed, or else an allowed share by bisection."""
    shares = np.ones((count, 1))
    some = np.flatnonzero(~allowed(np.arange(count), shares))
    shares[some] = 0
    for halving in range(1, _HALVINGS + 1 if len(some) else 0):
        shares[some[allowed(some, shares[some] + 0.5**halving)]] += 0.5**halving
    return shares


def _evaluated(term: Term, points: Floats, shape: tuple[int, ...], field: str) -> Floats:
    values = finite_array([term(x.copy()) for x in points] if callable(term) else [term], field)
    if values[0].squeeze().shape != np.empty(shape).squeeze().shape:
        raise InputError(f"{field}: expected shape {shape}, got {values.shape[1:]}")
    return values.reshape(-1, *shape)
