"""The default back end: Clarabel, on sparse second-order cones."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.search.solvers.program import Affine, Program, failure

# The step checks whatever comes back, so a point near the optimum is as good as the optimum.
_USABLE = {"Solved", "AlmostSolved", "InsufficientProgress", "MaxIterations"}


def require() -> None:
    """Clarabel always runs."""


def _interruptible(solver: Any) -> Any:
    """Solve in a thread, so that this one hears Ctrl-C and ends the solve at its next iteration."""
    stop = Event()
    solver.set_termination_callback(lambda _: stop.is_set())
    with ThreadPoolExecutor(1) as worker:
        try:
            return worker.submit(solver.solve).result()
        finally:
            stop.set()


def solve(program: Program, seconds: float) -> Floats:
    """The minimiser of ``program``, within ``seconds``."""
    rows = Affine(-program.rows.matrix, -program.rows.offset)
    cones = [clarabel.NonnegativeConeT(len(rows))]
    cones += [clarabel.SecondOrderConeT(program.block + 2)] * len(program.phi)
    inside = Affine.stack([rows, program.cones()], program.size)
    squares = program.squares

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, seconds
    settings.max_threads = 1  # The same input must give the same bytes.
    solver = clarabel.DefaultSolver(
        sparse.triu(2 * squares.matrix.T @ squares.matrix, format="csc"),
        program.linear + 2 * squares.matrix.T @ squares.offset,
        sparse.csc_array(-inside.matrix),
        inside.offset,
        cones,
        settings,
    )
    solution = _interruptible(solver)
    point = np.array(solution.x)
    if str(solution.status) not in _USABLE or not np.isfinite(point).all():
        raise failure("Clarabel", solution.status)
    return point
