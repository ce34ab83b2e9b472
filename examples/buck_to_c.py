"""A buck converter's controller as C for a microcontroller with 32 kB to spare.

Run it as ``python examples/buck_to_c.py [FOLDER]``.
"""

import sys
from pathlib import Path

import pwactl

BUDGET = 32_000  # bytes of flash memory
CODE = 3_000  # of those, kept for the machine code


def main(folder: Path) -> pwactl.ClosedLoopCertificate:
    """Design within the budget, export in single precision, and say what it cost."""
    plant = pwactl.load_problem("buck_converter")
    certificate = pwactl.Synthesizer(plant, max_bytes=BUDGET - CODE).run()
    written = pwactl.export_c(certificate, folder, prefix="buck", precision="float")
    certificate.save(folder / "buck.json")

    print(certificate)
    print(f"Tables: {written.table_bytes:,} of {BUDGET - CODE:,} bytes.")
    print(f"A call takes at most {written.operations} operations.")
    print(f"Check it in {folder} with:")
    print("  cc -DBUCK_TEST_MAIN buck.c buck_test.c -o check && ./check")
    return certificate


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/buck"))
