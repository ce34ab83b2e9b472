"""The reference back end: the paper's LMI as printed, in PICOS with CVXOPT. Both are GPL."""

import math
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import cvxopt  # type: ignore[import-untyped]
import numpy as np
import picos
from cvxopt import misc
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.search.solvers.program import Affine, Program, failure

# As PICOS does by default: Cholesky is fast, and a regularised LDL' copes where it breaks down.
_FACTORISATIONS = (misc.kkt_chol, partial(misc.kkt_ldl, kktreg=1e-9))
_USABLE = {"optimal", "feasible", "unknown"}  # The last is an iterate, which the step checks.


def require() -> None:
    """PICOS always runs."""


def _expression(function: Affine, variables: Any) -> Any:
    entries = sparse.coo_array(function.matrix)
    triplets = (part.tolist() for part in (entries.data, entries.row, entries.col))
    matrix = cvxopt.spmatrix(*triplets, (len(function), len(variables)), "d")
    return picos.Constant(matrix) * variables + picos.Constant(function.offset.tolist())


def _lmi(program: Program, row: int, variables: Any) -> Any:
    block = program.block
    head, tail = slice(row, row + 1), slice(row * block, (row + 1) * block)
    phi = _expression(Affine(program.phi.matrix[head], program.phi.offset[head]), variables)
    w = _expression(Affine(program.cross[tail], np.zeros(block)), variables)
    return picos.block([[phi, w.T], [w, -2 * picos.I(block)]]) << 0


def solve(program: Program, seconds: float) -> Floats:
    """The minimiser of ``program``. The clock is read at each LMI and at each iteration."""
    deadline = time.monotonic() + seconds
    problem, variables = _problem(program, deadline)
    for factorisation in _FACTORISATIONS:
        kkt_solver = _timed_kkt_solver(problem, factorisation, deadline)
        try:
            problem.solve(solver="cvxopt", primals=None, cvxopt_kktsolver=kkt_solver)
        except (picos.SolutionFailure, ArithmeticError, ValueError) as error:
            if factorisation is _FACTORISATIONS[-1]:
                raise failure("PICOS", error) from error
        else:
            if problem.status != "unknown":
                break
    # Under any other status the variables hold a ray that shows the program to have no minimum.
    if problem.status not in _USABLE or not variables.valued:
        raise failure("PICOS", problem.status)
    if not all(map(math.isfinite, point := np.ravel(variables.value))):
        raise failure("PICOS", problem.status)
    return point


def _problem(program: Program, deadline: float) -> tuple[Any, Any]:
    """``program`` as a PICOS problem, and its vector of variables."""
    problem, variables = picos.Problem(), picos.RealVariable("z", program.size)
    problem.add_constraint(_expression(program.rows, variables) <= 0)
    for row in range(len(program.phi)):
        _require_time(deadline)
        problem.add_constraint(_lmi(program, row, variables))
    objective = picos.Constant(program.linear.tolist()).T * variables
    if len(program.squares):
        bound = picos.RealVariable("squares")
        problem.add_constraint(abs(_expression(program.squares, variables)) ** 2 <= bound)
        objective += bound
    problem.set_objective("min", objective)
    return problem, variables


def _timed_kkt_solver(problem: Any, factorisation: Any, deadline: float) -> Callable[[Any], Any]:
    """CVXOPT's own ``factorisation`` of the KKT system, which raises after the ``deadline``.

    CVXOPT has no time limit, but it calls a user's KKT solver once in each iteration.
    """

    @cache
    def factor() -> Any:
        # The cone program G z + s = h, A z = b exists only once PICOS has begun to solve.
        data = problem.strategy.solver.internal_problem()
        sizes = {
            "l": data["Gl"].size[0],
            "q": [block.size[0] for block in data["Gq"]],
            "s": [math.isqrt(block.size[0]) for block in data["Gs"]],
        }
        stacked = cvxopt.sparse([data["Gl"], *data["Gq"], *data["Gs"]])
        return factorisation(stacked, sizes, data["A"])

    def kkt_solver(scaling: Any) -> Any:
        _require_time(deadline)
        return factor()(scaling)

    return kkt_solver


def _require_time(deadline: float) -> None:
    if time.monotonic() >= deadline:
        raise failure("PICOS", "out of time")
