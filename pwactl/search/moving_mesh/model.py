"""The task in scaled units, with the set point at the origin."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from pwactl._arrays import Floats, Indices
from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.planes import heights_above
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.convex_part import scaled_planes
from pwactl.search.parts.initializers import riccati
from pwactl.search.scaling import Scaling
from pwactl.search.task import Task

LEAST_RATE = 0.004  # of the slowest pole: the decay rate where the user asks for none
FAN_RATES = 3.0, 1.5  # of that pole: the rate sought in the fan, up to the plane and above it
NUDGE = 1e-6  # the step of finite differences


class Model:
    """What the search needs to know of a task.

    Attributes:
        goals: The states that the region must contain.
        walls: Rows (normal, offset) of the domain if it is convex, else of its box.
        seams: Rows (normal, offset) of the planes on which the closed loop has a kink or a jump.
        shape, gain, loop: Near the set point, ``u = gain x`` gives ``x' = loop x``, for which
            ``x' shape x`` is a Lyapunov function. The gain is the user's, or a regulator's.
        slowest, fastest: The rates of the poles under the user's law or the plain LQR.
        decay_rate, fan_rate: The rate that V must have everywhere, and the one sought in the fan.
    """

    def __init__(self, task: Task) -> None:
        self.task, self.system, self.law = task, task.system, task.controller
        self.scaling = scaling = Scaling.of(task.system)
        self.n, self.m = task.system.n_states, task.system.n_inputs
        self.steers = self.m > 0 and self.law is None
        self.law_is_carried = isinstance(self.law, CPAFunction)
        self.input_limits = scaling.input_limits(task.system)
        wanted = np.zeros((0, self.n)) if task.must_contain is None else task.must_contain
        self.goals = scaling.scale_states(wanted)
        domain = task.system.domain
        box = Polytope.box(*domain.bounds) if isinstance(domain, Polygon) else domain
        self.walls = self._planes(box.A, box.b)
        kinks = list(getattr(self.law, "surfaces", ()))
        planes = [*task.system.surfaces, *kinks]
        self.seams = self._planes([a for a, _ in planes], [b for _, b in planes])
        self._first_kink = len(planes) - len(kinks)
        self._mode_sides = np.array([self._sides_of(region) for region in task.system.regions])
        self._set_rates((task.decay_rate or 0) / scaling.rate)

    @property
    def keeps_mesh(self) -> bool:
        """Whether vertices must stay put, because the user gave a mesh or a law on one."""
        return self.task.mesh is not None or self.law_is_carried

    @cached_property
    def is_affine(self) -> bool:
        """Whether the plant has no remainder."""
        corners = np.zeros((1, self.n + 1, self.n + self.m))
        return self.remainder(corners[..., : self.n], corners[..., self.n :]) is None

    @cached_property
    def law_saturates(self) -> bool:
        """Whether the user's law keeps the input limits by itself, at a sample of states."""
        if self.law is None:
            return False
        lower, upper = self.scaling.scale_states(np.array(self.system.domain.bounds))
        inputs = self.law_at(np.random.default_rng(0).uniform(lower, upper, (1000, self.n)))
        return not (inputs @ self.input_limits[0].T > self.input_limits[1] + 1e-9).any()

    def velocity(self, x: Floats, u: Floats, modes: Indices) -> Floats:
        """x' at the corners (S, k, ...) of simplices with these ``modes`` (S,)."""
        velocity = self.system.velocity(*self._unscaled(x, u), modes[:, None])
        return self.scaling.scale_velocities(velocity)

    def jacobians(self, x: Floats, u: Floats, modes: Indices) -> tuple[Floats, Floats]:
        """The derivatives of ``velocity`` by x and by u."""
        found = self.system.jacobians(*self._unscaled(x, u), modes[:, None])
        return self.scaling.scale_jacobians(*found)

    def remainder(self, x: Floats, u: Floats) -> Floats | None:
        """The plant's bound on the error of interpolating ``velocity``."""
        bound = self.system.remainder(*self._unscaled(x, u))
        return None if bound is None else self.scaling.scale_velocities(bound)

    def law_at(self, x: Floats) -> Floats:
        """The user's law at the points (k, n)."""
        assert self.law is not None
        inputs = np.asarray(self.law(self.scaling.unscale_states(x)), float)
        return self.scaling.scale_inputs(inputs.reshape(len(x), self.m))

    def law_slopes(self, x: Floats) -> Floats:
        """Its derivatives, (k, m, n)."""
        nudges = NUDGE * np.concatenate([np.eye(self.n), -np.eye(self.n)])
        inputs = self.law_at((x[:, None] + nudges).reshape(-1, self.n))
        ahead, behind = inputs.reshape(len(x), 2, self.n, self.m).swapaxes(0, 1)
        return np.nan_to_num(ahead - behind).mT / (2 * NUDGE)

    def modes(self, mesh: Triangulation) -> Indices:
        """The mode at the centre of each simplex."""
        centres = mesh.vertices[mesh.simplices].mean(axis=1)
        return self.system.mode_at(self.scaling.unscale_states(centres))

    def heights(self, points: Floats) -> Floats:
        """(k, seams): how far each point is above each seam, or 0 if it is on it."""
        rows = [heights_above(points, s[:-1], s[-1], np.ones(self.n)) for s in self.seams]
        return np.array(rows).reshape(len(self.seams), len(points)).T

    def sides(self, mesh: Triangulation) -> Floats:
        """(S, seams): the sign of the heights that each simplex must keep to, or 0 for any."""
        sides = self._mode_sides[self.modes(mesh)]
        heights = self.heights(mesh.vertices[mesh.simplices].mean(axis=1))
        sides[:, self._first_kink :] = np.where(heights[:, self._first_kink :] > 0, 1, -1)
        return sides

    def _unscaled(self, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        return self.scaling.unscale_states(x), self.scaling.unscale_inputs(u)

    def _planes(self, normals: Floats | list, offsets: Floats | list) -> Floats:
        rows = np.asarray(normals, float).reshape(-1, self.n)
        return np.column_stack(scaled_planes(rows, np.asarray(offsets, float), self.scaling))

    def _sides_of(self, region: Polytope) -> Floats:
        rows = self._planes(region.A, region.b)[:, None]
        below, above = (np.abs(rows - sign * self.seams).sum(axis=2) < 1e-8 for sign in (1, -1))
        return above.any(axis=0) - below.any(axis=0).astype(float)

    def _set_rates(self, wanted: float) -> None:
        """Choose the rates from the plain regulator's, then a regulator that is brisk enough."""
        idle = np.eye(self.n), np.zeros((self.m, self.n)), -0.1 * np.eye(self.n)
        plain = list(self._regulators(0.0)) or [idle]
        self.shape, self.gain, self.loop = plain[0]
        rivals = np.linalg.eigvals([loop for *_, loop in (plain if self.steers else plain[:1])])
        poles = rivals[rivals.real.max(axis=1).argmin()]
        self.slowest = max(float(-poles.real.max()), 1e-4 * float(np.abs(poles).max()))
        self.decay_rate = 1.001 * wanted or LEAST_RATE * self.slowest
        self.fan_rate = max(FAN_RATES[self.n > 2] * self.slowest, 1.3 * wanted)
        most = 10 * max(float(np.linalg.norm(self.gain)), 1.0)
        for shift in (0.6 * self.fan_rate, 0.3 * self.fan_rate)[: 2 * self.steers]:
            found = next(self._regulators(max(shift, wanted)), None)
            if found and np.linalg.norm(found[1]) < most:
                break
        else:
            found = next(self._regulators(wanted), None)
        if found:
            self.shape, self.gain, self.loop = found
        self.fastest = float(max(np.abs(poles).max(), abs(np.trace(self.loop)) / 3))

    def _regulators(self, rate: float) -> Iterator[tuple[Floats, Floats, Floats]]:
        """A quadratic, a gain and a loop faster than ``rate``, for the mean home mode and each."""
        every_a, every_b = self.scaling.linearised(self.system)
        identity, gain = np.eye(self.n), np.zeros((self.m, self.n))
        if self.law is not None:
            gain = self.law_slopes(np.zeros((1, self.n)))[0]
        for a, b in [
            (every_a.mean(axis=0), every_b.mean(axis=0)),
            *zip(every_a, every_b, strict=True),
        ]:
            if self.steers:
                try:
                    shape = riccati(a + rate * identity, b, identity, np.eye(self.m))
                except ValueError:
                    continue
                gain = -b.T @ shape
            loop = a + b @ gain
            if np.linalg.eigvals(loop).real.max() < -rate - 1e-9:
                yield solve_continuous_lyapunov((loop + rate * identity).T, -identity), gain, loop
