"""The default method against explicit MPC with N = 5, on the paper's first case."""

import time

from baselines.designs import cpa_design, mpc_design
from baselines.settling import grid_of_starts, ratio_of_means, settling_times

import pwactl
from benchmarks.common import Result


def seconds_to_share(system: pwactl.Plant, share: float) -> float:
    """The time until the default hands out a verified region with more than ``share``."""
    synthesizer = pwactl.Synthesizer(system, progress=False)
    start = time.perf_counter()
    for state in synthesizer.steps():
        if (state.record["share"] or 0) > share and state.certificate().region.share > share:
            return time.perf_counter() - start
    return float("inf")


def measure() -> list[Result]:
    """Both methods are timed with their libraries loaded."""
    system = pwactl.load_problem("paper_umax1")
    default, mpc = cpa_design("default", system), mpc_design(system, 5)
    seconds = seconds_to_share(system, mpc.region.area / system.domain.volume)
    starts = grid_of_starts(system, 50)
    ratio = ratio_of_means(*(settling_times(system, one, starts) for one in (default, mpc)))
    return [
        (
            "paper_umax1: time to a verified region larger than MPC's, over MPC's synthesis",
            f"{seconds / mpc.seconds:.3f} ({seconds:.2f} s and {mpc.seconds:.2f} s)",
            "0.1 or less",
        ),
        (
            "paper_umax1: the default's mean settling time, over MPC's",
            f"{ratio:.2f}",
            "0.80 or less",
        ),
    ]
