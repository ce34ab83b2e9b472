"""The default method on each bundled plant, in a fresh process."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pwactl

HEADING = (
    "plant",
    "states",
    "modes",
    "seconds",
    "peak MB",
    "simplices",
    "share",
    "physical limit",
    "ellipsoid",
)
WINDING = sorted(Path(__file__).with_name("winding").glob("*.json"))  # Their regions must wind.


def with_one_set_point() -> list[str]:
    """The bundled plants that have no commands, and so get a static controller."""
    return [name for name in pwactl.example_names() if not pwactl.load_problem(name).commands]


def peak_megabytes() -> str:
    """The most memory that this process has held, where the system tells."""
    if sys.platform == "linux":  # its getrusage would count the parent's peak too
        status = Path("/proc/self/status").read_text()
        return f"{int(status.partition('VmHWM:')[2].split()[0]) / 1024:.0f}"
    if sys.platform == "darwin":
        import resource

        return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.0f}"
    return ""


def synthesize(source: str | Path) -> list[object]:
    """One row. The processor's time includes loading the libraries and the exact check."""
    start = time.process_time()
    name, system = Path(source).stem, pwactl.load_problem(source)
    try:
        found = pwactl.Synthesizer(system, progress=False).run()
    except pwactl.SynthesisError as error:
        return [name, system.n_states, len(system.regions), *[""] * 3, error.reason, "", ""]
    cost = f"{time.process_time() - start:.1f}", peak_megabytes(), f"{len(found.mesh.simplices):,}"
    shares = found.region.share, pwactl.estimate_recoverable(found).share
    figures = *(f"{share:.3f}" for share in shares), ellipsoid_share(system)
    return [name, system.n_states, len(system.regions), *cost, *figures]


def ellipsoid_share(system: pwactl.Plant) -> str:
    """That of the LMI ellipsoid, where there is one."""
    try:
        return f"{pwactl.largest_ellipsoid(system).share:.3f}"
    except pwactl.PwactlError:
        return ""


def rows(names: Iterable[Any], row: Callable[[Any], list[object]] = synthesize) -> Iterator[list]:
    """One plant at a time, so that none slows another."""
    for name in names:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(row, name).result()
