"""The room that a design for a sampled loop leaves for the rounding of its C export in ``float``.

The C answers as if the state were off by a *shift* of a few roundings. A loop with
noise takes that as a little more noise. In any other, the export proves the design again under the
input error ``max |grad u| . shift``, at a level that is lower by ``max |grad V| . shift``. So each
round bounds both slopes, and asks every condition to hold under a *margin* of input error.

Where nothing disturbs the set point, the band has no width there, and so no room for any error. The
export then widens the whole band by ``WIDENING`` times its input error, and adds a small target
set. So the margin is ``1 + WIDENING`` such errors, and it fades toward the set point.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats
from pwactl.geometry.sublevel import fractions_below
from pwactl.proof.bounds.precision import FLOAT
from pwactl.proof.propose.band import WIDENING
from pwactl.search.decrease import Decrease
from pwactl.search.moving_mesh.design import REST_WIDTH, MeshDesign
from pwactl.search.moving_mesh.loop import FARTHEST, float_shift
from pwactl.search.moving_mesh.slope_bounds import SlopeBounds

# What the shift may do to an input, as a share of its span, is this times sqrt(shift / reach). In
# the plane that allows a gain of about 70 spans over the region's reach.
_INPUT_STEP = 0.1
_LOST_VOLUME = 0.005  # The share of the region that the export may give up. It refuses at twice it.
_GROWTH = 1.5  # on the input error, since the region and the inputs grow in a round
_MOST_MARGIN = 0.1  # of the way from the set input to a limit. The rest is needed for control.
_FADING = 0.02  # The margin fades within this share of the reach, which the export's target covers.
# The weight of a bound on a slope in the barrier. It is small, so that the bound acts only where it
# is reached. At 0.1 it holds the gain down everywhere: four states then settle about 40% later.
_WEIGHT = 0.002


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
        if problem.loop is None or not problem.loop.age or problem.is_filter:
            return None  # A filter counts the shift as noise, and has room within its leeway.
        used = simplices[design.values[simplices].min(axis=1) < 1].ravel()
        reach = np.abs(design.mesh.vertices[used]).max(axis=0)
        spans = np.ptp(design.inputs[used], axis=0)
        if problem.designs_input:
            # A small span tightens the bound on the gain, which shrinks the span again. So it
            # counts as at least half of the regulator's largest input within the limits.
            spans = np.maximum(spans, (np.abs(problem.rates.regulator.gain) @ reach).clip(0, 1) / 2)
        shift = float_shift(problem.n, reach, scaling.set_point / scaling.state)
        # The C interpolates u itself, not u less the set input.
        largest = np.minimum(np.abs(scaling.set_input / scaling.input), FARTHEST) + spans
        error, steps = FLOAT.value_error(problem.n) * largest, np.empty(0)
        if not problem.loop.noise.any():
            # A larger step costs region through the margin, and a smaller one through the bound on
            # the gain, which is step / shift. The sum of the two is least near a square root.
            step = _INPUT_STEP * np.sqrt((shift / reach).max()) * (spans + 1e-9)
            level_step = spare_level(design.values[simplices], design.mesh.volumes)
            error, steps = error + step, np.r_[level_step, step]
        margin = error * (_GROWTH if problem.has_target else 1 + WIDENING)
        margin = np.minimum(margin, _MOST_MARGIN * _headroom(design))
        return cls(shift, steps, margin, reach, fades=not problem.has_target)

    def margins(self, x: Floats) -> Floats:
        """(N, m): the margin at the states ``x`` (N, n)."""
        if not self.fades:
            return np.broadcast_to(self.margin, (len(x), len(self.margin)))
        distances = np.abs(x / self.reach).max(axis=1, keepdims=True)
        shares = np.minimum(distances / _FADING, 1)
        return shares * self.margin + REST_WIDTH / WIDENING

    def slope_bounds(self, decrease: Decrease, designs_input: bool) -> SlopeBounds | None:
        """``|grad W| . shift <= step``, for W = V and for each input. None in a loop with noise."""
        if not len(self.steps):
            return None
        columns = np.r_[0, len(self.shift) + np.arange(1, len(self.steps))]
        applies = np.full((len(decrease.v), len(columns)), designs_input)
        # The slope of V matters only near the border, where the export sets its level.
        applies[:, 0] = decrease.v.max(axis=1) > 1 - 2 * self.steps[0]
        applies &= decrease.v.min(axis=1, keepdims=True) < 1
        factors = self.shift / self.steps[:, None]
        return SlopeBounds(columns, factors, _WEIGHT * applies, is_absolute=True)


def spare_level(values: Floats, volumes: Floats) -> float:
    """About how far the level can drop from 1, for the share ``_LOST_VOLUME`` of the region.

    The simplices have these ``volumes`` (S,), and V has these ``values`` (S, n + 1) on them.
    """
    low, high, whole = 1e-8, 0.1, volumes @ fractions_below(values, 1.0)
    for _ in range(7):  # a bisection of the logarithm, to about a tenth
        drop = np.sqrt(low * high)
        kept = volumes @ fractions_below(values, 1 - drop) / whole
        low, high = (drop, high) if kept > 1 - _LOST_VOLUME else (low, drop)
    return float(low)


def _headroom(design: MeshDesign) -> Floats:
    """(m,): how far each input can move from the set input, both ways, within its limits."""
    limits = design.problem.input_limits.of_modes(design.problem.system.home_modes)
    rooms = limits.bounds.clip(0)[:, None] / (np.abs(limits.by_input) + 1e-300)
    return rooms.min(axis=0, where=limits.by_input != 0, initial=np.inf)
