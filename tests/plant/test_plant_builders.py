import numpy as np
import pytest
import scipy.signal
import shapely

from pwactl import InputError, Mode, Polytope, PWASystem, load_problem

SQUARE = Polytope.box([-1, -1], [1, 1])
STABLE = -np.eye(2)
UNIT = "abs(u1) <= 1"


@pytest.fixture
def buck():
    return load_problem("buck_converter").replace(
        state_names=["current", "voltage"],
        state_units=["A", "V"],
        input_names="duty",
        time_unit="s",
    )


@pytest.mark.parametrize("direction", ["x1 - x2", [1, -1, 0, 0], "[1 -1 0 0]"])
def test_slabs_rebuild_the_cartpole_between_walls(direction):
    walls = load_problem("cartpole_walls")
    modes = [Mode(mode.A, mode.B, mode.e, name=mode.name) for mode in walls.modes]
    built = PWASystem.from_slabs(direction, [-1, 1], modes, walls.domain, walls.inputs)
    assert built.modes == walls.modes


@pytest.mark.parametrize(
    ("direction", "breakpoints", "message"),
    [
        ("x1", [0.5, -0.5], "breakpoints: must rise"),
        ("x1", [0.5], r"breakpoints: expected one number for each border .* \(2\), got 1"),
        ("x1 + 1", [0, 1], "direction: expected a sum of multiples"),
        ([0, 0], [0, 1], "direction: must not be zero"),
        ("x3", [0, 1], "direction: 'x3': unknown name 'x3'"),
        ("2 x1", [0, 1], "as in 'x1 - 2.x2'$"),
    ],
)
def test_bad_slabs_are_refused(direction, breakpoints, message):
    with pytest.raises(InputError, match=message):
        PWASystem.from_slabs(direction, breakpoints, [Mode(STABLE)] * 3, SQUARE)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("angle >= 0.1", lambda a, w: a >= 0.1),
        ("-0.5 < angle - 2*ω <= 1e-1", lambda a, w: abs(a - 2 * w + 0.2) <= 0.3),
        (
            "abs(angle + ω/2) ≤ pi/8 && ω > -2^-1",
            lambda a, w: (abs(a + w / 2) < np.pi / 8) & (w > -0.5),
        ),
        (["3*(angle^1 - 1) <= -ω", "0.5 >= abs(ω)"], lambda a, w: (3 * a + w < 3) & (abs(w) < 0.5)),
    ],
)
def test_inequalities_mean_what_they_say(text, holds):
    box = ["abs(angle) <= 2", "abs(ω) <= 2"]
    texts = box + ([text] if isinstance(text, str) else text)
    plant = PWASystem([Mode(0 * STABLE)], texts, state_names=["angle", "ω"], set_point=[0.1, 0.05])
    points = np.random.default_rng(0).uniform(-2, 2, (2000, 2))
    assert (plant.domain.contains(points) == holds(*points.T)).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x1 * x2 <= 1", "not linear"),
        ("x1 <= 5 // 2", "may hold only"),
        ("x[0] <= 1", r"unknown name 'x\[0\]'"),
        ("0 <= 1 <= x1", "has a comparison that depends on none"),
        ("x1 == 1", "expected an inequality"),
        ("abs(x1) >= 1", "smaller side"),
        ("x1 <= 0 or x2 <= 0", "not convex"),
        ("x1 <= 0,5", "'0,5' is ambiguous"),
        ("2 x1 <= 1", "cannot be read"),
        ("x1 <= 1/0", "too large or undefined"),
        ("x1 <= 9**9**9", "too large or undefined"),
        ("1 <= 2", "depends on none"),
        ("X1 <= 1", "did you mean 'x1'"),
        ("x1 <= len('a')", "may hold only"),
        ("-" * 990 + "x1 <= 1", "100 levels of nesting"),
    ],
)
def test_other_text_is_refused(text, message):
    with pytest.raises(InputError, match=rf"modes\[0\]: region: .*{message}"):
        PWASystem([Mode(STABLE, region=text)], SQUARE)


def test_regions_from_vertices_and_shapely():
    corner = [[0.5, 0.5], [1, 0.5], [1, 1], [0.5, 1]]
    rest = shapely.box(-1, -1, 1, 1).difference(shapely.Polygon(corner))
    for region in ({"vertices": corner}, shapely.Polygon(corner)):
        plant = PWASystem([Mode(2 * STABLE, region=region), Mode(STABLE, region=rest)], SQUARE)
        points = np.random.default_rng(0).uniform(-1, 1, (500, 2))
        gain = np.where((points > 0.5).all(1, keepdims=True), -2, -1)
        np.testing.assert_allclose(plant.velocity(points, np.zeros((500, 0))), gain * points)


def test_state_space_models():
    control = pytest.importorskip("control")
    matrices = [[0, 1], [-2, -3]], [[0], [1]], [[1, 0]], [[0]]
    plain = PWASystem([Mode("[0 1; -2 -3]", [0, 1])], SQUARE, UNIT)
    for make in (control.ss, scipy.signal.StateSpace):
        assert PWASystem.from_state_space(make(*matrices), SQUARE, UNIT) == plain
        with pytest.raises(InputError, match="discrete-time"):
            PWASystem.from_state_space(make(*matrices, dt=0.1), SQUARE, UNIT)
    named = control.ss(*matrices, states=["gap", "speed"], inputs="force", name="spring")
    plant = PWASystem.from_state_space(named, SQUARE, "abs(force) <= 1", state_units=["m", "m/s"])
    assert (plant.name, plant.state_labels) == ("spring", ("gap [m]", "speed [m/s]"))
    with pytest.raises(InputError, match="expected a StateSpace"):
        PWASystem.from_state_space(control.tf(1, [1, 1]), SQUARE, UNIT)


def test_python_control_s_names_are_kept_unless_it_made_them_up():
    control = pytest.importorskip("control")
    matrices = STABLE, [[0], [1]], [[1, 0]], [[0]]
    motor = control.ss(*matrices, states=["flux[0]", "flux[1]"], inputs="tau[0]", name="subsys[1]")
    plant = PWASystem.from_state_space(
        motor, "abs(flux[0]) <= 1, abs(flux[1]) <= 2", "abs(tau[0]) <= 3"
    )
    assert plant.state_names + plant.input_names == ("flux[0]", "flux[1]", "tau[0]")
    assert plant.name == "subsys[1]" and plant.extent.tolist() == [2, 4]
    assert PWASystem.from_state_space(motor, "abs(x1) <= 1, abs(x2) <= 2", "abs(u1) <= 3") == plant
    assert load_problem(plant.to_dict()) == plant
    assert plant.with_integral_action("flux[0] - 2*flux[1]", 1).A[0, 2].tolist() == [1, -2, 0]

    mixed = control.ss(*matrices, states=["x[0]", "speed"])
    assert PWASystem.from_state_space(mixed, SQUARE, UNIT).state_names == ("x[0]", "speed")
    lags = [control.ss(-1, 1, 1, 0) for _ in range(2)]
    joined = control.interconnect(lags, [[(1, 0), (0, 0)]], inplist=[(0, 0)], outlist=[(1, 0)])
    unnamed = PWASystem.from_state_space(joined, SQUARE, UNIT)
    assert (unnamed.name, *unnamed.state_names, *unnamed.input_names) == ("", "x1", "x2", "u1")


@pytest.mark.parametrize("names", [["a", "b"], ["x2", "cart position"], ["x0", "cart position"]])
def test_default_names_do_not_stand_in_where_they_could_mislead(names):
    with pytest.raises(InputError, match="unknown name 'x1'"):
        PWASystem(Mode(STABLE), "x1 <= 1", state_names=names)


def test_the_input_that_holds_a_set_point(buck):
    for wanted in ([1.32, 3.3], {"voltage": 3.3}):
        moved = buck.with_set_point(wanted)
        np.testing.assert_allclose([*moved.set_point, *moved.set_input], [1.32, 3.3, 3.3 / 12])
    assert buck.replace(set_input="auto").set_input == pytest.approx(5 / 12)
    with pytest.raises(InputError, match=r"no input holds .* nearest equilibrium"):
        buck.with_set_point([1, 5])
    with pytest.raises(InputError, match="did you mean 'voltage'"):
        buck.with_set_point({"volts": 5})
    with pytest.raises(InputError, match="outside the input limits"):
        buck.replace(inputs="0 <= duty <= 0.5").with_set_point({"voltage": 7})


def test_a_set_point_in_another_mode():
    moved = load_problem("tunnel_diode").with_set_point({"x2": 0.1})
    np.testing.assert_allclose([*moved.set_point, *moved.set_input], [0.5, 0.1, -0.35])
    assert moved.home_modes == (0,)


def test_spare_inputs_are_shared_out_within_their_limits():
    plant = PWASystem([Mode(-1, [1, 0.5])], "abs(x1) <= 2", "abs(u1) <= 1, abs(u2) <= 1")
    held = plant.with_set_point(1.45).set_input
    assert held @ [1, 0.5] == pytest.approx(1.45) and abs(held).max() < 1


def test_integral_action_integrates_the_error(buck):
    plant = buck.with_integral_action("voltage", 1e-3)
    assert plant.state_labels[2] == "integral [V s]" and plant.domain.bounds[1][2] == 1e-3
    expected = [*buck.velocity([1, 4], [0.3]), -1]
    np.testing.assert_allclose(plant.velocity([1, 4, 5e-4], [0.3]), expected)


@pytest.mark.parametrize("name", ["pendulum_wall", "two_input", "buck_converter"])
def test_a_rate_limit_makes_the_input_a_state(name):
    plant, rng = load_problem(name), np.random.default_rng(1)
    slow = plant.with_rate_limit(3)
    x, u = rng.uniform(*plant.domain.bounds, (50, 2)), rng.uniform(-1, 1, (50, plant.n_inputs))
    np.testing.assert_allclose(slow.velocity(np.c_[x, u], -u), np.c_[plant.velocity(x, u), -u])
    assert (slow.domain.contains(np.c_[x, u]) == plant.inputs.contains(u)).all()
    assert slow.set_point.tolist() == [*plant.set_point, *plant.set_input]
    assert slow.input_names[0] == "u1_rate" and (slow.inputs.bounds[1] == 3).all()


def test_a_state_that_cannot_be_added_is_refused():
    with pytest.raises(InputError, match="not convex"):
        load_problem("obstacle").with_rate_limit(1)
    with pytest.raises(InputError, match="no input"):
        load_problem("johansson_flower").with_rate_limit(1)
    with pytest.raises(InputError, match="limit of 6 states"):
        load_problem("cartpole").with_rate_limit(1).with_rate_limit(1).with_rate_limit(1)


def test_the_builders_work_on_a_nonlinear_plant():
    leaning = load_problem("pendulum").with_set_point({"x1": 0.3})
    assert leaning.set_input == pytest.approx(-np.sin(0.3))
    plant = leaning.with_integral_action("x1", 1).with_rate_limit(2)
    expected = [0.5, np.sin(1) - 0.05 + 0.2, 0.7, -1]
    np.testing.assert_allclose(plant.velocity([1, 0.5, 0, 0.2], [-1]), expected)
