"""Choosing the neighbourhood, and cutting the ranges until every piece is proven and tight.

A single value of the commands and the parameters shows the best that any cutting could reach. So a
few such points set the aim, and one that fails ends the search.
"""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.base import Plant
from pwactl.proof.holding.check import Checker
from pwactl.proof.holding.law import LinearLaw
from pwactl.proof.holding.room import Filter
from pwactl.proof.holding.setting import HoldingError
from pwactl.proof.holding.witness import HoldingWitness
from pwactl.search.holding.fitting import FINEST, SPARE, Fit, Fitter, middle_of

_CORNERS = 16
_SLACK = 1.1  # The accuracy may be this much above the points' best, to save pieces.
_NEGLIGIBLE = 1e-8  # of a commanded quantity's size: an error that is not worth a cut
_FOR_STATES = 2 / 3  # of the room goes to the plant's states, as those are what a user can see
_SHRINKING = 0.7  # of a neighbourhood that is too large
_HELPFUL = 0.97  # A cut helps if it leaves at most this share of the loop gain.
_SMALLEST = 1e-9  # of the first neighbourhood that is tried
_FITS_PER_SHRINKING = 150  # Pieces that still fail by then may be helped by a smaller one.
_FITS_FOR_SLACK = 400  # Past these, only a failure or the user's own accuracy is worth a cut.
_MAX_FITS = 3000  # about half a minute


@np.errstate(all="ignore")
def find_holding(plant: Plant, law: LinearLaw, filter: Filter | None = None) -> HoldingWitness:
    """A witness for ``check_holding``, or a ``HoldingError`` that says where and why there is none.

    It works harder if that may meet the plant's ``accuracy``, and gives the best that it found.
    """
    return _Search(Fitter(Checker(plant, law, filter))).run()


class _Search:
    """The pieces so far, the neighbourhood, and the ``best`` accuracy that points allow."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter, self.setting = fitter, fitter.setting
        setting, plant = self.setting, self.setting.plant
        self.sizes = np.abs(setting.commanded) @ plant.limits.reach[: setting.n]
        asked = dict(zip(plant.accuracy.names, plant.accuracy.bounds / SPARE**2, strict=True))
        self.asked = np.array([asked.get(name, np.inf) for name in plant.commands.names])
        self.best = _NEGLIGIBLE * self.sizes
        points = [self.at_rest(point) for point in fitter.trial_points(_CORNERS)]
        self.neighbourhood = np.min([self.first_neighbourhood(one) for one in points], axis=0)
        self.smallest = _SMALLEST * self.neighbourhood
        for point in points:
            self.make_room_at(point.constants)
        self.neighbourhood *= _SHRINKING  # for the pieces' own widths

    def run(self) -> HoldingWitness:
        """Cut the worst piece in two, until all are good enough or the work is spent."""
        fits, last_shrunk = [self.fit(self.setting.constants)], self.fitter.fits
        while True:
            worst = int(np.argmax([self.badness(one) for one in fits]))
            fit = fits[worst]
            if self.is_good_enough(fit):
                break
            if self.fitter.fits > _MAX_FITS:
                raise self.refusal(fit)
            self.at_rest(middle := middle_of(fit.constants))
            self.make_room_at(middle)
            if fit.failure and self.fitter.fits > last_shrunk + _FITS_PER_SHRINKING:
                self.neighbourhood *= _SHRINKING
                last_shrunk = self.fitter.fits
            again = self.fit(fit.constants)  # The neighbourhood may have shrunk since.
            fits[worst : worst + 1] = [again] if self.is_good_enough(again) else self.halves(again)
        accuracy = np.max([one.error for one in fits], axis=0) * SPARE + FINEST * self.sizes
        return HoldingWitness(
            accuracy, self.neighbourhood, [one.piece for one in fits if one.piece]
        )

    @property
    def aim(self) -> Floats:
        """The accuracy to reach: near the best, and the user's own if that is possible."""
        slack = _SLACK if self.fitter.fits <= _FITS_FOR_SLACK else np.inf
        return np.fmin(slack * self.best, np.where(self.asked > self.best, self.asked, np.inf))

    def fit(self, constants: Floats) -> Fit:
        return self.fitter.fit(constants, self.neighbourhood)

    def is_good_enough(self, fit: Fit) -> bool:
        is_spent = self.fitter.fits > _MAX_FITS
        return not fit.failure and (is_spent or bool((fit.error <= self.aim).all()))

    def at_rest(self, point: Floats) -> Fit:
        """The fit at a ``point`` with no neighbourhood. No piece round it can do better."""
        fit = self.fitter.fit(point, np.zeros(self.setting.n + self.setting.q + self.setting.m))
        if fit.failure:
            raise self.refusal(fit)
        self.best = np.maximum(self.best, fit.error)
        return fit

    def first_neighbourhood(self, fit: Fit) -> Floats:
        """One whose entries together would take up half the range of some state or input."""
        assert fit.bounds is not None
        n, q, m, deviations = self.setting.n, self.setting.q, self.setting.m, fit.bounds.deviations
        x, _, u, _ = np.split(deviations.signals, np.cumsum([n, q, m]))
        room = np.r_[self.setting.plant.limits.spans / 2, -fit.bounds.rest.conditions[1]]
        peaks = np.r_[x, u, deviations.conditions][:, -(n + q + m) :]
        taken = (peaks / room[:, None]).max(axis=0)
        # Memory that moves nothing gets a width of 1, and inputs that are not delayed their range.
        unused = np.r_[np.ones(n + q), self.setting.plant.limits.spans[n:] / 2]
        shares = np.r_[np.full(n, _FOR_STATES / n), np.full(q + m, (1 - _FOR_STATES) / (q + m))]
        return np.where(taken > 1e-100, shares / taken, unused)

    def make_room_at(self, point: Floats) -> None:
        """Shrink the neighbourhood until it neither fails at ``point`` nor spoils the accuracy."""
        while (fit := self.fit(point)).failure or (fit.error > np.sqrt(self.best * self.aim)).any():
            if (self.neighbourhood < self.smallest).all():
                if fit.failure:
                    raise self.refusal(fit)
                self.best = np.maximum(self.best, fit.error)
                return
            self.neighbourhood = self.neighbourhood * _SHRINKING

    def halves(self, fit: Fit) -> list[Fit]:
        """The two sides of the cut that helps most, or else of that across the widest range."""
        lower, upper = box = fit.constants
        middle, trials = box.mean(axis=0), []
        for axis in np.flatnonzero((lower < middle) & (middle < upper)):
            below, beyond = box.copy(), box.copy()
            below[1, axis] = beyond[0, axis] = middle[axis]
            pair = [self.fit(below), self.fit(beyond)]
            share = (upper - lower)[axis] / np.ptp(self.setting.constants[:, axis])
            trials.append((sum(map(self.badness, pair)) * (1 - 0.01 * share), share, pair))
        if not trials:
            raise self.refusal(fit)
        badness, _, pair = min(trials, key=lambda trial: trial[0])
        # The cut that is needed may look worse at first, while one that is useless never does.
        if fit.piece is None and badness > _HELPFUL * 2 * self.badness(fit):
            return max(trials, key=lambda trial: trial[1])[2]
        return pair

    def badness(self, fit: Fit) -> float:
        """Orders the fits: those with no bounds, then those with no room, then by their error."""
        if fit.piece is None:
            return 1e12 * min(fit.loop_gain, 1e3)
        if fit.failure:
            widths = np.ptp(fit.piece.rest, axis=0) + np.ptp(fit.piece.reach, axis=0)
            return 1e9 * min((widths / self.setting.plant.limits.spans).sum(), 1e3) + 1e6
        return min((fit.error / self.aim).max(), 1e6)

    def refusal(self, fit: Fit) -> HoldingError:
        return HoldingError(f"with {self.setting.described(fit.constants)}: {fit.failure}")
