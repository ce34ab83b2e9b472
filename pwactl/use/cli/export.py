"""``pwactl export``: a certificate as C, or as arrays."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import TYPE_CHECKING

from pwactl.errors import InputError
from pwactl.use._rounding import safely

if TYPE_CHECKING:
    from pwactl.proof.base import Certificate
    from pwactl.use.c_export import CExport

_COARSE = 1e-3  # of the input's range


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("certificate", metavar="CERT", help="a certificate file")
    parser.add_argument("--c", metavar="DIR", help="write C99 and its test vectors in this folder")
    parser.add_argument("--prefix", help="starts the C files' and functions' names (controller)")
    parser.add_argument("--precision", choices=["double", "float"], help="of the C code (double)")
    parser.add_argument("-o", "--output", metavar="FILE", help="write arrays: FILE.mat or FILE.npz")


def run(arguments: argparse.Namespace) -> int:
    """Verify the certificate, then write what was asked for."""
    from pwactl.proof.loading import load_certificate
    from pwactl.use.array_export import export_arrays, require_array_file
    from pwactl.use.c_export import export_c

    given = {"prefix": arguments.prefix, "precision": arguments.precision}
    options = {name: value for name, value in given.items() if value is not None}
    if arguments.c is None and arguments.output is None:
        raise InputError("nothing to write: give --c DIR, or -o with a .mat or .npz file")
    if arguments.c is None and options:
        raise InputError(f"--{next(iter(options))} concerns the C code, so it needs --c DIR")
    if arguments.output is not None:
        require_array_file(arguments.output)
    certificate = load_certificate(arguments.certificate)
    if arguments.c is not None:
        written = export_c(certificate, arguments.c, **options)
        print("wrote", ", ".join(map(str, written.files)))
        print(*_description(certificate, written, arguments.precision), sep="\n")
    if arguments.output is not None:
        export_arrays(certificate, arguments.output)
        print("wrote", arguments.output)
    return 0


def _description(
    certificate: Certificate, written: CExport, precision: str | None
) -> Iterator[str]:
    """What the C costs, and what is proven of it."""
    from pwactl.proof.certificate import ClosedLoopCertificate

    operations = f"at most {written.operations:,} operations for a call"
    yield f"{written.table_bytes:,} bytes of tables; {operations}"
    yield f"rounding moves an input by at most about {written.rounding:.1e} of its range"
    if isinstance(proven := written.proven, ClosedLoopCertificate):
        lost = 1 - proven.level / certificate.level
        region = f"the region less {safely(lost, up=True)} of its level" if lost else "the region"
        yield (
            f"the proof covers this C from {region}, at the rate {safely(proven.decay_rate)}: "
            "the header states what it assumes"
        )
        return
    if proven is not None:
        yield "the proof covers this C: the header states what it assumes, and how to call it"
        return
    if written.rounding > _COARSE and precision == "float":
        yield "the gain is high for float: use double, or a design with fewer simplices"
    yield "this C is not proven: for a margin for sampling, synthesize with --sample-time"
