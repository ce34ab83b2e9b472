"""The hulls of nonlinear plants."""

import numpy as np
import pytest

import pwactl
from pwactl import HullInitializer, NonlinearSystem
from pwactl.search.hulls import bisection, mending
from pwactl.search.hulls.contraction import Pieces
from pwactl.search.hulls.convex import Hull
from pwactl.search.hulls.curved_sets import CurvedSets
from pwactl.search.hulls.envelope import envelope_design, envelope_mesh
from pwactl.search.hulls.modes import Modes
from pwactl.search.hulls.trajectories import Motion, TrajectoryProgram
from pwactl.search.problem import ScaledProblem
from pwactl.search.task import Task

ORIGIN = np.zeros((1, 3))


def driven_pendulum():
    """An inverted pendulum on a cart, whose acceleration follows the input with a lag."""
    return NonlinearSystem(
        ["x2", "sin(x1) - x3*cos(x1)", "2*(u1 - x3)"],
        "abs(x1) <= 1, abs(x2) <= 1, abs(x3) <= 1.5",
        "abs(u1) <= 1.5",
    )


@pytest.fixture(scope="module")
def built():
    problem = ScaledProblem(driven_pendulum())
    task = Task(problem.system, effort=0.2)
    return problem, task, CurvedSets(problem, task).build()


def test_only_the_states_that_bend_the_dynamics_are_curved():
    assert Modes(ScaledProblem(driven_pendulum())).curved.tolist() == [True, False, True]


def test_a_trajectory_takes_the_plants_own_steps():
    problem = ScaledProblem(driven_pendulum())
    modes, steps, rate = Modes(problem), np.full(12, 0.4), 0.02
    motion = Motion(modes, 0, modes.state_limits, modes.input_limits, rate, ORIGIN)
    targets = 0.3 * np.r_[np.eye(3), -np.eye(3)]
    x = TrajectoryProgram(motion, steps, targets).farthest(np.array([1.0, 0, 0]))
    f = problem.dynamics.velocity(x, np.zeros((len(x), 1)), np.zeros(len(x), int))
    errors = np.diff(x, axis=0) / 0.4 - (f + rate * x)[:-1]
    assert x[0, 0] > 0.7 and np.abs(errors[:, :2]).max() < 1e-3  # The input moves only x3.


def test_an_edge_can_fail_though_its_ends_hold():
    """On the face x1 = 1, x1' is -1 at the corners and +1 where x2 = 0."""
    cube = "abs(x1) <= 1, abs(x2) <= 1, abs(x3) <= 1"
    system = NonlinearSystem(["2*x1**3*(1 - x2**2) - x1", "-x2", "u1"], cube, "abs(u1) <= 1")
    hull = Hull(0.999 * np.array(np.meshgrid(*[[-1.0, 1]] * 3)).reshape(3, -1).T)
    facets, modes = Pieces(hull.points, hull.facets, hull.normals), Modes(ScaledProblem(system))
    assert not len(facets.slow_faces(modes, ORIGIN, 0.1, (1,), np.ones(8, bool)))
    ends = hull.points[facets.slow_faces(modes, ORIGIN, 0.1, (0.5, 0.5), np.ones(8, bool))]
    assert len(ends) == 6 and (ends.prod(axis=1)[:, :2] * [1, -1] > 0).all()


@pytest.mark.slow
def test_the_design_is_proven_and_falls_under_the_true_equations(built):
    problem, task, sets = built
    design = envelope_design(problem, task, sets, CurvedSets.shrink)
    certificate = pwactl.certify(problem.system, design)
    assert design.level > 0.9 and certificate.region.share > 0.3

    rng, mesh = np.random.default_rng(0), design.mesh
    chosen = rng.integers(len(mesh.simplices), size=20_000)
    corners, weights = mesh.simplices[chosen], rng.dirichlet([0.5] * 4, len(chosen))
    table = np.c_[design.lyapunov, mesh.vertices, design.control]
    v, x1, x2, x3, u = np.einsum("kj,kjd->dk", weights, table[corners])
    slopes = np.einsum("kjn,kj->nk", mesh.barycentric_gradients[chosen], design.lyapunov[corners])
    rise = np.sum(slopes * [x2, np.sin(x1) - x3 * np.cos(x1), 2 * (u - x3)], axis=0)
    assert (rise < 0)[v < design.level].all()


def test_the_region_ends_where_the_simplices_run_out(built, monkeypatch):
    problem, task, sets = built
    whole = envelope_design(problem, task, sets, CurvedSets.shrink)
    budget = 0.6 * len(whole.mesh.simplices)
    monkeypatch.setattr(bisection, "_MOST_SIMPLICES", budget / task.effort)
    part = envelope_design(problem, task, sets, CurvedSets.shrink)
    assert len(part.mesh.simplices) <= budget and part.level < whole.level
    assert pwactl.verify(problem.system, part)


def test_vertices_that_fail_are_mended_and_do_not_end_the_region(built, monkeypatch):
    problem, task, sets = built
    design = envelope_mesh(problem, sets, CurvedSets.shrink)
    values = design.lyapunov.copy()
    ring = np.flatnonzero(np.isclose(values, 1 / 9, rtol=0.5))
    values[ring[:: len(ring) // 3]] *= 0.9  # pits in V, which the flow must climb out of
    pitted = design.replace(lyapunov=values)
    mended = bisection.Bisection(problem, task).refined(pitted)
    assert mended.level > 0.9 and pwactl.certify(problem.system, mended).level > 0.9
    monkeypatch.setattr(mending, "_MOST_VERTICES", 0)
    assert bisection.Bisection(problem, task).refined(pitted).level < 0.2


def test_a_plant_with_a_range_gets_hulls_that_hold_at_both_its_ends():
    def pendulum(gravity):
        return NonlinearSystem(
            ["x2", "gravity*sin(x1) - x3*cos(x1)", "2*(u1 - x3)"],
            "abs(x1) <= 1, abs(x2) <= 1, abs(x3) <= 1.5",
            "abs(u1) <= 1.5",
            parameters={"gravity": gravity},
        )

    system = pendulum({"nominal": 1, "lower": 0.95, "upper": 1.05})
    design = HullInitializer(effort=0.1).initialize(system, system.triangulate())
    for gravity in 0.95, 1.05:
        assert pwactl.certify(pendulum(gravity), design).region.share > 0.25


@pytest.mark.slow
def test_four_states_that_barely_bend_come_near_their_linearisation():
    def share(spring):
        rows = ["x2", f"0.2*x1 - {spring} + x3", "x4", "u1 - 0.5*x3"]
        limits = ", ".join(f"abs(x{k}) <= 1" for k in range(1, 5))
        system = NonlinearSystem(rows, limits, "abs(u1) <= 1")
        design = HullInitializer(effort=0.3).initialize(system, system.triangulate())
        return pwactl.certify(system, design).region.share

    assert share("0.6*x1 - 0.001*x1**3") > 0.7 * share("0.6*x1")


def test_a_planar_plant_is_left_to_the_moving_mesh():
    system = pwactl.load_problem("pendulum")
    task = Task(system)
    design = HullInitializer().within(task).initialize(system, system.triangulate())
    assert task.state.hulls is None and task.state.design.is_behind(design)
