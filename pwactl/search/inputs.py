"""Choosing each vertex's input while V is held.

With V fixed, the rate ``-(p . f) / V`` at a corner of a simplex is affine in the input at that
corner alone. So every vertex has a tiny linear program of its own,

    maximise over admissible u:  the least of  offset_r + slope_r . u  over the vertex's rows r,

and all of them are solved at once. All is in scaled units. Sliding is not looked at.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.plant.base import Plant
from pwactl.plant.input_limits import projected
from pwactl.proof.candidate import Candidate
from pwactl.search.decrease import Decrease
from pwactl.search.problem import HalfSpaces, ScaledProblem
from pwactl.search.rates import decrease_on
from pwactl.search.scaling import INSIDE

_HALVINGS = 22  # of the uncertainty in each input, which leaves a millionth of its range


@dataclass(frozen=True, eq=False)
class RateRows:
    """Rates ``offset + slope . u``, each in the input u at one vertex.

    Attributes:
        vertex: (r,), ascending.
        offset: (r,).
        slope: (r, m).
    """

    vertex: Indices
    offset: Floats
    slope: Floats

    @classmethod
    def of(cls, decrease: Decrease, values: Floats | None = None) -> RateRows:
        """The rows ``-rise / V`` of all corners and generators. The set point has none.

        ``values`` (C, c) takes the place of V. A nonlinear plant is linearised at the present
        inputs, with its radius held.
        """
        values = decrease.v if values is None else values
        # rise(u) = rise now + by_input . (u - u now)
        at_zero = decrease.rise - np.einsum("ckjm,cjm->ckj", decrease.by_input, decrease.u)
        cell, generator, corner = np.nonzero((values > 0)[:, None] & np.isfinite(at_zero))
        order = np.argsort(decrease.cells[cell, corner], kind="stable")
        cell, generator, corner = cell[order], generator[order], corner[order]
        scale = -1 / values[cell, corner]
        return cls(
            decrease.cells[cell, corner],
            at_zero[cell, generator, corner] * scale,
            decrease.by_input[cell, generator, corner] * scale[:, None],
        )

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


def best_inputs(system: Plant, candidate: Candidate) -> Floats:
    """The admissible input (N, m) at each vertex under which V falls fastest there.

    They are in the plant's units. No vertex ends slower than under the candidate's own input, if
    that is admissible.
    """
    if not system.n_inputs:
        return candidate.control
    problem = ScaledProblem(system)
    rows = RateRows.of(decrease_on(problem, candidate))
    start = problem.scaling.scale_inputs(candidate.control)
    return problem.scaling.unscale_inputs(fastest(rows, problem.limits_on(candidate.mesh), start))


def admissible(inputs: Floats, limits: HalfSpaces) -> Floats:
    """Scaled ``inputs``, drawn straight toward zero as far as the ``limits`` demand.

    Where those differ between vertices, zero need not be admissible. Then each is projected.
    """
    normals, room = limits
    if room.ndim == 2:
        return projected(inputs, normals, room)
    load = inputs @ normals.T / np.maximum(INSIDE * room, 1e-300)
    return inputs / load.max(axis=-1, keepdims=True, initial=1.0)


def fastest(rows: RateRows, limits: HalfSpaces, start: Floats) -> Floats:
    """The inputs (N, m) that maximise each vertex's least rate, and do no worse than ``start``.

    This is the ellipsoid method, which for one input is bisection. Each vertex's optimum lies in
    ``centre + axes @ (unit ball)``. A cut through the centre keeps the half in which the slowest
    row rises or, from an inadmissible centre, the half toward the most broken limit.
    """
    (count, m), (normals, room) = start.shape, limits
    best = admissible(start, limits)
    if not m or not len(rows.vertex):
        return best
    best_rate = rows.least(rows.rates(best), count)
    tight = INSIDE * room if room.ndim == 1 else room  # Limits that differ have their margin.
    # Each scaled input has a range of 2 that holds 0, so this ball holds all admissible inputs.
    centre, axes = np.zeros((count, m)), np.tile(2 * np.sqrt(m) * np.eye(m), (count, 1, 1))
    for _ in range(_HALVINGS * m * m):
        trial = admissible(centre, limits)
        rates = rows.rates(trial)
        least = rows.least(rates, count)
        better = least > best_rate
        best[better], best_rate[better] = trial[better], least[better]
        slowest = np.flatnonzero(rates == least[rows.vertex])
        uphill = np.zeros((count, m))
        uphill[rows.vertex[slowest]] = rows.slope[slowest]
        excess = centre @ normals.T - tight
        outside = excess.max(axis=1) > 0
        uphill[outside] = -normals[excess[outside].argmax(axis=1)]
        centre, axes = _keep_half(centre, axes, uphill)
    return best


def _keep_half(centre: Floats, axes: Floats, side: Floats) -> tuple[Floats, Floats]:
    """The least ellipsoids that hold the halves toward ``side`` of ``centre + axes @ ball``.

    Along the cut's direction an ellipsoid shrinks by ``m / (m + 1)``, and its centre moves by
    ``1 / (m + 1)`` of its reach. Across, it grows by ``m / sqrt(m^2 - 1)``.
    """
    m = centre.shape[1]
    unit = np.einsum("kab,ka->kb", axes, side)
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-150)
    reach = np.einsum("kab,kb->ka", axes, unit)
    across = m / np.sqrt(m * m - 1) if m > 1 else 1.0
    axes = across * axes + (m / (m + 1) - across) * reach[:, :, None] * unit[:, None]
    return centre + reach / (m + 1), axes
