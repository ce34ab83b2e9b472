"""A certified controller as C99 with no heap, no dependency and a bounded time for each call."""

import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from pwactl._atomic import PathLike, replacing
from pwactl.errors import InputError
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use._certified import require_certificate
from pwactl.use.c_export.source import operation_counts, sources
from pwactl.use.c_export.tables import PRECISIONS, build_tables
from pwactl.use.c_export.vectors import check_vectors


@dataclass(frozen=True)
class CExport:
    """What ``export_c`` wrote.

    Attributes:
        files: The header, the source and the test vectors.
        table_bytes: The size of the constant tables, the search tree included.
        operations_inside: The most floating-point operations of a call inside the region.
        operations: The most of any call.
        rounding: About the most that rounding moves an input, as a part of its range. It grows
            with the controller's largest gain.
    """

    files: tuple[Path, ...]
    table_bytes: int
    operations_inside: int
    operations: int
    rounding: float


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
    tables = build_tables(certificate, real)
    texts = sources(certificate, tables, check_vectors(certificate, real), prefix, real)
    paths = _write(Path(folder), texts)
    return CExport(paths, tables.bytes, *operation_counts(tables, real), tables.rounding)


def _write(folder: Path, texts: dict[str, str]) -> tuple[Path, ...]:
    """No file is replaced until all are written, so a failure cannot mix two designs."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    with ExitStack() as stack:
        for name, text in texts.items():
            stack.enter_context(replacing(folder / name)).write_text(text, "ascii", newline="")
    return tuple(folder / name for name in texts)
