import itertools

import numpy as np
import pytest
import shapely
from scipy.optimize import LinearConstraint, minimize

import pwactl

pytest.importorskip("ppopt")

from baselines.explicit_mpc import EulerModel, ExplicitMPC
from baselines.rodrigues_how import best_start, rodrigues_how, smallest_limit


@pytest.fixture(autouse=True)
def no_gurobi(monkeypatch):
    """ppopt prefers Gurobi, which needs a licence."""
    monkeypatch.setattr("gurobipy.Model", None)


@pytest.mark.parametrize(
    ("name", "horizon", "share"),
    [
        ("paper_umax1", 1, 0.247),
        ("paper_umax1", 2, 0.300),
        ("paper_umax2", 1, 0.437),
        ("paper_umax2", 2, 0.482),
    ],
)
def test_feasible_share(name, horizon, share):
    mpc = ExplicitMPC(pwactl.load_problem(name), horizon)
    assert mpc.feasible_set().area / 16 == pytest.approx(share, abs=1e-3)


def online_mpc(model, horizon, state):
    """The first input of the cheapest plan, by another solver and with no table."""
    best = (np.inf, np.nan)
    for modes in itertools.product(range(3), repeat=horizon):
        cost, rows = model.plan(modes)
        known = np.r_[state, 1]
        answer = minimize(
            lambda u, cost=cost, known=known: np.r_[u, known] @ cost @ np.r_[u, known],
            np.zeros(horizon),
            method="SLSQP",
            constraints=LinearConstraint(rows[:, :horizon], ub=-rows[:, horizon:] @ known),
            tol=1e-11,
        )
        if (rows @ np.r_[answer.x, known]).max() < 1e-7:
            best = min(best, (answer.fun, answer.x[0]))
    return best[1]


def test_the_table_is_the_online_mpc():
    system = pwactl.load_problem("paper_umax2")
    mpc, model = ExplicitMPC(system, 2), EulerModel.of(system)
    states = np.random.default_rng(0).uniform(-1.6, 1.6, (12, 2))
    expected = np.array([online_mpc(model, 2, state) for state in states])
    assert 0 < np.isnan(expected).sum() < 10
    assert mpc(states)[:, 0] == pytest.approx(expected, abs=1e-4, nan_ok=True)
    assert (shapely.contains_xy(mpc.feasible_set(), *states.T) == ~np.isnan(expected)).all()


def test_mpc_brings_the_euler_model_home():
    system = pwactl.load_problem("paper_umax1")
    mpc = ExplicitMPC(system, 2)
    states = np.random.default_rng(1).uniform(-2, 2, (300, 2))
    states = states[~np.isnan(mpc(states)[:, 0])]
    for _ in range(120):
        inputs = mpc(states)
        assert np.abs(inputs).max() <= 1 + 1e-6
        states = states + 0.1 * system.velocity(states, inputs)
    assert np.abs(states).max() < 0.01


def test_rodrigues_how_keeps_its_claims():
    system = pwactl.load_problem("paper_umax2")
    design = rodrigues_how(system, best_start(system, trials=10))
    states = np.random.default_rng(0).uniform(-2, 2, (20_000, 2))
    pull = states @ design.matrix
    rates = -2 * (pull * system.velocity(states, design(states))).sum(1) / (pull * states).sum(1)
    assert 0.8 < design.decay_rate <= rates.min() + 1e-6
    assert np.abs(design(states)).max() <= 2 + 1e-6
    for wall in (-1, 1):
        left, right = (np.c_[np.full(3, wall + gap), [-2, 0, 2]] for gap in (-1e-7, 1e-7))
        assert design(left) == pytest.approx(design(right), abs=1e-5)
    assert np.abs(design.region().bounds).max() == pytest.approx(2, abs=1e-3)


def test_smallest_limit_of_an_unstable_plant():
    """x1' = x1 + u must be turned back at x1 = 2, which takes u_max > 2."""
    mode = pwactl.Mode(np.diag([1.0, -1.0]), [[1.0], [0.0]])
    box = pwactl.Polytope.box
    system = pwactl.PWASystem([mode], box([-2, -2], [2, 2]), box([-1], [1]))
    assert 2 <= smallest_limit(system, at_most=3, tolerance=0.1, trials=0) <= 2.1
    assert smallest_limit(system, at_most=1.9, trials=0) == np.inf


def test_a_set_point_on_a_border_is_refused():
    with pytest.raises(ValueError, match="inside one mode"):
        best_start(pwactl.load_problem("johansson_flower"))
