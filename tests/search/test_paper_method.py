"""The paper's method, from a plant to a certificate."""

import numpy as np
import pytest
from paper_plants import box, certificate, damped, first, linear, quick, with_jump
from scipy import sparse
from scipy.linalg import solve_continuous_are

import pwactl
from pwactl.search.methods.lower_cost import LowerCost


@pytest.mark.parametrize(
    ("name", "rate", "share"),
    [
        ("paper_umax1", 1.0, 0.5),
        ("paper_umax1", None, 0.6),
        ("paper_umax2", None, 0.6),
        ("obstacle", None, 0.3),
        ("johansson_two_mode", None, 0.5),
        ("johansson_flower", None, 0.8),
    ],
)
@pytest.mark.slow
def test_the_cases_pass_the_second_opinion(name, rate, share, second_opinion):
    system = pwactl.load_problem(name)
    found = pwactl.Synthesizer(system, method="paper", decay_rate=rate, max_simplices=400).run()
    assert second_opinion(found) > share
    assert found.decay_rate >= (rate or 0)


@pytest.mark.slow
def test_the_pendulum_stays_within_its_limits():
    """Its V has pits, so the level takes a spanning tree, whose indices old SciPy wants narrow."""
    found = pwactl.Synthesizer(pwactl.load_problem("pendulum_wall"), method="paper").run()
    runs = pwactl.simulate(found, found.region.sample(5), tolerance=1e-3)
    assert all(run.outcome == "settled" and run.keeps_limits for run in runs)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 0), (3, 1), (3, 0), (4, 2)])
def test_stable_plants_in_other_dimensions(n, m, second_opinion):
    rng = np.random.default_rng(n)
    system = linear(
        0.4 * rng.normal(size=(n, n)) - 1.5 * np.eye(n), rng.normal(size=(n, m)) if m else None
    )
    assert second_opinion(quick(system, max_steps=6).run()) > 0.3


def test_a_plant_that_slides(second_opinion):
    assert second_opinion(quick(with_jump()).run()) > 0.8


def test_corollary_1_keeps_what_can_be_recovered(second_opinion):
    found = quick(linear([[1]], [[1]], domain=box(2)), decay_rate=0.25).run()
    assert 0.3 < second_opinion(found) < 0.5  # Nothing outside (-1, 1) comes home.


def test_a_nonlinear_plant_gets_its_remainder():
    system = pwactl.NonlinearSystem(["x2", "sin(x1) - x2 + u1 + 0.1*u1**2"], box(1, 1), box(2))
    states = list(quick(system).steps())
    found = states[-1].certificate()
    assert found.region.share > 0.3
    assert states[-1].candidate.decay_rate == pytest.approx(
        states[-1].record["decay_rate"], rel=0.2
    )


def test_units_do_not_matter():
    size, origin, speed = np.array([1e-3, 1e4]), np.array([0.5, -3e4]), 1e6
    a, b = speed * size[:, None] * damped().A[0] / size, speed * size[:, None] * damped().B[0] / 50
    domain = pwactl.Polytope.box(origin - size, origin + size)
    mode = pwactl.Mode(a, b, -a @ origin - b @ [200])
    inputs = pwactl.Polytope.box([150], [250])
    found = quick(pwactl.PWASystem([mode], domain, inputs, set_point=origin, set_input=[200])).run()
    assert found.region.share == pytest.approx(certificate().region.share, abs=0.01)
    assert found.decay_rate == pytest.approx(speed * certificate().decay_rate, rel=0.01)


def test_a_random_start_leads_to_a_certificate():
    assert quick(damped(), initializer=pwactl.RandomInitializer(3)).run().region.share > 0.5


def test_the_lqr_start_samples_the_riccati_solution_in_the_plants_units():
    a, b = np.array([[0.1, 1.1], [-0.9, -1]]), np.array([[0.0], [1]])
    system = linear(a, b, limit=0.7, domain=box(2, 5))
    mesh = system.triangulate(0.3)
    start = pwactl.LQRInitializer(state_weight=2, input_weight=1).initialize(system, mesh)
    p, x = solve_continuous_are(a, b, 2 * np.eye(2), 1), mesh.vertices
    cost = np.einsum("ki,ij,kj->k", x, p, x)
    assert start.lyapunov**2 / start.lyapunov.max() ** 2 == pytest.approx(cost / cost.max())
    assert start.control == pytest.approx((-x @ p @ b).clip(-0.7, 0.7))


def effort(found):
    points = np.random.default_rng(0).uniform(-0.4, 0.4, (200, 2))
    return np.mean(found.controller(points) ** 2)


def test_weights_trade_effort_for_region():
    thrifty, roomy = (
        quick(
            damped(), decay_rate=0.4, cost=weight * pwactl.ControlEffort() + pwactl.RegionSize()
        ).run()
        for weight in (100, 0.01)
    )
    assert effort(thrifty) < 0.5 * effort(roomy)
    assert thrifty.region.share < roomy.region.share
    costs = [one["cost"] for one in thrifty.history if one["phase"] == "cost"]
    assert costs[-1] < costs[0]


def test_the_bound_cost_raises_v_toward_the_distance():
    def bound(found):
        away = found.candidate.lyapunov > 0
        lengths = np.linalg.norm(found.mesh.vertices[away], axis=1)
        return (found.candidate.lyapunov[away] / lengths).min() / found.level

    assert bound(quick(damped(), cost=pwactl.LyapunovBound()).run()) > 1.05 * bound(certificate())


def test_a_gain_bound_holds_for_the_norm_and_for_each_entry():
    assert certificate().max_gain > 0.8
    assert quick(damped(), constraints=pwactl.GainBound(0.4)).run().max_gain <= 0.4
    gains = quick(damped(), constraints=[pwactl.GainBound([0, 0.6])]).run().controller.gradients
    assert np.abs(gains[..., 0]).max() < 1e-6
    assert 0.1 < np.abs(gains[..., 1]).max() <= 0.6


def test_a_floor_holds_the_region_against_a_cost():
    free = quick(damped(), cost=pwactl.ControlEffort()).run().region.share
    floor = (free + certificate().region.share) / 2
    held = quick(damped(), cost=pwactl.ControlEffort(), constraints=pwactl.RegionFloor(floor)).run()
    assert free < floor <= held.region.share


def test_a_users_equality_holds():
    class Coast(pwactl.Constraint):
        def rows(self, system, candidate):
            on_axis = np.flatnonzero(candidate.mesh.vertices[:, 1] == 0)
            picks = sparse.eye_array(len(candidate.lyapunov), format="csr")[on_axis]
            return pwactl.LinearRows(control=picks, lower=0, upper=0)

    found = quick(damped(), constraints=Coast()).run()
    assert found.controller([[0.3, 0], [-0.6, 0]]) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"constraints": pwactl.RegionFloor(0.9999)}, "constraints_unmet"),
        ({"constraints": pwactl.GainBound(0.01), "decay_rate": 0.9}, "constraints_unmet"),
        ({"must_contain": [0.999, 0.999]}, "state_out_of_reach"),
        ({"decay_rate": 500}, "rate_out_of_reach"),
    ],
)
def test_what_cannot_be_met_is_an_error(options, reason):
    with pytest.raises(pwactl.SynthesisError) as caught:
        quick(damped(), **options).run()
    assert caught.value.reason == reason


def test_must_contain_pulls_a_state_in():
    state = [0.9, 0.3]
    assert not quick(damped(), cost=pwactl.ControlEffort()).run().region.contains(state)
    assert (
        quick(damped(), cost=pwactl.ControlEffort(), must_contain=state)
        .run()
        .region.contains(state)
    )


def test_the_cost_phase_can_keep_a_region():
    old, phases = certificate(), [LowerCost(keep_region=True)]
    limit = pwactl.GainBound(0.8 * old.max_gain)
    thrifty, gentle = (
        pwactl.Synthesizer(damped(), method=phases, start=old, **options).run()
        for options in ({"cost": pwactl.ControlEffort()}, {"constraints": limit})
    )
    for new in thrifty, gentle:
        assert new.region.share == pytest.approx(old.region.share, rel=1e-6)
    assert effort(thrifty) < 0.9 * effort(old)
    assert gentle.max_gain <= limit.limit


POLICIES = [
    pwactl.UniformRefinement(min_size=0.1),
    pwactl.LocalRefinement(min_size=0.4),
    pwactl.FanRefinement(max_fan=30),
]


@pytest.mark.parametrize("policy", POLICIES)
def test_refinement_keeps_the_design_and_ends(policy):
    start = candidate = first(damped())
    points = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    while (finer := policy.refine(damped(), candidate)) is not None:
        assert len(candidate.mesh.simplices) < len(finer.mesh.simplices) < 5000
        candidate = finer
    assert candidate is not start
    old, new = (
        pwactl.CPAFunction(c.mesh, np.c_[c.lyapunov, c.control]) for c in (start, candidate)
    )
    assert new(points) == pytest.approx(old(points))


def test_a_size_function_shapes_the_refinement():
    policy = pwactl.UniformRefinement(size=lambda x: np.where(x[:, 0] > 0.1, 0.1, 1), min_size=0.06)
    finer = policy.refine(damped(), first(damped()))
    assert (finer.mesh.vertices[:, 0] > 0).mean() > 0.7
    assert policy.refine(damped(), finer) is None


def test_a_users_policy_runs_even_when_the_first_mesh_serves():
    found = quick(damped(), refinement=pwactl.FanRefinement(max_fan=20)).run()
    assert "refine" in [one["phase"] for one in found.history]
    assert found.region.share > certificate().region.share
