"""Searching for the value of one design parameter at which certificates end."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import positive_number
from pwactl.errors import InputError, Reason, SynthesisError
from pwactl.plant.base import Plant
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.search.synthesizer import Synthesizer

_FACTOR, _MOST_FACTORS = 4, 5  # the search stays within 4**5 times its start, either way
_WHATEVER_THE_VALUE = (Reason.NOT_STABILIZABLE, Reason.OUTSIDE_THEORY, Reason.INTERRUPTED)


def last_certified(
    plant_at: Callable[[float], Plant | SynthesisError],
    states: ArrayLike,
    settings: dict[str, Any],
    *,
    start: float,
    larger_is_easier: bool,
    tolerance: float,
    name: str,
) -> tuple[float, ClosedLoopCertificate, float | None]:
    """The hardest value whose region holds ``states``, its certificate, and the next that failed.

    It steps from ``start`` by factors of 4 until one value fails and one works, and then bisects
    their ratio. ``plant_at`` gives the plant for a value, or says why there is none.
    """
    tolerance = max(positive_number(tolerance, "tolerance"), 1e-12)
    if states is None or not np.size(np.asarray(states, dtype=object)):
        raise InputError("states: expected at least one state")
    if "must_contain" in settings:
        raise InputError("must_contain: give these as the states")

    def value_at(ease: float) -> float:
        return start * ease if larger_is_easier else start / ease

    failed, works, ease, certificate = 0.0, math.inf, 1.0, None
    while works > failed * (1 + tolerance):
        result = _trial(plant_at(value_at(ease)), states, settings)
        if not isinstance(result, SynthesisError):
            works, certificate = ease, result
        elif (failed := ease) >= _FACTOR**_MOST_FACTORS:
            raise SynthesisError(
                f"no {name} {'up' if larger_is_easier else 'down'} to {value_at(ease):.4g} gave a "
                f"certificate. At that {name.split()[-1]}: {result}",
                result.reason,
            )
        if works <= _FACTOR**-_MOST_FACTORS:
            break
        if certificate is None:
            ease = failed * _FACTOR
        else:
            ease = math.sqrt(failed * works) or works / _FACTOR
    assert certificate is not None
    return value_at(works), certificate, value_at(failed) if failed else None


def _trial(
    plant: Plant | SynthesisError, states: ArrayLike, settings: dict[str, Any]
) -> ClosedLoopCertificate | SynthesisError:
    if isinstance(plant, SynthesisError):
        return plant
    try:
        certificate = Synthesizer(plant, must_contain=states, **settings).run(explain=False)
    except SynthesisError as error:
        if error.reason in _WHATEVER_THE_VALUE:
            raise
        return error
    if certificate.provenance["ending"] == "interrupted":
        raise KeyboardInterrupt
    return certificate
