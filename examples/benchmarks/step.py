"""The speed of one convex step, on the paper's example."""

import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import pwactl
from benchmarks.common import Result, seconds
from benchmarks.scaling import COUNTS, TARGET, size_for
from pwactl.search.solvers import with_clarabel

STATUS = Path("/proc/self/status")


def step_on(mesh: pwactl.Triangulation, step: pwactl.SDPStep) -> Callable[[], object]:
    """One whole step from the LQR: checking, building, solving and measuring the result."""
    system = pwactl.load_problem("paper_umax1")
    return partial(step.apply, system, pwactl.LQRInitializer().initialize(system, mesh))


def mesh_of(count: int) -> pwactl.Triangulation:
    """A mesh of about ``count`` simplices."""
    system = pwactl.load_problem("paper_umax1")
    return system.triangulate(size_for(count, system.triangulate))


def grid(cells: int) -> pwactl.Triangulation:
    """Two triangles in each of ``cells`` by ``cells`` squares."""
    axis, side = np.linspace(-2, 2, cells + 1), cells + 1
    corners = (np.arange(cells)[:, None] * side + np.arange(cells)).reshape(-1, 1)
    triangles = np.vstack([corners + np.array([0, turn, side + 1]) for turn in (1, side)])
    return pwactl.Triangulation(np.stack(np.meshgrid(axis, axis), axis=2).reshape(-1, 2), triangles)


def against_the_lmi(cells: int) -> Result:
    """The default step against the step as printed, in PICOS with CVXOPT."""
    import picos  # noqa: F401 (its import is no part of a step)

    mesh = grid(cells)
    cones = seconds(step_on(mesh, pwactl.SDPStep()), 9)
    lmi = seconds(step_on(mesh, pwactl.SDPStep("picos", bound="paper")), 1)
    return (
        f"one step at {len(mesh.simplices)} simplices, against the literal LMI",
        f"{lmi / cones:.0f} times faster ({cones * 1e3:.0f} ms against {lmi:.1f} s)",
        "100 times faster",
    )


def building(count: int) -> Result:
    """All of a step that is not the solver, against the solver."""
    mesh, solve, solving = mesh_of(count), with_clarabel.solve, []

    def timed(*arguments: object) -> object:
        start = time.perf_counter()
        point = solve(*arguments)
        solving.append(time.perf_counter() - start)
        return point

    with_clarabel.solve = timed
    try:
        work = step_on(mesh, pwactl.SDPStep())
        share = min(seconds(work, 1) / solving[-1] - 1 for _ in range(3))
    finally:
        with_clarabel.solve = solve
    what = f"building a step, against solving it, at {len(mesh.simplices):,} simplices"
    return what, f"{share:.0%}", "under 20%"


def kilobytes(field: str) -> float:
    """A figure for this process's memory. Python's own tracing would miss the solver's."""
    found = STATUS.exists() and re.search(rf"{field}:\s*(\d+)", STATUS.read_text())
    return float(found[1]) if found else np.nan


def time_and_memory(mesh: pwactl.Triangulation) -> tuple[float, float]:
    """Of one step. Run it in a fresh process."""
    step_on(grid(4), pwactl.SDPStep())()
    work, before = step_on(mesh, pwactl.SDPStep()), kilobytes("VmRSS")
    first = seconds(work, 1)
    memory = kilobytes("VmHWM") - before
    return min(first, seconds(work, 2)), memory


def growth(counts: tuple[int, int]) -> Result:
    """How a step's time and memory grow with the mesh."""
    few, many = map(mesh_of, counts)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        small, large = np.array(list(pool.map(time_and_memory, [few, many])))
    return (
        f"one step, {len(many.simplices):,} simplices against {len(few.simplices):,}",
        "{:.1f} times the time, {:.1f} times the memory".format(*large / small),
        TARGET,
    )


def measure(cells: int = 8, count: int = 2_000, counts: tuple[int, int] = COUNTS) -> list[Result]:
    """The three figures."""
    return [against_the_lmi(cells), building(count), growth(counts)]
