"""Reading a certificate of whichever kind."""

from __future__ import annotations

from typing import Any

from pwactl._atomic import PathLike
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.files import Contents, read_contents
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.tracker import TrackerCertificate


def load_certificate(path: PathLike) -> Any:
    """Read and verify the file at ``path``, of a controller, a safety filter or a tracker."""
    return certificate_from(read_contents(path))


def certificate_from(stored: Contents) -> Any:
    """Verify what was read from such a file."""
    if stored.tracking is not None:
        return TrackerCertificate.from_contents(stored)
    kind = FilterCertificate if stored.is_filter else ClosedLoopCertificate
    return kind.from_contents(stored)
