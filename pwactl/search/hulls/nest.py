"""A nest of hulls: a small, fast one inside ever larger and slower ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.pwa import PWASystem
from pwactl.search.hulls.convex import Hull, pruned
from pwactl.search.hulls.growth import Growth, Layer
from pwactl.search.hulls.inclusion import Inclusion
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import lqr
from pwactl.search.scaling import Scaling
from pwactl.search.task import Task

SHRINK = 0.96  # of each hull, as the next one is put around it
FALL = 3.0  # V on each hull is at least this many times V on the one inside

_NEARLY = 0.93  # the core's rate, if no input can move the slowest pole
_SEED = 0.03  # the first target, in units of the LQR's largest ellipsoid within the limits
_HEAD_START = 0.9  # the same, where growth is slow because the plant is lightly damped
_RINGS = 8  # a frequency above this many times the LQR's slowest pole is lightly damped
_MOST_STEPS = 600  # of a trajectory in the plane; more states cannot afford the facets
_ROUNDS = 60  # the most for one hull
_SHELLS = 6  # the most around the core, when a rate is demanded
_FINISH = 1.5e-4  # seconds to keep back for each facet, to build the mesh and judge it


@dataclass(frozen=True, eq=False)
class Shell:
    """The vertices of one hull, in scaled states, and the rate at which it contracts."""

    points: Floats
    rate: float


def _rates(n: int) -> list[float]:
    """Of the hulls from the inside out, in units of the LQR's slowest pole.

    A run has only the rate of the hull outside it until it nears the one inside. The more states,
    the thinner a faster hull is, so the closer the rates must lie.
    """
    fast = {1: [2, 0.7], 2: [2, 0.7], 3: [2, 1.1, 0.6], 4: [1.8, 1.15, 0.7]}.get(n, [1.6, 1.2, 0.8])
    return [*fast, 0.001 * (n + 1)]


class Nest:
    """Iterating gives the list of hulls, innermost first, each time that it has gained one."""

    def __init__(self, system: PWASystem, task: Task) -> None:
        self.task, self.scaling = task, Scaling.of(system)
        self.plant = Inclusion.of(system, self.scaling)
        regulator = lqr(ScaledProblem(system))
        self._gain, self._cost, self._slow = -regulator.gain, regulator.cost, regulator.slowest
        turning = np.linalg.eigvals(self.plant.a[0]).imag.max()
        # An Euler step of length t adds turning^2 t / 2 to an oscillation's growth rate.
        self._ringing = 2 * turning**2 / (self._slow or 1) + 1e-12  # steps a unit of time needs
        self._rings = turning > _RINGS * self._slow and system.n_states < 4
        self._demand = 1.15 * (task.decay_rate or 0) / self.scaling.rate

    def __iter__(self) -> Iterator[list[Shell]]:
        if not self._slow or self.plant.walls[1].min() <= 0:
            return
        *fast, least = (max(self._slow * one, self._demand) for one in _rates(len(self._cost)))
        shells: list[Shell] = []
        nearly = max(self._slow * _NEARLY, self._demand)
        for rate in sorted({*fast, nearly}, reverse=True):
            if shells and rate not in fast:
                continue
            if grown := self._around(shells, self._layer(rate, outer=False)):
                yield (shells := grown)
        if least > self._demand:
            layer = self._layer(least, outer=True)
            grown = self._around(shells, layer, _HEAD_START) if self._rings else None
            if grown := grown or self._around(shells, layer):
                yield grown
        elif shells:
            yield from self._at_the_demand(shells)

    def _at_the_demand(self, shells: list[Shell]) -> Iterator[list[Shell]]:
        """Further hulls that each contract toward the last, and so make V fall at the demand."""
        layer = self._layer(self._demand * FALL / (FALL - 1), outer=True)
        for _ in range(_SHELLS):
            grown = self._around(shells, replace(layer, anchors=SHRINK * shells[-1].points))
            if not grown or Hull(grown[-1].points).size < 1.01 * Hull(shells[-1].points).size:
                return
            yield (shells := grown)

    def _around(
        self, shells: list[Shell], layer: Layer, head_start: float = 0
    ) -> list[Shell] | None:
        """The nest with one more hull. None if there is no time, or if no hull is that fast."""
        seed = self._seed(head_start or (0 if shells else _SEED))
        start = np.concatenate([*(shell.points for shell in shells[-1:]), seed])
        hull, idle = Hull(start), 0
        if not self._has_time(hull):
            return None
        for grown in islice(Growth(self.plant, layer, start), _ROUNDS):
            gain, hull = grown.size / hull.size - 1, grown
            missing = bool((hull.gauge(layer.wanted) > 1).any())
            idle = 0 if gain > (1e-6 if missing else layer.tolerance / 2) else idle + 1
            costly = len(hull.facets) > layer.facets * (1 + 20 * gain + missing)
            if idle == 3 or costly or not self._has_time(hull):
                break
        if hull.gauge(seed).max(initial=0) > 1 - 1e-6:
            return None
        inner = [replace(shell, points=SHRINK * shell.points) for shell in shells]
        return [*inner, Shell(pruned(hull.points[hull.corners], layer.play), layer.rate)]

    def _has_time(self, hull: Hull) -> bool:
        return self.task.seconds_left() > _FINISH * len(hull.facets)

    def _layer(self, rate: float, outer: bool) -> Layer:
        """Only the outermost hull decides the region, so the others are coarser."""
        plant, task, n = self.plant, self.task, len(self._cost)
        effort = task.effort * (0.15 if not outer else 0.25 if self._demand else 1)
        poles = np.linalg.eigvals([plant.a[0] - plant.b[0] @ self._gain, *plant.a])
        short, long = 0.5 / max(np.abs(poles).max(), rate), 5 / max(self._slow, self._demand)
        steps = int(np.clip(150 / (n + 1) * effort**0.5, 4, 150))
        most = _MOST_STEPS / (n - 1 or 1) ** 3 * min(effort, 1)
        if most > steps:
            long = min(long, max(most / self._ringing, 4 * short))
        horizons = np.geomspace(short, long, 2 + int(np.log(long / short)))
        needed = np.clip(horizons * self._ringing, steps, max(most, steps)).astype(np.intp)
        wanted = np.zeros((0, n))
        if outer and task.must_contain is not None:
            wanted = 1.001 * self.scaling.scale_states(task.must_contain)
        return Layer(
            rate,
            anchors=np.zeros((1, n)),
            horizons=horizons,
            steps=needed,
            shots=int(
                np.clip(7 * n * n * effort**0.3 * (steps / needed[-1]) ** 0.5, 2 * n + 4, 300)
            ),
            tolerance=min(2.5e-4 * n * n / effort, 0.05),
            facets=max(min(120 * 5 ** (n - 1), 12_000) * effort, 8 * (needed[-1] - steps)),
            wanted=wanted,
        )

    def _seed(self, size: float) -> Floats:
        """Points on an ellipsoid, or none at size 0. Being invalid, they must be swallowed."""
        plant, n = self.plant, len(self._cost)
        axes = np.linalg.inv(np.linalg.cholesky(self._cost))
        borders, gaps = plant.regions[0]
        rows = np.r_[plant.walls[0], borders, plant.limits[0] @ self._gain]
        room = np.r_[plant.walls[1], gaps, plant.limits[1]]
        loads = np.linalg.norm(rows @ axes.T, axis=1)[room > 1e-9] / room[room > 1e-9]
        spokes = np.random.default_rng(0).normal(size=(100 * n if size > _SEED else 0, n))
        spokes = np.r_[np.eye(n), -np.eye(n), spokes / np.linalg.norm(spokes, axis=1)[:, None]]
        return size / loads.max() * spokes @ axes if size else spokes[:0]
