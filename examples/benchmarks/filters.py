"""The design of a safety filter for each plant in ``filtered/``, and the cost of its C."""

import tempfile
import time
from pathlib import Path

import numpy as np

import pwactl
from benchmarks.calls import counted, trial_states
from benchmarks.plants import peak_megabytes

FILES = sorted(Path(__file__).with_name("filtered").glob("*.json"))
HEADING = (
    *("plant", "states", "seconds", "peak MB", "simplices", "share", "passed"),
    *("bytes", "most operations", "instructions: typical; worst"),
)
MAX_BYTES = {2: 32_000, 4: 256_000}  # by the number of states


def design(path: Path) -> list[object]:
    """One row. The seconds are the processor's, and include the observer and the exact check."""
    start, system = time.process_time(), pwactl.load_problem(path)
    budget = MAX_BYTES[system.n_states]
    found = pwactl.Synthesizer(system, filter=True, max_bytes=budget, progress=False).run()
    cost = f"{time.process_time() - start:.1f}", peak_megabytes(), f"{len(found.mesh.simplices):,}"
    shares = f"{found.region.share:.3f}", f"{found.passed:.2f}"
    return [path.stem, system.n_states, *cost, *shares, *step_costs(found)]


def step_costs(certificate: pwactl.FilterCertificate) -> tuple[str, str, str]:
    """The bytes, operations and Cortex-M4 instructions of a step in ``float``.

    Each step follows a reset to its state, so that an observer's estimate is that state too.
    """
    system, states = certificate.system, trial_states(certificate, certificate.centre)
    readings = states if system.sensors is None else states @ system.sensors.matrix.T
    shape = (*states.shape[:2], system.n_inputs)
    wanted = np.random.default_rng(0).uniform(*system.limits.input_bounds, shape)
    rows = np.concatenate([states, readings, wanted], axis=2)
    y, command = "row + CONTROLLER_STATES", "row + CONTROLLER_STATES + CONTROLLER_READINGS"
    calls = "controller_reset(&state, row)", f"controller_step(&state, {y}, {command}, u)"
    with tempfile.TemporaryDirectory() as folder:
        export = pwactl.export_c(certificate, folder, precision="float")
        instructions = counted(Path(folder), "static controller_state state;", calls, rows)
    return f"{export.table_bytes:,}", f"{export.operations:,}", instructions
