"""A quick forecast of the holding proof, for tuning a law."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.base import Plant
from pwactl.proof.holding.check import Checker, causes_of, worst_causes
from pwactl.proof.holding.law import LinearLaw
from pwactl.search.holding.fitting import Fitter

_CORNERS = 8  # so all of them for a command and two parameters


@dataclass(frozen=True, eq=False)
class HoldingEstimate:
    """The worst of the proof's bounds at a few values of the commands and the parameters.

    It proves nothing. The limits and the law's conditions are measured, and not required. Unless
    the loop gain is below 1, all else is infinite.

    Attributes:
        loop_gain: That of the feedback through the varying delay and the model's error. It is
            infinite if the loop is unstable even without those.
        accuracy: (c,), the error once settled.
        input_ripple: (m,), how far the input then gets from its value at rest.
        ripple, at_rest: For each of the law's conditions, the same, and its largest size at rest.
        causes: As ``Holding.causes``.
    """

    loop_gain: float
    accuracy: Floats
    input_ripple: Floats
    ripple: Floats
    at_rest: Floats
    causes: Mapping[str, Floats] = field(default_factory=dict)


@np.errstate(all="ignore")
def estimate_holding(plant: Plant, law: LinearLaw) -> HoldingEstimate:
    """About what ``find_holding`` would prove, in a small part of its time."""
    fitter = Fitter(Checker(plant, law))
    setting, loop_gain, rows, parts = fitter.setting, 0.0, [], []
    n, q, m = setting.n, setting.q, setting.m
    for point in fitter.trial_points(_CORNERS):
        fit = fitter.fit(point, np.zeros(n + q + m))
        loop_gain = max(loop_gain, fit.loop_gain)
        if fit.piece is None or fit.bounds is None:
            counts = len(setting.commanded), m, len(law.conditions), len(law.conditions)
            accuracy, input_ripple, ripple, at_rest = (np.full(count, np.inf) for count in counts)
            return HoldingEstimate(loop_gain, accuracy, input_ripple, ripple, at_rest)
        deviations, excursion = fit.bounds.deviations, fit.piece.excursion
        ripple = deviations.conditions @ deviations.columns(excursion, 1, 0)
        at_rest = np.abs(fit.bounds.rest.conditions).max(axis=0)
        rows.append((fit.error, excursion[n + q : n + q + m], ripple, at_rest))
        parts.append(causes_of(setting, fit.bounds, fit.error))
    accuracy, input_ripple, ripple, at_rest = (
        np.max(one, axis=0) for one in zip(*rows, strict=True)
    )
    return HoldingEstimate(loop_gain, accuracy, input_ripple, ripple, at_rest, worst_causes(parts))
