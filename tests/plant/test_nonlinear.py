import pickle

import numpy as np
import pytest
from flint import arb
from proof_designs import box

from pwactl import InputError, NonlinearSystem, Polytope, load_problem
from pwactl.plant.base import dynamics_of

EVERY_FORM = [
    (
        "sin(x1)*cos(x2) + tan(x1/2)*u1 - asin(x2/3) + acos(x1*x2/9)*x1 + atan(3*u1)*exp(x1)",
        lambda x, y, u: (
            np.sin(x) * np.cos(y)
            + np.tan(x / 2) * u
            - np.arcsin(y / 3)
            + np.arccos(x * y / 9) * x
            + np.arctan(3 * u) * np.exp(x)
        ),
    ),
    (
        "sinh(x1)/cosh(x2) + tanh(u1 - x2)^3 + log(1 + x1/3)*abs(x2 - 3) + u1*sqrt(x1 + 3)",
        lambda x, y, u: (
            np.sinh(x) / np.cosh(y)
            + np.tanh(u - y) ** 3
            + np.log(1 + x / 3) * (3 - y)
            + u * np.sqrt(x + 3)
        ),
    ),
    (
        "-x1^2*pi + x2*(x1 + 3)**-2 + x1*(x2 + 3)**1.5 + (2**u1 - 1)/(1 + x1*x1) + +x2",
        lambda x, y, u: (
            -(x**2) * np.pi + y / (x + 3) ** 2 + x * (y + 3) ** 1.5 + (2**u - 1) / (1 + x * x) + y
        ),
    ),
]


def plant_with(text, **keywords):
    return NonlinearSystem(["x2", text], box(2), box(1, 1), **keywords)


def remainder(text, *corners):
    points = np.array([corners], float)
    return plant_with(text).remainder(points[..., :2], points[..., 2:])[0, :, 1]


@pytest.mark.parametrize(("text", "truth"), EVERY_FORM)
def test_values_and_derivatives(text, truth):
    plant, z = plant_with(text), np.random.default_rng(0).uniform(-1, 1, (4, 5, 3))
    x, u = z[..., :2], z[..., 2:]
    assert plant.velocity(x, u)[..., 1] == pytest.approx(truth(*z.T).T)
    slopes = np.stack([truth(*(z + 1e-30j * axis).T).T.imag / 1e-30 for axis in np.eye(3)], axis=-1)
    assert np.concatenate(plant.jacobians(x, u), axis=-1)[..., 1, :] == pytest.approx(slopes)
    values, errors = dynamics_of(plant).enclosure(np.hstack([x[0], u[0]]), plant.mode_at(x[0]))
    assert values == pytest.approx(plant.velocity(x[0], u[0])) and errors.max() < 1e-13


def test_an_enclosure_holds_the_value_where_doubles_lose_it():
    values, errors = dynamics_of(plant_with("(x1 + 1e16) - 1e16")).enclosure(
        np.array([[0.7, 0, 0]]), np.r_[0]
    )
    assert abs(arb(0.7) - values[0, 1]) <= errors[0, 1]


@pytest.mark.parametrize(("text", "truth"), EVERY_FORM)
@pytest.mark.parametrize("size", [1, 0.1, 1e-3])
def test_the_remainder_bounds_the_error_of_interpolation(text, truth, size):
    random = np.random.default_rng(1)
    shapes = random.uniform(-size, size, (150, 3, 3)) * 10 ** random.uniform(-2, 0, (150, 1, 3))
    z = random.uniform(-1, 1, (150, 1, 3)) + shapes
    z[:30] -= z[:30, 1:2]  # a fan
    bound = plant_with(text).remainder(z[..., :2], z[..., 2:])[..., 1]
    weights = random.dirichlet([0.5] * 3, 200)
    errors = np.abs(truth(*(weights @ z).T) - weights @ truth(*z.T))
    assert np.isfinite(bound).all() and not bound[:30, 1].any()
    assert (errors <= weights @ bound.T + 1e-14).all()
    assert (errors.max(axis=0) / bound.max(axis=1))[30:].max() > 0.5


def test_the_remainder_is_sharp_and_blind_to_straight_directions():
    # x1**2 misses its chord over [1, 1.5] by 1/16, and x1 u1 misses it by as much.
    corners = [1, 0, 0], [1.5, 2, 0.5], [1.25, -2, 0.25]
    assert remainder("x1**2 + 9*x2", *corners) == pytest.approx([1 / 16, 1 / 16, 0])
    assert remainder("x1*u1", *corners) == pytest.approx([1 / 16, 1 / 16, 0])
    assert remainder("x1**2", [0, 0, 0], [0.5, 0, 0], [0, 1, 0]) == pytest.approx([0, 0.25, 0])


@pytest.mark.parametrize(
    "text",
    [
        "x2*abs(x1 - 1)",
        "x2/(x1 - 1)",
        "x2*(x1 - 1)**-2",
        "x2*log(1 - x1)",
        "0*log(1 - x1)",
        "x2*sqrt(1 - x1)**2",
        "x2*(1 - x1)**2.5",
        "(x1 - 1)/(x1 - 1) - 1",
        "asin(x1)",
        "tan(x1*pi/2)",
        "x2*sqrt((x1 - 1)**2)",
    ],
)
def test_a_kink_a_pole_or_a_gap_between_the_vertices_is_found(text):
    assert np.isinf(remainder(text, [0.9, 0, 0], [1.2, 0, 0], [0.9, 1, 0])).all()
    assert np.isfinite(remainder(text, [0.8, 0, 0], [0.99, 0, 0], [0.8, 1, 0])).all()


def test_units_do_not_change_the_remainder():
    z = np.random.default_rng(2).uniform(-1, 1, (50, 3, 3)) * [1, 1, 0]
    small = NonlinearSystem(["x2", "sin(1000*x1)"], Polytope.box([-2e-3, -2], [2e-3, 2]))
    scaled = small.remainder(z[..., :2] * [1e-3, 1], z[..., :0])
    assert scaled == pytest.approx(plant_with("sin(x1)").remainder(z[..., :2], z[..., 2:]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("open('x', 'w')", "unknown function 'open'"),
        ("x1.real", "may hold only"),
        ("np.sin(x1)", "may hold only"),
        ("[x1][0]", "may hold only"),
        ("x1 > 0", "may hold only"),
        ("x1 % 2", "may hold only"),
        ("'x1'", "may hold only"),
        ("1j*x1", "may hold only"),
        ("sin(*x1)", "may hold only"),
        ("x1 # + 1", "holds '#'"),
        ("x1\N{SUPERSCRIPT TWO}", "holds"),
        ("x1 if x2 else 0", "cannot be read"),
        ("2 x1", "cannot be read"),
        ("x1\0", "cannot be read"),
        ("sine(x1)", "did you mean 'sin'"),
        ("sin(x1, x2)", "one argument"),
        ("floor(x1)", "not smooth"),
        ("x3", "unknown name 'x3'"),
        ("u2", "each input needs its limits"),
        ("1e999*x1", "too large"),
        ("x1*9**9**9.5**9", "undefined"),
        ("x1**100000", "limit of 1,000"),
        ("+".join(["x1"] * 1000), "limit of 500 operations"),
        ("sin(" * 150 + "x1" + ")" * 150, "nesting"),
        ("-" * 3900 + "x1", "cannot be read|nesting"),
        ("x1" + " " * 5000 + "+ x2", "characters"),
        ("x1/0", "undefined"),
        ("abs(sin(x1))", "not smooth at the set point"),
        ("sqrt(-1)*0", "undefined"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_what_is_not_allowed_is_named(text, cause):
    with pytest.raises(InputError, match=rf"dynamics\[1\].*({cause})"):
        plant_with(text)


def test_the_set_point_is_an_equilibrium():
    with pytest.raises(InputError, match="no equilibrium"):
        plant_with("cos(x1)")
    assert plant_with("sin(x1) + u1").with_set_point([0.5, 0]).set_input == pytest.approx(
        -np.sin(0.5)
    )


def test_names_and_parameters_survive_a_file_and_a_pickle(tmp_path):
    plant = NonlinearSystem(
        ["\N{GREEK SMALL LETTER OMEGA}", "lambda*sin(angle) - x2 + torque"],
        "abs(angle) <= 1, abs(\N{GREEK SMALL LETTER OMEGA}) <= 2",
        "abs(torque) <= 1",
        parameters={"lambda": 3},
        state_names=["angle", "\N{GREEK SMALL LETTER OMEGA}"],
        input_names=["torque"],
    )
    assert plant.velocity([0.5, 1], [0.25]) == pytest.approx([1, 3 * np.sin(0.5) - 0.75])
    plant.save(tmp_path / "plant.json")
    assert load_problem(tmp_path / "plant.json") == plant == pickle.loads(pickle.dumps(plant))
    with pytest.raises(TypeError):
        plant.parameters["lambda"] = 4


def test_ambiguous_names_are_refused():
    with pytest.raises(InputError, match="unknown name 'x2'"):
        plant_with("-x1", state_names=["x0", "x1"])
    with pytest.raises(InputError, match="parameters: 'x1'"):
        plant_with("-x1", parameters={"x1": 1})


def test_further_states_keep_the_meaning_of_each_name():
    plant = plant_with("sin(x1) + 2*u1", input_names=["torque"])
    limited = plant.with_rate_limit(5)
    assert limited.velocity([0, 1, 0.25], [3]).tolist() == [1, 0.5, 3]
    integrating = plant.with_set_point([0.5, 0]).with_integral_action("x1", 1)
    assert integrating.velocity([0.75, 0, 0], [0])[2] == 0.25


@pytest.mark.parametrize(
    ("text", "inputs"), [("u0", box(1, 1)), ("x0 + u1", box(1, 1)), ("u1", "abs(u0) <= 1")]
)
def test_names_that_count_from_zero(text, inputs):
    with pytest.raises(InputError, match="names count from 1") as error:
        NonlinearSystem(["x2", text], box(2), inputs)
    assert "limits" not in str(error.value)
