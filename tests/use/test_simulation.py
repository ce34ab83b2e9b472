import csv
import pickle

import numpy as np
import pytest
from loop_designs import GAIN, A, B, diamond, double_integrator
from proof_designs import DIAMOND, box, contracting, gauge
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pwactl
from pwactl import InputError, Mode, Polygon, Polytope, PWASystem, certify, simulate

PLANT = double_integrator()


def linear(x):
    return x @ GAIN.T


def coarse(start, until=2, **options):
    return simulate(PLANT, start, until, tolerance=1e-3, **{"controller": linear} | options)


def exact(matrix, start, times):
    return np.array([expm(matrix * t) @ start for t in times])


@pytest.mark.parametrize(("tolerance", "error"), [(1e-5, 2e-4), (1e-7, 1e-5)])
def test_linear_feedback_follows_the_matrix_exponential(tolerance, error):
    run = simulate(PLANT, [1, 1], 3, controller=linear, tolerance=tolerance)
    assert run.times[[0, -1]].tolist() == [0, 3] and (np.diff(run.times) > 0).all()
    assert np.abs(run.states - exact(A + B @ GAIN, [1, 1], run.times)).max() < error
    assert np.abs(run.inputs - linear(run.states)).max() < error
    between = np.linspace(0, 3, 17)
    assert np.abs(run.at(between) - exact(A + B @ GAIN, [1, 1], between)).max() < error


def test_a_stiff_plant_without_input_is_exact_in_few_steps():
    matrix = np.array([[-1e6, 1e6], [0, -1]])
    run = simulate(PWASystem([Mode(matrix)], box(2)), [-1, 1], 5)
    assert np.abs(run.states - exact(matrix, [-1, 1], run.times)).max() < 1e-8
    assert len(run.times) < 400 and run.inputs.shape == (len(run.times), 0) and run.effort == 0


def test_settling_time_effort_and_lyapunov_in_closed_form():
    run = simulate(diamond(), [0.8, 0])
    assert run.outcome == "settled" and run.keeps_limits
    assert run.settling_time == pytest.approx(2 * np.log(0.8 / 0.02), rel=1e-3)
    assert run.effort == pytest.approx((1.5 * 0.8 / 2) ** 2, rel=2e-3)
    assert run.lyapunov == pytest.approx(0.8 * np.exp(-run.times / 2), abs=1e-4)


def test_a_band_of_the_users_own():
    run = simulate(contracting(), [1, 1], band=lambda x: np.linalg.norm(x, axis=1) - 0.1)
    assert run.settling_time == pytest.approx(np.log(2**0.5 / 0.1), rel=1e-5)


def test_switches_are_found_as_events():
    """Each quarter turn of the flower takes the same time, whatever the radius."""
    plant = pwactl.load_problem("johansson_flower")
    run = simulate(plant, [0.3, 0.1], 1.5)
    peer = solve_ivp(
        lambda _, x: plant.velocity(x, []),
        (0, 1.5),
        [0.3, 0.1],
        events=lambda _, x: x[0] ** 2 - x[1] ** 2,
        rtol=1e-11,
        atol=1e-13,
    )
    assert run.switch_times == pytest.approx(peer.t_events[0], abs=2e-5)
    assert run.states[-1] == pytest.approx(peer.y[:, -1], abs=2e-5)
    assert np.count_nonzero(np.diff(run.modes)) == len(run.switch_times) > 2
    assert not run.sliding.any()


def test_sliding_in_the_trap_diverges_as_the_closed_form_does():
    run = simulate(pwactl.load_problem("sliding_trap"), [0.1, 0.05], 2)
    arrival = np.log(1.5) / 2
    assert run.switch_times == pytest.approx([arrival], abs=1e-5)
    assert (run.sliding == (run.times >= run.switch_times[0])).all()
    assert run.states[:, 0] == pytest.approx(0.1 * np.exp(run.times), rel=1e-6)
    assert np.abs(run.states[run.sliding, 1]).max() < 1e-6 and len(run.times) < 400


def test_sliding_ends_where_one_side_lets_go():
    """x1' = -x1 and x2' = 0.5 - x1 above the line x2 = 0.5, while below it x2' = x2."""
    above = Mode([[-1, 0], [-1, 0]], None, [0, 0.5], Polytope([[0, -1]], [-0.5]))
    below = Mode([[-1, 0], [0, 1]], region=Polytope([[0, 1]], [0.5]))
    run = simulate(PWASystem([above, below], box(2)), [1.5, 0.4], 2)
    assert run.switch_times == pytest.approx([np.log(1.25), np.log(3)], abs=0.012)
    after = 2 - np.log(3)
    assert run.states[-1, 1] == pytest.approx(0.5 + (after - 1 + np.exp(-after)) / 2, abs=1e-4)


def test_sliding_on_the_intersection_of_two_oblique_surfaces():
    normals = np.array([[1, 0, -0.2], [0, 1, 0.1]])
    push = np.array([[1, 0.3], [-0.4, 1], [0, 0]])
    modes = [Mode(-np.eye(3), region=Polytope([[0, 0, 1]], [0.1]))]
    for signs in np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]):
        region = Polytope(np.vstack([-signs[:, None] * normals, [0, 0, -1]]), [0, 0, -0.1])
        modes.append(Mode(np.diag([0, 0, -0.5]), None, -push @ signs, region))
    run = simulate(PWASystem(modes, box(3, 5)), [1, 0.3, 2], 4)
    assert run.states[-1] == pytest.approx(2 * np.exp(-2) * np.array([0.2, -0.1, 1]), abs=1e-6)
    assert run.sliding[-1] and len(run.times) < 400


@pytest.mark.parametrize("relay", [np.sign, lambda s: np.clip(1e7 * s, -1, 1)])
def test_a_relay_or_a_huge_gain_slides_with_its_equivalent_input(relay):
    run = simulate(PLANT, [1, 0], 4, controller=lambda x: -relay(x[0] + x[1]))
    arrival = 3**0.5 - 1
    late = run.times > 1.2 * arrival
    speed = arrival * np.exp(arrival - run.times[late])
    assert run.states[late, 0] == pytest.approx(speed, rel=1e-4)
    assert run.inputs[late, 0] == pytest.approx(speed, rel=5e-3)
    assert len(run.times) < 500


def test_time_optimal_control_arrives_on_time():
    run = simulate(PLANT, [1, 0], controller=lambda x: -np.sign(x[0] + x[1] * abs(x[1]) / 2))
    assert run.settling_time == pytest.approx(2 - 0.05, abs=1e-3)


def test_infinitely_many_switches_in_a_finite_time_do_not_stall():
    run = coarse([1, 0], 20, controller=lambda x: -2 * np.sign(x[0]) - np.sign(x[1]))
    assert run.outcome == "settled" and run.times[-1] == 20
    assert np.abs(run.states[-1]).max() < 1e-4


@pytest.mark.parametrize("delay", [0, 0.03, 0.1, 0.25])
def test_sampling_with_a_delay_is_exact(delay):
    run = simulate(PLANT, [1, 0], 2, controller=linear, sample_time=0.1, delay=delay)
    state, inputs = np.array([1.0, 0]), []
    tick = expm(0.01 * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
    for count in range(200):
        if count % 10 == 0:
            inputs.append(linear(state))
        latest = (count - round(100 * delay)) // 10
        state = tick @ np.r_[state, inputs[latest] if latest >= 0 else 0]
    assert run.states[-1] == pytest.approx(state, abs=1e-12)
    assert run.inputs[np.searchsorted(run.times, delay + 0.05) - 1] == -1


def test_a_sampled_controller_is_called_once_a_sample_so_it_may_keep_state():
    seen = []
    coarse([1, 0], 1, controller=lambda x: seen.append(x) or 0.0, sample_time=0.25)
    assert len(seen) == 4


def test_a_step_in_the_disturbance():
    run = simulate(contracting(1), [0], 3, disturbance=lambda t: [t > 1])
    assert run.states[:, 0] == pytest.approx(1 - np.exp(-(run.times - 1).clip(0)), abs=1e-5)


def test_a_sine_is_not_missed_when_its_period_divides_the_run():
    def sine(t):
        return [np.sin(2 * np.pi * t) * (t < 3)]

    run = simulate(contracting(1), [0], 100, disturbance=sine, tolerance=1e-3)
    assert run.states.max() > 0.2


def test_a_run_at_rest_skips_to_a_distant_final_time():
    plant = PWASystem([Mode(A + A.T, B)], box(2), box(1, 9))
    run = simulate(plant, [0.5, 0], 1e9, controller=lambda x: 3 * linear(x), tolerance=1e-3)
    assert run.times[-1] == 1e9 and run.outcome == "settled" and len(run.times) < 500
    assert np.abs(run.at(5e8)).max() < 1e-6


def test_a_run_that_makes_no_headway_warns_and_ends(monkeypatch):
    monkeypatch.setattr("pwactl.use.simulation.integrator._CHECK_INTERVAL", 50)
    generator = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="no headway"):
        run = simulate(PLANT, [1, 0], 1, controller=lambda _: generator.normal())
    assert run.times[-1] == 1


def test_a_constant_disturbance_or_bias_leaves_an_offset():
    pushed = coarse([0, 0], None, disturbance=[0, 0.5])
    assert pushed.outcome == "at_rest" and pushed.settling_time == np.inf
    assert pushed.rest_state == pytest.approx([0.5, 0], abs=1e-3)
    misled = coarse([0, 0], 20, noise=lambda _: [0.2, 0])
    assert misled.states[-1] == pytest.approx([-0.2, 0], abs=1e-3)


def test_random_noise_is_seeded_and_has_the_given_spread():
    def errors(seed):
        options = {"sample_time": 0.5, "noise": [0.01, 0], "seed": seed}
        runs = coarse(np.zeros((200, 2)), 0.01, **options)
        return np.array([run.inputs[0, 0] for run in runs])

    first = errors(1)
    assert first.std() == pytest.approx(0.01, rel=0.15)
    assert (first == errors(1)).all() and (first != errors(2)).all()


def test_the_buck_converter_after_a_load_step():
    design = pwactl.load_problem("buck_converter")
    law = pwactl.SaturatedGain.lqr(design)
    heavier = design.A[0] * [[1, 1], [1, 1.5]]
    loaded = design.replace(modes=[Mode(heavier, design.B[0])], set_point=[3, 5])
    run = simulate(design, design.set_point, controller=law, system=loaded)
    feed = design.B[0] @ (design.set_input - law.gain @ design.set_point)
    rest = np.linalg.solve(heavier + design.B[0] @ law.gain, -feed)
    assert run.states[-1] == pytest.approx(rest, rel=1e-4)
    assert run.outcome == "at_rest" and run.system is loaded


@pytest.mark.parametrize("second", [1e-6, 1, 1e4])
@pytest.mark.parametrize(("until", "sample_time"), [(None, None), (20, None), (20, 0.1)])
@pytest.mark.slow
def test_integral_action_rejects_a_load_and_comes_to_rest(until, sample_time, second):
    """With x' = u - x + d and u = -x - 2 z, the integral z rests at d / 2."""
    plant = PWASystem([Mode([[-1 / second]], [[1 / second]])], box(1), box(1, 9))
    run = simulate(
        plant.with_integral_action("x1", second),
        [0, 0],
        until and until * second,
        controller=lambda x: -x[0] - 2 * x[1] / second,
        disturbance=[0.5 / second, 0],
        sample_time=sample_time and sample_time * second,
        tolerance=1e-4,
    )
    assert run.outcome == "at_rest" and run.settling_time == np.inf
    assert run.rest_state / [1, second] == pytest.approx([0, 0.25], abs=1e-4)
    assert "came to rest at x1 = 0, integral = " in repr(run)
    assert "1 came to rest" in repr(pwactl.Trajectories([run]))


@pytest.mark.parametrize("until", [1e-9, 0.5, np.pi / 2])
def test_a_run_that_is_cut_short_or_turning_round_is_not_at_rest(until):
    plant = PWASystem([Mode([[-1e-3]], [[1]])], box(1, 5), box(1))
    run = simulate(plant, [1], until, controller=lambda _: 0, disturbance=lambda t: [np.cos(t)])
    assert run.outcome == "unsettled" and run.rest_state is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("pole", "damping"), [(1e4, 20), (1e7, 20)])
@pytest.mark.slow
def test_a_fast_actuator_is_not_taken_for_a_jump_at_every_step(pole, damping):
    a, b = np.array([[1, 1], [0, -pole]]), np.array([[0], [pole]])
    gain = np.array([[-3 * (1 + damping), -damping]])
    plant = PWASystem([Mode(a, b)], box(2), box(1, 99))
    run = simulate(plant, [0.3, 0], 1, controller=lambda x: x @ gain.T)
    assert len(run.times) < 1500
    assert run.states[-1] == pytest.approx(expm(a + b @ gain) @ [0.3, 0], rel=1e-4)


def test_a_nonlinear_plant_agrees_with_scipy():
    plant = pwactl.NonlinearSystem(["x2", "sin(x1) - 0.1*x2 + cos(x1)*u1"], box(2, 3), box(1, 9))
    run = simulate(plant, [1, 0], 3, controller=lambda x: 3 * linear(x))
    peer = solve_ivp(
        lambda _, x: plant.velocity(x, 3 * linear(x)), (0, 3), [1, 0], t_eval=run.times, rtol=1e-9
    )
    assert np.abs(run.states - peer.y.T).max() < 2e-4


def test_units_do_not_matter():
    scale, centre, micro = np.array([1e-3, 1e4]), np.array([5.0, -3e6]), 1e-6
    a, b = scale[:, None] * A / scale / micro, scale[:, None] * B / micro
    domain = Polytope.box(centre - 5 * scale, centre + 5 * scale)
    scaled = PWASystem([Mode(a, b, -a @ centre)], domain, box(1, 5), set_point=centre)
    law = pwactl.SaturatedGain(scaled, GAIN / scale)
    run = simulate(scaled, centre + scale, controller=law, tolerance=1e-3)
    plain = coarse([1, 1], None)
    assert run.settling_time == pytest.approx(micro * plain.settling_time, rel=1e-3)
    assert run.effort == pytest.approx(micro * plain.effort, rel=1e-3)


def test_an_exit_from_the_domain_ends_the_run_at_the_border():
    run = simulate(PLANT, [0, 0], controller=lambda _: 1)
    assert run.outcome == "left_domain" and not run.keeps_limits
    assert run.times[-1] == pytest.approx(10**0.5, rel=1e-3)


def test_a_thin_obstacle_is_not_stepped_over():
    wall = [[1, -1], [1.002, -1], [1.002, 1], [1, 1]]
    plant = contracting(domain=Polygon([[-2, -2], [2, -2], [2, 2], [-2, 2]], [wall]))
    blocked, free = simulate(plant, [[1.9, 0], [-1.9, 0]])
    assert (blocked.outcome, free.outcome) == ("left_domain", "settled")


def test_an_input_past_its_limit_is_applied_and_reported():
    run = simulate(double_integrator(0.5), [1, 0], 1, controller=linear, tolerance=1e-3)
    assert run.input_excess == pytest.approx(1) and not run.keeps_limits
    assert "past its limits" in repr(run)


def test_an_orbit_that_passes_through_the_band_has_not_settled():
    runs = coarse([[0.06, 0], [0.055, 0], [0.04, 0]], None, controller=lambda x: -x[0] / 4)
    assert [run.outcome for run in runs] == ["unsettled", "unsettled", "settled"]


def test_nan_from_the_controller_ends_only_that_run():
    def law(x):
        return -1 if x[0] > 0.5 else np.nan if x[0] > -1 else 0

    midway, at_once, fine = simulate(PLANT, [[1, 0], [0, 0], [-2, 0]], 2, controller=law)
    assert [run.outcome for run in (midway, at_once, fine)] == ["no_input"] * 2 + ["at_rest"]
    assert midway.times[-1] == pytest.approx(1, abs=1e-3) and len(at_once.times) == 1


@pytest.mark.parametrize(
    "law",
    [
        lambda x: linear(x) / max(1, np.linalg.norm(x)),
        lambda x: float(-x[0] - x[1]) / max(1, np.hypot(*x)),
        lambda x: (-x[:, 0] - x[:, 1]) / np.linalg.norm(x, axis=1).clip(1),
        lambda x: (GAIN @ x.reshape(2, 1)) / max(1, np.linalg.norm(x)),
    ],
    ids=["wrong on a batch", "scalar", "only batches", "column"],
)
def test_a_function_may_take_one_state_or_a_batch(law):
    def either(x):
        return linear(x) / np.linalg.norm(x, axis=-1, keepdims=True).clip(1)

    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (5, 2))
    runs = coarse(starts, 0.5, controller=law, sample_time=0.1)
    alone = coarse(starts[3], 0.5, controller=either, sample_time=0.1)
    assert runs[3].states[-1] == pytest.approx(alone.states[-1], abs=1e-12)


def test_outside_the_region_the_input_is_that_of_its_border():
    run = simulate(diamond(), [0, 1.98], 0.5)
    assert run.inputs[:, 1] == pytest.approx(-0.5 * 0.99, abs=1e-6)
    assert np.isnan(run.lyapunov).all()


def test_tables_carry_names_and_units_as_text(tmp_path):
    words = {"state_names": ["=angle", "speed, left"], "state_units": ["rad", ""], "time_unit": "s"}
    runs = simulate(certify(contracting().replace(**words), gauge(DIAMOND)), np.eye(2) / 2, 1)
    runs.save(tmp_path / "runs.csv")
    header, *rows = csv.reader((tmp_path / "runs.csv").read_text().splitlines())
    assert header == ["run", "t [s]", "'=angle [rad]", "speed, left", "V"]
    assert [*map(float, rows[-1])] == [1, 1, *runs[1].states[-1], runs[1].lyapunov[-1]]
    assert list(coarse([1, 0]).to_pandas()) == ["t", "x1", "x2", "u1", "mode"]


@pytest.mark.parametrize("name", ["run.mat", "run.PNG", "design.json"])
def test_rows_are_not_saved_under_the_name_of_another_format(tmp_path, name):
    runs = simulate(contracting(), [[1, 0]], 1)
    for result in (runs, runs[0]):
        with pytest.raises(InputError, match="the rows are CSV"):
            result.save(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_results_pickle_and_slice():
    runs = pickle.loads(pickle.dumps(simulate(contracting(), [[1, 0], [0, 0], [0, 2]])))
    assert runs[1:].settling_times == pytest.approx([0, np.log(100)], abs=1e-4)
    assert "3 runs, 3 settled" in repr(runs)
    with pytest.raises(InputError, match="times"):
        runs[0].at(1e3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": [1, 2, 3]}, "start: expected 2"),
        ({"start": [9, 0]}, "outside the plant's domain"),
        ({"start": [np.nan, 0]}, "start"),
        ({"until": 0}, "until"),
        ({"design": "pendulum"}, "design"),
        ({"controller": None}, "controller: is needed"),
        ({"controller": GAIN}, "controller: expected a function"),
        ({"controller": GAIN}, r"SaturatedGain\(plant, K\)"),
        ({"controller": pwactl.MinNormController}, r"MinNormController\(certificate\)"),
        ({"controller": lambda t, x: 0}, r"controller: .* the state alone, got one of \(t, x\)"),
        ({"disturbance": lambda t, x: x}, "disturbance: .* time alone"),
        ({"noise": lambda: [0, 0]}, "noise: .* time alone"),
        ({"controller": lambda x: x}, r"controller: expected 1 input.*\(2,\)"),
        ({"controller": lambda x: None}, "controller: expected real numbers"),
        ({"controller": lambda x: [1, [2]]}, "controller: expected real numbers"),
        ({"design": contracting()}, "controller: the plant has no input"),
        ({"system": contracting()}, "system: has 2 state"),
        ({"delay": 0.1}, "delay: needs sample_time"),
        ({"delay": -1, "sample_time": 1}, "delay"),
        ({"sample_time": 1e-9}, "limit of 1,000,000 samples"),
        ({"sample_time": 1e-9, "until": None}, "limit of 1,000,000 samples"),
        ({"noise": 0.1}, "needs sample_time"),
        ({"noise": -1, "sample_time": 1}, "negative"),
        ({"disturbance": [1]}, "disturbance: expected 2"),
        ({"disturbance": lambda t: [t, np.nan]}, "disturbance"),
        ({"disturbance": lambda t: [t, 0], "until": None}, "until: is needed"),
        ({"band": lambda x: x[:, 0] > 0}, "band"),
        ({"tolerance": 1}, "tolerance"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = {"design": PLANT, "start": [1, 0], "until": 1, "controller": linear}
    with pytest.raises(InputError, match=message):
        simulate(**arguments | changes)
