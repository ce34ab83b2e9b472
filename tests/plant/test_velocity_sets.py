"""The promise of ``Dynamics.over``: every true velocity lies in the set that it describes.

The true velocities come from Python's own evaluation of the same text.
"""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from pwactl import Loop, Mode, NonlinearSystem, PWASystem
from pwactl.plant.base import dynamics_of
from pwactl.plant.dynamics import Doubles
from pwactl.proof.kernel.arithmetic import Ball, Exact

BOX, LIMITS = "abs(x1) <= 1, abs(x2) <= 1", "abs(u1) <= 1, abs(u2) <= 1"
RANGES = {"a": "2 +- 1", "b": {"nominal": 1, "lower": 0.4, "upper": 3}, "w": "0 +- 0.5", "c": 0.3}
EVERY = slice(None)

# Two entries of one mode, and whether the corners of the ranges hold all their values.
ENTRIES = [
    ("-1/(a*b)", "c/a", True),
    ("a - b", "0.1*a*b*w", True),
    ("1/(a + b)", "2/(c*(a + b))", True),
    ("a/(b*(a + c))", "1/(a + c)", True),
    ("sqrt(a)*b", "exp(w)/3", True),
    ("(a*b)**2", "a*a", True),
    ("a", "1/a", False),
    ("b", "1/b**2", False),
    ("w**2", "a", False),
    ("sin(3*a)", "b", False),
    ("a/(a + b)", "1/(a + 2*b)", False),
    ("a*b/(a*a + b)", "cos(w*b)", False),
]
RATES = [
    ("x2", "a*sin(x1) - c*x2 + u1/b + w"),
    ("x2*u2 + u1**3", "a*x1*u1 + tanh(3*u2)"),
    ("sin(a*x1) + u2", "(u1 - x2)/(b + sin(x1)**2)"),
    ("a*x2 + u1/a", "w**2*x1 + exp(w*u2) - 1"),
    ("(b*(x1 + x2))**2", "u1*u2/b**2"),
    ("u1**2", "u2"),
]


def affine(first, second, **keywords):
    mode = Mode([[first, 1], [0, second]], [[second, 0], [1, first]])
    return PWASystem(mode, BOX, LIMITS, parameters=RANGES, **keywords)


def affine_rates(first, second):
    return f"({first})*x1 + x2 + ({second})*u1", f"({second})*x2 + u1 + ({first})*u2"


def at_rest(plant, mode=0):
    cell = np.zeros((1, plant.n_states + 1), int)
    return dynamics_of(plant).over(plant.set_point[None], plant.set_input[None], cell, np.r_[mode])


def often_at_the_ends(random, lower, upper, shape):
    return lower + (upper - lower) * random.uniform(-0.5, 1.5, shape).clip(0, 1)


def worst_excess(plant, rates, has_band, size):
    """The most by which a sampled true velocity passes the promised set, along 64 directions."""
    random, cells, samples = np.random.default_rng(0), 30, 200
    z = random.uniform(-0.6, 0.6, (cells, 1, 4)) + size * random.uniform(-1, 1, (cells, 3, 4))
    z[:10] -= z[:10, :1]  # these have the set point as a corner
    band = has_band * random.uniform(0, 0.4, (cells, 3, 2)) * (random.random((cells, 3, 1)) < 0.7)
    x, u, top = (part.reshape(-1, 2) for part in (z[..., :2], z[..., 2:], z[..., 2:] + band))
    nodes, modes = np.arange(3 * cells).reshape(cells, 3), np.zeros(cells, int)
    sets = dynamics_of(plant).over(x, u, nodes, modes, top if has_band else None)
    assert sets.bounded.all() and len(sets.at_upper) == sets.count

    weights = random.dirichlet([0.3] * 3, (cells, samples))
    points, error = weights @ z, plant.loop.input_error
    points[..., 2:] += often_at_the_ends(random, 0, weights @ band, (cells, samples, 2))
    points[..., 2:] += often_at_the_ends(random, -error, error, (cells, samples, 2))
    values = dict(plant.parameters) | dict(zip(["x1", "x2", "u1", "u2"], points.T, strict=True))
    for name, (_, lower, upper) in plant.ranges.items():
        values[name] = often_at_the_ends(random, lower, upper, (samples, cells))
    true = np.transpose([eval(text, dict(vars(np)), values) for text in rates])

    angles = np.arange(64) * np.pi / 32
    directions = np.array([np.cos(angles), np.sin(angles)])
    support = (weights[:, None] @ sets.generators(Ball, EVERY).middle @ directions).max(axis=1)
    if (radius := sets.radius(Ball, EVERY)) is not None:
        support += weights @ radius.middle[:, 0] @ np.abs(directions)
    return (true @ directions - support).max()


LOOPS = pytest.mark.parametrize(("has_band", "error"), list(product([False, True], [0, [0.2, 0]])))


@LOOPS
@pytest.mark.parametrize(("first", "second", "is_straight"), ENTRIES)
def test_affine_modes_keep_the_promise(first, second, is_straight, has_band, error):
    plant = affine(first, second, loop=Loop(input_error=error))
    assert worst_excess(plant, affine_rates(first, second), has_band, 0.3) < 1e-13
    assert dynamics_of(plant).is_affine
    assert (at_rest(plant).radius(Doubles, EVERY) is None) == is_straight


@LOOPS
@pytest.mark.parametrize("rates", RATES)
def test_smooth_plants_keep_the_promise(rates, has_band, error):
    plant = NonlinearSystem(rates, BOX, LIMITS, parameters=RANGES, loop=Loop(input_error=error))
    for size in 0.3, 1e-3:  # on small cells, the cell's own remainder hides nothing
        assert worst_excess(plant, rates, has_band, size) < 1e-13


@pytest.mark.parametrize(("first", "second", "is_straight"), ENTRIES)
def test_smooth_plants_keep_it_for_the_same_entries(first, second, is_straight):
    rates = affine_rates(first, second)
    plant = NonlinearSystem(rates, BOX, LIMITS, parameters=RANGES)
    assert worst_excess(plant, rates, True, 0.3) < 1e-13
    radius = plant.remainder(np.full((1, 3, 2), 0.5), np.full((1, 3, 2), 0.5))
    assert (radius.max() < 1e-100) == is_straight


def fractions(numbers):
    return numbers.integers * Fraction(2) ** numbers.exponent


def test_entries_that_no_double_holds_are_covered_exactly():
    ranges = {"L": "3 +- 10%", "C": 7}
    mode = Mode("-1/(L*C)", "0.1/L", "0.3/(L*C)")
    plant = PWASystem(mode, "abs(x1) <= 1", "abs(u1) <= 1", parameters=ranges, set_point=0.3)
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 20, 1))
    sets = dynamics_of(plant).over(x, u, np.arange(20).reshape(10, 2), np.zeros(10, int))
    found, radius = (fractions(part(Exact, EVERY)) for part in (sets.generators, sets.radius))
    x, u = (fractions(Exact.of(part)).reshape(10, 2, 1) for part in (x, u))
    for k, L in enumerate(map(Fraction, plant.ranges["L"][1:])):
        miss = abs(found[:, k] - ((Fraction(0.3) - x) / (L * 7) + Fraction(0.1) / L * u))
        assert (miss > 0).any() and (miss <= radius[:, 0]).all() and (radius < 1e-15).all()


@pytest.mark.parametrize("gain", ["1/a", "a + 1/a", "sin(a*b)/3"])
def test_an_equilibrium_for_all_parameters_is_exactly_at_rest(gain):
    common = {"parameters": RANGES, "set_point": 0.3}
    limits = "abs(x1) <= 1", "abs(u1) <= 1"
    for plant in (
        PWASystem(Mode(f"-({gain})", gain, f"0.3*({gain})"), *limits, **common),
        NonlinearSystem(f"({gain})*(u1 - sin(x1 - 0.3))", *limits, **common),
    ):
        sets = at_rest(plant)
        assert not plant.is_disturbed
        assert not sets.generators(Exact, EVERY).integers.any()
        assert not sets.radius(Exact, EVERY).integers[:, :, 0].any()


def test_a_disturbance_is_seen_between_the_corners_too():
    plant = PWASystem(Mode(-1, e="w*(w*w - 0.25)"), "abs(x1) <= 1", parameters=RANGES)
    assert not at_rest(plant).generators(Doubles, EVERY).any() and plant.is_disturbed


def test_the_radius_of_a_parabola_is_its_depth():
    expected = (3 - 1) ** 2 * 2 / 8
    plant = PWASystem(Mode(-1, e="a*a - 2*a"), "abs(x1) <= 1", parameters=RANGES)
    assert at_rest(plant).radius(Doubles, EVERY) == pytest.approx(expected)
    smooth = NonlinearSystem("u1**2 - x1", "abs(x1) <= 1", "abs(u1) <= 1", loop={"input_error": 1})
    assert at_rest(smooth).radius(Doubles, EVERY) == pytest.approx(expected)


def test_a_mode_has_generators_only_for_what_it_uses():
    modes = [("-a", 1), ("-b", 1, "0*w"), Mode(models=[(-1, 1), (-2, 1), (-1, 1)])]
    limits = "abs(x1) <= 3", "abs(u1) <= 1"
    plant = PWASystem.from_slabs("x1", [1, 2], modes, *limits, parameters=RANGES)
    sets = dynamics_of(plant).over(
        np.ones((1, 1)), np.zeros((1, 1)), np.zeros((3, 2), int), np.arange(3)
    )
    assert sets.generators(Doubles, EVERY)[..., 0, 0].tolist() == [[-1, -3], [-0.4, -3], [-1, -2]]


@pytest.mark.parametrize("has_band", [False, True])
def test_generators_follow_the_end_of_the_band_that_they_name(has_band):
    loop, random = Loop(input_error=[0, 0.1]), np.random.default_rng(0)
    smooth = NonlinearSystem(RATES[1], BOX, LIMITS, parameters=RANGES, loop=loop)
    for plant in affine("a", "1/b", loop=loop), smooth:
        point, step = random.uniform(-0.5, 0.5, (3, 3, 2)), 1e-6 * random.normal(size=(3, 3, 2))
        point[2] += 1
        sets, ahead, behind = (
            dynamics_of(plant).over(
                x, u, np.array([[0, 1, 2]]), np.r_[0], top if has_band else None
            )
            for x, u, top in (point, point + step, point - step)
        )
        a, b = sets.jacobians()
        moved = np.where(sets.at_upper[:, None], step[2], step[1])
        expected = (a @ step[0][..., None] + b @ moved[..., None])[..., 0]
        found = (ahead.generators(Doubles, EVERY) - behind.generators(Doubles, EVERY)) / 2
        np.testing.assert_allclose(found, expected, atol=1e-13)
