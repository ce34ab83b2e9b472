"""The moving mesh, against regions that are known in closed form or by simulation."""

import time
from itertools import islice

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pwactl import (
    GrowRegion,
    InputError,
    Mode,
    NonlinearSystem,
    Polygon,
    Polytope,
    PWASystem,
    SaturatedGain,
    certify,
    load_problem,
)
from pwactl.search.task import Task

PUSH = [[0], [1]]
UNIT = Polytope.box([-1], [1])


def box(*half):
    return Polytope.box([-width for width in half], half)


def below(normal, offset=0.0):
    return Polytope([normal], [offset])


def grown(system, start=None, effort=0.2, **options):
    *_, last = GrowRegion().run(Task(system, effort=effort, **options), start)
    return certify(system, last)


def braking(scale=(1.0, 1.0), rate=1.0, centre=(0.0, 0.0)):
    """A double integrator, which can stop within [-2, 2]^2 from a share of 5/6 of it."""
    scale, centre = np.array(scale), np.array(centre)
    a = rate * np.array([[0, scale[0] / scale[1]], [0, 0]])
    mode = Mode(a, [[0], [rate * scale[1]]], -a @ centre)
    domain = Polytope.box(centre - 2 * scale, centre + 2 * scale)
    return PWASystem([mode], domain, UNIT, set_point=centre)


@pytest.mark.slow
def test_candidates_are_valid_and_grow_to_near_the_limit(second_opinion):
    system = braking()
    found = [certify(system, one) for one in GrowRegion().run(Task(system, effort=0.3), None)]
    shares = [certificate.region.share for certificate in found]
    assert (shares > 0.99 * np.maximum.accumulate(shares)).all()  # 1% may go for the rate.
    assert 0.95 * 5 / 6 < second_opinion(found[-1]) < 5 / 6


@pytest.mark.slow
def test_units_do_not_matter_and_a_run_repeats():
    plain, again = grown(braking(), effort=0.1), grown(braking(), effort=0.1)
    odd = grown(braking((1e-3, 1e4), 1e6, (5.0, -3e5)), effort=0.1)
    assert np.array_equal(plain.mesh.vertices, again.mesh.vertices)
    assert odd.region.share == pytest.approx(plain.region.share, rel=0.02)


def test_one_state_with_a_jump():
    """x' = 0.2 x + 0.6 + u can be turned back up to x = 2, and x' = x + u down to x = -1."""
    modes = [
        Mode([[1]], [[1]], region=below([1], 0.5)),
        Mode([[0.2]], [[1]], [0.6], below([-1], -0.5)),
    ]
    assert 0.48 < grown(PWASystem(modes, box(3), UNIT), effort=1).region.share < 0.5


def test_analysis_of_spirals_that_share_no_quadratic(second_opinion):
    assert second_opinion(grown(load_problem("johansson_flower"))) > 0.94


@pytest.mark.slow
def test_sliding_is_heeded():
    assert not list(GrowRegion().run(Task(load_problem("sliding_trap"), effort=0.1), None))


def test_a_jump_that_trajectories_slide_along(second_opinion):
    """Above a speed of 0.5 a drag that the input cannot overcome sets in."""
    a = [[0, 1], [0, 0]]
    modes = [
        Mode(a, PUSH, region=below([0, 1], 0.5)),
        Mode(a, PUSH, [0, -1.5], below([0, -1], -0.5)),
    ]
    certificate = grown(PWASystem(modes, box(3, 2), UNIT), effort=0.3)
    assert second_opinion(certificate) > 0.85
    assert certificate.region.contains([0.0, 1.5])


def test_the_region_wraps_round_an_obstacle(second_opinion):
    hole = [[1, -0.5], [1.6, -0.5], [1.6, 0.5], [1, 0.5]]
    domain = Polygon([[-3, -2], [3, -2], [3, 2], [-3, 2]], [hole])
    system = PWASystem([Mode(np.zeros((2, 2)), np.eye(2))], domain, box(1, 1))
    certificate = grown(system, effort=0.4)
    assert second_opinion(certificate) > 0.95
    assert certificate.region.contains([[2.3, 0.3], [2.3, -0.3]]).any()


@pytest.mark.slow
def test_three_states_with_the_set_point_on_a_surface(second_opinion):
    modes = [
        Mode([[0, 1, 0], [spring, 0, 1], [0, 0, -1]], [[0], [0], [1]], region=below([side, 0, 0]))
        for spring, side in [(0.5, 1), (-2, -1)]
    ]
    assert second_opinion(grown(PWASystem(modes, box(2, 2, 2), UNIT), effort=0.1)) > 0.1


@pytest.mark.slow
def test_a_nonlinear_region_lies_inside_the_limit_cycle():
    system = NonlinearSystem(["-x2", "x1 + (x1**2 - 1)*x2"], box(3, 3))
    certificate = grown(system, effort=0.4)
    forward = solve_ivp(
        lambda _, x: -system.velocity(x, np.zeros(0)), (0, 40), [2, 0], max_step=0.1
    )
    assert not certificate.region.contains(forward.y.T[-100:]).any()
    assert certificate.region.share > 0.31  # The cycle holds 0.38.


def test_a_decay_rate_is_met_at_a_price():
    fast = grown(braking(), decay_rate=0.5)
    assert fast.decay_rate >= 0.5
    assert 0.5 < fast.region.share < 5 / 6


@pytest.mark.slow
def test_a_wanted_state_draws_the_border():
    state = np.array([[0.6, 1.6]])  # It stops at x1 = 1.88, which few simplices cannot resolve.
    ray = np.linspace(0.8, 1, 200)[:, None] * state
    plain = grown(braking(), max_simplices=50).region.contains(ray).sum()
    assert grown(braking(), max_simplices=50, must_contain=state).region.contains(ray).sum() > plain
    assert grown(braking(), effort=0.5, must_contain=state).region.contains(state).all()


def test_the_cap_on_simplices_and_the_deadline_are_kept():
    assert len(grown(braking(), max_simplices=50).mesh.simplices) <= 50
    assert not list(GrowRegion().run(Task(braking(), deadline=time.monotonic()), None))


def test_it_goes_on_from_a_candidate():
    system = braking()
    start = grown(system, effort=0.1).candidate
    first = next(GrowRegion().run(Task(system), start))
    fresh = next(GrowRegion().run(Task(system), None))
    assert certify(system, first).region.share > certify(system, fresh).region.share


def test_a_saturated_gain_is_kept():
    system = braking()
    law = SaturatedGain(system, [[-1, -2]])
    certificate = grown(system, controller=law)
    states = certificate.region.sample(500)
    assert np.allclose(certificate.controller(states), law(states), atol=1e-8)
    assert certificate.region.share > 0.6


def test_a_law_on_a_mesh_is_kept():
    system = braking()
    design = grown(system, max_simplices=80)
    certificate = grown(system, controller=design.controller)
    states = certificate.region.sample(500)
    assert np.allclose(certificate.controller(states), design.controller(states), atol=1e-8)
    assert certificate.region.share > 0.8 * design.region.share
    with pytest.raises(InputError, match="mesh"):
        grown(system, controller=design.controller, mesh=system.triangulate())


def test_a_given_mesh_is_only_refined():
    system = braking()
    mesh = system.triangulate(0.3, within=box(1.5, 1.5))
    *_, last = GrowRegion().run(Task(system, mesh=mesh, effort=0.2), None)
    assert {*map(tuple, mesh.vertices)} <= {*map(tuple, last.mesh.vertices)}
    assert last.mesh.volumes.sum() == pytest.approx(9)
    assert certify(system, last).region.volume > 6
    onward = grown(system, last, effort=0.1, mesh=last.mesh)
    assert onward.region.volume > 0.98 * certify(system, last).region.volume


@pytest.mark.slow
def test_a_nonlinear_fan_keeps_its_rate_as_the_region_grows():
    plant = load_problem("path_following")
    a, b = plant.jacobians(plant.set_point, plant.set_input)
    pace = -np.linalg.eigvals(a + b @ SaturatedGain.lqr(plant).gain).real.max()
    rounds = [certify(plant, one) for one in islice(GrowRegion().run(Task(plant), None), 3, 8)]
    rate = np.median([one.shells.rates[0] for one in rounds])  # A single round may dip.
    assert rounds[-1].region.share > 0.3 and rate > 0.8 * pace
