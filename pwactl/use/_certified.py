"""The check that the exports share."""

from pwactl.errors import InputError
from pwactl.proof.certificate import ClosedLoopCertificate


def require_certificate(given: object) -> None:
    """Refuse anything that the verifier has not passed."""
    if not isinstance(given, ClosedLoopCertificate):
        raise InputError(
            f"certificate: expected a ClosedLoopCertificate, got a {type(given).__name__}. "
            "ClosedLoopCertificate.load reads one from a file, and certify proves a Candidate"
        )
