"""What a back end makes of a solve that does not end at the optimum."""

import sys
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from pwactl import InputError, SynthesisError
from pwactl.search.solvers import back_end
from pwactl.search.solvers.program import Affine, Program

# Minimise -z where z <= 3 and -2 + z**2 / 2 <= 0. The answer is 2.
ONE, ZERO = sparse.csr_array([[1.0]]), sparse.csr_array((1, 1))
PROGRAM = Program(
    linear=-np.ones(1),
    squares=Affine.stack([], 1),
    rows=Affine(ONE, np.array([-3.0])),
    phi=Affine(ZERO, np.array([-2.0])),
    cross=ONE,
)


def mosek_ends(monkeypatch, ending, status, value):
    """Stands in for the solve, which needs a licence. With no ``status`` it leaves no solution."""
    mosek = pytest.importorskip("mosek")

    def optimize(task):
        if status:
            task.putxx(mosek.soltype.itr, [value, 0.0])
            monkeypatch.setattr(mosek.Task, "getsolsta", lambda *_: getattr(mosek.solsta, status))
        return getattr(mosek.rescode, ending)

    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    return back_end("mosek").solve(PROGRAM, 10.0)


@pytest.mark.parametrize(
    ("ending", "status"),
    [("ok", "optimal"), ("trm_stall", "unknown"), ("trm_max_iterations", "prim_feas")],
)
def test_mosek_hands_on_an_iterate(monkeypatch, ending, status):
    assert mosek_ends(monkeypatch, ending, status, 1.9) == [1.9]


@pytest.mark.parametrize(
    ("ending", "status", "value", "words"),
    [
        ("trm_max_time", None, 0, "no solution.*max_time"),
        ("trm_stall", None, 0, "no solution.*stall"),
        ("trm_stall", "dual_infeas_cer", 1.0, "dual_infeas_cer"),
        ("trm_stall", "prim_illposed_cer", 1.0, "illposed"),
        ("ok", "prim_infeas_cer", 1.0, "prim_infeas_cer"),
        ("trm_max_time", "unknown", 1.0, "max_time"),
        ("trm_stall", "unknown", np.inf, "not finite"),
    ],
)
def test_mosek_refuses_what_is_no_iterate(monkeypatch, ending, status, value, words):
    with pytest.raises(SynthesisError, match=words) as caught:
        mosek_ends(monkeypatch, ending, status, value)
    assert caught.value.reason == "solver_failed"


@pytest.mark.parametrize("held", [(), ("pts",), ("pton",), ("pts", "pton")])
def test_mosek_needs_the_licence_for_cones_too(monkeypatch, held):
    mosek = pytest.importorskip("mosek")

    def check_out(environment, feature):
        if feature not in [getattr(mosek.feature, name) for name in held]:
            raise mosek.Error(mosek.rescode.err_license_feature, "not in the licence file")

    monkeypatch.setattr(mosek.Env, "checkoutlicense", check_out)
    if len(held) == 2:
        back_end("mosek").require()
    else:
        with pytest.raises(InputError, match="PTON" if "pts" in held else "PTS"):
            back_end("mosek").require()


@pytest.mark.parametrize("solver", ["clarabel", "picos"])
@pytest.mark.parametrize(
    "change",
    [
        pytest.param({"linear": np.ones(1), "cross": ZERO}, id="unbounded"),
        pytest.param({"rows": Affine(ONE, np.array([3.0]))}, id="infeasible"),
    ],
)
def test_a_program_with_no_minimum_gives_no_point(solver, change):
    """Minimise z where z <= 3; or ask for z <= -3 where z**2 <= 4."""
    with pytest.raises(SynthesisError) as caught:
        back_end(solver).solve(replace(PROGRAM, **change), 10.0)
    assert caught.value.reason == "solver_failed"


def test_picos_stops_between_iterations_and_leaves_a_debugger_alone(monkeypatch):
    """The clock gains a second at each reading, and the solve takes over three iterations."""
    module = back_end("picos")
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=count().__next__))
    monkeypatch.delattr(sys, "settrace")
    assert module.solve(PROGRAM, 1000) == pytest.approx([2])
    with pytest.raises(SynthesisError, match="out of time"):
        module.solve(PROGRAM, 4)


@pytest.mark.parametrize("fault", [ValueError, ArithmeticError])
def test_picos_tries_ldl_when_cholesky_breaks_down(monkeypatch, fault):
    def broken(*_):
        raise fault

    module = back_end("picos")
    monkeypatch.setattr(module, "_FACTORISATIONS", (broken, module._FACTORISATIONS[1]))
    assert module.solve(PROGRAM, np.inf) == pytest.approx([2])
    monkeypatch.setattr(module, "_FACTORISATIONS", (broken,))
    with pytest.raises(SynthesisError, match="PICOS failed"):
        module.solve(PROGRAM, np.inf)
