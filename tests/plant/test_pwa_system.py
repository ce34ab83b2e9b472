import copy
import itertools
import json
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
import shapely
from scipy.spatial import Delaunay

from pwactl import InputError, Mode, Polytope, PWASystem, example_names, load_problem
from pwactl.plant.io.files import example_path

SQUARE = Polytope.box([-1, -1], [1, 1])
STABLE = -np.eye(2)


def bundled(name):
    return json.loads(example_path(name).read_text())


PIECEWISE = [name for name in example_names() if "modes" in bundled(name)]


def point_in(error):
    return np.array(json.loads(re.search(r"the point (\[.*?\])", str(error.value))[1]))


def in_other_units(plant, scale, shift, rate):
    """The plant in the state ``scale * x + shift``, running ``rate`` times as fast."""

    def moved(region):
        return Polytope(region.A / scale, region.b + region.A / scale @ shift)

    modes = []
    for mode in plant.modes:
        A = rate * scale[:, None] * mode.A / scale
        e = rate * scale * mode.e - A @ shift
        modes.append(Mode(A, rate * scale[:, None] * mode.B, e, moved(mode.region)))
    set_point = scale * plant.set_point + shift
    return plant.replace(modes=modes, domain=moved(plant.domain), set_point=set_point)


@pytest.mark.parametrize("name", PIECEWISE)
def test_a_bundled_plant_keeps_its_numbers(name):
    data, plant = bundled(name), load_problem(name)
    for mode in data["modes"]:
        mode.setdefault("e", [0] * plant.n_states)
    assert plant.to_dict() == data
    for twin in (pickle.loads(pickle.dumps(plant)), copy.deepcopy(plant), plant.replace()):
        assert twin == plant and hash(twin) == hash(plant) and twin.modes == plant.modes
        assert not twin.A.flags.writeable


def test_the_bundled_plants_are_the_reference_ones(shared):
    for path in [*shared.glob("cases/*.json"), *shared.glob("nonlinear/*.json")]:
        assert path.stem == "targets" or bundled(path.stem) == json.loads(path.read_text())


@pytest.mark.parametrize(
    ("name", "continuous", "surfaces", "home"),
    [
        ("paper_umax1", True, 2, (1,)),
        ("car_on_hill", False, 3, (3,)),
        ("johansson_flower", False, 2, (0, 1, 2, 3)),
        ("johansson_two_mode", True, 1, (0, 1)),
        ("cartpole_walls", True, 2, (1,)),
        ("tunnel_diode", True, 2, (2,)),
        ("buck_converter", True, 0, (0,)),
    ],
)
def test_what_a_plant_knows_of_itself_does_not_depend_on_units(name, continuous, surfaces, home):
    plant = load_problem(name)
    scale = np.resize([1e-3, 1e4], plant.n_states)
    for twin in (plant, in_other_units(plant, scale, 1e4 * scale / 3, 1e6)):
        known = twin.is_continuous, len(twin.surfaces), twin.home_modes
        assert known == (continuous, surfaces, home)


def test_a_jump_in_the_input_matrix_is_a_discontinuity():
    modes = [(STABLE, [0, 1]), (STABLE, [0, 2])]
    assert not PWASystem.from_slabs("x1", [0.5], modes, SQUARE, "abs(u1) <= 1").is_continuous


def test_a_jump_is_seen_across_a_border_that_agrees_only_to_rounding():
    modes = [Mode(STABLE, region="x1 <= 0.5"), Mode(STABLE, e=[0, 1], region="x1 >= 0.5000000001")]
    plant = PWASystem(modes, SQUARE)
    assert not plant.is_continuous and len(plant.surfaces) == 1


def test_velocities_and_jacobians_follow_the_mode():
    plant = load_problem("pendulum_wall")
    x, u = np.array([[0.05, 1.0], [0.15, -1.0]]), np.array([[1.0], [2.0]])
    np.testing.assert_allclose(plant.velocity(x, u), [[1, 1.5], [-1, -1.5]])
    np.testing.assert_allclose(plant.velocity(x[1], u[1], modes=0), [-1, 3.5])
    assert plant.jacobians(x, u)[0][:, 1, 0].tolist() == [10, -90]
    assert plant.jacobians(x, u, 0)[1].shape == (2, 2, 1)


@pytest.mark.parametrize("name", ["paper_umax1", "obstacle"])
@pytest.mark.parametrize("within", [None, "x2 <= 0.25", shapely.box(-1.5, -3, 3, 0.25)])
def test_a_mesh_follows_the_modes_and_covers_the_chosen_part(name, within):
    plant = load_problem(name)
    mesh = plant.triangulate(0.3, within=within)
    part = plant.domain.volume if within is None else 2.25 * (4 if within == "x2 <= 0.25" else 3.5)
    assert mesh.volumes.sum() == pytest.approx(part)
    for corners, mode in zip(mesh.vertices[mesh.simplices], plant.modes_of(mesh), strict=True):
        assert plant.regions[mode].contains(corners, 1e-12).all()


@pytest.mark.parametrize("n", [2, 3, 4])
def test_random_tilings_pass_and_a_gap_or_overlap_is_found(n):
    rng = np.random.default_rng(n)
    scale = 10.0 ** rng.integers(-4, 5, n)
    unit = np.r_[list(itertools.product([-1, 1], repeat=n)), rng.uniform(-0.9, 0.9, (7 - n, n))]
    cells = [unit[s] for s in Delaunay(unit).simplices]
    cells = [c * scale for c in cells if abs(np.linalg.det(c[1:] - c[0])) > 1e-9]
    regions = [Polytope.from_vertices(cell) for cell in cells]

    def build(regions):
        return PWASystem([Mode(-np.eye(n), region=r) for r in regions], Polytope.box(-scale, scale))

    assert build(regions).is_continuous
    for k in rng.choice(len(cells), 2):
        others, centre = regions[:k] + regions[k + 1 :], cells[k].mean(0)
        for factor, word, holders in ((1 - 1e-5, "gap", {0}), (1 + 1e-5, "overlap", {2, 3})):
            changed = [*others, Polytope.from_vertices(centre + factor * (cells[k] - centre))]
            with pytest.raises(InputError, match=word) as error:
                build(changed)
            assert sum(region.contains(point_in(error)) for region in changed) in holders


def test_regions_matter_only_within_the_domain():
    ring = shapely.box(-3, -3, 3, 3).difference(shapely.box(1, 1, 2, 2))
    regions = ["x1 <= 1.25", "x1 >= 1.25, x2 <= 1.5"]
    regions += ["x1 >= 1.75, 1.5 <= x2 <= 1.75", "x1 >= 1.25, x2 >= 1.75", "x1 >= 5, x1 <= 4"]
    modes = [Mode(STABLE, region=region) for region in regions]
    assert len(PWASystem(modes, ring).modes) == 5
    with pytest.raises(InputError, match="gap"):
        PWASystem(modes, shapely.box(-3, -3, 3, 3))
    half = load_problem("johansson_flower").replace(domain=Polytope.box([0, -1], [1, 1]))
    assert len(half.modes) == 4


def test_a_mode_that_holds_only_on_a_border_is_refused():
    modes = [Mode(STABLE, region=r) for r in ("x2 <= 0", "x2 >= 0", "0 <= x2 <= 0")]
    with pytest.raises(InputError, match=r"modes\[2\]: region: has no interior"):
        PWASystem(modes, SQUARE)


def test_a_mode_that_a_mesh_could_step_over_or_borrow_is_refused():
    def wall(width, place=0.5):
        modes = [Mode([[-1]]), Mode([[1]]), Mode([[-1]])]
        return PWASystem.from_slabs("x1", [place, place + width], modes, "abs(x1) <= 1")

    assert len(wall(1e-8).modes) == 3
    for place in 0.5, 1 - 1e-6:
        with pytest.raises(InputError, match=r"modes\[1\].*thinner than 4e-09"):
            wall(3.5e-9, place)
    modes = [Mode(STABLE, region=r) for r in ("x2 <= 0", "x2 >= 0", "1e-11 <= x2 <= -1e-11")]
    with pytest.raises(InputError, match=r"modes\[2\]: region: has no interior"):
        PWASystem(modes, SQUARE)


def voronoi(n, count, missing=0):
    sites = np.random.default_rng(0).uniform(-1, 1, (count, n))
    squares = (sites**2).sum(1)
    regions = [Polytope(2 * (sites - site), squares - squares[k]) for k, site in enumerate(sites)]
    modes = [Mode(-np.eye(n), region=region) for region in regions[missing:]]
    return PWASystem(modes, Polytope.box([-1] * n, [1] * n))


@pytest.mark.slow
def test_many_voronoi_regions_are_checked_or_refused_by_a_named_limit():
    assert len(voronoi(4, 256).modes) == 256
    with pytest.raises(InputError, match="gap"):
        voronoi(3, 30, missing=1)
    with pytest.raises(InputError, match="limit of 50,000 corners"):
        voronoi(6, 256)


def test_the_equilibrium_allowance_is_a_billionth_of_the_terms():
    def build(offset):
        return PWASystem([Mode([[-2]], [1], [offset])], "-1 <= x1 <= 3", "abs(u1) <= 1e6")

    assert build(5.9e-9).e[0, 0] == 5.9e-9
    with pytest.raises(InputError, match=r"residual x' is \[6.1e-09\]"):
        build(6.1e-9)


@pytest.mark.parametrize(
    ("name", "rounded"),
    [("buck_converter", {"set_input": 0.417}), ("tunnel_diode", {"set_point": [0.371, 0.643]})],
)
def test_a_rounded_set_point_is_answered_with_the_exact_one(name, rounded):
    plant = load_problem(name)
    with pytest.raises(InputError, match="Rounding may be to blame") as error:
        plant.replace(**rounded)
    x, u = map(
        json.loads, re.search(r"is x = (\[.*?\]), u = (\[.*?\])$", str(error.value)).groups()
    )
    np.testing.assert_allclose([*x, *u], [*plant.set_point, *plant.set_input], 1e-12)
    assert plant.replace(set_point=x, set_input=u).name == name


def test_a_forgotten_input_is_supplied():
    with pytest.raises(InputError, match=r"input that holds this state is u = \[0.41666"):
        load_problem("buck_converter").replace(set_input=None)


def test_a_plant_is_immutable():
    A = -np.eye(2)
    plant = PWASystem([Mode(A)], SQUARE)
    A[0, 0] = 5
    assert plant.A[0, 0, 0] == -1
    with pytest.raises(AttributeError, match="replace"):
        plant.name = "other"
    with pytest.raises(InputError, match="did you mean 'set_point'"):
        plant.replace(setpoint=[0, 0])


def test_loading_imports_no_solver():
    code = (
        "import sys, pwactl\n"
        "[pwactl.load_problem(name).is_continuous for name in ('two_input', 'obstacle')]\n"
        "assert not {'scipy.optimize', 'highspy', 'clarabel', 'daqp', 'picos'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_forgotten_region_is_an_overlap():
    for region in (None, "x1 >= 0.5"):
        with pytest.raises(InputError, match="overlap"):
            PWASystem([Mode(STABLE), Mode(STABLE, region=region)], SQUARE)
