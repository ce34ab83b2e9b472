"""How large an actuator must be."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats
from pwactl.errors import InputError, SynthesisError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.base import Plant
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use.study.bisection import last_certified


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

    def plant_at(limit: float) -> Plant | SynthesisError:
        inputs = _scaled_inputs(system, limit)
        if not (inputs.A @ system.set_input < inputs.b).all():
            return SynthesisError("the set point's input is on or past the limit")
        return system.replace(inputs=inputs)

    found = last_certified(
        plant_at,
        states,
        settings,
        start=_centre_and_limit(system)[1],
        larger_is_easier=True,
        tolerance=tolerance,
        name="input limit",
    )
    return InputLimit(*found)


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
    if system.limits.are_joint:
        raise InputError(
            "inputs: limits that name a state or belong to a mode have no one size. Give each "
            "plant that you want with replace(inputs=...)"
        )
    zero = np.zeros(system.n_inputs)
    centre = zero if system.inputs.contains(zero) else system.set_input
    return centre, float(np.abs(system.inputs.vertices - centre).max())
