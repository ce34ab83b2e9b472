"""What one call of an exported controller costs, in ``float`` and within 32 kB.

A *typical* call is the mean over states drawn evenly from the region. The *worst* is the most seen
there, at vertices, and beyond the region, where the fallback acts.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import pwactl
from benchmarks import cortex_m4
from benchmarks.export import daqp_own_seconds, daqp_seconds, min_norm_programs, seconds
from benchmarks.native import NativeController
from pwactl.proof.base import Certificate

PLANTS = ("double_integrator", "pendulum_wall", "obstacle", "triple_integrator")
HEADING = (
    *("plant", "simplices", "most operations", "instructions: typical; worst"),
    *("those of --against", "ns here", "ns of --against", "ns of daqp: alone; from Python"),
)
MAX_BYTES = 32_000

# Another release may not open this one's files, so it certifies the same numbers for itself.
_EXPORT_ELSEWHERE = """
import sys, numpy, pwactl
design = numpy.load("design.npz")
mesh = pwactl.Triangulation(design["vertices"], design["simplices"])
values, control, level = design["lyapunov"], design["control"], design["level"].item()
candidate = pwactl.Candidate(mesh, values, control, level=level)
provenance = {"settings": {"max_bytes": int(sys.argv[2])}}
certificate = pwactl.certify(pwactl.load_problem(sys.argv[1]), candidate, provenance=provenance)
pwactl.export_c(certificate, ".", precision="float")
"""


def trial_states(certificate: Certificate, centre: np.ndarray) -> np.ndarray:
    """(3, k, n): typical states, vertices, and states beyond the mesh as seen from ``centre``."""
    random, mesh = np.random.default_rng(0), certificate.mesh
    count = 400 if mesh.dimension <= 2 else 40  # Reading the emulator's log takes the time.
    vertices = random.choice(mesh.vertices, count)
    on_border = random.choice(mesh.vertices[mesh.boundary_vertices], count)
    beyond = centre + (on_border - centre) * random.uniform(1, 3, (count, 1))
    return np.stack([certificate.region.sample(count), vertices, beyond])


def counted(folder: Path, declarations: str, calls: Sequence[str], rows: np.ndarray) -> str:
    """The typical and the worst instructions of the last of ``calls`` to the C in ``folder``.

    The ``rows`` (3, k, width) are made from ``trial_states``.
    """
    if not cortex_m4.is_installed():
        return f"needs {cortex_m4.COMPILER} and {cortex_m4.EMULATOR}"
    declarations = f'#include "controller.h"\nstatic float u[CONTROLLER_INPUTS];\n{declarations}'
    counts = cortex_m4.instructions([folder / "controller.c"], declarations, calls, np.vstack(rows))
    typical, worst = counts[: len(rows[0]), -1].mean(), counts[:, -1].max()
    return f"{typical:,.0f}; {worst:,}"


def costs(folder: Path, certificate: pwactl.ClosedLoopCertificate) -> tuple[str, str]:
    """Those for the static controller in ``folder``, and a typical call's nanoseconds here."""
    system = certificate.system
    states = trial_states(certificate, system.set_point)
    controller = NativeController(folder, system.n_inputs, "float")
    typical = np.tile(certificate.region.sample(2000), (20, 1)).astype(np.float32)
    nanoseconds = 1e9 * seconds(lambda: controller(typical)) / len(typical)
    return counted(folder, "", ["controller_eval(row, u)"], states), f"{nanoseconds:,.0f}"


def costs_elsewhere(
    checkout: Path, name: str, certificate: pwactl.ClosedLoopCertificate
) -> tuple[str, str]:
    """The same for the C that another ``checkout`` of pwactl writes for this design."""
    with tempfile.TemporaryDirectory() as folder:
        pwactl.export_arrays(certificate, Path(folder, "design.npz"))
        words = [sys.executable, "-c", _EXPORT_ELSEWHERE, name, str(MAX_BYTES)]
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        subprocess.run(words, cwd=folder, env=environment, check=True)
        return costs(Path(folder), certificate)


def row(name: str, certificate: pwactl.ClosedLoopCertificate, against: Path | None) -> list[object]:
    """For a design of the bundled plant of that name. ``against`` is another checkout of pwactl."""
    with tempfile.TemporaryDirectory() as folder:
        export = pwactl.export_c(certificate, folder, precision="float")
        own = costs(Path(folder), certificate)
    other = ("", "") if against is None else costs_elsewhere(against, name, certificate)
    programs = min_norm_programs(certificate, certificate.region.sample(2000))
    solves = (f"{1e9 * clock(programs):,.0f}" for clock in (daqp_own_seconds, daqp_seconds))
    sizes = f"{len(certificate.mesh.simplices):,}", f"{export.operations:,}"
    return [name, *sizes, own[0], other[0], own[1], other[1], "; ".join(solves)]


def rows(against: Path | None) -> Iterator[list[object]]:
    """A row for the default design of each plant."""
    for name in PLANTS:
        synthesizer = pwactl.Synthesizer(pwactl.load_problem(name), max_bytes=MAX_BYTES)
        yield row(name, synthesizer.run(), against)
