"""A static design against the ``accuracy`` that its plant asks for."""

from pwactl.errors import Reason, SynthesisError
from pwactl.proof.certificate import ClosedLoopCertificate


def accurate(certificate: ClosedLoopCertificate) -> ClosedLoopCertificate:
    """``certificate`` if its target set is small enough. If not, an error gives its size."""
    asked, target = certificate.system.accuracy, certificate.target
    if not asked or target is None:
        return certificate
    misses = [
        f"{name} within {error:.3g} of the set point, where {bound:g} is asked for"
        for name, error, bound in zip(
            asked.names, target.reach_of(asked.matrix), asked.bounds, strict=True
        )
        if error > bound
    ]
    if not misses:
        return certificate
    raise SynthesisError(
        f"accuracy: the best design that was found ends with {', and '.join(misses)}. A static "
        "controller leaves an offset under a steady disturbance. To remove it, give the plant "
        "commands: one value for each will do",
        Reason.ACCURACY_OUT_OF_REACH,
    )
