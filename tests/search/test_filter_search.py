"""Designing safety filters: against closed forms, the second checker, and the user's demands."""

from functools import cache

import numpy as np
import pytest
from second_checker import Fault, checked_share

import pwactl
from pwactl import (
    GainBound,
    InputError,
    Mode,
    NonlinearSystem,
    Polytope,
    PWASystem,
    SafetyFilter,
    Synthesizer,
)

LOOP = {"sample_time": 0.01, "delay": 0.005, "measurement_error": 0.002}
SQUARE, UNIT = "abs(x1) <= 1, abs(x2) <= 1", "abs(u1) <= 1"
STOPPABLE = 11 / 12  # the share of the square from which x'' = u can brake in time


def cart(loop=LOOP):
    return PWASystem(Mode([[0, 1], [0, 0]], [0, 1]), SQUARE, UNIT, loop=loop)


def lag(pole=0.5, **loop):
    return PWASystem(Mode([[pole]], [[1]]), "abs(x1) <= 1", UNIT, loop=loop or LOOP)


def designed(plant, effort=0.1, **options):
    return Synthesizer(plant, filter=True, effort=effort, **options).run()


@cache
def cart_filter():
    return designed(cart())


def test_the_cart_gets_most_of_what_can_be_stopped():
    certificate = cart_filter()
    assert 0.96 * STOPPABLE < certificate.start_region.share < STOPPABLE
    assert certificate.passed > 0.88
    assert checked_share(certificate.to_dict()) == pytest.approx(certificate.region.share)
    position, speed = certificate.region.sample(2000).T
    assert (np.abs(position + speed * np.abs(speed) / 2) < 1).all()


def test_the_second_checker_sees_a_wider_interval():
    data = cart_filter().to_dict()
    with pytest.raises(Fault):
        checked_share(data | {"upper": np.add(data["upper"], 0.1)})


def test_an_unstable_lag_is_held_up_to_where_the_input_balances_it():
    certificate = designed(lag(pole=2, sample_time=0.005))
    assert 0.98 * 0.5 < certificate.region.share < 0.5


def test_a_slow_loop_passes_all_that_a_stable_plant_can_take():
    plant = PWASystem(Mode([[-1]], [[1]]), "abs(x1) <= 2", UNIT, loop={"sample_time": 5})
    certificate = designed(plant)
    assert certificate.region.share > 0.99 and certificate.passed > 0.999


def test_a_set_point_on_a_wall_is_no_obstacle():
    plant = PWASystem(Mode([[0]], [[1]]), "-1 <= x1 <= 0", UNIT, loop={"sample_time": 0.02})
    certificate = designed(plant)
    assert certificate.region.share > 0.99 and certificate.upper([-0.02]) < 1
    assert certificate.upper([-0.2]) >= 1 and certificate.system == plant


@pytest.mark.slow
def test_other_units_give_the_same_filter():
    domain, inputs = "abs(x1) <= 1000, abs(x2) <= 0.01", "abs(u1) <= 24"
    loop = {"sample_time": 10, "delay": 5, "measurement_error": [2, 2e-5]}
    scaled = designed(
        PWASystem(Mode([[0, 100], [0, 0]], [0, 1e-5 / 24]), domain, inputs, loop=loop)
    )
    assert scaled.region.share == pytest.approx(cart_filter().region.share, abs=0.01)
    assert scaled.passed == pytest.approx(cart_filter().passed, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "least"),
    [
        (cart(loop=None), 0.89),
        (cart(loop={"measurement_error": 0.01}), 0.87),
        (pwactl.load_problem("pendulum_wall").with_loop(sample_time=0.005), 0.72),
        (pwactl.load_problem("obstacle").with_loop(sample_time=0.005), 0.6),
        (pwactl.load_problem("two_input").with_loop(sample_time=0.005), 0.82),
        (pwactl.load_problem("van_der_pol").with_loop(sample_time=0.005), 0.9),
        (NonlinearSystem(["x2", "u1 - 0.2*sign(x2)"], SQUARE, UNIT, loop=LOOP), 0.88),
        (lag().replace(inputs="abs(u1) <= 1, abs(u1 + 0.4*x1) <= 0.5"), 0.98),
        (lag().with_rate_limit(3), 0.85),
        (lag().with_integral_action("x1", limit=1), 0.82),
        (cart(loop={"sample_time": 0.01, "sensors": {"x1": 1e-4}}), 0.87),
        (pwactl.load_problem("triple_integrator").with_loop(sample_time=0.005), 0.55),
    ],
    ids=[
        *("ideal", "noise", "modes", "obstacle", "two inputs", "nonlinear", "dry friction"),
        *("joint limit", "rate limit", "integral", "sensors", "three states"),
    ],
)
def test_every_kind_of_plant_gets_one(plant, least):
    certificate = designed(plant)
    assert certificate.region.share > least and certificate.start_region.share > least - 0.02
    assert checked_share(certificate.to_dict()) == pytest.approx(certificate.region.share, rel=1e-5)


def test_limits_that_are_no_box_are_kept():
    diamond = Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], [1] * 4)
    plant = PWASystem(Mode([[0.5]], [[1, 0.5]]), "abs(x1) <= 1", diamond, loop=LOOP)
    certificate, random = designed(plant), np.random.default_rng(0)
    checked_share(certificate.to_dict())
    x, wanted = certificate.region.sample(500), random.uniform(-1.5, 1.5, (500, 2))
    u = SafetyFilter(certificate)(x, wanted)
    assert (np.abs(u).sum(axis=1) <= 1 + 1e-12).all()
    assert ((certificate.lower(x) <= u + 1e-12) & (u <= certificate.upper(x) + 1e-12)).all()
    is_safe = ((certificate.lower(x) <= wanted) & (wanted <= certificate.upper(x))).all(axis=1)
    is_safe &= np.abs(wanted).sum(axis=1) <= 1
    assert is_safe.sum() > 50 and (u[is_safe] == wanted[is_safe]).all()


@pytest.mark.slow
def test_demands_apply(tmp_path):
    certificate = designed(cart(), must_contain=[0.9, 0.3], max_bytes=4000)
    assert certificate.start_region.contains([0.9, 0.3])
    assert pwactl.export_c(certificate, tmp_path, precision="float").table_bytes <= 4000


def test_a_constraint_binds_both_ends():
    free, bound = designed(lag()), designed(lag(), constraints=GainBound(5))
    for end in "lower", "upper":
        slopes = [getattr(one, end).gradients[one.region_simplices] for one in (free, bound)]
        assert np.abs(slopes[0]).max() > 10 and np.abs(slopes[1]).max() <= 5


@pytest.mark.slow
def test_a_cost_on_the_input_narrows_the_interval():
    assert designed(lag(), cost=pwactl.ControlEffort()).passed < designed(lag()).passed - 0.1


@pytest.mark.slow
@pytest.mark.parametrize("is_filter", [True, False])
def test_it_goes_on_from_a_filter_or_a_controller(is_filter):
    first = Synthesizer(cart(), filter=is_filter, max_steps=3).run()
    certificate = designed(cart(), start=first)
    assert certificate.region.share > max(first.region.share, 0.87) and certificate.passed > 0.85


@pytest.mark.parametrize(
    "option",
    [{"decay_rate": 1}, {"method": "paper"}, {"cost": pwactl.QuadraticCost([1, 1], 1)}],
    ids=lambda option: next(iter(option)),
)
def test_an_option_that_means_nothing_for_a_filter_is_refused(option):
    with pytest.raises(InputError, match=f"^{next(iter(option))}: a safety filter"):
        Synthesizer(cart(), filter=True, **option)


def test_a_plant_with_no_input_has_no_filter():
    with pytest.raises(InputError, match="no input to filter"):
        Synthesizer(pwactl.load_problem("sliding_trap"), filter=True)
