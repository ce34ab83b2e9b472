"""A static design against the ``accuracy`` that its plant asks for."""

from pwactl.errors import Reason, SynthesisError
from pwactl.proof.certificate import ClosedLoopCertificate


def accurate(certificate: ClosedLoopCertificate) -> ClosedLoopCertificate:
    """``certificate`` if its target set is small enough. If not, an error gives its size."""
    asked = certificate.system.accuracy.to_dict()
    misses = [
        f"{name} within {error:.3g} of the set point, where {asked[name]:g} is asked for"
        for name, error in certificate.unproven_accuracy().items()
    ]
    if not misses:
        return certificate
    raise SynthesisError(
        f"accuracy: the best design that was found ends with {', and '.join(misses)}. A static "
        "controller leaves an offset under a steady disturbance. To remove it, give the plant "
        "commands: one value for each will do",
        Reason.ACCURACY_OUT_OF_REACH,
    )
