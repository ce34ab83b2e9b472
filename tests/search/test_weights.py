"""Designing for Q and R, against the Riccati equation's closed forms and a second solver."""

import json
import math

import daqp
import numpy as np
import pytest

from pwactl import (
    ClosedLoopCertificate,
    InputError,
    Mode,
    MovingMeshStep,
    NonlinearSystem,
    PWASystem,
    QuadraticCost,
    SaturatedGain,
    Synthesizer,
    load_problem,
)
from pwactl.use.cli import main

QUICK = 0.2  # effort


def double_integrator_gain(q1, q2, r):
    """The LQR of x1' = x2, x2' = u."""
    first = math.sqrt(q1 / r)
    return -np.array([first, math.sqrt(q2 / r + 2 * first)])


def gain_at_rest(certificate):
    system = certificate.system
    steps = 1e-5 * np.eye(system.n_states)
    return (certificate.controller(system.set_point + steps) - system.set_input)[:, 0] / 1e-5


def unstable_scalar(**more):
    """x' = x + u, whose LQR is u = -(1 + sqrt(1 + q / r)) x."""
    return PWASystem([Mode([[1]], [[1]])], "abs(x1) <= 2", "abs(u1) <= 1", **more)


@pytest.mark.parametrize(
    ("q", "r", "expected"),
    [
        ([4, 1], [10], (4, 1, 10)),
        (np.diag([4.0, 1.0]), [[10]], (4, 1, 10)),
        (3, 0.5, (3, 3, 0.5)),
        ([1, 0], 1, (1, 0, 1)),
        (None, None, (1 / 25, 1 / 25, 1)),  # in half-ranges
    ],
)
def test_saturated_lqr_takes_weights_in_the_plants_units(q, r, expected):
    law = SaturatedGain.lqr(load_problem("fast_double_integrator"), q, r)
    assert law.gain[0] == pytest.approx(double_integrator_gain(*expected))


@pytest.mark.parametrize(
    ("q", "r", "cause"),
    [
        ([1, 1, 1], 1, "state_weight: expected a number, a diagonal of 2"),
        (1, [1, 1], "input_weight: expected a number, a diagonal of 1"),
        ([1, -1], 1, "state_weight: .* positive semidefinite"),
        ([0, 0], 1, "state_weight: .* not 0"),
        ([[1, 1], [0, 1]], 1, "state_weight: expected a symmetric"),
        (1, 0, "input_weight: .* positive definite"),
        ([0, 1], 1, "state_weight: .* would not settle"),
        ([1, math.nan], 1, "state_weight"),
    ],
)
def test_bad_weights_are_refused_before_any_work(q, r, cause):
    with pytest.raises(InputError, match=cause):
        Synthesizer(load_problem("double_integrator"), cost=QuadraticCost(q, r))


@pytest.fixture(scope="module")
def braking():
    cost = QuadraticCost([1, 1], 10)
    return Synthesizer(load_problem("fast_double_integrator"), cost=cost, effort=QUICK).run()


@pytest.mark.slow
def test_the_controller_is_the_lqr_near_the_set_point_and_keeps_the_region(braking):
    assert gain_at_rest(braking) == pytest.approx(double_integrator_gain(1, 1, 10), rel=0.02)
    assert braking.region.share > 0.93 * 2 * (2 / 3 * 10 * math.sqrt(20)) / 100  # of the limit


def test_the_cost_is_near_the_constrained_optimum(braking):
    """The best run of the mass within its limits, with inputs held for 0.2 s, solves a QP."""
    h, steps = 0.2, 100

    def signals(start, law):
        """(steps, 3, k): the states half way through each step, and the inputs."""
        (x, v), found = start.T, []
        for step in range(steps):
            u = law(step, np.c_[x + h / 2 * v, v])
            found.append([x + h / 2 * v + h**2 / 8 * u, v + h / 2 * u, u])
            x, v = x + h * v + h**2 / 2 * u, v + h * u
        return np.reshape(found, (3 * steps, -1))

    by_input = signals(np.zeros((steps, 2)), lambda step, _: np.eye(steps)[step])
    weights, limits = np.tile([1, 1, 10], steps), np.tile([5.0, 5, 1], steps)
    for scale, most in (0.9, 1.05), (0.1, 1.03):
        starts = scale * braking.region.sample(12)
        ours = weights @ signals(starts, lambda _, x: braking.controller(x)[:, 0]) ** 2
        best, weighted = [], weights * by_input.T
        for free in signals(starts, lambda _, x: 0 * x[:, 0]).T:
            bounds = limits - free, -limits - free
            u, _, status, _ = daqp.solve(weighted @ by_input, weighted @ free, by_input, *bounds)
            assert status == 1
            best.append(weights @ (free + by_input @ u) ** 2)
        assert 1 <= np.mean(ours / best) < most


@pytest.mark.slow
def test_a_nonlinear_plant_gets_its_optimal_law_and_not_the_lqr():
    # For x' = x^3 + u and the cost x^2 + u^2, the optimum is u = -x^3 - x sqrt(1 + x^4).
    system = NonlinearSystem(["x1**3 + u1"], "abs(x1) <= 1", "abs(u1) <= 4")
    certificate = Synthesizer(system, cost=QuadraticCost(1, 1)).run()
    x = np.array([-0.8, -0.5, 0.01, 0.5, 0.8])
    optimum = -(x**3) - x * np.sqrt(1 + x**4)
    assert certificate.controller(x[:, None])[:, 0] == pytest.approx(optimum, rel=0.1)


def test_weights_too_harsh_for_the_samples_get_the_nearest_that_can_be_proven():
    """Under x' = u the LQR's gain is sqrt(q / r), and a band exists up to the gain 1 / (4 H)."""
    system = PWASystem([Mode([[0]], [[1]])], "abs(x1) <= 2", "abs(u1) <= 1")
    cost = QuadraticCost(1e4, 1)
    with pytest.warns(UserWarning, match=r"input weight (\S+) times as large") as caught:
        found = Synthesizer(system.with_loop(sample_time=0.1), cost=cost, effort=QUICK).run()
    factor = float(str(caught[0].message).split()[-4])
    assert 2 < math.sqrt(1e4 / factor) <= 2.5 and found.region.share > 0.95
    assert gain_at_rest(found) == pytest.approx([-math.sqrt(1e4 / factor)], rel=0.1)


def test_weights_that_get_no_design_do_not_cost_the_certificate():
    class LostUnderWeights(MovingMeshStep):
        def apply(self, system, candidate, *, cost=None, constraints=()):
            if cost is None:
                return super().apply(system, candidate)
            return candidate.replace(control=0 * candidate.control)

    system = unstable_scalar().with_loop(sample_time=0.02)
    options = {"cost": QuadraticCost(3, 1), "step": LostUnderWeights(), "effort": QUICK}
    with pytest.warns(UserWarning, match="no design was found for these weights"):
        found = Synthesizer(system, **options).run()
    assert found.region.share > 0.4  # The limit is 0.5.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:cost")
def test_a_sampled_loop_gets_the_lqr_or_as_much_gain_as_can_be_proven():
    system = unstable_scalar().with_loop(sample_time=0.02)
    gentle, harsh = (
        gain_at_rest(Synthesizer(system, cost=QuadraticCost(q, 1), effort=QUICK).run())[0]
        for q in (3, 1e4)
    )
    assert gentle == pytest.approx(-3, rel=0.02)
    assert -2 / 0.02 < harsh < -6  # Its LQR has the gain 101, which these samples make unstable.


@pytest.mark.slow
def test_the_flags_reach_the_search(tmp_path):
    problem, output = tmp_path / "plant.json", tmp_path / "c.json"
    unstable_scalar().save(problem)
    flags = [str(problem), "--state-weights", "8", "--input-weights", "1", "--effort", "0.1", "-o"]
    assert main(["synthesize", *flags, str(output)]) == 0
    assert gain_at_rest(ClosedLoopCertificate.load(output)) == pytest.approx([-4], rel=0.01)

    sweep = ["--input-weight-factor", "1,8", "--workers", "1"]
    assert main(["study", *flags, str(tmp_path / "sweep"), *sweep]) == 0
    files = [
        path
        for path in (tmp_path / "sweep").rglob("*.json")
        if "control" in json.loads(path.read_text())
    ]
    gains = sorted(gain_at_rest(ClosedLoopCertificate.load(path))[0] for path in files)
    assert gains == pytest.approx([-4, -1 - math.sqrt(2)], rel=0.01)
