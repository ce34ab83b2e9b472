"""Put each bundled plant's default controller to work, and print the outcome as Markdown.

    python examples/benchmarks/closed_loop.py [PLANT ...] [--certificates FOLDER] [--runs N]

Runs start from across the region, under the CPA and the min-norm controllers. The figures against
saturated LQR are over the starts that it also brings home. All of it is simulated, and not proven.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import pwactl

HEADING = (
    "plant",
    "simplices",
    "CPA keeps limits and bound",
    "min-norm keeps them",
    "effort, min-norm / CPA",
    "settling, min-norm / CPA",
    "settling, CPA / LQR",
)
SLACK = 1e-3  # for the integrator's error, as a share of V at the start


def keeps_claim(certificate: pwactl.ClosedLoopCertificate, run: pwactl.Trajectory) -> bool:
    """Whether the run settles, within the limits and under the decay bound."""
    bound = certificate.decay_bound(run.states[0], run.times)
    decays = (run.lyapunov <= bound + SLACK * bound[0]).all()
    return bool(run.outcome == "settled" and run.keeps_limits and decays)


def against_lqr(certificate: pwactl.ClosedLoopCertificate, runs: pwactl.Trajectories) -> float:
    """The settling time of these ``runs`` over saturated LQR's."""
    lqr, starts = pwactl.SaturatedGain.lqr(certificate.system), [run.states[0] for run in runs]
    theirs = pwactl.simulate(certificate.system, starts, controller=lqr, tolerance=1e-4)
    home = np.isfinite(theirs.settling_times)
    return runs.settling_times[home].sum() / theirs.settling_times[home].sum()


def row(certificate: pwactl.ClosedLoopCertificate, count: int) -> list[str]:
    """The table's cells after the plant's name, from ``count`` runs."""
    starts = certificate.region.sample(count)
    laws = [None, pwactl.MinNormController(certificate)] if certificate.system.n_inputs else [None]
    batches = [pwactl.simulate(certificate, starts, controller=law) for law in laws]
    kept = [f"{sum(keeps_claim(certificate, run) for run in runs)} of {count}" for runs in batches]
    figures = ["-"] * 3
    if len(batches) == 2:
        cpa, min_norm = batches
        effort = min_norm.efforts.mean() / cpa.efforts.mean()
        settling = min_norm.settling_times.mean() / cpa.settling_times.mean()
        figures = [f"{ratio:.2f}" for ratio in (effort, settling, against_lqr(certificate, cpa))]
    return [f"{len(certificate.mesh.simplices):,}", *kept, *figures]


def design(name: str, folder: Path | None) -> pwactl.ClosedLoopCertificate:
    """The stored certificate, or a new one."""
    if folder and (folder / f"{name}.json").exists():
        return pwactl.ClosedLoopCertificate.load(folder / f"{name}.json")
    return pwactl.Synthesizer(pwactl.load_problem(name)).run()


def main(words: Sequence[str] | None = None) -> None:
    """Print a row for each plant that the command line names, or for all."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", nargs="*", metavar="PLANT", help="the default is all")
    parser.add_argument("--certificates", type=Path, metavar="FOLDER", help="holds PLANT.json")
    parser.add_argument("--runs", type=int, default=200, metavar="N", help="the default is 200")
    arguments = parser.parse_args(words)
    print("|", " | ".join(HEADING), "|\n" + "| --- " * len(HEADING) + "|")
    static = [name for name in pwactl.example_names() if not pwactl.load_problem(name).commands]
    for name in arguments.plants or static:
        try:
            cells = row(design(name, arguments.certificates), arguments.runs)
        except pwactl.SynthesisError as error:
            cells = [f"no certificate: {error.reason}", *["-"] * (len(HEADING) - 2)]
        print("|", " | ".join([name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
