"""A certified controller or filter as C99 with no heap, no dependency and a bounded time."""

import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pwactl._atomic import PathLike, replacing
from pwactl.errors import InputError
from pwactl.proof.bounds.precision import PRECISIONS, Precision
from pwactl.proof.certificate import ClosedLoopCertificate, require_certificate
from pwactl.proof.covered import control_table
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.tracker import TrackerCertificate
from pwactl.use.c_export.claim import covered_claim
from pwactl.use.c_export.filter import FilterSections
from pwactl.use.c_export.firmware import FirmwareCode
from pwactl.use.c_export.static import StaticCode
from pwactl.use.c_export.tables import require_resolution
from pwactl.use.c_export.tracker import TrackerCode


@dataclass(frozen=True)
class CExport:
    """What ``export_c`` wrote.

    Attributes:
        files: The header, the source and the test vectors.
        table_bytes: The size of the constant tables, the search tree included.
        operations: The most floating-point operations of any call.
        rounding: About the most that rounding moves an input, as a part of its range. It grows
            with a static controller's largest gain. For a filter it is how much narrower each end
            of the interval is.
        proven: The certificate that covers this C, rounding included, as the header states it.
            None if the loop has no sample time or delay, since no computer is that fast.
    """

    files: tuple[Path, ...]
    table_bytes: int
    operations: int
    rounding: float
    proven: Any = None


def export_c(
    certificate: ClosedLoopCertificate | FilterCertificate | TrackerCertificate,
    folder: PathLike,
    *,
    prefix: str = "controller",
    precision: str = "double",
) -> CExport:
    """Write ``<prefix>.h``, ``<prefix>.c`` and the test vectors ``<prefix>_test.c``.

    Args:
        certificate: The design. A static controller gives ``<prefix>_eval``. A safety filter or a
            tracker gives ``<prefix>_reset`` and ``<prefix>_step``.
        folder: Where to write. It is made if it is missing.
        prefix: Starts each file name and each external name, as in ``<prefix>_step``.
        precision: ``"double"`` or ``"float"``, for the tables, the arithmetic and the arguments.

    Raises:
        InputError: An argument is wrong, or the plant states a loop and its proof cannot be
            extended to the rounding of this precision.
    """
    if not isinstance(certificate, FilterCertificate | TrackerCertificate):
        require_certificate(certificate)
    if not certificate.system.n_inputs:
        raise InputError("certificate: its plant has no input, so there is no controller to export")
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise InputError(
            f"prefix: expected a letter, then up to 39 letters, digits or _, got {prefix!r}"
        )
    if not isinstance(precision, str) or precision not in PRECISIONS:
        raise InputError(f"precision: expected 'double' or 'float', got {precision!r}")
    if isinstance(certificate, TrackerCertificate):
        tracker = TrackerCode.of(certificate, PRECISIONS[precision], prefix)
        return _export_firmware(tracker, certificate, Path(folder))
    if isinstance(certificate, FilterCertificate):
        code = FirmwareCode(FilterSections(certificate, PRECISIONS[precision], prefix))
        return _export_firmware(code, certificate, Path(folder))
    return _export_static(certificate, Path(folder), prefix, PRECISIONS[precision])


def _export_static(
    certificate: ClosedLoopCertificate, folder: Path, prefix: str, real: Precision
) -> CExport:
    require_resolution(control_table(certificate), real)
    claim = covered_claim(certificate, real)
    proven = None if claim is None else claim.certificate
    code = StaticCode.of(certificate, claim, real)
    paths = _write(folder, prefix, code.header(prefix), code.source(prefix), code.self_test(prefix))
    return CExport(paths, code.table_bytes, code.operations, code.rounding, proven)


def _export_firmware(code: FirmwareCode, certificate: Any, folder: Path) -> CExport:
    """The ``certificate`` itself allows for the rounding, so it is the one that is proven."""
    proven = certificate if code.filter.covered.is_proven else None
    paths = _write(folder, code.filter.prefix, code.header(), code.source(), code.self_test())
    return CExport(paths, code.table_bytes, code.operations, code.rounding, proven)


def _write(folder: Path, prefix: str, header: str, source: str, test: str) -> tuple[Path, ...]:
    """No file is replaced until all are written, so a failure cannot mix two designs."""
    texts = {f"{prefix}.h": header, f"{prefix}.c": source, f"{prefix}_test.c": test}
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    with ExitStack() as stack:
        for name, text in texts.items():
            stack.enter_context(replacing(folder / name)).write_text(text, "utf-8", newline="")
    return tuple(folder / name for name in texts)
