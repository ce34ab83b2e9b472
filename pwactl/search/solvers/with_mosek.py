"""The optional back end: MOSEK, through its Task interface."""

import math

import mosek
import numpy as np
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.search.solvers.program import Affine, Program, failure

_FEASIBLE = (mosek.solsta.optimal, mosek.solsta.prim_feas, mosek.solsta.prim_and_dual_feas)
# After these endings a solution of unknown status is the last iterate, which the step checks.
_GAVE_UP = (mosek.rescode.trm_stall, mosek.rescode.trm_max_iterations)
# Every task that ``build`` makes has a cone, so it needs the nonlinear extension too.
_FEATURES = {
    "its base system, PTS": mosek.feature.pts,
    "its extension for cones, PTON": mosek.feature.pton,
}


def require() -> None:
    """Refuse to go on without a licence for each feature that a program needs."""
    for name, feature in _FEATURES.items():
        try:
            with mosek.Env() as environment:
                environment.checkoutlicense(feature)
        except mosek.Error as error:
            raise InputError(
                f"solver: MOSEK has no usable licence here for {name} ({error.errno}). "
                "The default, clarabel, needs none"
            ) from error


def build(program: Program) -> mosek.Task:
    """``program`` as a task. One more variable, the last, bounds the sum of squares."""
    size, rows, squares = program.size, program.rows, program.squares
    parts = [Affine(-rows.matrix, -rows.offset), program.cones(), squares]
    inside = Affine.stack(parts, size)
    count, entries = len(inside), sparse.coo_array(inside.matrix)
    entries.sum_duplicates()

    task = mosek.Task()
    task.appendvars(size + 1)
    task.putvarboundsliceconst(0, size + 1, mosek.boundkey.fr, -math.inf, math.inf)
    task.putcslice(0, size + 1, np.append(program.linear, 1.0))
    task.putobjsense(mosek.objsense.minimize)
    task.appendafes(count + 2)
    task.putafefentrylist(entries.row.astype(np.int64), entries.col.astype(np.int32), entries.data)
    task.putafefentry(count, size, 1.0)
    task.putafegslice(0, count + 2, np.append(inside.offset, [0.0, 0.5]))

    domains = [task.appendrplusdomain(len(rows))]
    domains += [task.appendquadraticconedomain(program.block + 2)] * len(program.phi)
    task.appendaccsseq(domains, count - len(squares), 0, None)
    epigraph = [count, count + 1, *range(count - len(squares), count)]
    task.appendacc(task.appendrquadraticconedomain(len(epigraph)), epigraph, None)
    return task


def solve(program: Program, seconds: float) -> Floats:
    """The minimiser of ``program``, within ``seconds``."""
    with build(program) as task:
        task.putintparam(mosek.iparam.num_threads, 1)  # The same input must give the same bytes.
        if math.isfinite(seconds):
            task.putdouparam(mosek.dparam.optimizer_max_time, seconds)
        try:
            return _minimiser(task, task.optimize())
        except mosek.Error as error:
            require()
            raise failure("MOSEK", error) from error


def _minimiser(task: mosek.Task, ending: mosek.rescode) -> Floats:
    """The point of a solved ``task``. Under any other status it holds a ray, or nothing."""
    if not task.solutiondef(mosek.soltype.itr):
        raise failure("MOSEK", f"no solution, {ending}")
    status = task.getsolsta(mosek.soltype.itr)
    if not (status in _FEASIBLE or (status == mosek.solsta.unknown and ending in _GAVE_UP)):
        raise failure("MOSEK", f"{status}, {ending}")
    point = np.array(task.getxx(mosek.soltype.itr))[:-1]
    if not np.isfinite(point).all():
        raise failure("MOSEK", f"a point that is not finite, {ending}")
    return point
