"""Simulation of the loop that a plant states, against closed forms and against its certificate."""

import numpy as np
import pytest
from loop_designs import mass_in_wind, sampled_sliding, uncertain_nonlinear
from proof_designs import box
from scipy.special import lambertw

import pwactl
from pwactl import InputError, Mode, PWASystem, simulate


def integrator(gain=1, parameters=None, **loop):
    """x' = gain u."""
    modes = [Mode([[0]], [[gain]])]
    return PWASystem(modes, box(1, 50), box(1, 100), parameters=parameters, loop=loop)


def proportional(x):
    return -x


def run_of(plant, until, start=1.0, **options):
    return simulate(plant, [start], until, controller=proportional, **options)


@pytest.mark.parametrize("period", [0.5, 1.9, 2.1])
def test_a_sampled_integrator_is_stable_up_to_2(period):
    run = run_of(integrator(sample_time=period), 10 * period)
    assert run.sample_time == period
    assert run.at(period * np.arange(11))[:, 0] == pytest.approx((1 - period) ** np.arange(11))


@pytest.mark.parametrize("delay", [1.45, 1.7])
def test_a_delayed_integrator_is_stable_up_to_half_of_pi(delay):
    run = run_of(integrator(delay=delay), 30)
    x = np.abs(run.states[:, 0])
    peaks = np.flatnonzero((x[1:-1] > x[:-2]) & (x[1:-1] >= x[2:]))[2:] + 1
    growth = np.polyfit(run.times[peaks], np.log(x[peaks]), 1)[0]
    assert np.sign(growth) == np.sign(delay - np.pi / 2)
    mean_age = delay * 31 / 32
    assert growth == pytest.approx(lambertw(-mean_age).real / mean_age, abs=2e-3)


def test_the_loop_is_run_as_stated_and_arguments_override_it():
    plant = integrator(sample_time=0.5, delay=0.25, measurement_error=0.1)
    # Running, u = -1 up to t = 0.75, and then -x(0.5) = -0.5.
    assert run_of(plant, 1, case="nominal", running=True).states[-1] == pytest.approx(0.125)
    # Otherwise the plant is idle at first: x(0.5) = 0.75 and x(0.75) = 0.5.
    assert run_of(plant, 1, case="nominal").states[-1] == pytest.approx(0.3125)
    assert run_of(plant, 1, case="nominal", delay=0).states[-1] == pytest.approx(0.25)
    assert run_of(plant, 1, case="nominal", sample_time=1).states[-1] == pytest.approx(0.25)
    assert run_of(plant, 1, case="worst", noise=0).states[-1] == pytest.approx(0.3125)


@pytest.mark.parametrize("side", [1, -1])
def test_the_worst_case_is_the_weakest_gain_with_both_errors_against_it(side):
    # x' = 0.5 (-(x - 0.1) + 0.2), for as long as x > 0.3.
    plant = integrator("b", {"b": "1 +- 0.5"}, measurement_error=0.1, input_error=0.2)
    run = run_of(plant, 4, side, case="worst")
    assert side * run.states[:, 0] == pytest.approx(0.3 + 0.7 * np.exp(-run.times / 2), abs=2e-4)
    assert run.inputs == pytest.approx(0.1 * side - run.states, abs=1e-4)

    run = run_of(plant.with_loop(sample_time=0.5), 4, side, case="worst")
    assert side * run.states[-1] == pytest.approx(0.3 + 0.7 * 0.75**8)
    assert run_of(plant, 4, side, case="nominal").states[-1] == pytest.approx(side / np.e**4, 1e-3)


def test_the_worst_case_changes_with_the_state():
    # The held input overshoots: slowly to 0, at the rate 0.5, and then away at the rate 1.5.
    plant = integrator("b", {"b": "1 +- 0.5"}, sample_time=3)
    assert run_of(plant, 3, case="worst").states[-1] == pytest.approx(-1.5, abs=0.02)


def test_an_input_error_does_not_count_against_the_limits():
    plant = integrator(input_error=0.5).replace(inputs=box(1, 1))
    run = simulate(plant, [5], 1, controller=lambda x: 1.0, case="worst")
    assert run.keeps_limits and run.states[-1] == pytest.approx(6.5)


@pytest.mark.parametrize(
    "plant",
    [
        integrator("b", {"b": "1 +- 0.5"}),
        PWASystem([Mode(models=[Mode([[0]], [[b]]) for b in (0.5, 1.5)])], box(1), box(1)),
    ],
    ids=["range", "models"],
)
def test_random_plants_fill_their_range_and_repeat_with_the_seed(plant):
    def gains(**options):
        runs = simulate(plant, np.ones((60, 1)), 0.2, controller=proportional, **options)
        return np.array([-np.log(run.states[-1, 0]) / 0.2 for run in runs])

    found = gains()
    assert 0.499 < found.min() < 0.6 and 1.4 < found.max() < 1.501
    assert np.array_equal(found, gains(seed=0)) and not np.array_equal(found, gains(seed=1))


def test_random_errors_fill_their_bounds_at_each_sample():
    run = run_of(integrator(sample_time=0.5, measurement_error=0.1, input_error=0.2), 30)
    samples = 0.5 * np.arange(61)
    x, u = run.at(samples)[:, 0], run.inputs[np.searchsorted(run.times, samples[:-1] - 1e-9), 0]
    for errors, bound in (-u - x[:-1], 0.1), (np.diff(x) / 0.5 - u, 0.2):
        assert -bound <= errors.min() < -0.8 * bound and 0.8 * bound < errors.max() <= bound


@pytest.mark.parametrize("case", ["nominal", "random", "worst"])
@pytest.mark.parametrize("design", [mass_in_wind, sampled_sliding, uncertain_nonlinear])
def test_no_run_from_the_region_breaks_a_limit_or_the_bound(design, case):
    certificate = design()
    inner = certificate.region.sample(16, seed=1)
    rim = inner * (0.999 * certificate.level / certificate.lyapunov(inner))[:, None]  # V is a gauge
    until = min(1.1 * certificate.settling_bound(), 4)
    starts = np.vstack([rim, inner[:4]])
    runs = simulate(certificate, starts, until, case=case, running=True, tolerance=1e-4)
    for run in runs:
        assert run.is_covered and run.keeps_limits and run.outcome == "in_target"
        assert run.settling_time <= certificate.settling_bound()
        bound = certificate.shells.bound(run.lyapunov[0], run.times)
        assert (run.lyapunov <= bound + 1e-3).all()
        looser = certificate.decay_bound(run.states[0], run.times, running=True)
        assert (bound <= looser + 1e-4).all()
    assert any(run.sliding.any() for run in runs) == (design is sampled_sliding)


def test_the_worst_case_refutes_a_certificate_for_the_nominal_plant():
    plant = uncertain_nonlinear().system
    exact = pwactl.certify(
        plant.nominal(), uncertain_nonlinear().candidate.replace(target_level=None, decay_rate=None)
    )
    run = simulate(exact, [0.01, 0], 1, system=plant, case="worst")
    assert not run.is_covered and run.lyapunov[-1] > 3 * run.lyapunov[0]


@pytest.mark.slow
def test_a_run_ends_after_a_stay_in_the_target_set_unless_a_band_is_given():
    certificate = uncertain_nonlinear()
    run = simulate(certificate, [0.9, 0], case="worst")
    # x1' = -x1 + 0.05, with the push and the measurement error.
    entry = np.log(0.85 / (certificate.target_level - 0.05))
    assert run.outcome == "in_target" and run.settling_time == pytest.approx(entry, rel=0.02)
    assert 1.5 * entry <= run.times[-1] < 4 * entry and "in the target set" in repr(run)
    assert simulate(certificate, [0.9, 0], case="nominal", band=0.001).outcome == "settled"


def test_a_noisy_run_with_an_offset_comes_to_rest():
    plant = integrator(sample_time=0.5, measurement_error=1e-3)
    run = run_of(plant, None, disturbance=[2])
    assert run.rest_state == pytest.approx([2], abs=2e-3) and run.times[-1] < 600


def test_only_runs_of_the_proven_loop_are_covered():
    certificate = mass_in_wind()

    def is_covered(start=(0.1, 0), **options):
        return simulate(certificate, start, 0.02, **options).is_covered

    assert is_covered(sample_time=0.01) and is_covered(system=certificate.system.nominal())
    assert not is_covered([1.4, 1.4])
    assert not is_covered(system=certificate.system.with_parameters(mass=2))
    others = {"sample_time": 0.03, "delay": 0.02, "noise": 1e-6, "disturbance": [0, 1e-6]}
    for name, value in (others | {"controller": lambda x: 0.0}).items():
        assert not is_covered(**{name: value})


def test_a_measured_state_in_the_collar_gets_the_controllers_own_input():
    certificate = mass_in_wind()
    run = simulate(certificate, [0.999, -0.999], 0.02, noise=lambda t: [0.03, 0.03], running=True)
    assert not certificate.region.contains([1.029, -0.969])
    assert run.inputs[0] == pytest.approx(-2 * (1.029 - 0.969))


def test_bad_cases_are_named():
    with pytest.raises(InputError, match="case: expected 'nominal', 'random' or 'worst'"):
        run_of(integrator(), 1, case="best")

    class Faster(PWASystem):
        def velocity(self, x, u, modes=None):
            return 2 * super().velocity(x, u, modes)

    plant = Faster([Mode([[0]], [["b"]])], box(1), box(1), parameters={"b": "1 +- 0.5"})
    with pytest.raises(InputError, match="case: the parameters cannot be varied"):
        run_of(plant, 1)
    assert run_of(plant, 1, case="nominal").states[-1] == pytest.approx(np.exp(-2), rel=1e-3)
