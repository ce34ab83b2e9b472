"""Nonlinear modes, kinks, and planes where a plant ends.

True velocities come from numpy's own evaluation of the same text.
"""

import pickle
from itertools import product
from unittest.mock import Mock

import numpy as np
import pytest

import pwactl
from pwactl import Candidate, InputError, Mode, NonlinearSystem, Triangulation, load_problem
from pwactl.plant.base import dynamics_of
from pwactl.plant.dynamics import Doubles
from pwactl.plant.io.writing import oldest_format
from pwactl.plant.model import kinks
from pwactl.proof.kernel.arithmetic import Ball

BOX, LIMIT = "abs(x1) <= 2, abs(x2) <= 2", "abs(u1) <= 1"
NUMPY = vars(np) | {"min": np.minimum, "max": np.maximum, "sat": np.clip}
PARAMETERS = {"k": "2 +- 0.5", "gap": 0.7}
KINKS = [
    ("u1 - 0.2*x2*abs(x2) - k*max(x1 - gap, 0)", 4, True),
    ("u1*cos(x1) - sat(3*x1 + x2, -1, 0.5)/k", 3, True),
    ("u1 + sin(x1)*abs(abs(x2) - 1/3)", 4, True),
    ("u1 - k*sign(x2 - 1)*x1**2", 2, False),
    ("min(u1 + x1, u1)*exp(x2) + max(x1, min(x2, sqrt(2)))**3", 7, True),
    ("u1 + x2*abs(x1 - 0.1) + x2*sign(0.3 - 3*x1)", 2, False),
    ("u1 + abs(x1) + abs(x2) - abs(x1 - x2)*k", 6, True),
    ("u1*sign(gap - 1) + x1*max(gap, 1) + x2*sign(0*x1)", 1, True),
]


def plant_with(text, domain=BOX, **keywords):
    return NonlinearSystem(["x2", text], domain, LIMIT, parameters=PARAMETERS, **keywords)


def truth(text, z, k=2.0):
    values = dict(zip(["x1", "x2", "u1"], np.moveaxis(z, -1, 0), strict=True), k=k, gap=0.7)
    return eval(text, NUMPY, values)


def leaning(**keywords):
    contact = Mode([[0, 1], ["1 - k", 0]], [0, 1], [0, "k/2"], region="x1 >= 0.5", name="contact")
    free = Mode(dynamics=["x2", "sin(x1) - x2*abs(x2) + u1"], region="x1 <= 0.5")
    return NonlinearSystem([free, contact], BOX, LIMIT, parameters=PARAMETERS, **keywords)


LEANING = "where(x1 <= 0.5, sin(x1) - x2*abs(x2), (1 - k)*x1 + k/2) + u1"


@pytest.mark.parametrize(("text", "modes", "is_continuous"), KINKS)
def test_the_modes_together_are_the_expression(text, modes, is_continuous):
    plant, z = plant_with(text), np.random.default_rng(0).uniform(-4, 4, (20, 30, 3))
    assert plant.velocity(z[..., :2], z[..., 2:])[..., 1] == pytest.approx(truth(text, z))
    assert (len(plant.regions), plant.is_continuous) == (modes, is_continuous)
    assert plant.to_dict()["dynamics"] == ["x2", text]


@pytest.mark.parametrize(("has_band", "error"), list(product([False, True], [0, 0.1])))
@pytest.mark.parametrize("text", [text for text, _, _ in KINKS[:5]] + [LEANING])
def test_true_velocities_lie_in_the_sets_of_each_cell_and_face(text, has_band, error):
    loop, random = {"input_error": error}, np.random.default_rng(1)
    plant = leaning(loop=loop) if text == LEANING else plant_with(text, loop=loop)
    mesh = plant.triangulate(0.2)
    x, cells = mesh.vertices, mesh.simplices
    u, band = random.uniform(-1, 1, (len(x), 1)), has_band * random.uniform(0, 0.3, (len(x), 1))
    sets = dynamics_of(plant).over(
        x, u, cells, plant.modes_of(mesh), u + band if has_band else None
    )
    assert sets.bounded.all()

    every = np.arange(len(cells))
    for corners in [0, 1, 2], [0, 1], [0, 2], [1, 2]:
        picked = np.tile(corners, (len(cells), 1))
        weights = random.dirichlet([0.5] * len(corners), 50)
        z = weights @ np.c_[x, u][cells[:, corners]]
        z[..., :2] += 1e-11 * (x[cells].mean(axis=1, keepdims=True) - z[..., :2])  # off a jump
        z[..., 2:] += random.integers(2, size=(50, 1)) * (weights @ band[cells[:, corners]])
        z[..., 2] += random.choice([-error, error], 50)
        true = truth(text, z, k=random.uniform(1, 3, 50).clip(1.5, 2.5))
        f = weights @ sets.generators(Ball, every, picked).middle  # (C, K, 50, n)
        radius = weights @ sets.radius(Ball, every, picked).middle
        assert (true <= (f + radius)[..., 1].max(axis=1) + 1e-8).all()
        assert (true >= (f - radius)[..., 1].min(axis=1) - 1e-8).all()


def test_each_mode_has_its_own_radius():
    plant = NonlinearSystem("-x1 + max(x1 - 1, 0)**2", "abs(x1) <= 2")
    cells = np.array([[[0.5], [1.0]], [[1.0], [1.5]], [[0.5], [1.5]]])
    radii = plant.remainder(cells, cells[..., :0])[..., 0]
    assert radii == pytest.approx(np.array([[0, 0], [1 / 16, 1 / 16], [np.inf, np.inf]]))


def test_a_spring_on_one_side_is_piecewise_affine():
    dynamics = dynamics_of(plant_with("u1 - k*max(x1 - gap, 0)"))
    assert dynamics.is_affine and not dynamics_of(plant_with("u1 - x2*abs(x2)")).is_affine


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("u1 - sat(u1, -0.1, 0.1)", "sat of an input .* dead zone"),
        ("u1*abs(u1)", "not smooth at the set point .* abs of an input"),
        ("u1 + max(sin(x1), 0)", "max of something that is not affine"),
        ("u1 + abs(x1*x2)", "abs of something that is not affine"),
        ("u1 + max(k*x1, 0)", "max of a parameter that has a range"),
        ("u1 + sat(x1, 1, -1)", "lower end above its upper"),
        ("u1 + sat(x1)", "three arguments"),
        ("u1 + max(x1)", "two arguments or more"),
        ("u1 + x1*sign(1/0)", "undefined"),
        ("u1 + heaviside(x1)", "with sign"),
        ("u1 + sqrt(abs(x1))", "not smooth at the set point"),
    ],
)
def test_a_kink_that_no_plane_splits_is_refused_by_name(text, cause):
    with pytest.raises(InputError, match=rf"dynamics\[1\].*{cause}"):
        plant_with(text)


def test_the_modes_are_limited(monkeypatch):
    monkeypatch.setattr(pwactl.limits, "MAX_MODES", 15)
    text = "+".join(f"x2*abs(x1 - {k}/10) + x1*abs(x2 - {k}/10)" for k in range(3))
    with pytest.raises(InputError, match=r"kinks.* 15 modes"):
        plant_with(text)


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({"dynamics": ["x2", "x3"]}, r"modes\[1\]: dynamics\[1\] .* unknown name"),
        ({"dynamics": ["x2"]}, "is for 1 states"),
        ({"dynamics": ["x2", "u1"], "A": np.eye(2)}, "in place of A"),
        ({"A": np.eye(2)}, r"modes\[1\]: B: has 0 columns"),
        ({"models": [(np.eye(2), [0, 1]), (-np.eye(2), [0, 1])]}, "models: are not taken"),
        ({"dynamics": ["x2", "u1"], "region": "x1 >= 1.5"}, "gap"),
        ({"dynamics": ["x2", "u1"], "region": "x1 >= 0.5"}, "overlap"),
    ],
)
def test_modes_that_do_not_fit_are_refused(second, cause):
    modes = [{"dynamics": ["x2", "u1"], "region": "x1 <= 1"}, {"region": "x1 >= 1"} | second]
    with pytest.raises(InputError, match=cause):
        NonlinearSystem(modes, BOX, LIMIT)


def test_nonlinear_modes_survive_files_and_further_states(tmp_path):
    plant, z = leaning(), np.random.default_rng(0).uniform(-2, 2, (50, 3))
    plant.save(tmp_path / "plant.yaml")
    assert load_problem(tmp_path / "plant.yaml") == plant == pickle.loads(pickle.dumps(plant))
    assert len(plant.to_dict()["modes"]) == 2 and len(plant.regions) == 3
    assert plant.with_rate_limit(1).velocity(z, [0.5])[:, 1] == pytest.approx(truth(LEANING, z))
    longer = plant.with_integral_action("x1", 1).velocity(z, z[:, 2:])
    assert longer[:, 1:] == pytest.approx(np.c_[truth(LEANING, z), z[:, 0]])
    with pytest.raises(InputError, match="NonlinearSystem"):
        pwactl.PWASystem(plant.dynamics, BOX, LIMIT)


def test_dry_friction_is_at_rest_in_the_sense_of_filippov():
    assert plant_with("u1 - 0.3*sign(x2)").is_disturbed
    with pytest.raises(InputError, match="no equilibrium"):
        plant_with("u1 + 0.5 - 0.3*sign(x2)")


def sliding(drift):
    """On x2 = 0 both sides push inward, and the state slides with x1' = drift x1 + x1^3 / 100."""
    rates = [f"{drift}*x1 + x1**3/100", "-x2 - 3*abs(x1)*sign(x2)"]
    plant = NonlinearSystem(rates, BOX)
    points = [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]]
    mesh = Triangulation(points, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 1]])
    return pwactl.verify(plant, Candidate(mesh, [0, 1, 1, 1, 1], level=1, decay_rate=0.1))


def test_a_false_claim_of_sliding_on_a_nonlinear_jump_is_refused():
    assert sliding(-0.5)
    assert {violation.condition for violation in sliding(0.5).violations} == {5}


@pytest.mark.parametrize(
    ("text", "volume"),
    [
        ("u1 + x2*sqrt(x1 + 2)", 16),
        ("u1 + x2*log(1 - x1)", 12),
        ("u1 + x2/(k*(x1 + x2 - 2)**2)", 14),
        ("u1 + asin(x1) + tan(x2*pi/3)", 6),
        ("u1 + x2*sqrt(abs(x1 - 1))", 12),
        ("u1 + max(x1 - 1, 0)**1.5", 12),
    ],
)
def test_a_mesh_ends_just_short_of_where_the_plant_does(text, volume):
    plant = plant_with(text)
    assert 0.99 * volume < plant.triangulate().volumes.sum() < volume
    assert plant.domain.volume == 16 and oldest_format(plant.nominal()) == 2


def test_a_plane_is_no_wall_if_another_mode_can_cross_it():
    ending = Mode(dynamics=["x2", "u1 + sqrt(1 - x2)"], region="x1 >= 1")
    plant = NonlinearSystem([Mode(dynamics=["x2", "u1"], region="x1 <= 1"), ending], BOX, LIMIT)
    assert plant.triangulate().volumes.sum() == pytest.approx(16)


@pytest.mark.parametrize(
    "term",
    [
        "k*sqrt(2*{y})/3 + sin(x1)",
        "sqrt({y})*cos(u1 + x2)",
        "{y}**0.3 - 1/(k*{y}) + x2**2",
        "log({y}) + 2*sqrt({y}) - sqrt({y})**3",
        "(u1 - 2/{y}**2)/k - log(3*{y})**2",
    ],
)
@pytest.mark.parametrize("slant", [0, 1])
def test_a_thin_simplex_beside_an_edge_has_a_true_bound(term, slant):
    text, random = f"x2*0 + {term.format(y=f'(x1 - {slant}*x2 + 1)')}", np.random.default_rng(0)
    rest = float(truth(text, np.zeros(3)))
    plant = plant_with(f"{text} - {rest!r}").with_parameters(k=2)
    along, gaps = random.uniform(-1, 1, (200, 3)), 10 ** random.uniform(-3, 0, (200, 3))
    gaps[:20, 0] *= -1  # these reach across
    z = np.stack([slant * along - 1 + gaps, along, random.uniform(-1, 1, (200, 3))], axis=2)
    z[-20:, 0] = 0  # and these have the set point as a corner
    bound = plant.remainder(z[..., :2], z[..., 2:])[..., 1]
    assert np.isinf(bound[:20]).all() and np.isfinite(bound[20:]).all() and not bound[-20:, 0].any()
    weights = random.dirichlet([0.5] * 3, 100)
    errors = truth(text, weights @ z[20:]) - truth(text, z[20:]) @ weights.T
    assert (np.abs(errors) <= bound[20:] @ weights.T + 1e-13).all()


def test_a_square_root_costs_little_however_near_its_end():
    plant = NonlinearSystem(
        "1 - k*sqrt(x1)", "0 <= x1 <= 2", parameters={"k": "1 +- 1"}, set_point=1
    )
    cell = np.array([[[1e-6], [0.5]]])
    # The tangent at 1/4 is 1/4 + x1, and k is at most 2.
    expected = 2 * np.array([0.25, 0.75 - np.sqrt(0.5)])
    assert plant.remainder(cell, cell[..., :0]).ravel() == pytest.approx(expected, rel=0.01)


def test_a_kink_makes_version_2_and_a_file_of_version_1_still_opens():
    plant = NonlinearSystem("-x1*abs(x1 + 1.5)", "abs(x1) <= 2")
    mesh = Triangulation([[-0.5], [0], [0.5]], [[0, 1], [1, 2]])
    data = pwactl.certify(plant, Candidate(mesh, [1, 0, 1])).to_dict()
    assert (data["version"], data["modes"]) == (2, [1, 1])
    assert pwactl.ClosedLoopCertificate.from_dict(data | {"version": 1, "modes": [0, 0]})


def test_generators_and_their_derivatives_are_those_of_each_cell_s_mode():
    plant = NonlinearSystem("-x1 + sign(x1 - 1)*x1**2", "abs(x1) <= 2")
    x, cells = np.array([[0.5], [1], [2]]), np.array([[0, 1], [1, 2]])
    sets = dynamics_of(plant).over(x, x[:, :0], cells, np.array([0, 1]))
    assert sets.generators(Doubles, slice(None)).ravel().tolist() == [-0.75, -2, 0, 2]
    assert sets.jacobians()[0].ravel().tolist() == [-2, -3, 1, 3]


@pytest.mark.parametrize(
    "switch",
    [
        "x1 - 1.5 + 1e16*(sqrt(1 + 2e-16) - 1)",
        "exp(1e-17) - 1",
        "1e-200*1e-200",
        "1e-200*1e-200*x1",
    ],
)
def test_a_switch_whose_place_is_lost_in_rounding_is_refused(switch):
    with pytest.raises(InputError, match="lost in rounding"):
        NonlinearSystem([f"-x1 + 2*x1*sign({switch})"], "abs(x1) <= 3")


@pytest.mark.parametrize("size", [10, 1e12, 1e18])
def test_no_domain_is_large_enough_to_hide_the_slab_between_two_kinks(size):
    texts = ["-x1 + 2*(sign(x1 - x2 - 0.25) - sign(x1 - x2 - 0.5))", "-x2"]
    plant = NonlinearSystem(texts, pwactl.Polytope.box([-size] * 2, [size] * 2))
    assert len(plant.regions) == 3
    assert plant.regions[1].contains([0.4, 0])


def test_yaml_may_cut_an_expression_at_its_commas(tmp_path):
    text = f"domain: {BOX}\ninputs: {LIMIT}\ndynamics: [x2, u1 - sat(x1, -0.5, 1e-1)]"
    (tmp_path / "plant.yaml").write_text(text)
    assert load_problem(tmp_path / "plant.yaml").velocity([1, 0], [0]).tolist() == [0, -0.1]


@pytest.mark.slow
def test_the_region_runs_up_to_where_the_plant_ends():
    rates = ["u1 - sqrt(x1 - x2)", "sqrt(x1 - x2) - 2*sqrt(x2)"]
    limits = "0 <= x1 <= 2, 0 <= x2 <= 1", "0 <= u1 <= 2"
    tanks = NonlinearSystem(rates, *limits, set_point={"x2": 0.2})
    found = pwactl.Synthesizer(tanks, max_simplices=150, progress=False).run()
    assert 0.72 < found.region.share < 0.75  # the part of the domain where x1 > x2


@pytest.mark.slow
def test_the_region_passes_a_point_where_two_kinks_cross():
    rates = ["x2", "u1 - 0.2*x2*abs(x2) - 2*max(x1 - 3, 0)"]
    boat = NonlinearSystem(rates, "abs(x1) <= 5, abs(x2) <= 4", LIMIT)
    assert pwactl.Synthesizer(boat, effort=0.3, progress=False).run().region.contains([4, 1])


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_too_many_pieces_are_refused_before_a_second_one_is_made(unit, monkeypatch):
    made = Mock(wraps=kinks.Piece)
    monkeypatch.setattr(kinks, "Piece", made)
    walls = (f"max(x1/{unit} + {k / 20}*x2 - {1 + k * k % 11 / 10}, 0)" for k in range(40))
    with pytest.raises(InputError, match="past pwactl's limit of 256 modes"):
        NonlinearSystem(["x2", " + ".join(walls)], f"abs(x1) <= {3 * unit}, abs(x2) <= 3")
    assert made.call_count == 1


def test_many_kinks_that_make_few_pieces_are_taken():
    walls = (f"max({k}*x1 + {k}*x2 - {k * (1 + k % 3)}, 0)" for k in range(1, 13))
    assert len(NonlinearSystem(["x2", " + ".join(walls)], BOX).regions) == 4
