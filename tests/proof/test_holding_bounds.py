"""The holding proof's enclosures, each against a plain computation of the same thing."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog
from scipy.spatial import Delaunay

from pwactl import NonlinearSystem, Triangulation
from pwactl.proof.holding import HoldingError
from pwactl.proof.holding.flow import flow_of
from pwactl.proof.holding.linearisation import UncertainDynamics
from pwactl.proof.holding.responses import summed_responses
from pwactl.proof.holding.room import is_below
from pwactl.proof.kernel.arithmetic import Ball


@pytest.mark.parametrize("seed", range(8))
def test_a_flow_bounds_the_worst_force_and_input(seed):
    random, steps = np.random.default_rng(seed), 400
    a = random.normal(size=(3, 3)) * [0.1, 1, 5, 0.5][seed % 4] - 30 * (seed == 7) * np.eye(3)
    b = random.normal(size=(3, 2))
    flow = flow_of(np.c_[a, b], Fraction(1))
    held = np.array(
        [
            expm(np.c_[np.r_[a.T, np.eye(3)], np.zeros((6, 3))].T * k / steps)
            for k in range(steps + 1)
        ]
    )
    integrals, slack = held[:, :3, 3:], 1 + 1e-9
    assert flow.transition.middle == pytest.approx(np.c_[held[-1, :3, :3], integrals[-1] @ b])

    pulses = np.diff(integrals, axis=0)  # the effect of a force in one step, by its age
    assert (np.abs(pulses).sum(axis=0) <= flow.by_force * slack).all()
    assert (np.abs((pulses - pulses.mean(axis=0)) @ b).sum(axis=0) <= flow.by_input * slack).all()
    for k in range(0, steps, 20):
        assert (np.abs(integrals[k] - k / steps * integrals[-1]) <= flow.bow * slack).all()
        until_now = np.r_[pulses[:k][::-1], np.zeros((steps - k, 3, 3))]
        assert (np.abs(until_now - k / steps * pulses[::-1]).sum(axis=0) <= flow.wander).all()


@pytest.mark.parametrize("seed", range(6))
def test_summed_responses_are_tight_for_every_matrix_in_the_ball(seed):
    random, units = np.random.default_rng(seed), 10.0 ** (np.arange(4) * 3 * (seed % 2))
    m = random.normal(size=(4, 4))
    m *= [0.5, 0.9, 0.99][seed % 3] / np.abs(np.linalg.eigvals(m)).max() * units[:, None] / units
    n, p = random.normal(size=(4, 2)) * units[:, None], random.normal(size=(3, 4)) / units
    radius = 1e-6 * np.abs(m)
    sums, peaks = summed_responses(Ball(m, radius), Ball.of(n), Ball.of(p))
    true, rows = m + radius * random.choice([-1, 1], m.shape), [p]
    for _ in range(4000):
        rows.append(rows[-1] @ true)
    for found, exact in (sums, np.abs(rows @ n).sum(axis=0)), (peaks, np.abs(rows).max(axis=0)):
        assert (exact <= found).all() and (found <= 1.2 * exact).all()


def test_a_ball_that_holds_an_unstable_matrix_is_refused():
    one = Ball.of([[1.0]])
    with pytest.raises(HoldingError, match="too near to instability"):
        summed_responses(Ball(np.array([[0.99]]), np.array([[0.01]])), one, one)


@pytest.mark.parametrize(
    "force",
    [
        "u1*k - sin(3*x1)/k",
        "u1 - k*abs(x1 - 0.3*x2) - abs(x2)*x1",
        "u1 - k*sign(x2 - 0.1) - 0.2*sign(x1)",
        "u1 - x1*sign(x1 + x2 - 0.3) + k*max(x1, -0.1)",
    ],
)
def test_a_linearisation_bounds_the_change_in_velocity(force):
    plant = NonlinearSystem(
        ["x2", force],
        "abs(x1) <= 1, abs(x2) <= 1",
        "abs(u1) <= 5",
        parameters={"k": "1 +- 30%"},
        set_point=[-0.6, 0],
        set_input="auto",
    )
    dynamics, random = UncertainDynamics(plant), np.random.default_rng(0)
    for _ in range(20):
        centre, radius = random.uniform(-0.4, 0.4, 3), random.uniform(0, 0.5, 3)
        reach, rest = centre + np.outer([-1, 1], radius), np.array([centre, centre])
        model = dynamics.linearised(reach, rest, dynamics.ranges)
        v, k = random.uniform(*reach, (500, 3)), random.uniform(0.7, 1.3, (500, 1))
        f = plant.model.dynamics.velocity_of(k, v[:, :2], v[:, 2:], plant.mode_at(v[:, :2]))
        change = f - model.at_centre.middle - (v - centre) @ model.slopes.T
        bound = np.abs(v - centre) @ model.slope_error.T + model.jump + model.at_centre.radius
        assert (np.abs(change) <= bound + 1e-12).all()


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_function_is_below_a_limit_only_if_a_linear_program_agrees(n):
    random = np.random.default_rng(n)
    points = np.sort(random.uniform(-1, 1, (12, n)), axis=0 if n == 1 else 1)
    cells = Delaunay(points).simplices if n > 1 else np.c_[:11, 1:12]
    mesh, values = Triangulation(points, cells), random.normal(size=12)
    for _ in range(6):
        box = points[random.choice(cells)].mean(axis=0) + random.uniform(0, 0.3, (2, n)) * [
            [-1],
            [1],
        ]
        programs = [
            linprog(
                -values[one],
                np.r_[-points[one].T, points[one].T],
                np.r_[-box[0], box[1]],
                np.ones((1, n + 1)),
                1,
            )
            for one in cells
        ]
        largest = max(-one.fun for one in programs if one.success)
        with np.errstate(all="ignore"):
            assert not is_below(mesh, values, box, largest - 1e-6)
            assert n == 3 or is_below(mesh, values, box, largest + 1e-4)
