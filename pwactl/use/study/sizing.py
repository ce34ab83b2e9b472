"""How large an actuator must be."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, positive_number
from pwactl.errors import InputError, Reason, SynthesisError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.base import Plant
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.search.synthesizer import Synthesizer

_FACTOR, _MOST_FACTORS = 4, 5  # the search stays within 4**5 times the plant's limit, either way
_BEYOND_ANY_LIMIT = (Reason.NOT_STABILIZABLE, Reason.OUTSIDE_THEORY, Reason.INTERRUPTED)


class InputLimit(NamedTuple):
    """The result of ``smallest_input_limit``.

    Attributes:
        limit: The smallest limit at which a certificate was found.
        certificate: That certificate, whose plant has this limit.
        failed: The largest limit at which none was found, or None if every limit tried gave one.
    """

    limit: float
    certificate: ClosedLoopCertificate
    failed: float | None


def smallest_input_limit(
    system: Plant, states: ArrayLike, *, tolerance: float = 0.02, **settings: Any
) -> InputLimit:
    """Search for the smallest input limit at which the region holds some states.

    The input set keeps its shape, and the limit is the largest magnitude of an input in it.

    Args:
        system: The plant. The search starts from its own limit.
        states: One state, or one in each row.
        tolerance: The search ends when the limit is within this fraction of one that failed.
        settings: Options of ``Synthesizer``, for each trial.
    """
    tolerance = max(positive_number(tolerance, "tolerance"), 1e-12)
    if states is None or not np.size(np.asarray(states, dtype=object)):
        raise InputError("states: expected at least one state")
    if "must_contain" in settings:
        raise InputError("must_contain: give these as the states")
    own = _centre_and_limit(system)[1]

    def trial(limit: float) -> ClosedLoopCertificate | SynthesisError:
        inputs = _scaled_inputs(system, limit)
        if not (inputs.A @ system.set_input < inputs.b).all():
            return SynthesisError("the set point's input is on or past the limit")
        limited = system.replace(inputs=inputs)
        try:
            certificate = Synthesizer(limited, must_contain=states, **settings).run()
        except SynthesisError as error:
            if error.reason in _BEYOND_ANY_LIMIT:
                raise
            return error
        if certificate.provenance["ending"] == "interrupted":
            raise KeyboardInterrupt
        return certificate

    return _search(trial, own, tolerance)


def _search(trial: Callable[[float], Any], start: float, tolerance: float) -> InputLimit:
    """Scale the limit up or down until one fails and one works, then bisect their ratio."""
    failed, works, limit, certificate = 0.0, math.inf, start, None
    while works > failed * (1 + tolerance):
        result = trial(limit)
        if not isinstance(result, SynthesisError):
            works, certificate = limit, result
        elif (failed := limit) >= start * _FACTOR**_MOST_FACTORS:
            message = (
                f"no input limit up to {limit:.4g} gave a certificate. At that limit: {result}"
            )
            raise SynthesisError(message, result.reason)
        if works <= start / _FACTOR**_MOST_FACTORS:
            break
        if certificate is None:
            limit = failed * _FACTOR
        else:
            limit = math.sqrt(failed * works) or works / _FACTOR
    assert certificate is not None
    return InputLimit(works, certificate, failed or None)


def with_input_limit(system: Plant, limit: float) -> Plant:
    """The plant with its input set scaled until the largest input has the magnitude ``limit``."""
    return system.replace(inputs=_scaled_inputs(system, limit))


def _scaled_inputs(system: Plant, limit: float) -> Polytope:
    (centre, own), inputs = _centre_and_limit(system), system.inputs
    assert inputs is not None
    if inputs.is_box:
        return Polytope.box(*(centre + (end - centre) / own * limit for end in inputs.bounds))
    offsets = inputs.A @ centre
    return Polytope(inputs.A, offsets + (inputs.b - offsets) / own * limit)


def _centre_and_limit(system: Plant) -> tuple[Floats, float]:
    """Zero, or the set point's input if zero is not admissible, and the limit measured from it."""
    if not isinstance(system, Plant):
        raise InputError(f"system: expected a plant, got {type(system).__name__}")
    if system.inputs is None:
        raise InputError("the plant has no input, so it has no input limit")
    zero = np.zeros(system.n_inputs)
    centre = zero if system.inputs.contains(zero) else system.set_input
    return centre, float(np.abs(system.inputs.vertices - centre).max())
