"""A static design against the ``accuracy`` that its plant asks for."""

import numpy as np

from pwactl.errors import Reason, SynthesisError
from pwactl.plant.base import Plant
from pwactl.proof.certificate import ClosedLoopCertificate

_SPARE = 1.1  # Another demand steers the search another way, which may end a few percent worse.


def accurate(certificate: ClosedLoopCertificate) -> ClosedLoopCertificate:
    """``certificate`` if its target set is small enough. If not, an error gives its size."""
    asked, errors = certificate.system.accuracy.to_dict(), certificate.unproven_accuracy()
    if not errors:
        return certificate
    misses = " and ".join(
        f"{name} within {error:.3g} of the set point, where {asked[name]:g} is asked for"
        for name, error in errors.items()
    )
    in_reach = " and ".join(f"{_SPARE * error:.3g} in {name}" for name, error in errors.items())
    raise SynthesisError(
        f"accuracy: the best design that was found ends with {misses}. Ask for {in_reach}"
        + _other_remedy(certificate.system, list(errors)),
        Reason.ACCURACY_OUT_OF_REACH,
    )


def _other_remedy(system: Plant, missed: list[str]) -> str:
    """The end of the message: what else would help the quantities that are ``missed``."""
    asked = system.accuracy
    sensed = np.abs(asked.matrix) @ system.loop.measurement_error
    for name, bound, error in zip(asked.names, asked.bounds, sensed, strict=True):
        if name in missed and error >= bound:
            return f", or use a better sensor: {name} is measured only to within {error:.3g}"
    if not system.with_loop(measurement_error=0, start_input=None).is_disturbed:
        return ""
    return (
        ". Or give the plant commands, one value for each, which removes the offset that a static "
        "controller leaves under a steady disturbance"
    )
