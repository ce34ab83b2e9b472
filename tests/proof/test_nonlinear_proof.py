import numpy as np
import pytest
from proof_designs import box, contracting, failed, grid
from scipy.integrate import solve_ivp

from pwactl import Candidate, Mode, NonlinearSystem, PWASystem, Triangulation, certify, verify

PENDULUM = NonlinearSystem(["x2", "sin(x1) - cos(x1)*u1"], box(2, 1.5), box(1, 1))


def saturated_lqr(plant):
    """V and u of LQR for x'' = x - u, on a grid on which V is round."""
    root = np.sqrt(2)
    P = np.array([[2 + root, 1 + root], [1 + root, 1 + root]])
    mesh = grid(2, 30)
    x = 1.2 * mesh.vertices @ np.linalg.inv(np.linalg.cholesky(P))
    design = Candidate(
        Triangulation(x, mesh.simplices), np.hypot(*mesh.vertices.T), np.clip(x @ P[1], -1, 1)
    )
    return certify(plant, design)


def test_a_certificate_for_the_linearisation_is_refused_where_it_is_false():
    linear = saturated_lqr(PWASystem([Mode([[0, 1], [1, 0]], [[0], [-1]])], box(2, 1.5), box(1, 1)))
    truth = NonlinearSystem(["x2", "x1 + 4*x1**3 - u1"], box(2, 1.5), box(1, 1))
    verdict = linear.verify(truth)
    assert failed(verdict) == {4}
    # At x1 = 0.55 the plant pulls harder than any input can hold.
    assert linear.region.contains([0.55, 0]) and truth.velocity([0.55, 0], [1])[1] > 0
    assert 0 < saturated_lqr(truth).region.volume < linear.region.volume


def test_a_bump_between_the_vertices_is_not_missed():
    design = Candidate(Triangulation([[0], [1], [-1]], [[0, 1], [0, 2]]), [0, 1, 1], decay_rate=0.5)
    bumpy = NonlinearSystem(["-x1 + 2*sin(pi*x1)**2"], box(1))
    assert verify(contracting(1), design) and verify(NonlinearSystem("-x1", box(1)), design)
    assert bumpy.velocity([[0.5], [1]], [])[:, 0] == pytest.approx([1.5, -1])
    assert failed(verify(bumpy, design)) == {4}


def test_a_pole_between_the_vertices_is_a_violation():
    mesh = Triangulation([[-0.1], [0], [0.1], [1]], [[0, 1], [1, 2], [2, 3]])
    plant = NonlinearSystem(["-x1 + 1e-9*x1/(x1 - 0.5)"], box(1))
    design = Candidate(mesh, [1, 0, 0.1, 1], decay_rate=0.5)
    [violation] = verify(plant, design.replace(level=1)).violations
    assert (violation.condition, violation.simplex) == (4, 2) and "twice" in violation.message
    assert certify(plant, design).level == 0.1


def test_runs_of_the_true_equations_keep_the_bounds():
    found = saturated_lqr(PENDULUM)
    starts, times = found.region.sample(40), np.linspace(0, found.settling_bound(), 60)

    def field(_, flat):
        x = flat.reshape(-1, 2)
        return np.column_stack(
            [x[:, 1], np.sin(x[:, 0]) - np.cos(x[:, 0]) * found.controller(x)[:, 0]]
        ).ravel()

    run = solve_ivp(field, times[[0, -1]], starts.ravel(), t_eval=times, rtol=1e-5, atol=1e-9)
    states = run.y.reshape(40, 2, -1).swapaxes(1, 2)
    assert (found.lyapunov(states) <= found.decay_bound(starts, times) + 1e-7).all()
    assert np.abs(states[:, -1]).max() < 0.015
