"""The least boxes and excursions that meet the holding conditions, for one box of constants."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.dynamics.protocol import box_corners
from pwactl.plant.family import equilibria
from pwactl.proof.holding.check import Bounds, Checker, error_bound, holds
from pwactl.proof.holding.rest import RestMap
from pwactl.proof.holding.setting import HoldingError
from pwactl.proof.holding.witness import Piece

SPARE = 1.001  # on each bound, so that it also holds under another processor's rounding
FINEST = 1e-12  # of a signal's size: what is left for the rounding of the proof itself
_GROWTH = 1.05  # of a box that proved too small, since the model's error grows with it
_ROUNDS = 12  # of that. A plant with affine modes takes two or three.
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Fit:
    """The outcome for a box of ``constants``.

    Attributes:
        failure: Why it is not proven, or None.
        loop_gain: The spectral radius of the feedback through the model's error and the delay. It
            is infinite if the linear model's own loop is not stable.
        piece, bounds, error: If the loop gain is below 1: the witness, its bounds and its accuracy.
    """

    constants: Floats
    failure: str | None
    loop_gain: float = np.inf
    piece: Piece | None = None
    bounds: Bounds | None = None
    error: Floats = field(default_factory=lambda: np.array(np.inf))


class Fitter:
    """Fits pieces for a ``checker``, and counts that work in ``fits``."""

    def __init__(self, checker: Checker) -> None:
        self.checker, self.setting, self.fits = checker, checker.setting, 0
        self._nominal_rest = cache(self._equilibrium)
        self._finest = FINEST * self.setting.plant.limits.reach

    def fit(self, constants: Floats, neighbourhood: Floats) -> Fit:
        """The piece for these ``constants`` and this ``neighbourhood``, or why there is none."""
        self.fits += 1
        try:
            return self._grown(constants, neighbourhood)
        except HoldingError as error:
            return Fit(constants, str(error))

    def trial_points(self, most_corners: int) -> list[Floats]:
        """Boxes of no width: the middle of the constants' ranges, and corners in opposite pairs."""
        lower, upper = self.setting.constants
        is_wide = lower < upper
        if 2 ** int(is_wide.sum()) <= most_corners:
            corners = box_corners(is_wide)
        else:
            some = np.random.default_rng(0).random((most_corners // 2, len(lower))) < 0.5
            corners = np.r_[some, ~some]
        points = np.where(corners, upper, lower)
        return [middle_of(self.setting.constants), *(np.array([one, one]) for one in points)]

    def _grown(self, constants: Floats, neighbourhood: Floats) -> Fit:
        """Each box sets the model's error, which asks for a larger box, until one is enough."""
        centre, loop_gain = self._rest_point(middle_of(constants)), np.inf
        rest = reach = _about(centre, self._finest)
        for _ in range(_ROUNDS):
            bounds = self.checker.bounds(constants, rest, reach)
            deviations = bounds.deviations
            by_force = np.abs(bounds.rest_map.point.middle[:, : self.setting.n])
            static = by_force @ bounds.model.slope_error  # how the box at rest widens itself
            loop_gain = SPARE * max(map(_spectral_radius, (deviations.feedback, static)))
            if not loop_gain < 1:
                break
            unaffected = np.zeros(len(deviations.signals))
            forced = deviations.signals @ deviations.columns(unaffected, 1, neighbourhood)
            excursion = _fixed_point(deviations.feedback, forced + 1e-100)
            image = np.abs(bounds.rest.box - centre).max(axis=0)
            if holds(rest, _about(centre, image + self._finest / 2)):
                if holds(reach, self.checker.motion(rest, excursion)[1]):
                    piece = Piece(constants, rest, excursion, reach)
                    failure = self._failure(piece, bounds, neighbourhood)
                    error = error_bound(bounds, excursion)
                    return Fit(constants, failure, loop_gain, piece, bounds, error)
            else:
                own = (image - static @ (rest[1] - centre)).clip(0) + self._finest
                rest = _about(centre, _fixed_point(static, own))
            reach = self.checker.motion(rest, _GROWTH * excursion)[1]
        return Fit(constants, _not_contracting(loop_gain), max(loop_gain, 1))

    def _failure(self, piece: Piece, bounds: Bounds, neighbourhood: Floats) -> str | None:
        try:
            self.checker.require(piece, bounds, neighbourhood)
        except HoldingError as error:
            return str(error)
        return None

    def _rest_point(self, point: Floats) -> Floats:
        """The closed loop's (x, u) for one ``point`` of the constants, by Newton's method."""
        commands, others = self.setting.split(point)
        found = self._nominal_rest(tuple(commands[0]))
        for _ in range(_NEWTON_STEPS):
            box = np.array([found, found])
            model = self.setting.dynamics.linearised(box, box, others)
            if not model.is_smooth:
                break
            found = RestMap(self.setting, model.slopes).over(model, box, commands).box.mean(axis=0)
            if (np.abs(found - box[0]) <= self._finest / FINEST * 1e-6).all():
                break
        return found

    def _equilibrium(self, commands: tuple[float, ...]) -> Floats:
        plant = self.setting.plant
        found = equilibria(plant, np.array(commands))
        point = np.r_[found.x, found.u]
        return point if np.isfinite(point).all() else np.r_[plant.set_point, plant.set_input]


def middle_of(box: Floats) -> Floats:
    """The box of no width at the middle of ``box``."""
    return np.tile(box.mean(axis=0), (2, 1))


def _about(centre: Floats, radius: Floats) -> Floats:
    return np.array([centre - radius, centre + radius])


def _spectral_radius(matrix: Floats) -> float:
    return np.abs(np.linalg.eigvals(matrix)).max() if np.isfinite(matrix).all() else np.inf


def _fixed_point(feedback: Floats, forced: Floats) -> Floats:
    """The b with ``b = SPARE (feedback @ b + forced)``, for matrices of sizes.

    Its series has no differences, so each entry is accurate, whatever the signals' units.
    """
    power, total = SPARE * feedback, SPARE * forced
    for _ in range(24):
        power, total = power @ power, power @ total + total
    return total


def _not_contracting(loop_gain: float) -> str:
    if loop_gain < 1:
        return "the plant's curvature outgrows every box that would hold its motion"
    return (
        "the loop is not shown to be stable against the varying delay and the model's error: "
        f"their loop gain is {loop_gain:.3g}, and must be below 1"
    )
