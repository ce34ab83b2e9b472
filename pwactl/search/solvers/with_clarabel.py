"""Clarabel: the one place that sets it up, and the default back end of a convex step."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.search.solvers.program import Affine, Program, failure

# The step checks whatever comes back, so a point near the optimum is as good as the optimum.
_USABLE = {"Solved", "AlmostSolved", "InsufficientProgress", "MaxIterations"}


class Solution(NamedTuple):
    """Clarabel's last iterate, which may hold NaN, and its word for why it stopped."""

    point: Floats
    status: str


def minimise(
    linear: Floats,
    matrix: sparse.sparray,
    offset: Floats,
    cones: Sequence[object],
    *,
    quadratic: sparse.sparray | None = None,
    seconds: float = math.inf,
    **options: object,
) -> Solution:
    """Minimise ``z' quadratic z / 2 + linear' z`` with ``offset - matrix z`` in the ``cones``.

    The solve is silent, repeats to the bit and stops on Ctrl-C. ``options`` are Clarabel's own
    settings, such as ``max_iter``. The caller checks the answer.
    """
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, seconds
    settings.max_threads = 1  # More threads add in an order that varies.
    for name, value in options.items():
        setattr(settings, name, value)
    if quadratic is None:
        quadratic = sparse.csc_array((len(linear), len(linear)))
    upper = sparse.triu(quadratic, format="csc")
    solution = _interruptible(
        clarabel.DefaultSolver(upper, linear, sparse.csc_array(matrix), offset, cones, settings)
    )
    return Solution(np.array(solution.x), str(solution.status))


def _interruptible(solver: Any) -> Any:
    """Solve in a thread, so that this one hears Ctrl-C and ends the solve at its next iteration."""
    stop = Event()
    solver.set_termination_callback(lambda _: stop.is_set())
    with ThreadPoolExecutor(1) as worker:
        try:
            return worker.submit(solver.solve).result()
        finally:
            stop.set()


def require() -> None:
    """Clarabel always runs."""


def solve(program: Program, seconds: float) -> Floats:
    """The minimiser of ``program``, within ``seconds``."""
    rows = Affine(-program.rows.matrix, -program.rows.offset)
    cones = [clarabel.NonnegativeConeT(len(rows))]
    cones += [clarabel.SecondOrderConeT(program.block + 2)] * len(program.phi)
    inside = Affine.stack([rows, program.cones()], program.size)
    squares = program.squares  # |S z + s|^2 = z' (2 S' S) z / 2 + (2 S' s)' z + a constant
    point, status = minimise(
        program.linear + 2 * squares.matrix.T @ squares.offset,
        -inside.matrix,
        inside.offset,
        cones,
        quadratic=2 * squares.matrix.T @ squares.matrix,
        seconds=seconds,
    )
    if status not in _USABLE or not np.isfinite(point).all():
        raise failure("Clarabel", status)
    return point
