"""Options, budgets, ranking and errors."""

import io
import json
import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest
from paper_plants import box, certificate, damped, first, linear, quick

import pwactl
from pwactl.search import outcome, ranking, task
from pwactl.search.assessment import assess
from pwactl.search.diagnosis import diagnose
from pwactl.search.parts.costs import cost_value
from pwactl.search.solvers import back_end
from pwactl.search.solvers.program import failure

SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


@pytest.fixture(autouse=True)
def shared_certificate():
    """It is cached, so it must be made before a test patches the search."""
    certificate()


class Scripted(pwactl.Phase):
    """Yields the certified design at these parts of its level, and raises any exception."""

    def __init__(self, *script, sacrifice=0.0):
        self.script, self.sacrifice = script, sacrifice

    def run(self, task, candidate):
        for item in self.script:
            if isinstance(item, BaseException):
                raise item
            yield certificate().candidate.replace(level=item * certificate().level)


def level_from(*phases, **options):
    return pwactl.Synthesizer(damped(), method=phases, **options).run().level / certificate().level


def reason_of(call):
    with pytest.raises(pwactl.SynthesisError) as caught:
        call()
    return caught.value.reason


def test_the_largest_region_wins_unless_a_phase_may_give_some_up():
    assert level_from(Scripted(0.5, 0.9, 0.7)) == pytest.approx(0.9)
    assert level_from(Scripted(0.9), Scripted(0.89, 0.88, 0.5, sacrifice=0.1)) == pytest.approx(
        0.88
    )
    assert level_from(Scripted(0.9), Scripted(0.2, sacrifice=1), Scripted(0.5)) == pytest.approx(
        0.2
    )


def test_a_refusal_by_the_verifier_falls_back_on_the_next_best(monkeypatch):
    def strict(system, candidate, **keywords):
        if candidate.level > 0.8 * certificate().level:
            raise pwactl.VerificationError("overlap")
        return pwactl.certify(system, candidate, **keywords)

    monkeypatch.setattr(outcome, "certify", strict)
    assert level_from(Scripted(0.5, 0.9, 0.7)) == pytest.approx(0.7)
    with pytest.raises(pwactl.SynthesisError, match="overlap"):
        level_from(Scripted(0.9))


def test_a_refused_candidate_retreats_to_a_level_below_its_faults(monkeypatch):
    """x' = u with V = |x|. At x = 0.75 the input is 0, but the assessment overlooks that."""
    system, x = linear([[0]], [[1]]), np.linspace(-1, 1, 9)
    mesh = pwactl.Triangulation(x[:, None], np.c_[:8, 1:9])
    sound = pwactl.Candidate(mesh, np.abs(x), -x, level=1.0)
    faulty = sound.replace(control=np.where(x == 0.75, 0, -x))

    class Faulty(pwactl.Phase):
        def run(self, task, candidate):
            yield faulty

    def overlooking(task, candidate):
        found = assess(task, candidate.replace(control=sound.control))
        return replace(found, candidate=found.candidate.replace(control=faulty.control))

    monkeypatch.setattr(ranking, "assess", overlooking)
    found = pwactl.Synthesizer(system, method=[Faulty()]).run()
    assert found.history[0]["share"] == pytest.approx(1)
    assert found.level == pytest.approx(0.5) and found.region.share == pytest.approx(0.5)
    with pytest.raises(pwactl.SynthesisError, match="verifier refused"):
        pwactl.Synthesizer(system, method=[Faulty()], must_contain=[[0.9]]).run()


@pytest.mark.parametrize(
    ("domain", "state", "words"),
    [
        (box(1, 1), [1, 0.3], "on the domain's border"),
        (box(1, 1), [1.001, 0], "outside the domain"),
        (pwactl.Polytope([[3, 1], [-1, 0], [0, -1]], [0.7, 1, 1]), [0.1, 0.4], "border"),
        (pwactl.Polygon([[-1, -1], [1, -0.3], [-1, 1]]), [0, -0.65], "border"),
        (pwactl.Polygon(SQUARE, [0.5 + 0.1 * SQUARE]), [0.4, 0.5], "border"),
        (pwactl.Polygon(SQUARE, [0.5 + 0.1 * SQUARE]), [0.5, 0.5], "outside the domain"),
    ],
)
def test_a_state_that_no_region_can_hold_is_refused_before_any_search(domain, state, words):
    system = linear(-np.eye(2), domain=domain)
    pwactl.Synthesizer(system, must_contain=np.multiply(state, 0.75))
    with pytest.raises(pwactl.InputError, match=f"must_contain: .*{words}"):
        pwactl.Synthesizer(system, must_contain=[[0, 0], state])


def test_a_state_where_an_expression_ends_is_refused():
    tank = pwactl.NonlinearSystem(["1 - sqrt(x1)"], pwactl.Polytope.box([-1], [2]), set_point=[1])
    with pytest.raises(pwactl.InputError, match="stops being smooth"):
        pwactl.Synthesizer(tank, must_contain=[0])


def test_a_cost_with_the_weight_zero_is_left_out():
    def settings(cost):
        return repr(pwactl.Synthesizer(system, cost=cost))

    system, effort, weights = damped(), pwactl.ControlEffort(), pwactl.QuadraticCost()
    assert settings(0 * effort) == settings(2 * (0 * effort + weights * 0.0)) == settings(None)
    assert weights + 0 * effort is weights  # so the method is still the one for weights
    assert cost_value(0 * effort, system, first(system)) == 0
    with pytest.raises(pwactl.InputError, match="weight: expected one number from 0"):
        -1 * effort


def test_an_interrupt_gives_the_best_so_far():
    found = pwactl.Synthesizer(damped(), method=[Scripted(0.5, KeyboardInterrupt(), 0.9)]).run()
    assert found.level == pytest.approx(0.5 * certificate().level)
    assert found.provenance["ending"] == "interrupted"
    assert reason_of(lambda: level_from(Scripted(KeyboardInterrupt()))) == "interrupted"


def test_a_solvers_failure_gives_the_best_so_far(monkeypatch):
    def fail(program, seconds):
        raise failure("Clarabel", "NumericalError")

    old = certificate()
    monkeypatch.setattr(back_end("clarabel"), "solve", fail)
    found = quick(damped(), start=old).run()
    assert found.region.share == pytest.approx(old.region.share)
    assert found.provenance["ending"] == "solver_failed"
    assert reason_of(quick(damped(), initializer=pwactl.RandomInitializer()).run) == "solver_failed"


def test_budgets_end_the_run(monkeypatch):
    assert level_from(Scripted(0.3, 0.5, 0.9), max_steps=2) == pytest.approx(0.5)
    hopeless = quick(damped(), initializer=pwactl.RandomInitializer(), max_steps=1)
    assert reason_of(hopeless.run) == "budget_spent"
    monkeypatch.setattr(task.Task, "seconds_left", lambda self: 0.0)
    assert level_from(Scripted(0.3, 0.5), Scripted(0.9), time_limit=1) == pytest.approx(0.3)


def test_the_solver_is_told_the_time_that_is_left(monkeypatch):
    solve, told = back_end("clarabel").solve, []
    monkeypatch.setattr(back_end("clarabel"), "solve", lambda p, s: told.append(s) or solve(p, s))
    quick(damped(), time_limit=1000, max_steps=3).run()
    assert 1000 > told[0] > told[1] > 0


def test_the_cap_on_simplices_holds_for_a_larger_mesh():
    found = quick(damped(), mesh=damped().triangulate(0.3), max_simplices=30).run()
    assert len(found.mesh.simplices) <= 30


def test_a_mesh_of_part_of_the_domain_is_used():
    found = quick(damped(), mesh=damped().triangulate(0.5, within=box(0.5, 0.5))).run()
    assert 0.1 < found.region.share <= 0.25


def test_stepping_and_a_pickled_copy_give_the_same_bytes():
    states = list(pickle.loads(pickle.dumps(quick(damped()))).steps())
    assert [state.record for state in states] == list(certificate().history)
    assert states[2].certificate().region.share < certificate().region.share
    again = quick(damped()).run()
    assert json.dumps(again.to_dict()) == json.dumps(certificate().to_dict())


def test_a_start_is_never_made_worse_and_may_come_from_other_limits():
    assert quick(damped(), start=certificate()).run().region.share >= certificate().region.share
    weaker = quick(damped().replace(inputs=box(0.2)), start=certificate()).run()
    assert np.abs(weaker.candidate.control).max() <= 0.2


@pytest.mark.parametrize(
    ("terminal", "progress"), [(True, None), (False, None), (True, False), (False, True)]
)
def test_progress_shows_on_a_terminal(terminal, progress, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    level_from(Scripted(0.5), progress=progress)
    assert ("steps" in screen.getvalue()) == (terminal if progress is None else progress)


@pytest.mark.parametrize(
    ("field", "options"),
    [
        ("method", {"method": "papre"}),
        ("method", {"method": []}),
        ("solver", {"solver": "cvx"}),
        ("solver", {"solver": "picos", "step": pwactl.SDPStep()}),
        ("cost", {"cost": pwactl.ControlEffort}),
        ("constraints", {"constraints": [3]}),
        ("initializer", {"initializer": "lqr"}),
        ("decay_rate", {"decay_rate": 0}),
        ("time_limit", {"time_limit": float("nan")}),
        ("max_steps", {"max_steps": 2.5}),
        ("max_simplices", {"max_simplices": -1}),
        ("must_contain", {"must_contain": [2, 0]}),
        ("must_contain", {"must_contain": [0.1, 0.1, 0.1]}),
        ("controller", {"controller": lambda x: -x[:, :1]}),
        ("effort", {"effort": 2}),
        ("start", {"start": "old.json"}),
        ("start", {"start": first(damped()), "initializer": pwactl.LQRInitializer()}),
        ("mesh", {"mesh": pwactl.Triangulation([[-1, -1], [1, -1], [0, 1]], [[0, 1, 2]])}),
        ("mesh", {"mesh": linear(-np.eye(2), domain=box(2, 2)).triangulate()}),
    ],
)
def test_a_bad_option_is_refused_by_name(field, options):
    with pytest.raises(pwactl.InputError, match=f"^{field}:"):
        quick(damped(), **options)


def backlash():
    free, engaged = [[0, 1], [0, -1]], [[0], [1]]
    modes = [
        pwactl.Mode(free, [[0], [0]], region=pwactl.Polytope([[1, 0]], [0.5])),
        pwactl.Mode(free, engaged, region=pwactl.Polytope([[-1, 0]], [-0.5])),
    ]
    return pwactl.PWASystem(modes, box(1, 1), box(1))


ONE_WAY = pwactl.Polytope.box([0], [1])


@pytest.mark.parametrize(
    ("system", "rate", "reason"),
    [
        (pwactl.load_problem("sliding_trap"), None, "not_stabilizable"),
        (linear([[1, 0], [0, 1]], [[1], [2]]), None, "not_stabilizable"),
        (linear([[0, 1], [-1, 0]]), None, "not_stabilizable"),
        (linear([[0, 1], [0, 0]], [[1], [0]]), None, "not_stabilizable"),
        (linear([[-1]], [[1]], domain=ONE_WAY), None, "set_point_on_limit"),
        (linear([[1]], [[1]], inputs=ONE_WAY), None, "set_point_on_limit"),
        (backlash(), None, "outside_theory"),
        (linear([[-0.5, 0], [1, 1]], [[0], [1]]), 0.6, "rate_out_of_reach"),
    ],
)
def test_a_hopeless_plant_is_refused_before_any_step(system, rate, reason):
    steps = pwactl.Synthesizer(system, method="paper", decay_rate=rate).steps()
    assert reason_of(lambda: next(steps)) == reason


def test_a_stable_plant_whose_input_is_on_a_limit_is_certified():
    assert quick(linear([[-1, 1], [0, -1]], [[0], [1]], inputs=ONE_WAY)).run().region.share > 0.5


@pytest.mark.parametrize("seed", range(20))
def test_the_diagnosis_tells_a_stable_hidden_pole_from_an_unstable_one(seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(4, 4))).Q * np.array([[1e-3], [1], [1e4], [1]])
    a, b = rng.normal(size=(4, 4)), turn @ np.r_[rng.normal(size=3), 0][:, None]

    def plant(pole):
        a[3] = 0, 0, 0, pole
        return linear(turn @ a @ np.linalg.inv(turn), b, domain=box(1e-3, 1, 1e4, 1))

    diagnose(plant(-1e-4), 0.99e-4)
    assert reason_of(lambda: diagnose(plant(1e-4))) == "not_stabilizable"
