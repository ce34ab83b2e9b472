"""The parts of a tracker's design, against closed forms and plain simulation."""

import json

import numpy as np
import pytest
from scipy.linalg import expm

from pwactl import PWASystem, load_problem
from pwactl.proof.bounds.precision import FLOAT
from pwactl.proof.tracking_law import softened
from pwactl.proof.tracking_near_rest import linear_law
from pwactl.search.holding import find_holding
from pwactl.search.tracker.cascade import SPREAD, Cascade
from pwactl.search.tracker.design import room_within_limits
from pwactl.search.tracker.drafts import Drafter
from pwactl.search.tracker.linear import Tuning, estimator, law_matrix, on_estimate, regulator_gain
from pwactl.search.tracker.model import Model
from pwactl.search.tracker.response import Cases
from pwactl.search.tracker.rests import Rests
from pwactl.search.tracker.trial import Runs, Trial

PERIOD = 0.02


def model_of(a, b, **loop):
    """Each range is [-1, 1], so the model's units are the plant's."""
    n = len(a)
    plant = PWASystem(
        [(a, b)],
        {"lower": [-1] * n, "upper": [1] * n},
        "abs(u1) <= 1",
        loop={"sample_time": PERIOD} | loop,
        commands={"x1": (-0.5, 0.5)},
    )
    return Model.of(Rests.of(plant), FLOAT)


def chain(n, **loop):
    return model_of(np.eye(n, k=1), np.eye(n)[:, -1:], **loop)


def flow(model, x, u, time):
    return (expm(time * np.r_[model.ab, np.zeros((1, model.n + 1))]) @ np.r_[x, u])[:-1]


def test_rest_point_is_the_closed_form():
    """x1' = -2 x1 + 4 u + d rests at u = (2 r - d) / 4."""
    model = model_of([[-2]], [[4]])
    d, r = 0.3, 0.2
    expected = [r, (2 * r - model.disturbed[0, 0] * d) / 4]
    assert model.rest_map @ [d, r, 1] == pytest.approx(expected, abs=1e-9)


def test_encoder_alone_gives_one_disturbance_at_the_input():
    assert np.abs(chain(2, sensors={"x1": 1e-3}).disturbed.T) == pytest.approx(np.array([[0, 1]]))


def test_sampled_model_switches_its_input_when_the_delay_is_over():
    model, x, (new, last, older) = model_of([[0, 1], [-3, -1]], [[0], [4]]), [0.3, -0.2], [1, 2, 3]
    sampled = model.sampled(model.ab, PERIOD, 1.25 * PERIOD, 2)
    exact = flow(model, flow(model, x, older, 0.25 * PERIOD), last, 0.75 * PERIOD)
    after = sampled.transition @ [*x, last, older] + sampled.by_input @ [new]
    assert after == pytest.approx([*exact, new, last])


def test_forecast_is_the_state_at_half_the_longest_delay():
    model, x, (last, older) = chain(2, delay=3 * PERIOD), [0.3, -0.2], [0.5, -1]
    forecast = estimator(model, 5, PERIOD).forecast @ [*x, last, older, 0, 0, 1]
    exact = flow(model, flow(model, x, older, 0.5 * PERIOD), last, PERIOD)
    assert forecast == pytest.approx([*exact, 0, 0], abs=1e-9)


@pytest.mark.parametrize("samples", [1, 3, 8, 9, 50])
def test_observer_expects_half_the_delay_with_at_most_four_stages(samples):
    """Under a step in u, an integrator ends up that far behind the time."""
    observer = estimator(chain(1, delay=samples * PERIOD), 5, PERIOD)
    s = np.zeros(len(observer.drift))
    for _ in range(400):
        s = observer.transition @ s + observer.by_input[:, 0]
    assert len(s) <= 6
    assert s[0] == pytest.approx((400 - samples / 2) * PERIOD)
    assert (observer.forecast @ [*s, 1])[0] == pytest.approx(400 * PERIOD)


def test_observer_mirrors_the_integrators_about_its_rate_of_forgetting():
    observer = estimator(chain(2, sensors={"x1": 1e-3}), 5, PERIOD)
    error = observer.transition @ (np.eye(3) - observer.gain @ observer.output)
    assert np.poly(error) == pytest.approx(np.poly([np.exp(-2 * 5 * PERIOD)] * 3), abs=1e-5)


def test_regulator_of_a_double_integrator_is_butterworths():
    gain = regulator_gain(chain(2), Tuning(3, 0, 0), 1e-4, None)
    assert gain[0] == pytest.approx([3**2, 3 * np.sqrt(2)], rel=1e-3)


def test_figures_are_those_of_a_plain_simulation():
    model = chain(2, sensors={"x1": 1e-3})
    observer = estimator(model, 10, PERIOD)
    law = regulator_gain(model, Tuning(8, 0, 0), PERIOD, None)
    law = on_estimate(law_matrix(model, law), observer)

    def positions(command, first_noise):
        x, prediction, path = np.zeros(2), np.zeros(3), []
        for noise in np.r_[first_noise, np.zeros(300)]:
            s = prediction + observer.gain @ (x[:1] + noise - observer.output @ prediction)
            u = law @ [*s, command, 1]
            x = flow(model, x, u, PERIOD)
            prediction = observer.transition @ s + observer.by_input @ u
            path.append(x[0])
        return np.array(path)

    figures = Cases.of(model).figures(observer, law)
    assert figures.ripple[0] == pytest.approx(np.abs(positions(0, 1e-3)).sum(), rel=0.02)
    assert figures.overshoot == pytest.approx(positions(1, 0).max() - 1, rel=0.02)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_cascade_of_a_chain_has_a_softener_for_each_outer_state_and_is_the_lqr_near_rest(n):
    model = chain(n)
    gain, observer = (
        regulator_gain(model, Tuning(8, 0, 0), PERIOD, None),
        estimator(model, 9, PERIOD),
    )
    cascade = Cascade.of(model, gain, np.ones(1))
    b = max(n - 1, 1)
    law = cascade.law(observer, *cascade.softeners(np.zeros((b, len(SPREAD))), np.zeros(b)))
    x, command = np.random.default_rng(n).normal(0, 1e-5, n), np.array([2e-5])
    wanted = law.wanted(np.r_[x, np.zeros(n)], command)
    assert len(cascade.knees) == b
    assert wanted == pytest.approx(-gain @ (x - command * np.eye(n)[0]), abs=1e-8)


def test_first_guess_for_a_mass_brakes_along_a_parabola():
    model = chain(2)
    cascade = Cascade.of(model, np.array([[400.0, 28]]), np.ones(1))
    knots, drops = cascade.softeners(np.zeros((2, len(SPREAD))), np.zeros(2))
    knee, distances = cascade.knees[0], np.linspace(cascade.knees[0], knots[0].max(), 50)
    speeds = softened(np.c_[distances, distances], knots[:1], drops[:1], np.array([[0], [1]]))
    assert speeds[:, 0] == pytest.approx(2 * np.sqrt(knee * distances) - knee, rel=0.03)


def test_tuning_does_not_depend_on_the_units():
    def tuning(length, time, force):
        plant = PWASystem(
            [([[0, 1], [0, -1 / time]], [[0], [length / time**2 / force]])],
            {"lower": [-length, -length / time], "upper": [length, length / time]},
            {"lower": [-force], "upper": [force]},
            loop={"sample_time": PERIOD * time, "sensors": {"x1": 1e-3 * length}},
            commands={"x1": (-0.5 * length, 0.5 * length)},
        )
        model = Model.of(Rests.of(plant), FLOAT)
        draft = Drafter(model, room_within_limits(model), None).best()
        bandwidth, forgetting, weight = draft.linear.tuning
        return [bandwidth * time, forgetting * time, weight, draft.forecast.accuracy[0] / length]

    assert tuning(1e3, 1e-4, 24) == pytest.approx(tuning(1, 1, 1), rel=1e-3)


@pytest.mark.slow
def test_draft_for_a_boost_converter_is_proven_over_its_commands(tmp_path):
    """Cutting the command's range looks useless at first, and is what the proof needs."""
    text = json.dumps(
        {
            "domain": {"lower": [-0.5, 10], "upper": [8, 30]},
            "inputs": {"lower": [0.05], "upper": [0.85]},
            "dynamics": ["(12 - (1 - u1)*x2)/1e-4", "((1 - u1)*x1 - x2/R)/2.2e-4"],
            "parameters": {"R": {"nominal": 20, "lower": 15, "upper": 30}},
            "equilibrium": {"x": [5 / 3, 20], "u": [0.4]},
            "loop": {"sample_time": 1e-5, "measurement_error": [0.02, 0.01]},
            "commands": {"x2": [16, 26]},
        }
    )
    (tmp_path / "boost.json").write_text(text)
    plant = load_problem(tmp_path / "boost.json")
    model = Model.of(Rests.of(plant), FLOAT)
    draft = Drafter(model, room_within_limits(model), None).best()
    law = draft.law(np.zeros((len(draft.least_knees), len(SPREAD))), 1e-5)
    assert 0.01 < find_holding(plant, linear_law(law, np.zeros(1))).accuracy[0] < 0.2


@pytest.mark.parametrize(("hunting", "arrives"), [(0, True), (0.01, False)])
def test_run_that_hunts_within_the_band_does_not_arrive(hunting, arrives):
    """x' = u = 2 (r - x) is within 0.02 of a step of 0.5 after about ln(25) / 2."""
    model = chain(1)
    runs = Runs(np.zeros((1, 1)), np.zeros((1, 1)), np.full((1, 1), 0.5), model.rests.members)

    def step(times, states, commands):
        return 2 * (commands - states) + hunting * np.sin(times)[:, None], times + PERIOD

    trial = Trial(model, PERIOD, np.array([0.02]), np.array([1e-4]), dwell=1)
    seconds = trial.follow(runs, step, np.zeros(1), 100_000).seconds[0]
    assert seconds == pytest.approx(np.log(25) / 2 if arrives else np.inf, rel=0.04)
