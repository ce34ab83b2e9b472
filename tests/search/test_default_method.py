"""The default method, against closed forms, the ellipsoid, simulation and a second checker."""

import math

import numpy as np
import pytest
from random_plants import random_plant

import pwactl
from pwactl import Mode, Polytope, PWASystem, Synthesizer, load_problem
from pwactl.search.methods.initialize import Initialize

QUICK = 0.1  # effort
# A unit force stops the speed v within v^2 / 2, which leaves this much of a box of 10 by 10.
BRAKING_LIMIT = 2 * (2 / 3 * 10 * math.sqrt(20)) / 100


def hulls(system, **options):
    return Synthesizer(system, method=[Initialize(pwactl.HullInitializer())], **options).run()


@pytest.fixture(scope="module")
def braking():
    return Synthesizer(load_problem("fast_double_integrator")).run()


def test_region_is_just_within_the_closed_form_limit(braking, second_opinion):
    assert 0.98 * BRAKING_LIMIT < braking.region.share < BRAKING_LIMIT
    assert second_opinion(braking) == pytest.approx(braking.region.share)


def test_controller_settles_faster_than_saturated_lqr(braking):
    starts = 0.8 * braking.region.sample(30)
    law = pwactl.SaturatedGain.lqr(braking.system)
    ours, theirs = (
        pwactl.simulate(braking, starts, controller=one, tolerance=1e-3).settling_times.mean()
        for one in (None, law)
    )
    assert ours < 0.85 * theirs


@pytest.mark.slow
def test_the_settling_bound_is_near_the_slowest_run():
    certificate = Synthesizer(load_problem("paper_umax1")).run()
    runs = pwactl.simulate(certificate, certificate.region.sample(100), tolerance=1e-3)
    assert 1 < certificate.settling_bound() / runs.settling_times.max() < 4


def test_estimate_agrees_with_the_closed_form_limit(braking):
    estimate = pwactl.estimate_recoverable(braking)
    assert estimate.share == pytest.approx(BRAKING_LIMIT, abs=estimate.error)


def test_estimate_sees_past_a_small_region():
    small = Synthesizer(
        load_problem("fast_double_integrator"), max_simplices=12, effort=QUICK
    ).run()
    assert small.region.share < 0.55
    assert pwactl.estimate_recoverable(small).share == pytest.approx(BRAKING_LIMIT, abs=0.01)


def test_ellipsoid_matches_a_closed_form():
    """x' = x + u with |u| <= 1 recovers (-1, 1), and a stable spiral fills the inscribed disc."""
    assert pwactl.largest_ellipsoid(load_problem("astrom_scalar")).share == pytest.approx(0.5, 1e-5)
    spiral = PWASystem([Mode([[-1, 3], [-3, -1]])], Polytope.box([-2, -2], [2, 2]))
    assert pwactl.largest_ellipsoid(spiral).share == pytest.approx(math.pi / 4, 1e-5)


@pytest.mark.parametrize("name", ["johansson_flower", "johansson_two_mode"])
def test_no_ellipsoid_where_modes_share_no_quadratic(name):
    with pytest.raises(pwactl.SynthesisError):
        pwactl.largest_ellipsoid(load_problem(name))


def test_an_ellipsoid_that_is_not_invariant_is_not_taken_on_the_solvers_word(monkeypatch):
    disc_and_no_gain = np.eye(2), np.zeros((1, 2))
    monkeypatch.setattr("pwactl.search.ellipsoid._solve", lambda *_: disc_and_no_gain)
    with pytest.raises(pwactl.SynthesisError):
        pwactl.largest_ellipsoid(load_problem("antistable"))


@pytest.mark.parametrize(
    ("seed", "n", "borders", "jumps"),
    [
        (0, 1, 0, False),
        (1, 1, 2, True),
        (1, 2, 0, False),
        (3, 2, 0, False),
        (0, 2, 1, False),
        pytest.param(1, 2, 2, False, marks=pytest.mark.slow),
        (2, 2, 2, True),
        pytest.param(3, 2, 3, True, marks=pytest.mark.slow),
        pytest.param(3, 3, 0, False, marks=pytest.mark.slow),
        pytest.param(0, 3, 2, False, marks=pytest.mark.slow),
        (1, 4, 0, False),
    ],
)
@pytest.mark.slow
def test_random_plants_beat_the_ellipsoid_and_runs_stay_inside(seed, n, borders, jumps):
    system = random_plant(seed, n, borders=borders, jumps=jumps)
    certificate = Synthesizer(system, effort=QUICK if n > 1 else 1).run()
    assert certificate.region.share >= 0.97 * pwactl.largest_ellipsoid(system).share
    for run in pwactl.simulate(certificate, certificate.region.sample(8, seed)):
        assert run.keeps_limits and run.outcome == "settled"
        assert run.lyapunov.max() < certificate.level


@pytest.mark.parametrize(("seed", "n", "borders"), [(1, 2, 0), (2, 2, 1), (2, 3, 0)])
@pytest.mark.slow
def test_units_do_not_matter(seed, n, borders):
    plain, scaled = (
        Synthesizer(random_plant(seed, n, borders=borders, units=units), effort=0.3).run()
        for units in (False, True)
    )
    assert scaled.region.share == pytest.approx(plain.region.share, rel=0.03)


@pytest.mark.slow
def test_same_input_gives_the_same_certificate():
    system = load_problem("pendulum_wall")
    first, second = (Synthesizer(system, effort=QUICK).run().to_dict() for _ in range(2))
    assert first == second


@pytest.mark.parametrize("run", [hulls, lambda *a, **k: Synthesizer(*a, effort=0.4, **k).run()])
@pytest.mark.slow
def test_region_at_a_demanded_rate(run):
    certificate = run(load_problem("paper_umax1"), decay_rate=1.0)
    assert certificate.decay_rate >= 1 and certificate.region.share >= 0.75


def test_must_contain_reaches_for_a_state_near_the_limit():
    system, state = load_problem("fast_double_integrator"), [-4.0, 4.18]  # stops at 4.74
    assert not hulls(system, effort=0.02).region.contains(state)
    assert Synthesizer(system, effort=0.3, must_contain=state).run().region.contains(state)


def test_must_contain_says_how_far_the_region_came():
    with pytest.raises(pwactl.SynthesisError, match=r"reaches 6[56]% of the way") as caught:
        Synthesizer(load_problem("astrom_scalar"), must_contain=[1.5]).run()
    assert caught.value.reason == pwactl.Reason.STATE_OUT_OF_REACH


@pytest.mark.parametrize(("name", "cap"), [("buck_converter", 40), ("triple_integrator", 1000)])
@pytest.mark.slow
def test_capped_table_still_beats_the_ellipsoid(name, cap):
    system = load_problem(name)
    certificate = Synthesizer(system, max_simplices=cap, effort=QUICK).run()
    assert len(certificate.mesh.simplices) <= cap
    assert certificate.region.share > pwactl.largest_ellipsoid(system).share


def test_a_given_gain_is_kept_and_its_region_found():
    """Under u = sat(-2 x), x' = x + u comes home from (-1, 1)."""
    system = load_problem("astrom_scalar")
    law = pwactl.SaturatedGain(system, [-2])
    certificate = Synthesizer(system, controller=law).run()
    states = certificate.region.sample(200)
    assert 0.48 < certificate.region.share < 0.5
    assert certificate.controller(states) == pytest.approx(np.clip(-2 * states, -1, 1), abs=1e-8)
    with pytest.raises(pwactl.InputError, match="cost"):
        Synthesizer(system, controller=law, cost=pwactl.ControlEffort())


def test_saturated_gain_scales_back_or_clips():
    system = PWASystem([Mode(-np.eye(2), np.eye(2))], *[Polytope.box([-1, -1], [1, 1])] * 2)
    gain = np.diag([4.0, 1.0])
    assert pwactl.SaturatedGain(system, gain)([1, 1]) == pytest.approx([1, 0.25])
    assert pwactl.SaturatedGain(system, gain, clip=True)([1, 0.5]) == pytest.approx([1, 0.5])
    with pytest.raises(pwactl.InputError, match="gain"):
        pwactl.SaturatedGain(system, [1, 2, 3])


@pytest.mark.parametrize(
    "initializer", [pwactl.RandomInitializer(), pwactl.HullInitializer(effort=QUICK)]
)
@pytest.mark.slow
def test_a_users_initializer_is_where_the_region_grows_from(initializer):
    system = load_problem("paper_umax2")
    history = Synthesizer(system, initializer=initializer, effort=0.3).run().history
    phases = [record["phase"] for record in history]
    assert phases[0] == "initialize" and "hulls" not in phases and "region" in phases
    assert history[-1]["share"] > 0.85


def test_a_users_cost_is_lowered_on_the_same_region():
    system = load_problem("double_integrator")
    plain, thrifty = (
        Synthesizer(system, cost=cost, effort=QUICK).run()
        for cost in (None, pwactl.ControlEffort())
    )
    states = plain.region.sample(500)
    assert thrifty.region.share == pytest.approx(plain.region.share, rel=1e-3)
    assert np.nanmean(thrifty.controller(states) ** 2) < 0.9 * np.mean(
        plain.controller(states) ** 2
    )


def test_a_constraint_is_met_under_a_users_refinement():
    certificate = Synthesizer(
        load_problem("double_integrator"),
        refinement=pwactl.FanRefinement(),
        constraints=pwactl.GainBound(5),
        effort=QUICK,
    ).run()
    assert certificate.max_gain <= 5 and certificate.region.share > 0.8


@pytest.mark.slow
def test_a_lightly_damped_plant_still_fills_its_ellipsoid():
    spiral = PWASystem([Mode([[-0.02, 1], [-1, -0.02]])], Polytope.box([-1, -1], [1, 1]))
    assert Synthesizer(spiral).run().region.share > 0.97 * math.pi / 4


def test_a_gain_of_the_wrong_sign_is_refused_with_its_pole():
    system = load_problem("astrom_scalar")
    with pytest.raises(pwactl.SynthesisError, match=r"real part 3 .* opposite sign"):
        Synthesizer(system, controller=pwactl.SaturatedGain(system, [2])).run()


@pytest.mark.slow
def test_a_lightly_damped_gain_gets_a_region_in_three_states():
    a, limits = [[0, 1, 0], [-1, 0, 0], [0, 1, -1]], Polytope.box([-1], [1])
    system = PWASystem([Mode(a, [0, 1, 0])], Polytope.box([-1] * 3, [1] * 3), limits)
    law = pwactl.SaturatedGain(system, [0, -0.2, 0])
    assert Synthesizer(system, controller=law, effort=QUICK).run().region.share > 0.2


@pytest.mark.slow
def test_a_stiff_plant_may_be_sampled_at_the_pace_of_its_slow_pole():
    certificate = Synthesizer(load_problem("tunnel_diode")).run()  # poles near -30 and -0.2
    runs = pwactl.simulate(certificate, certificate.region.sample(20), 60, sample_time=0.5)
    # The region has no margin, so a few runs leave the domain between samples. None may chatter.
    outcomes = [run.outcome for run in runs]
    assert set(outcomes) <= {"settled", "left_domain"} and outcomes.count("settled") >= 16


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (lambda x: np.ones(3), "shape"),
        (lambda x: np.array([[-1.0, -1.0]]) @ x, "raised"),
        (lambda x: 0.1 - x[:, 0], "at the set point"),
        ([[-1, -1]], "SaturatedGain"),
    ],
)
def test_an_unusable_controller_is_refused_with_its_cause(law, cause):
    with pytest.raises(pwactl.InputError, match=f"controller: .*{cause}"):
        Synthesizer(load_problem("double_integrator"), controller=law)


@pytest.mark.parametrize("borders", [[], [0.5]])
@pytest.mark.slow
def test_a_stable_plant_may_rest_on_an_input_limit(borders):
    """As a heater does, when off. With no input at all, the whole box is invariant."""
    modes = [([[-1 - k, 0.5], [0, -1]], [0, 1], [0.5 * k, 0]) for k in range(1 + len(borders))]
    limits = {"domain": "abs(x1) <= 1, abs(x2) <= 1", "inputs": "0 <= u1 <= 1"}
    system = PWASystem.from_slabs("x1", borders, modes, **limits)
    assert Synthesizer(system, effort=QUICK).run().region.share > 0.95


def test_a_low_effort_still_crosses_a_jump_beside_the_set_point():
    """Both modes are stable, so the whole interval comes home."""
    modes = [([[-1.0]], [1], [0]), ([[-1.5]], [1], [0])]
    system = PWASystem.from_slabs(
        "x1", [0.005], modes, domain="abs(x1) <= 1", inputs="abs(u1) <= 1"
    )
    assert Synthesizer(system, effort=0.3).run().region.share > 0.98


def test_a_barely_damped_oscillator_fills_its_disc():
    """With a damping ratio of 0.001, a level set needs thousands of sides."""
    system = PWASystem([Mode([[0, 1], [-1, -0.002]])], Polytope.box([-1, -1], [1, 1]))
    share = Synthesizer(system, effort=QUICK, max_steps=2).run().region.share
    assert share == pytest.approx(math.pi / 4, rel=0.02)
