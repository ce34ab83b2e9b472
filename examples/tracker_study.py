"""Set the tracker beside a cascaded PI and an online MPC, on the bundled servo and supply.

It prints the tables of docs/reference/against-pi.md, and needs gcc.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from baselines.cascaded_pi import CascadedPI, tuned_pi
from baselines.compiled import Compiled
from baselines.online_mpc import OnlineMPC, tuned_mpc
from baselines.tracking_rig import Figures, Rig

import pwactl

MAX_BYTES = 32_000
_TUNING_RUNS = 24  # rough ones. They have a seed of their own, so the tables are from other runs.
_TIMED_RUNS = 20


class Case(NamedTuple):
    """A plant's trials, and the baselines' tunings as ``--tune`` printed them."""

    moves: tuple[tuple[float, float], ...]
    samples: int
    horizon: int  # of the MPC, in samples: longer than it takes to brake from any speed
    pi: Sequence[float]
    mpc: Sequence[float]


CASES = {
    "servo": Case(
        ((-60, 60), (-40, -60)),
        1200,
        150,
        pi=[-1.62, -5.042, -0.365, -0.418, 0.787, 0.707, 0.932, 0.983],
        mpc=[-5.672, -1.806, -3.42, 0.019, 0.05],
    ),
    "buck_supply": Case(
        ((3, 9), (9, 3)),
        500,
        40,
        pi=[-0.508, -1.233, -0.315, -3.646, 0.975, 0.986, 0.823, 0.343],
        mpc=[-2.513, -2.247, -2.84, -2.971, 0.028, 0],
    ),
}


def tuned(rig: Rig, case: Case) -> Case:
    """The ``case`` with both baselines tuned again, starting from their present tunings."""
    rig = replace(rig, rough_runs=_TUNING_RUNS, seed=1)
    pi = tuned_pi(rig, np.array(case.pi))
    mpc = tuned_mpc(rig, case.horizon, np.array(case.mpc))
    return case._replace(pi=pi.round(3).tolist(), mpc=mpc.round(3).tolist())


def compare(certificate: pwactl.TrackerCertificate, rig: Rig, case: Case) -> list[Sequence[str]]:
    """The rows of a table, with a column for each controller."""
    pi = CascadedPI(rig.plant)
    pi.tunings = np.array([case.pi])
    mpc = OnlineMPC(rig.plant, case.horizon, np.array(case.mpc), min(_TIMED_RUNS, rig.rough_runs))
    controllers = {"tracker": Compiled.tracker(certificate), "cascaded PI": pi, "online MPC": mpc}
    columns = [_cells(rig.figures(one)) for one in controllers.values()]
    labels = [f"move from {start} to {end}, ms" for start, end in case.moves]
    labels += ["swing", "settled error", "input noise", "rough runs that break a limit"]
    times = [np.median(one.seconds) / np.median(pi.seconds) for one in controllers.values()]
    busy = np.quantile(mpc.seconds, 0.99) / np.median(pi.seconds)
    return [
        [rig.plant.name, *controllers],
        ["---"] * 4,
        *zip(labels, *columns, strict=True),
        ["proven accuracy", f"{certificate.holding.accuracy[0]:.2g}", "none", "none"],
        ["bytes of data", *(f"{one.data_bytes:,}" for one in controllers.values())],
        ["time of a call, over the PI's", *(f"{ratio:.0f}" for ratio in times)],
        ["in the busiest 1% of calls", "", "", f"{busy:.0f}"],
    ]


def _cells(figures: Figures) -> list[str]:
    moves, swing, settled, noise, excess, broken = (one[0] for one in figures)
    limits = f"{broken:.1%}, by up to {excess:.1%}" if excess > 1e-6 else "none"
    times = [f"{1000 * seconds:.3g}" for seconds in moves]
    return [*times, f"{swing:.2g}", f"{settled:.2g}", f"{noise:.1%}", limits]


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "certificates",
        nargs="*",
        type=Path,
        help="trackers for those plants, to save designing any",
    )
    parser.add_argument("--tune", action="store_true", help="tune the baselines again: minutes")
    arguments = parser.parse_args(words)
    certificates = [pwactl.TrackerCertificate.load(path) for path in arguments.certificates] or [
        pwactl.Synthesizer(pwactl.load_problem(name), max_bytes=MAX_BYTES).run() for name in CASES
    ]
    for certificate in certificates:
        plant = certificate.system
        if (case := CASES.get(plant.name)) is None:
            parser.error(f"there are trials for {' and '.join(CASES)}, and none for {plant.name}")
        rig = Rig(plant, case.moves, case.samples)
        if arguments.tune:
            print(case := tuned(rig, case))
        print(*(f"| {' | '.join(row)} |" for row in compare(certificate, rig, case)), "", sep="\n")


if __name__ == "__main__":
    main()
