"""Linear trackers that the holding proof is likely to pass."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import Reason, SynthesisError
from pwactl.proof.observer import with_rounded_sums
from pwactl.proof.tracking_law import TrackingLaw
from pwactl.proof.tracking_near_rest import linear_law
from pwactl.search.holding import HoldingEstimate, estimate_holding
from pwactl.search.tracker.cascade import Cascade
from pwactl.search.tracker.linear import estimator
from pwactl.search.tracker.model import Model
from pwactl.search.tracker.tuner import Linear, Tuner
from pwactl.search.weights import Weights

_EFFORT = 0.6  # of an input's room, for the worst noise. Real noise then takes about a tenth.
_BACK_OFF = 0.6  # of the effort, for each tuning after one that fails
_LOOP_GAIN = 0.7  # of the proof at single points. Nearer to 1, it takes too many pieces.
_PROVEN_ROOM = 0.9  # of an input's room, for its proven ripple. The neighbourhood gets the rest.
_PIECES_COST = 1.02  # The proven accuracy is at least this many times its forecast.
_BEYOND_RIPPLE = 1.5  # A knee is this many times as far out as noise can move its signal.


@dataclass(frozen=True, eq=False)
class Draft:
    """A linear tracker as a ``cascade``, with the ``forecast`` of its holding proof."""

    linear: Linear
    cascade: Cascade
    forecast: HoldingEstimate

    @property
    def least_knees(self) -> Floats:
        """(b,): how far each softener must be linear."""
        reach = _BEYOND_RIPPLE * (self.forecast.at_rest + self.forecast.ripple)
        return reach.reshape(2, -1).max(axis=0)

    def law(self, shape: Floats, period: float) -> TrackingLaw:
        """The law whose softeners have this ``shape``, for this ``period``."""
        observer = estimator(self.cascade.model, self.linear.tuning.forgetting, period)
        return self.cascade.law(observer, *self.cascade.softeners(shape, self.least_knees))


class Drafter:
    """Finds drafts for a ``model``, if each scaled input has this ``room``.

    Attributes:
        asked: (c,), the plant's accuracy for each command. It is infinite where it states none.
    """

    def __init__(self, model: Model, room: Floats, weights: Weights | None) -> None:
        self._model, self._room, self._tuner = model, room, Tuner(model, room, weights)
        self._draft = cache(lambda linear: _draft(model, linear, room))
        plant = model.plant
        stated = dict(zip(plant.accuracy.names, plant.accuracy.bounds, strict=True))
        self.asked = np.array([stated.get(name, np.inf) for name in plant.commands.names])
        self._effort, self._aim = _EFFORT, self.asked / _PIECES_COST

    def best(self) -> Draft:
        """The briskest whose forecast is that the proof passes, with the accuracy asked for.

        Raises:
            SynthesisError: There is none.
        """
        linear = self._tuner.best(self._effort, self._shortfall)
        if linear is None or self._strain(draft := self._draft(linear)) > 1:
            raise _no_tuning(linear)
        if (draft.forecast.accuracy > self._aim).any():
            raise _out_of_reach(self._model, draft.forecast, self.asked)
        return draft

    def back_off(self, failed: Draft) -> None:
        """From now on, give drafts with less gain than one that ``failed``."""
        self._effort = _BACK_OFF * min(failed.linear.effort, self._effort)

    def aim_closer(self, missed: Draft, proven: Floats) -> None:
        """From now on, allow for the gap between a forecast and the ``proven`` accuracy."""
        if (proven <= self.asked).all():  # What missed has no command. Less gain shakes it less.
            self.back_off(missed)
        gap = np.maximum(proven / missed.forecast.accuracy, 1)
        self._aim = np.minimum(self._aim, self.asked / (_PIECES_COST * gap))

    def _shortfall(self, linear: Linear) -> float:
        """0 if it will do. It is below 1 if it only lacks accuracy, and else above."""
        draft = self._draft(linear)
        if (strain := self._strain(draft)) > 1:
            return strain
        return max(1 - float((self._aim / draft.forecast.accuracy).min()), 0)

    def _strain(self, draft: Draft) -> float:
        """At most 1 if the proof is likely to pass."""
        forecast, model = draft.forecast, self._model
        used = forecast.input_ripple / model.scale[model.n :] / self._room
        if (strain := forecast.loop_gain / _LOOP_GAIN) > 1:
            return strain
        return max(strain, float(used.max()) / _PROVEN_ROOM)


def _draft(model: Model, linear: Linear, room: Floats) -> Draft:
    plant, cascade = model.plant, Cascade.of(model, linear.gain, room)
    observer = estimator(model, linear.tuning.forgetting, plant.loop.sample_time)
    # With knees at next to 0, the forecast for the law's conditions is that for its signals.
    knots = np.outer(cascade.knees, [-1e-12, 1e-12])
    law = cascade.law(observer, knots, 0 * knots)
    near_rest = linear_law(law, np.zeros(plant.n_inputs), model.precision)
    return Draft(linear, cascade, estimate_holding(with_rounded_sums(plant), near_rest))


def _out_of_reach(model: Model, best: HoldingEstimate, asked: Floats) -> SynthesisError:
    """The error for an accuracy that is ``asked`` (c,), where ``best`` is the nearest to it."""
    k = int((best.accuracy / asked).argmax())
    parts = sorted(((part[k] / best.accuracy[k], name) for name, part in best.causes.items()))[::-1]
    causes = ", ".join(f"{name} ({share:.0%})" for share, name in parts if share >= 0.05)
    return SynthesisError(
        f"accuracy: the best design that was found holds {model.plant.commands.names[k]} to about "
        f"{_PIECES_COST * best.accuracy[k]:.3g}, where {asked[k]:g} is asked for. It is limited by "
        f"{causes}",
        Reason.ACCURACY_OUT_OF_REACH,
    )


def _no_tuning(nearest: Linear | None) -> SynthesisError:
    if nearest is None:
        return SynthesisError(
            "commands: no linear tracker was found that is stable at every command, at the corners "
            "of the parameters and for every delay. Narrow the range of the commands or those of "
            "the parameters, or shorten the sample time or the delay",
            Reason.NOT_ROBUST,
        )
    if (effort := nearest.effort) > _EFFORT:
        return SynthesisError(
            f"commands: even with the lowest gain that is stable, noise can take {effort:.0%} of "
            "the room that an input has at rest. Narrow the range of the commands, or lessen the "
            "errors of measurement",
            Reason.NOT_ROBUST,
        )
    return SynthesisError(
        "commands: some linear trackers were stable at the corners of the ranges, but holding "
        "could be proven for none. Narrow the range of the commands or those of the parameters, "
        "or shorten the delay",
        Reason.NOT_ROBUST,
    )
