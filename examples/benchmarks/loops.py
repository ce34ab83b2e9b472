"""The default method on the plants in ``sampled/``, which have tolerances and a sampled loop."""

import tempfile
import time
from pathlib import Path

import pwactl
from benchmarks.plants import peak_megabytes

FILES = sorted(Path(__file__).with_name("sampled").glob("*.json"))
HEADING = (
    *("plant", "states", "seconds", "peak MB", "simplices"),
    *("share", "start share", "target", "bytes"),
)


def synthesize(path: Path) -> list[object]:
    """One row. The target's reach is in half-extents, and the bytes are of the C in ``float``."""
    start, system = time.process_time(), pwactl.load_problem(path)
    found = pwactl.Synthesizer(system, progress=False).run()
    cost = f"{time.process_time() - start:.1f}", peak_megabytes(), f"{len(found.mesh.simplices):,}"
    reach = (2 * found.target.reach / system.extent).max() if found.target else 0
    with tempfile.TemporaryDirectory() as folder:
        try:
            size = f"{pwactl.export_c(found, folder, precision='float').table_bytes:,}"
        except pwactl.PwactlError:
            size = "refused"
    shares = (f"{region.share:.3f}" for region in (found.region, found.start_region))
    return [path.stem, system.n_states, *cost, *shares, f"{reach:.2g}", size]
