"""Linear trackers that the holding proof is likely to pass, the briskest first."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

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
_TUNINGS = 14  # which together span three decades of effort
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


def drafts(model: Model, room: Floats, weights: Weights | None) -> Iterator[Draft]:
    """Ever gentler ones, if each scaled input has this ``room``. There is at least one.

    Raises:
        SynthesisError: There is none, or none that meets the plant's accuracy.
    """
    plant, tuner = model.plant, Tuner(model, room, weights)
    stated = dict(zip(plant.accuracy.names, plant.accuracy.bounds, strict=True))
    asked = np.array([stated.get(name, np.inf) for name in plant.commands.names])
    effort, ripple, tried = _EFFORT, asked, list[Linear]()
    inaccurate, is_any_good = list[HoldingEstimate](), False
    for _ in range(_TUNINGS):
        if (linear := tuner.best(effort, ripple)) is None or linear in tried:
            break
        tried.append(linear)
        draft = _draft(model, linear, room)
        forecast, used = draft.forecast, draft.forecast.input_ripple / model.scale[model.n :]
        is_provable = forecast.loop_gain <= _LOOP_GAIN and (used <= _PROVEN_ROOM * room).all()
        if is_provable and (excess := _PIECES_COST * forecast.accuracy / asked).max() > 1:
            inaccurate.append(forecast)
            aim = linear.figures.ripple / (_PIECES_COST * excess).clip(1e-300)
            ripple = np.where(excess > 1, aim, ripple)
            continue
        if is_provable:
            is_any_good = True
            yield draft
        effort = _BACK_OFF * linear.effort
    if is_any_good:
        return
    if inaccurate:
        best = min(inaccurate, key=lambda one: (one.accuracy / asked).max())
        raise out_of_reach(model, best, asked)
    raise _no_tuning(tried)


def _draft(model: Model, linear: Linear, room: Floats) -> Draft:
    plant, cascade = model.plant, Cascade.of(model, linear.gain, room)
    observer = estimator(model, linear.tuning.forgetting, plant.loop.sample_time)
    # With knees at next to 0, the forecast for the law's conditions is that for its signals.
    knots = np.outer(cascade.knees, [-1e-12, 1e-12])
    law = cascade.law(observer, knots, 0 * knots)
    near_rest = linear_law(law, np.zeros(plant.n_inputs), model.precision)
    return Draft(linear, cascade, estimate_holding(with_rounded_sums(plant), near_rest))


def out_of_reach(model: Model, best: HoldingEstimate, asked: Floats) -> SynthesisError:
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


def _no_tuning(tried: list[Linear]) -> SynthesisError:
    if not tried:
        return SynthesisError(
            "commands: no linear tracker was found that is stable at every command, at the corners "
            "of the parameters and for every delay. Narrow the range of the commands or those of "
            "the parameters, or shorten the sample time or the delay",
            Reason.NOT_ROBUST,
        )
    if (effort := min(one.effort for one in tried)) > _EFFORT:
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
