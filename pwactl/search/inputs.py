"""Choosing each vertex's input while V is held.

With V fixed, the rate at each corner of each simplex is affine in the input at that corner alone.
So every vertex has a tiny linear program of its own, and all of them are solved at once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.search.scaling import Scaling

INSIDE = 1 - 1e-9  # keeps an input within its limits after rounding
_HALVINGS = 22  # of the uncertainty in each input


@dataclass(frozen=True, eq=False)
class RateRows:
    """Rates ``offset + slope . w``, in the scaled input ``w`` at ``vertex``, which ascends."""

    vertex: Indices
    offset: Floats
    slope: Floats

    @classmethod
    def of(cls, system: Plant, candidate: Candidate, counted: Mask | None = None) -> RateRows:
        """The rows of all corners, or of the ``counted`` (S, n + 1). The set point has none.

        A nonlinear plant is linearised at the candidate's inputs, with its remainder held.
        """
        mesh, scaling = candidate.mesh, Scaling.of(system)
        values = candidate.lyapunov[mesh.simplices]
        gradients = np.einsum("sjn,sj->sn", mesh.barycentric_gradients, values - values[:, :1])
        x, u = mesh.vertices[mesh.simplices], candidate.control[mesh.simplices]
        modes = np.broadcast_to(system.modes_of(mesh)[:, None], values.shape)
        change = np.einsum("sn,sjn->sj", gradients, system.velocity(x, u, modes))
        if (remainder := system.remainder(x, u)) is not None:
            change += np.einsum("sn,sjn->sj", np.abs(gradients), remainder)
        push = np.einsum("sn,sjnm->sjm", gradients, system.jacobians(x, u, modes)[1])
        change -= np.einsum("sjm,sjm->sj", push, u - system.set_input)
        keep = (values > 0) & np.isfinite(change) & (True if counted is None else counted)
        order = np.argsort(mesh.simplices[keep], kind="stable")
        scale = -1 / values[keep][order]
        slope = push[keep][order] * scaling.input * scale[:, None]
        return cls(mesh.simplices[keep][order], change[keep][order] * scale, slope)

    @cached_property
    def starts(self) -> Indices:
        """The first row of each vertex that has any."""
        return np.flatnonzero(np.diff(self.vertex, prepend=-1))

    def rates(self, inputs: Floats) -> Floats:
        """Each row's rate under the scaled ``inputs`` (N, m)."""
        return self.offset + np.einsum("rm,rm->r", self.slope, inputs[self.vertex])

    def least(self, values: Floats, count: int) -> Floats:
        """The least of the rows' ``values`` at each of ``count`` vertices, or infinity."""
        result = np.full(count, np.inf)
        if len(values):
            result[self.vertex[self.starts]] = np.minimum.reduceat(values, self.starts)
        return result

    def at(self, marked: Mask) -> RateRows:
        """The rows of the ``marked`` vertices."""
        keep = marked[self.vertex]
        return RateRows(self.vertex[keep], self.offset[keep], self.slope[keep])


def best_inputs(system: Plant, candidate: Candidate, counted: Mask | None = None) -> Floats:
    """The admissible input (N, m) at each vertex under which V falls fastest there.

    No vertex ends slower than under the candidate's own input, if that is admissible. ``counted``
    (S, n + 1) picks the corners that matter. Sliding is not looked at.
    """
    if not system.n_inputs:
        return candidate.control
    scaling, rows = Scaling.of(system), RateRows.of(system, candidate, counted)
    start = scaling.scale_inputs(candidate.control)
    return scaling.unscale_inputs(fastest(rows, scaling.input_limits(system), start))


def admissible(inputs: Floats, limits: tuple[Floats, Floats]) -> Floats:
    """Scaled ``inputs``, drawn straight toward zero as far as the ``limits`` demand."""
    normals, room = limits
    load = inputs @ normals.T / np.maximum(INSIDE * room, 1e-300)
    return inputs / load.max(axis=-1, keepdims=True, initial=1.0)


def fastest(rows: RateRows, limits: tuple[Floats, Floats], start: Floats) -> Floats:
    """Maximise each vertex's least rate, by the ellipsoid method. For one input that bisects."""
    (count, m), (normals, room) = start.shape, limits
    best = admissible(start, limits)
    if not m or not len(rows.vertex):
        return best
    record = rows.least(rows.rates(best), count)
    centre, axes = np.zeros((count, m)), np.tile(2 * np.sqrt(m) * np.eye(m), (count, 1, 1))
    for _ in range(_HALVINGS * m * m):
        trial = admissible(centre, limits)
        rates = rows.rates(trial)
        least = rows.least(rates, count)
        better = least > record
        best[better], record[better] = trial[better], least[better]
        slowest = np.flatnonzero(rates == least[rows.vertex])
        uphill = np.zeros((count, m))
        uphill[rows.vertex[slowest]] = rows.slope[slowest]
        excess = centre @ normals.T - INSIDE * room
        outside = excess.max(axis=1) > 0
        uphill[outside] = -normals[excess[outside].argmax(axis=1)]
        centre, axes = _keep_half(centre, axes, uphill)
    return best


def _keep_half(centre: Floats, axes: Floats, side: Floats) -> tuple[Floats, Floats]:
    """The least ellipsoids that hold the halves toward ``side`` of ``centre + axes @ ball``."""
    m = centre.shape[1]
    unit = np.einsum("kab,ka->kb", axes, side)
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-150)
    reach = np.einsum("kab,kb->ka", axes, unit)
    across = m / np.sqrt(m * m - 1) if m > 1 else 1.0
    axes = across * axes + (m / (m + 1) - across) * reach[:, :, None] * unit[:, None]
    return centre + reach / (m + 1), axes
