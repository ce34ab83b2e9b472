"""The room that a design for a sampled loop leaves for the rounding of its C export in ``float``.

The C answers as if the state were off by a *shift* of a few roundings. A loop with
noise takes that as a little more noise. In any other, the export proves the design again under the
input error ``max |grad u| . shift``, at a level that is lower by ``max |grad V| . shift``. So each
round bounds both slopes, and asks every condition to hold under a *margin* of input error.

Where nothing disturbs the set point, the band has no width there. The export then widens the whole
band by ``WIDENING`` times its input error. So the margin is ``1 + WIDENING`` such errors. At the
set point, where the rows are homogeneous, it is the band's width over ``WIDENING``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.geometry.sublevel import fractions_below
from pwactl.proof.propose.band import WIDENING
from pwactl.search.decrease import Decrease, absolute
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.loop import FARTHEST, ROUNDOFF, float_shift
from pwactl.search.moving_mesh.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class RoundingRoom:
    """What one round leaves, in scaled units.

    Attributes:
        shift: (n,), the most by which the C misreads a state.
        steps: (1 + m,), the most that the shift may change V at the border, and then each input.
            It is empty where the shift counts as noise.
        margin: (m,), the input error under which the conditions must hold.
        reach: (n,), the region's.
        fades: Whether the margin fades toward the set point, because no target set surrounds it.
    """

    shift: Floats
    steps: Floats
    margin: Floats
    reach: Floats
    fades: bool

    @classmethod
    def of(cls, design: MeshDesign) -> RoundingRoom | None:
        """The room for a design of about this size, or None if no computer closes the loop."""
        problem, scaling, simplices = design.problem, design.problem.scaling, design.mesh.simplices
        if problem.loop is None or not problem.loop.age:
            return None
        used = simplices[design.values[simplices].min(axis=1) < 1].ravel()
        reach, spans = (
            np.abs(design.mesh.vertices[used]).max(axis=0),
            np.ptp(design.inputs[used], 0),
        )
        shift = float_shift(problem.n, reach, scaling.set_point / scaling.state)
        # An input is interpolated whole, so every rounding is of the size of the set input too.
        largest = np.minimum(np.abs(scaling.set_input / scaling.input), FARTHEST) + spans
        error, steps = (4 * problem.n + 5) * ROUNDOFF * largest, np.empty(0)
        if not problem.loop.noise.any():
            # A larger step costs region through the margin, and a smaller one through the bound on
            # the gain, which is step / shift. The sum of the two is least near a square root.
            step = SETTINGS.rounding_step * np.sqrt((shift / reach).max()) * (spans + 1e-9)
            level_step = spare_level(design.values[simplices], design.mesh.volumes)
            error, steps = error + step, np.r_[level_step, step]
        margin = error * (SETTINGS.rounding_spare if problem.has_target else 1 + WIDENING)
        margin = np.minimum(margin, SETTINGS.most_margin * _headroom(design))
        return cls(shift, steps, margin, reach, fades=not problem.has_target)

    def margins(self, x: Floats) -> Floats:
        """(N, m): the margin at the states ``x`` (N, n)."""
        if not self.fades:
            return np.broadcast_to(self.margin, (len(x), len(self.margin)))
        distances = np.abs(x / self.reach).max(axis=1, keepdims=True)
        shares = np.minimum(distances / SETTINGS.margin_radius, 1)
        return shares * self.margin + SETTINGS.rest_width / WIDENING

    def steepness(self, decrease: Decrease) -> Floats:
        """(C, 1 + m): ``|grad W| . shift`` over its step, for W = V and for each input."""
        return self._effects(decrease)[0]

    def steepness_slopes(self, decrease: Decrease) -> Floats:
        """(C, 1 + m, i, d): its derivatives by the row of corner i."""
        (_, gradients, by_gradient), n = self._effects(decrease), len(self.shift)
        by_value = by_gradient @ decrease.weight_gradients.mT  # (C, 1 + m, i)
        slopes = np.zeros((*by_value.shape, decrease.table.shape[1]))
        # Moving corner i by dx tilts W just as lowering W_i by grad(W) . dx would.
        slopes[..., 1 : 1 + n] = -by_value[..., None] * gradients[:, :, None]
        slopes[:, np.arange(len(self.steps)), :, self._columns] = by_value.swapaxes(0, 1)
        return slopes

    @property
    def _columns(self) -> Indices:
        """Those of V and of the inputs, in the table."""
        return np.r_[0, len(self.shift) + np.arange(1, len(self.steps))]

    def _effects(self, decrease: Decrease) -> tuple[Floats, Floats, Floats]:
        """The steepness; grad(W), (C, 1 + m, n); and the former's derivative by the latter."""
        gradients = decrease.corners[..., self._columns].mT @ decrease.weight_gradients
        units = self.shift / self.steps[:, None]
        scaled = (gradients * units).reshape(-1, len(self.shift))
        sizes, signs = absolute(scaled, SETTINGS.slope_rounding)
        by_gradient = signs.sum(axis=1).reshape(gradients.shape) * units
        return sizes.sum(axis=1).reshape(gradients.shape[:2]), gradients, by_gradient


def spare_level(values: Floats, volumes: Floats) -> float:
    """About how far the level can drop from 1, for the share ``rounding_volume`` of the region.

    The simplices have these ``volumes`` (S,), and V has these ``values`` (S, n + 1) on them.
    """
    low, high, whole = 1e-8, 0.1, volumes @ fractions_below(values, 1.0)
    for _ in range(7):  # a bisection of the logarithm, to about a tenth
        drop = np.sqrt(low * high)
        kept = volumes @ fractions_below(values, 1 - drop) / whole
        low, high = (drop, high) if kept > 1 - SETTINGS.rounding_volume else (low, drop)
    return float(low)


def _headroom(design: MeshDesign) -> Floats:
    """(m,): how far each input can move from the set input, both ways, within its limits."""
    limits = design.problem.input_limits.of_modes(design.problem.system.home_modes)
    rooms = limits.bounds.clip(0)[:, None] / (np.abs(limits.by_input) + 1e-300)
    return rooms.min(axis=0, where=limits.by_input != 0, initial=np.inf)
