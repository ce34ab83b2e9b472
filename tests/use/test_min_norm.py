import pickle

import numpy as np
import pytest
from loop_designs import decay_excess, diamond
from proof_designs import DIAMOND, box, contracting, fan, gauge, ring
from scipy.optimize import minimize

import pwactl
from pwactl import InputError, MinNormController, Mode, Polytope, PWASystem, certify, simulate
from pwactl.control import min_norm

CERTIFICATE = diamond()


def as_printed(x):
    """The paper's program for the diamond, whose one row has a closed form."""
    gradient = np.where(x < 0, -1.0, 1.0)
    need = np.abs(x[..., :1]) + 0.5 * np.abs(x).sum(axis=-1, keepdims=True)
    return -gradient * need / 2


@pytest.mark.slow
def test_the_program_as_printed_diverges_and_the_repaired_one_does_not():
    start = [0.3, 0.02]
    printed = simulate(CERTIFICATE, start, 4, controller=as_printed)
    assert printed.states[-1] == pytest.approx([0.3 * np.e, 0], abs=0.01)
    law = MinNormController(CERTIFICATE, linear=[0, 0])
    repaired = simulate(CERTIFICATE, start, 4, controller=law)
    assert decay_excess(CERTIFICATE, [repaired]) < 2e-4 and repaired.keeps_limits


def test_away_from_facets_it_is_the_papers_program():
    points = np.array([[0.3, 0.2], [-0.1, 0.4], [-0.2, -0.2]])
    law = MinNormController(CERTIFICATE, linear=[0, 0])
    assert law(points) == pytest.approx(as_printed(points), abs=1e-6)
    assert law(points[0]) == pytest.approx(as_printed(points[0]), abs=1e-6)
    assert (law([0, 0]) == 0).all()


def test_by_default_an_unstable_plant_gets_its_least_energy_input():
    """For x' = x + u the effort of u = -k x is k**2 / (2 k - 2), which is least at k = 2."""
    mesh = pwactl.Triangulation([[0], [-1], [1]], [[0, 1], [0, 2]])
    plant = PWASystem([Mode([[1]], [[1]])], box(1), box(1, 4))
    certificate = certify(plant, gauge(mesh, [[0], [1.1], [-4]]))
    assert MinNormController(certificate)([[0.5], [-0.5]])[:, 0] == pytest.approx([-1, 0.55])
    assert MinNormController(certificate, linear=0)([0.5]) == pytest.approx([-0.55])


def test_it_is_continuous_across_a_facet():
    above, below = MinNormController(CERTIFICATE)([[0.5, 1e-9], [0.5, -1e-9]])
    assert above == pytest.approx(below, abs=1e-6)


def weight(x):
    return np.array([[1 + x[0] ** 2, 0.4], [0.4, 2]])


def pull(x):
    return np.array([x[1], -0.3])


def test_a_users_cost_agrees_with_a_second_solver():
    law = pickle.loads(pickle.dumps(MinNormController(CERTIFICATE, quadratic=weight, linear=pull)))
    points = np.random.default_rng(0).uniform(0.1, 0.45, (6, 2))
    for x, u in zip(points, law(points), strict=True):
        row = {"type": "ineq", "fun": lambda u, x=x: -x[0] - u.sum() - 0.5 * x.sum()}
        peer = minimize(
            lambda u, x=x: u @ weight(x) @ u + pull(x) @ u, [0, 0], constraints=row, tol=1e-12
        )
        assert u == pytest.approx(peer.x, abs=1e-5)


def leave_everything_to_daqp(monkeypatch):
    monkeypatch.setattr(min_norm, "_projected", lambda _, wanted, *__: wanted * np.nan)


def test_the_closed_form_agrees_with_daqp_near_faces_too(monkeypatch):
    generator = np.random.default_rng(1)
    points = generator.uniform(-0.6, 0.6, (300, 2)) * 10.0 ** generator.integers(-3, 1, (300, 2))
    law = MinNormController(CERTIFICATE, quadratic=[[1, 0.3], [0.3, 0.2]])
    inputs = law(points)
    leave_everything_to_daqp(monkeypatch)
    assert inputs == pytest.approx(law(points), abs=1e-8)


@pytest.mark.parametrize("answer", [([0, 0], -1), ([-9, 9e3], 1), ([np.nan, 0], 1)])
def test_a_failed_or_wrong_solve_gives_the_cpa_input(monkeypatch, answer):
    leave_everything_to_daqp(monkeypatch)
    monkeypatch.setattr(min_norm.daqp, "solve", lambda *_, **__: (answer[0], 0, answer[1], {}))
    x = [0.3, 0.2]
    assert MinNormController(CERTIFICATE)(x) == pytest.approx(CERTIFICATE.controller(x))


def test_it_asks_for_the_rate_of_the_shell_and_measures_from_the_set_input():
    """x' = u - 3, with a CPA law whose rate falls from 2 at the set point to 1 at the border."""
    plant = PWASystem([Mode([[0]], [[1]], [-3])], box(1), Polytope.box([0], [6]), set_input=[3])
    x = np.array([-2, -1, 0, 1, 2.0])
    mesh = pwactl.Triangulation(x[:, None], [[0, 1], [1, 2], [2, 3], [3, 4]])
    certificate = certify(plant, pwactl.Candidate(mesh, np.abs(x), 3 - 2 * np.sign(x)[:, None]))
    assert certificate.decay_rate == pytest.approx(1, abs=1e-3)
    assert MinNormController(certificate)([0.5]) == pytest.approx([3 - 2 * 0.5], abs=1e-5)


def test_it_keeps_the_bound_where_the_plant_slides():
    """For x1 > 0 both modes push into x2 = 0, and the input's effect on x2 has opposite signs."""
    modes = [
        Mode([[0.2, 0], [-side, -1]], [[1], [0.5 * side]], region=Polytope([[0, -side]], [0]))
        for side in (1, -1)
    ]
    control = [[0], [-1], [0], [3], [0]]
    candidate = pwactl.Candidate(DIAMOND, [0, 1, 0.5, 1, 0.5], control)
    certificate = certify(PWASystem(modes, box(2), box(1, 4)), candidate)
    starts = certificate.region.sample(8)
    runs = simulate(certificate, starts, 3, controller=MinNormController(certificate))
    assert any(run.sliding.any() for run in runs)
    assert runs.keeps_limits.all() and decay_excess(certificate, runs) < 1e-3


def test_a_simulation_does_not_hop_over_a_thin_steep_simplex():
    """The drift carries x1 to a wall in V at 0.5. On either side of it no input is needed."""
    plant = PWASystem([Mode([[0.2, 0], [0, -2]], [[1], [0]])], box(2), box(1))
    x1, heights = np.array([-1.9, 0, 0.5, 0.5001, 1.9]), np.array([1.9, 0, 0.05, 0.35, 0.49])
    vertices = np.array([[a, b] for a in x1 for b in (-2, 0, 2)])
    corners = np.array([0, 1, 3, 4, 6, 7, 9, 10])[:, None, None]
    mesh = pwactl.Triangulation(
        vertices, (corners + np.array([[0, 1, 3], [1, 3, 4]])).reshape(-1, 3)
    )
    values = heights.repeat(3) + np.abs(vertices[:, 1]) / 4
    certificate = certify(plant, pwactl.Candidate(mesh, values, -0.5 * vertices[:, :1]))
    starts = np.column_stack([np.linspace(0.47, 0.49, 5), np.full(5, 0.5)])
    runs = simulate(certificate, starts, 20, controller=MinNormController(certificate, linear=0))
    assert max(run.states[:, 0].max() for run in runs) == pytest.approx(0.5, abs=2e-3)


def test_it_keeps_the_true_rows_of_a_plant_that_is_not_affine_in_its_input():
    plant = pwactl.NonlinearSystem(["u1 + 0.2*u1**2"], box(1, 1), box(1, 2))
    x = np.linspace(-1, 1, 21)
    mesh = pwactl.Triangulation(x[:, None], np.c_[:20, 1:21])
    certificate = certify(plant, pwactl.Candidate(mesh, np.abs(x), -x[:, None]))
    points = certificate.region.sample(200)
    inputs, values = MinNormController(certificate)(points), certificate.lyapunov(points)
    rates = certificate.shells.rates[np.searchsorted(certificate.shells.levels, values)]
    falls = -np.sign(points[:, 0]) * plant.velocity(points, inputs)[:, 0]
    assert (falls >= rates * values * (1 - 1e-8)).all()
    assert (inputs**2).sum() < 0.9 * (points**2).sum()


def test_outside_the_region_it_gives_the_cpa_input_of_the_border():
    inputs = MinNormController(CERTIFICATE)([[1.5, 1.5], [0.1, 0.2]])
    assert inputs[0] == pytest.approx(CERTIFICATE.controller([0.495, 0.495]), abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"certificate": CERTIFICATE.system}, "certificate: expected"),
        ({"certificate": certify(contracting(), gauge(fan(ring(5))))}, "no input"),
        ({"quadratic": [[1, 0], [0, -1]]}, "positive definite"),
        ({"quadratic": lambda x: [1, 1]}, r"quadratic: expected shape \(2, 2\)"),
        ({"linear": [np.nan, 0]}, "linear"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        MinNormController(**{"certificate": CERTIFICATE} | arguments)
