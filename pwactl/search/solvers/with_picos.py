"""The reference back end: the paper's LMI as printed, in PICOS with CVXOPT. Both are GPL."""

import math
import sys
import time
from typing import Any

import cvxopt  # type: ignore[import-untyped]
import numpy as np
import picos
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.search.solvers.program import Affine, Program, failure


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
    """The minimiser of ``program``. CVXOPT has no time limit, so a hook keeps to ``seconds``."""
    deadline, previous = time.monotonic() + seconds, sys.gettrace()

    def watch(*_: object) -> None:
        if time.monotonic() >= deadline:
            raise failure("PICOS", "out of time")

    if not math.isfinite(seconds):
        return _solve(program)
    try:
        sys.settrace(watch)
        return _solve(program)
    finally:
        sys.settrace(previous)


def _solve(program: Program) -> Floats:
    problem, variables = picos.Problem(), picos.RealVariable("z", program.size)
    problem.add_constraint(_expression(program.rows, variables) <= 0)
    for row in range(len(program.phi)):
        problem.add_constraint(_lmi(program, row, variables))
    objective = picos.Constant(program.linear.tolist()).T * variables
    if len(program.squares):
        bound = picos.RealVariable("squares")
        problem.add_constraint(abs(_expression(program.squares, variables)) ** 2 <= bound)
        objective += bound
    problem.set_objective("min", objective)
    try:
        problem.solve(solver="cvxopt", primals=None)
    except (picos.SolutionFailure, ArithmeticError, ValueError) as error:
        raise failure("PICOS", error) from error
    if not variables.valued or not all(map(math.isfinite, point := np.ravel(variables.value))):
        raise failure("PICOS", problem.status)
    return point
