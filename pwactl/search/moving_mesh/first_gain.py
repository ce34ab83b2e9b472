"""Choosing the regulator that a plant with a band or a target set starts from.

The rounds are local. They can tune a gain, but do not find one that is ten times higher or lower.
Yet a load calls for the highest gain that the sampling allows, and a stiff or slowly sampled plant
for next to none. So regulators over a wide range of gains are each tried on a small fan.

On a fan the residual of V's decrease is nearly affine along each ray. Its last zero is the *level*
above which V falls, and so bounds the least target.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from pwactl.search.moving_mesh.cells import Residuals
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.fan import modal_box, small_fan
from pwactl.search.moving_mesh.first_band import completed, with_band
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.target import Reach, least_reaches
from pwactl.search.regulator import Regulator, regulators

# The LQR's input weight R, for Q = 1. Those nearest to the usual 1 come first, and so win a tie.
_PRICES = 10.0 ** np.array([1, -1, 2, -2, 3, -3, 4, -4, 6, 9, -5])
_CURVED_SIZES = 1.0, 0.3, 2.5  # A nonlinear plant needs a fan that is small, yet holds its target.
_HIGHEST_LEVEL = 0.8  # Above it, too little of the fan lies outside the target.
# The least first target. A nonlinear plant's is larger, as long cells have a wide radius R.
_LOWEST_LEVEL, _LOWEST_CURVED_LEVEL = 1e-3, 0.03
# Another gain is taken only if it shrinks the target by this factor. The usual one is chosen for a
# fast loop and a large region, and the rounds can make up a small difference.
_WORTH_A_CHANGE = 0.7
_LEVEL_MARGIN = 1.2  # of the first target over the least, which leaves the barrier some slack


@dataclass(frozen=True)
class _Trial:
    """A fan with its band, and the ``level`` above which V falls on it. 1 or more if nowhere."""

    design: MeshDesign
    level: float

    @classmethod
    def of(cls, design: MeshDesign) -> _Trial:
        design = with_band(design)
        residuals, nodes = Residuals(design).at_corners, design.mesh.simplices
        if (residuals[..., 1:] > 0).any():
            return cls(design, np.inf)
        # Along an edge V rises from v0 to v1, and the residual goes from r0 > 0 to r1. It is 0 at
        # V = v0 + (v1 - v0) r0 / (r0 - r1). Pairs of corners make these (S, c, c).
        v0, r0 = design.values[nodes][:, :, None], residuals[:, :, None, 0]
        v1, r1 = v0.mT, r0.mT
        with np.errstate(all="ignore"):
            zeros = np.where(r1 < r0, v0 + (v1 - v0) * r0 / (r0 - r1), np.inf)
        level = zeros.max(where=(r0 > 0) & (v1 > v0), initial=0)
        is_broken = (r0 > 0) & (v0 == 1)  # V rises on the border. The less, the nearer to valid.
        return cls(design, max(min(level, 1), 1 + r0.max(where=is_broken, initial=-1)))

    @property
    def is_valid(self) -> bool:
        return self.level < _HIGHEST_LEVEL

    def beats(self, other: _Trial) -> bool:
        if not (self.is_valid and other.is_valid):
            return self.level < other.level * (1 if self.is_valid else _WORTH_A_CHANGE)
        return self._size < _WORTH_A_CHANGE * other._size

    @property
    def _size(self) -> float:
        """The geometric mean of the least target's reaches, with any accuracy counted in."""
        corners = self.level * self.design.mesh.vertices
        reach = Reach.of(self.design.problem, urgency=2)
        return math.exp(reach.log_size(corners) / reach.weights.sum())


def first_fan(problem: GrowthProblem) -> MeshDesign:
    """The regulator on its fan, with all that the problem needs it to have."""
    usual = small_fan(problem, problem.rates.regulator)
    if problem.loop is None and not problem.has_target:
        return usual
    best = _Trial.of(usual)
    others = map(_Trial.of, _other_fans(problem))
    # Without a target to make small, the first valid fan will do.
    while (problem.meshes_target or not best.is_valid) and (trial := next(others, None)):
        best = trial if trial.beats(best) else best
    if not best.is_valid:
        return completed(best.design)
    # Rounds can hardly enlarge a target, so it starts no smaller than is worth having.
    worthwhile = (least_reaches(problem) / np.abs(best.design.mesh.vertices).max(axis=0)).min()
    level = max(_LEVEL_MARGIN * best.level, min(worthwhile, _HIGHEST_LEVEL))
    lowest = _LOWEST_LEVEL if problem.dynamics.is_affine else _LOWEST_CURVED_LEVEL
    return completed(best.design, float(np.clip(level, lowest, 0.9)))


def _other_fans(problem: GrowthProblem) -> Iterator[MeshDesign]:
    sizes = (1.0,) if problem.dynamics.is_affine else _CURVED_SIZES
    for regulator, size in product(_regulators(problem), sizes):
        if not problem.task.has_time():
            return
        if regulator is not problem.rates.regulator or size != 1:
            yield small_fan(problem, regulator, size)
        if (box := modal_box(problem, regulator, size)) is not None:
            yield box


def _regulators(problem: GrowthProblem) -> Iterator[Regulator]:
    """The usual one, and then LQRs for each price. The user's own law or weights stay as given."""
    yield problem.rates.regulator
    if not problem.designs_input or problem.weights:
        return
    # With no sample time nothing bounds the gain, so it is raised only for an accuracy.
    may_rise = problem.system.loop.age or problem.system.accuracy
    for price in _PRICES if may_rise else _PRICES[_PRICES > 1]:
        weight = price * np.eye(problem.m)
        yield from list(regulators(problem, rate=problem.rates.decay, input_weight=weight))[:1]
