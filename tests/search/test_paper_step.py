"""The convex step, and its three back ends."""

import sys

import numpy as np
import pytest
from paper_plants import box, certificate, damped, first, linear, quick, with_jump
from proof_designs import sliding_rates

import pwactl
from pwactl.proof.propose.rates import assess
from pwactl.search.convex_step.formulation import Formulation
from pwactl.search.convex_step.rows import least_rate
from pwactl.search.parts.linear import normalised
from pwactl.search.rates import corner_rates
from pwactl.search.scaling import Scaling
from pwactl.search.solvers import back_end

BOUNDS = ["tight", "paper"]


@pytest.fixture(autouse=True)
def shared_certificate():
    """It is cached, so it must be made before a test patches the search."""
    certificate()


def formulation(bound, cost=None):
    system = pwactl.load_problem("paper_umax1")
    start = normalised(first(system, None))
    start = start.replace(decay_rate=least_rate(system, start) - 0.1)
    return Formulation(system, start, cost, paper_bound=bound == "paper")


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("cost", [None, pwactl.ControlEffort() + pwactl.RegionSize()])
def test_clarabel_and_the_literal_lmi_reach_the_same_optimum(bound, cost):
    program = formulation(bound, cost).program()
    cones, lmi = (back_end(name).solve(program, np.inf) for name in ("clarabel", "picos"))
    assert program.objective(cones) < program.objective(0 * cones) - 1e-3
    assert program.objective(cones) == pytest.approx(program.objective(lmi), abs=1e-6)


def test_the_papers_bound_is_corollary_2_as_printed():
    """Each row against phi and P, written out from the paper, at a random change."""
    system = linear([[0, 0.5], [0, 0]], [[0], [1]])
    assert Scaling.of(system).rate == pytest.approx(1)
    old = normalised(first(system))
    step = Formulation(system, old, paper_bound=True)
    program = step.program()
    point = np.random.default_rng(0).uniform(-1, 1, program.size) * 1e-2
    count, mesh = len(old.lyapunov), old.mesh
    change = step.design_change @ point
    dv, du, db = change[:count], change[count:-1, None], -program.linear @ point
    rate, (a,), (b,) = corner_rates(system, old).min(), system.A, system.B
    expected = []
    for simplex in mesh.simplices:
        spans = mesh.vertices[simplex[1:]] - mesh.vertices[simplex[0]]
        g, dg = (np.linalg.solve(spans, v[simplex[1:]] - v[simplex[0]]) for v in (old.lyapunov, dv))
        for j in simplex[old.lyapunov[simplex] > 0]:
            value, velocity = old.lyapunov[j], a @ mesh.vertices[j] + b @ old.control[j]
            phi = (g + dg) @ velocity + g @ b @ du[j] + value * db + rate * (value + dv[j])
            w = np.r_[dg, b @ du[j], dv[j], db]
            expected.append((phi + w @ w / 2) / value)
    blocks = (program.cross @ point).reshape(-1, program.block)
    assert program.phi(point) + (blocks**2).sum(axis=1) / 2 == pytest.approx(expected)


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("seed", range(3))
def test_the_rate_that_a_step_promises_is_achieved(bound, seed):
    rng = np.random.default_rng(seed)
    system = (
        with_jump() if seed == 0 else linear(rng.normal(size=(2, 2)), rng.normal(size=(2, seed)))
    )
    start = normalised(pwactl.RandomInitializer(seed).initialize(system, system.triangulate(0.6)))
    step = Formulation(system, start, paper_bound=bound == "paper")
    program = step.program()
    point = back_end("clarabel").solve(program, np.inf)
    gain = -program.objective(point) * Scaling.of(system).rate
    moved = step.moved(point)
    rates = [corner_rates(system, moved), *(one for _, one in sliding_rates(system, moved))]
    assert gain > 0
    assert min(one.min() for one in rates) >= least_rate(system, start) + gain - 1e-5


def test_the_tight_bound_goes_farther_than_the_papers():
    system = pwactl.load_problem("paper_umax1")
    tight, paper = (pwactl.SDPStep(bound=bound).apply(system, first(system)) for bound in BOUNDS)
    assert tight.decay_rate > paper.decay_rate > least_rate(system, first(system))


def test_steps_reach_the_pole_of_a_scalar_plant_at_full_input():
    system = linear([[0.5]], [[1]], limit=2)
    candidate = pwactl.RandomInitializer().initialize(system, system.triangulate())
    for _ in range(6):
        candidate = pwactl.SDPStep().apply(system, candidate)
    assert candidate.decay_rate == pytest.approx(1.5, abs=1e-5)


def test_steps_reach_the_rate_of_the_weakest_generator():
    """At x = 1 under u = -1, x' = 0.5 x + b u falls at the rate b - 0.5."""
    mode = pwactl.Mode(models=[([[0.5]], [[b]]) for b in (2, 0.8, 1.5)])
    system = pwactl.PWASystem([mode], box(1), box(1))
    candidate = pwactl.RandomInitializer().initialize(system, system.triangulate())
    for _ in range(6):
        candidate = pwactl.SDPStep().apply(system, candidate)
    assert candidate.decay_rate == pytest.approx(0.3, abs=1e-5)
    assert corner_rates(system, candidate).min() == pytest.approx(0.3, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_rows_give_the_verifiers_rate_where_the_level_cuts_sliding_faces(seed):
    system = with_jump(lower_drift=0.5 * seed)
    design = quick(system).run().candidate
    design = design.replace(level=0.93 * design.level)
    assert least_rate(system, design) == pytest.approx(assess(system, design).decay_rate, 1e-6)


def test_sliding_rows_hold_the_trap_at_its_true_rate():
    system = pwactl.load_problem("sliding_trap")
    mesh = system.triangulate()
    candidate = pwactl.Candidate(mesh, np.abs(mesh.vertices).sum(axis=1))
    assert corner_rates(system, candidate).min() == pytest.approx(1)
    assert {one.condition for one in pwactl.verify(system, candidate).violations} == {5}
    assert pwactl.SDPStep().apply(system, candidate).decay_rate == pytest.approx(-1)


@pytest.mark.parametrize("hold", [False, True])
def test_a_step_from_a_level_keeps_the_region_and_the_rate(hold):
    old = certificate()
    start = old.candidate.replace(level=0.8 * old.level)
    before = assess(damped(), start)
    new = pwactl.SDPStep().apply(damped(), start, cost=pwactl.ControlEffort(), hold_lyapunov=hold)
    after = assess(damped(), new)
    assert after.volume == pytest.approx(before.volume, rel=1e-9)
    assert after.decay_rate >= old.decay_rate * (1 - 1e-6)
    assert np.sum(new.control**2) < 0.9 * np.sum(start.control**2)
    assert hold == np.allclose(new.lyapunov, start.lyapunov / start.level)


def test_a_wrong_answer_from_the_solver_makes_nothing_worse(monkeypatch):
    junk = np.random.default_rng(0).uniform
    monkeypatch.setattr(back_end("clarabel"), "solve", lambda p, _: junk(-9, 9, p.size))
    start = certificate().candidate.replace(level=None)
    assert pwactl.SDPStep().apply(damped(), start).decay_rate >= least_rate(damped(), start) - 1e-6


@pytest.mark.parametrize("solver", ["clarabel", "picos"])
def test_a_step_that_is_out_of_time_fails(solver):
    with pytest.raises(pwactl.SynthesisError) as caught:
        pwactl.SDPStep(solver).apply(damped(), first(damped()), time_limit=0)
    assert caught.value.reason == "solver_failed"


@pytest.mark.parametrize("bound", BOUNDS)
def test_the_mosek_task_is_the_program(bound, tmp_path):
    mosek = pytest.importorskip("mosek")
    program = formulation(bound, pwactl.ControlEffort() + pwactl.RegionSize()).program()
    point = back_end("clarabel").solve(program, np.inf)
    squares = program.squares(point)
    with back_end("mosek").build(program) as built, mosek.Task() as task:
        built.writedata(str(tmp_path / "step.task"))
        task.readdata(str(tmp_path / "step.task"))
        full = np.append(point, squares @ squares)
        task.putxx(mosek.soltype.itr, full)
        assert np.dot(task.getc(), full) == pytest.approx(program.objective(point))
        kinds = [task.getdomaintype(task.getaccdomain(k)) for k in range(task.getnumacc())]
        values = [np.array(task.evaluateacc(mosek.soltype.itr, k)) for k in range(len(kinds))]
    domain = mosek.domaintype
    cones = [domain.quadratic_cone] * len(program.phi)
    assert kinds == [domain.rplus, *cones, domain.rquadratic_cone]
    assert values[0] == pytest.approx(-program.rows(point))
    assert values[-1] == pytest.approx([squares @ squares, 0.5, *squares])
    blocks = (program.cross @ point).reshape(-1, program.block)
    room = [(cone[0] ** 2 - cone[1:] @ cone[1:]) / 2 for cone in values[1:-1]]
    assert room == pytest.approx(-program.phi(point) - (blocks**2).sum(axis=1) / 2, abs=1e-9)


def test_mosek_with_no_licence_names_the_default(monkeypatch):
    mosek = pytest.importorskip("mosek")

    def refuse(*_):
        raise mosek.Error(mosek.rescode.err_missing_license_file, "no such file")

    monkeypatch.setattr(mosek.Env, "checkoutlicense", refuse)
    monkeypatch.setattr(mosek.Task, "optimize", refuse)
    with pytest.raises(pwactl.InputError, match=r"licence.*clarabel"):
        pwactl.Synthesizer(damped(), method="paper", solver="mosek")
    with pytest.raises(pwactl.InputError, match="licence"):
        back_end("mosek").solve(formulation("tight").program(), 10.0)


def test_mosek_reaches_the_same_minimum_as_clarabel():
    pytest.importorskip("mosek")
    try:
        back_end("mosek").require()
    except pwactl.InputError:
        pytest.skip("MOSEK has no licence")
    program = formulation("tight").program()
    ours, theirs = (back_end(name).solve(program, np.inf) for name in ("clarabel", "mosek"))
    assert program.objective(theirs) == pytest.approx(program.objective(ours), abs=1e-6)


def test_a_missing_mosek_names_the_default(monkeypatch):
    monkeypatch.delitem(sys.modules, "pwactl.search.solvers.with_mosek", raising=False)
    monkeypatch.setitem(sys.modules, "mosek", None)
    with pytest.raises(pwactl.InputError, match=r"not installed.*clarabel"):
        pwactl.Synthesizer(damped(), method="paper", solver="mosek")


@pytest.mark.parametrize("factor", [1.01, 1.05])
def test_a_step_changes_no_value_by_more_than_max_change(factor):
    system = pwactl.load_problem("paper_umax1")
    old = normalised(first(system, None))
    new = pwactl.SDPStep(max_change=factor).apply(system, old)
    ratios = new.lyapunov[old.lyapunov > 0] / old.lyapunov[old.lyapunov > 0]
    assert ratios.max() / ratios.min() == pytest.approx(factor**2, rel=1e-4)  # V is scaled anew.


@pytest.mark.parametrize(("phase", "rate"), [(pwactl.RaiseRate, 10), (pwactl.LowerCost, None)])
def test_a_phase_ends_on_its_own_stall_and_max_steps(phase, rate):
    """The first design is valid, and the rate 10 is out of reach."""
    system = linear([[-1, 0.3], [0, -1]], [[0], [1]])
    task, start = pwactl.Task(system, decay_rate=rate), first(system)

    def steps(**fields):
        return sum(one.mesh is start.mesh for one in phase(**fields).run(task, start))

    assert steps(stall=0.999) == steps(stall=1e-9, max_steps=1) == 1 < steps(stall=1e-9)


@pytest.mark.parametrize(
    ("part", "field", "value"),
    [
        (pwactl.SDPStep, "max_change", 1),
        (pwactl.RaiseRate, "stall", 0),
        (pwactl.RaiseRate, "max_steps", 2.5),
        (pwactl.LowerCost, "stall", "low"),
        (pwactl.LowerCost, "max_steps", 0),
    ],
)
def test_a_bad_field_is_named(part, field, value):
    with pytest.raises(pwactl.InputError, match=f"^{field}: "):
        part(**{field: value})
