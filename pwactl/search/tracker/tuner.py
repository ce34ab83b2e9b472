"""Choosing the tuning of the linear part: the least error that leaves the input room for noise."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import compress, product

import numpy as np

from pwactl._arrays import Floats
from pwactl.search.tracker.linear import (
    Estimator,
    Tuning,
    estimator,
    law_matrix,
    on_estimate,
    regulator_gain,
)
from pwactl.search.tracker.model import Model
from pwactl.search.tracker.response import Cases, Figures
from pwactl.search.weights import Weights

_OCTAVES = 13  # Rates are tried from one radian for each sample down to 2^-12 of that.
_RATIO = 3  # octaves by which the first grid lets the observer's rate differ from the bandwidth
_OTHER_WEIGHT = -8  # The first grid's, as a power of ten.
_SMALL_ERROR = 2e-4  # of a command's range. A smaller swing is worth no more gain.
_SMALL_STEP = 5e-3  # Likewise, for the largest step in the command that the law follows linearly.
# The powers in the cost, beside 1 on the error. Once the error and that step are small enough,
# those of the duration and of the effort leave a slight liking for the lower gain.
_FOR_STEP, _FOR_DURATION, _FOR_EFFORT = 0.7, 0.5, 0.55
_SMALL_OVERSHOOT = 0.05  # of a short move. The LQR of a double integrator has 0.043.
_FOR_OVERSHOOT = 5.0  # Each 14% beyond that doubles the cost.

Place = tuple[float, ...]  # of a tuning on the grid: the arguments of ``Tuner._try``


@dataclass(frozen=True, eq=False)
class Linear:
    """A linear tracker, with its figures.

    Attributes:
        gain: K, (m, n).
        effort: The largest share of an input's room that noise can take up.
    """

    tuning: Tuning
    gain: Floats
    figures: Figures
    effort: float


class Tuner:
    """Tries tunings for a ``model``, and remembers them.

    Args:
        room: (m,), how far each scaled input may be from its value at rest, and pass the filter.
        weights: The user's. Their LQR is taken, unless the loop is too slow or noisy for it.
    """

    def __init__(self, model: Model, room: Floats, weights: Weights | None) -> None:
        self._model, self._room, self._weights = model, room, weights
        self._cases, self._tried = Cases.of(model), dict[Place, Linear | None]()
        self._gain, self._observer = cache(self._new_gain), cache(self._new_observer)
        for slow, slower in product(range(_OCTAVES), repeat=2):
            if abs(slow - slower) <= _RATIO:
                self._try(-slow, -slower, _OTHER_WEIGHT)

    def best(self, effort: float, shortfall: Callable[[Linear], float]) -> Linear | None:
        """The cheapest within this ``effort`` that has no ``shortfall``, or else the nearest.

        It is sought on ever finer grids about the best so far. None if no tuning is stable.
        """
        for step in 1, 0.5, 0.5, 0.25, 0.25, 0.125:
            if (place := self._best_place(effort, shortfall)) is None:
                return None
            for neighbour in self._neighbours(place, step):
                self._try(*neighbour)
        return self._tried.get(self._best_place(effort, shortfall) or ())

    def _best_place(self, effort: float, shortfall: Callable[[Linear], float]) -> Place | None:
        """A shortfall is dear to find, so it is asked for in the order of cost, until one is 0."""
        stable = {place: one for place, one in self._tried.items() if one is not None}
        within = [place for place, one in stable.items() if one.effort <= effort]
        if not within:
            return min(stable, key=lambda place: stable[place].effort, default=None)
        within.sort(key=lambda place: self._cost(stable[place]))
        # One is worth asking about only if it beats all the cheaper ones in some respect.
        ranked = [stable[place] for place in within]
        merits = np.array([[one.effort, *one.figures.ripple, *one.figures.swing] for one in ranked])
        is_record = (merits == np.minimum.accumulate(merits)).any(axis=1)
        within = list(compress(within, is_record))
        good = (place for place in within if not shortfall(stable[place]))
        return next(good, None) or min(within, key=lambda place: shortfall(stable[place]))

    def _neighbours(self, place: Place, step: float) -> Iterable[Place]:
        """Those at ``step`` octaves, and those with other weights."""
        bandwidth, forgetting, weight = place
        for up, right in product((-step, 0, step), repeat=2):
            yield min(bandwidth + up, 0), min(forgetting + right, 0), weight
        if self._weights is None:
            for other in range(_OTHER_WEIGHT, 1, 2) if step == 1 else (weight - 1, weight + 1):
                yield bandwidth, forgetting, max(other, _OTHER_WEIGHT)

    def _cost(self, one: Linear) -> float:
        figures, spans = one.figures, self._model.command_spans
        error = ((figures.swing + figures.ripple) / spans).clip(_SMALL_ERROR).mean()
        step = (1 / (figures.step_inputs * spans / self._room[:, None]).max(axis=0)).clip(
            _SMALL_STEP
        )
        cost = error * step.mean() ** _FOR_STEP
        # Noise at the input hardly matters while it is a smaller share of its range than the error.
        effort = one.effort + (error - _SMALL_ERROR)
        cost *= figures.duration**_FOR_DURATION * effort**_FOR_EFFORT
        cost *= np.exp(_FOR_OVERSHOOT * max(figures.overshoot - _SMALL_OVERSHOOT, 0))
        # The user's LQR has the highest gain of its family, and nothing is to be won by less.
        return cost if self._weights is None else cost / np.linalg.norm(one.gain) ** 2

    def _try(self, bandwidth: float, forgetting: float, weight: float) -> None:
        """Judge rates of ``2^bandwidth`` and ``2^forgetting`` a sample, and ``10^weight``."""
        if (place := (bandwidth, forgetting, weight)) in self._tried:
            return
        self._tried[place], model, period = None, self._model, self._cases.period
        tuning = Tuning(2**bandwidth / period, 2**forgetting / period, 10.0**weight)
        with suppress(np.linalg.LinAlgError, ValueError):  # Riccati's equation has no solution.
            gain = self._gain(tuning._replace(forgetting=0))
            observer = self._observer(tuning.forgetting)
            law = on_estimate(law_matrix(model, gain), observer)
            if figures := self._cases.figures(observer, law):
                effort = float((figures.signal_ripple / self._room).max())
                self._tried[place] = Linear(tuning, gain, figures, effort)

    def _new_gain(self, tuning: Tuning) -> Floats:
        return regulator_gain(self._model, tuning, self._cases.period, self._weights)

    def _new_observer(self, forgetting: float) -> Estimator:
        return estimator(self._model, forgetting, self._cases.period)
