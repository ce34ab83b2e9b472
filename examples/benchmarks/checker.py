"""Exact verification against a checker that works in floating point."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pwactl
from benchmarks.common import Result, command_seconds


def measure(checker: Path, plant: str = "cartpole") -> list[Result]:
    """``checker`` is a script that takes a problem and a certificate. Both start from the files."""
    system = pwactl.load_problem(plant)
    certificate = pwactl.Synthesizer(system, progress=False).run()
    with TemporaryDirectory() as folder:
        problem, proof = Path(folder, "problem.json"), Path(folder, "certificate.json")
        system.save(problem)
        certificate.save(proof)
        ours = command_seconds("-m", "pwactl", "verify", proof, "--problem", problem)
        theirs = command_seconds(checker, problem, proof)
    size = f"{system.n_states} states, {len(certificate.mesh.simplices):,} simplices"
    measured = f"{ours / theirs:.2f} ({ours:.2f} s and {theirs:.2f} s)"
    return [(f"exact verification ({size}), over a floating-point check", measured, "1.5 or less")]
