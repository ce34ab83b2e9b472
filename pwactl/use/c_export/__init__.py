"""A certified controller as C99 with no heap, no dependency and a bounded time for each call."""

import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from pwactl._atomic import PathLike, replacing
from pwactl.errors import InputError
from pwactl.proof.bounds.precision import PRECISIONS
from pwactl.proof.certificate import ClosedLoopCertificate, require_certificate
from pwactl.proof.covered import control_table
from pwactl.use.c_export.claim import covered_claim
from pwactl.use.c_export.static import StaticCode
from pwactl.use.c_export.tables import require_resolution


@dataclass(frozen=True)
class CExport:
    """What ``export_c`` wrote.

    Attributes:
        files: The header, the source and the test vectors.
        table_bytes: The size of the constant tables, the search tree included.
        operations: The most floating-point operations of any call.
        rounding: About the most that rounding moves an input, as a part of its range. It grows
            with the controller's largest gain.
        proven: The certificate that covers this C, rounding included, as the header states it.
            None if the loop has no sample time or delay, since no computer is that fast.
    """

    files: tuple[Path, ...]
    table_bytes: int
    operations: int
    rounding: float
    proven: ClosedLoopCertificate | None = None


def export_c(
    certificate: ClosedLoopCertificate,
    folder: PathLike,
    *,
    prefix: str = "controller",
    precision: str = "double",
) -> CExport:
    """Write ``<prefix>.h``, ``<prefix>.c`` and the test vectors ``<prefix>_test.c``.

    Args:
        certificate: The design. Its plant must have an input.
        folder: Where to write. It is made if it is missing.
        prefix: Starts each file name and each external name, as in ``<prefix>_eval``.
        precision: ``"double"`` or ``"float"``, for the tables, the arithmetic and the arguments.

    Raises:
        InputError: An argument is wrong, or the plant states a loop and its proof cannot be
            extended to the rounding of this precision.
    """
    require_certificate(certificate)
    if not certificate.system.n_inputs:
        raise InputError("certificate: its plant has no input, so there is no controller to export")
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise InputError(
            f"prefix: expected a letter, then up to 39 letters, digits or _, got {prefix!r}"
        )
    if not isinstance(precision, str) or precision not in PRECISIONS:
        raise InputError(f"precision: expected 'double' or 'float', got {precision!r}")
    real = PRECISIONS[precision]
    require_resolution(control_table(certificate), real)
    claim = covered_claim(certificate, real)
    proven = None if claim is None else claim.certificate
    code = StaticCode.of(certificate, claim, real)
    texts = {
        f"{prefix}.h": code.header(prefix),
        f"{prefix}.c": code.source(prefix),
        f"{prefix}_test.c": code.self_test(prefix),
    }
    paths = _write(Path(folder), texts)
    return CExport(paths, code.table_bytes, code.operations, code.rounding, proven)


def _write(folder: Path, texts: dict[str, str]) -> tuple[Path, ...]:
    """No file is replaced until all are written, so a failure cannot mix two designs."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    with ExitStack() as stack:
        for name, text in texts.items():
            stack.enter_context(replacing(folder / name)).write_text(text, "utf-8", newline="")
    return tuple(folder / name for name in texts)
