"""Rebuild the numerical study of Lavaei and Bridgeman, with pwactl's default method beside it.

    python examples/paper_study.py [FOLDER] [--quick]

It writes tables.md, case1.png and case2.png, and needs the ``baselines`` extra.
"""

import argparse
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely
from baselines import designs
from baselines.common import INPUT_WEIGHT, STATE_WEIGHT
from baselines.cost import run_costs
from baselines.figures import comparison_figure
from baselines.rodrigues_how import TRIALS, smallest_limit
from baselines.settling import Design, grid_of_starts, ratio_of_means, settling_times
from benchmarks.common import hardware, markdown

import pwactl

# The paper's two tables. For each b2, the ratios of synthesis time, area and settling time.
TABLE_1 = {
    0.07: (0.10, 0.50, 1.16),
    0.88: (0.63, 0.83, 0.87),
    1.00: (1.00, 0.91, 0.84),
    1.17: (1.69, 0.51, 0.81),
}
TABLE_2 = {
    0.18: (0.12, 0.76, 1.06),
    0.46: (0.25, 0.78, 0.97),
    0.56: (0.52, 0.83, 0.90),
    0.61: (0.80, 0.84, 0.88),
    0.64: (1.32, 0.84, 0.88),
}


@dataclass(frozen=True)
class Case:
    """One of the paper's two cases. Its table is against MPC, or else against Rodrigues and How."""

    plant: str
    published: dict[float, tuple[float, float, float]]
    mesh_size: float
    drawn_rate: float
    drawn_horizon: int
    against_mpc: bool = False
    horizons: tuple[int, ...] = (1, 2, 5)
    grid: int = 50
    trials: int = TRIALS
    effort: float = 1


CASES = (
    Case("paper_umax1", TABLE_1, mesh_size=0.125, drawn_rate=1, drawn_horizon=5, against_mpc=True),
    Case("paper_umax2", TABLE_2, mesh_size=0.4, drawn_rate=0.61, drawn_horizon=2),
)
HALF_WIDTHS = (2, 4, 6, 8)  # of the square domains on which Rodrigues and How's limit is sought


def abridged(case: Case) -> Case:
    """The case with one rate, the shortest horizon, few starts and little effort."""
    rate = min(case.published)
    case = replace(case, drawn_rate=rate, published={rate: case.published[rate]})
    return replace(case, horizons=(1,), drawn_horizon=1, grid=4, trials=0, effort=0.1)


def paper_method(system: pwactl.Plant, case: Case, rate: float) -> Design:
    """The paper's algorithm, from its own LQR and on one mesh, asked for one rate."""
    mesh = system.triangulate(case.mesh_size)
    return designs.cpa_design(
        f"paper's method, b2 = {rate:.2f}",
        system,
        method="paper",
        mesh=mesh,
        max_simplices=len(mesh.simplices),
        initializer=pwactl.LQRInitializer(state_weight=STATE_WEIGHT, input_weight=INPUT_WEIGHT),
        decay_rate=rate,
    )


def study(case: Case, figure: Path) -> str:
    """Design with every method, simulate them, draw ``figure`` and return the case's tables."""
    system = pwactl.load_problem(case.plant)
    papers = {rate: paper_method(system, case, rate) for rate in case.published}
    default = designs.cpa_design("default method", system, effort=case.effort)
    at_rate = f"default method, b2 = {case.drawn_rate:.2f}"
    fast = designs.cpa_design(at_rate, system, effort=case.effort, decay_rate=case.drawn_rate)
    mpcs = {horizon: designs.mpc_design(system, horizon) for horizon in case.horizons}
    quadratic = designs.quadratic_design(system, case.trials)
    others = [quadratic, designs.ellipsoid_design(system), designs.lqr_design(system)]
    mpc, drawn = mpcs[case.drawn_horizon], papers[case.drawn_rate]
    peer = mpc if case.against_mpc else quadratic

    starts = grid_of_starts(system, case.grid)
    everything = [default, fast, *papers.values(), *mpcs.values(), *others]
    times = {design.name: settling_times(system, design, starts) for design in everything}
    comparison_figure(system, [drawn, default], mpc, quadratic, peer, times).savefig(
        figure, dpi=130
    )
    return "\n\n".join(
        [
            f"`{case.plant}`: ratios to {peer.name}, with the paper's in brackets.",
            ratio_table(case, [*papers.values(), default], peer, times),
            f"`{case.plant}`: every method.",
            method_table(system, [default, fast, drawn, *mpcs.values(), *others], times),
            f"`{case.plant}`: the paper's cost, over that of {mpc.name}.",
            cost_table(system, case, default, mpc),
        ]
    )


def ratio_table(case: Case, ours: list[Design], peer: Design, times: dict[str, np.ndarray]) -> str:
    """The paper's table, with the default method as the last column."""
    columns = [["", "verified rate", "synthesis time", "region's area", "mean settling time"]]
    for design, rate in zip(ours, [*case.published, None], strict=True):
        ratios = [
            design.seconds / peer.seconds,
            design.region.area / peer.region.area,
            ratio_of_means(times[design.name], times[peer.name]),
        ]
        beside = [f" ({one:.2f})" for one in case.published[rate]] if rate else [""] * 3
        cells = [f"{ratio:.2f}{note}" for ratio, note in zip(ratios, beside, strict=True)]
        heading = f"$b_2$ = {rate:.2f}" if rate else "default"
        columns.append([heading, f"{design.decay_rate:.3g}", *cells])
    return markdown(zip(*columns, strict=True))


def method_table(system: pwactl.Plant, methods: list[Design], times: dict[str, np.ndarray]) -> str:
    """Each method's figures, with settling times over those of the first."""
    rows = [["method", "seconds", "share", "rate", "runs that settle", "settling, over default"]]
    for design in methods:
        own = times[design.name]
        share = design.region.area / system.domain.volume
        rows.append(
            [
                design.name,
                f"{design.seconds:.2f}",
                f"{share:.3f}" if share < 1 else "not claimed",
                f"{design.decay_rate:.3g}" if design.decay_rate else "",
                f"{np.isfinite(own).sum()} of {(~np.isnan(own)).sum()}",
                f"{ratio_of_means(own, times[methods[0].name]):.2f}",
            ]
        )
    return markdown(rows)


def cost_table(system: pwactl.PWASystem, case: Case, default: Design, mpc: Design) -> str:
    """The mean cost with and without the paper's weights, over MPC's from the same starts."""
    cost = pwactl.QuadraticCost(STATE_WEIGHT, INPUT_WEIGHT)
    weighted = designs.cpa_design("the paper's weights", system, effort=case.effort, cost=cost)
    starts = grid_of_starts(system, min(case.grid, 20))
    shared = shapely.intersection_all([one.region for one in (default, weighted, mpc)])
    starts = starts[shapely.contains_xy(shared, *starts.T)]
    theirs, rows = run_costs(system, mpc, starts), [["method", "share", "mean cost"]]
    for design in default, weighted:
        ratio = ratio_of_means(run_costs(system, design, starts), theirs)
        share = design.region.area / system.domain.volume
        rows.append([design.name, f"{share:.3f}", f"{ratio:.3f}"])
    return markdown(rows)


def limit_table(half_widths: Iterable[int] = HALF_WIDTHS, tolerance: float = 0.01) -> str:
    """The smallest u_max at which Rodrigues and How's method succeeds, on square domains."""
    system = pwactl.load_problem(CASES[0].plant)
    columns = [["domain", r"smallest $u_{\max}$"]]
    for width in half_widths:
        domain = pwactl.Polytope.box([-width, -width], [width, width])
        limit = smallest_limit(system.replace(domain=domain), at_most=2.5, tolerance=tolerance)
        found = f"{limit:.2f}" if limit > tolerance else f"below {tolerance:g}"
        columns.append([f"$[-{width}, {width}]^2$", found])
    return markdown(zip(*columns, strict=True))


def main(folder: Path, *, quick: bool = False) -> str:
    """Write the study to ``folder``, and return its tables."""
    folder.mkdir(parents=True, exist_ok=True)
    parts = [f"Measured on {hardware()}."]
    for number, case in enumerate([abridged(CASES[0])] if quick else CASES, start=1):
        parts.append(study(case, folder / f"case{number}.png"))
    if not quick:
        parts += ["Where Rodrigues and How's method succeeds (the paper: 1.13).", limit_table()]
    text = "\n\n".join(parts) + "\n"
    (folder / "tables.md").write_text(text, encoding="utf-8")
    return text


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Rebuild the paper's tables and figures.")
    parser.add_argument("folder", nargs="?", type=Path, default=Path("out/paper_study"))
    parser.add_argument("--quick", action="store_true", help="a small part of the first case")
    arguments = parser.parse_args()
    print(main(arguments.folder, quick=arguments.quick))
    print(f"wrote the tables and figures in {arguments.folder}")
