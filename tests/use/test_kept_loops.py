"""Certificates with integral action and rate limits, against the controller that firmware runs."""

from functools import cache

import numpy as np
import pytest

import pwactl
from pwactl import Mode, PWASystem
from pwactl.use.coverage import coverage

LAG = PWASystem(Mode([[-1]], [[1]]), "abs(x1) <= 2", "abs(u1) <= 1")
MOTOR = LAG.replace(inputs="abs(u1) <= 3, abs(u1 - x1) <= 1")
BIAS = 0.05
PLANTS = {
    "integral": LAG.with_integral_action("x1", 2).with_loop(
        sample_time=0.05, measurement_error={"x1": BIAS, "integral": 0.001}
    ),
    "command": MOTOR.with_rate_limit(4).with_loop(sample_time=0.1),
    "late command": MOTOR.with_rate_limit(2).with_loop(sample_time=0.04, delay=0.06),
}


@cache
def designed(name):
    return pwactl.Synthesizer(PLANTS[name], effort=0.1).run()


def after(x, u, time):
    """The exact solution of x' = u - x."""
    return u + (x - u) * np.exp(-time)


def near_the_border(region, count=200):
    """Points of ``region`` that are almost on its border, along rays from the set point."""
    rays = region.sample(count)
    inside, outside = np.ones((count, 1)), np.full((count, 1), 1e3)
    for _ in range(40):
        middle = (inside + outside) / 2
        is_in = region.contains(rays * middle)[:, None]
        inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
    return rays * inside * (1 - 1e-9)


@pytest.mark.parametrize("new_share", [0, 0.5, 1], ids=["after u", "trapezoid", "before u"])
@pytest.mark.parametrize("turn", [np.inf, 60], ids=["bias", "square wave"])
def test_the_sum_of_a_measured_output_keeps_the_region_and_the_target(new_share, turn):
    certificate, h = designed("integral"), 0.05
    x, z = near_the_border(certificate.region).T
    errors = BIAS * (-1) ** np.floor(np.arange(1201) / turn)
    for sample in range(1200):
        measured = x + errors[sample]
        x = after(x, certificate.controller(np.c_[measured, z])[:, 0], h)
        z = z + h * ((1 - new_share) * measured + new_share * (x + errors[sample + 1]))
        assert (
            (certificate.target if sample > 1000 else certificate.region)
            .contains(np.c_[x, z])
            .all()
        )
    assert certificate.target.reach[0] < 8 * BIAS


@pytest.mark.parametrize("name", ["command", "late command"])
@pytest.mark.slow
def test_a_command_that_steps_keeps_a_joint_limit(name):
    certificate, loop = designed(name), PLANTS[name].loop
    x, command = near_the_border(certificate.region).T
    ticks, late = 2, round(2 * loop.delay / loop.sample_time)  # in half samples
    sent = [command] * late
    for _ in range(300):
        command = command + loop.sample_time * certificate.controller(np.c_[x, command])[:, 0]
        sent += [command] * ticks
        for _ in range(ticks):
            u = sent.pop(0)
            assert np.abs(u - x).max() <= 1 and np.abs(u).max() <= 3
            x = after(x, u, loop.sample_time / ticks)
        assert certificate.region.contains(np.c_[x, command]).all()
    assert certificate.region.share > 0.5


@pytest.mark.parametrize("delay", [0, 0.05, 0.15])
def test_simulate_runs_the_controller_that_firmware_would(delay):
    plant = LAG.with_integral_action("x1", 2).with_rate_limit(9)
    gain, h = np.array([-2.0, -1, -3]), 0.1
    run = pwactl.simulate(
        plant.with_loop(sample_time=h, delay=delay),
        [1, 0.2, 0.3],
        until=2,
        controller=lambda state: [gain @ state],
        noise=lambda time: [BIAS, 0, 0],
        tolerance=1e-7,
    )
    x, z, command = 1, 0.2, 0.3
    sent = [command] * round(2 * delay / h)
    for _ in range(20):
        z, command = z + h * (x + BIAS), command + h * gain @ [x + BIAS, z, command]
        sent += [command, command]
        x = after(after(x, sent.pop(0), h / 2), sent.pop(0), h / 2)
    assert run.states[-1] == pytest.approx([x, z, command], abs=1e-5)


def test_under_continuous_feedback_simulate_integrates_the_measured_output():
    plant = LAG.with_integral_action("x1", 2)
    run = pwactl.simulate(
        plant, [0, 0], until=30, controller=lambda x: [-x[0] - x[1]], noise=lambda t: [BIAS, 0]
    )
    assert run.states[-1, 0] == pytest.approx(-BIAS, rel=1e-3)


def test_simulate_sees_a_step_that_breaks_a_joint_limit():
    run = pwactl.simulate(
        MOTOR.with_rate_limit(4), [0, 0.7], until=0.05, controller=lambda x: [4], sample_time=0.1
    )
    assert run.outcome == "left_domain"  # The command is 1.1 at once, though its ramp ends at 0.9.


@pytest.mark.parametrize("case", ["random", "worst"])
def test_simulate_varies_the_parameters_and_leaves_the_sums_exact(case):
    plant = PWASystem(
        Mode(models=[([["-a"]], [[1]]), ([["-a"]], [[2]])]),
        LAG.domain,
        LAG.inputs,
        parameters={"a": "1 +- 0.5"},
        loop={"sample_time": 0.1},
    ).with_integral_action("x1", 2)
    run = pwactl.simulate(plant, [1, 0], until=0.1, controller=lambda x: [0], case=case)
    assert np.exp(-0.15) <= run.states[-1, 0] <= np.exp(-0.05) + 1e-4
    assert run.states[-1, 1] == pytest.approx(0.1)


def test_a_saved_certificate_remembers_the_kept_states(tmp_path):
    designed("integral").save(tmp_path / "design.json")
    assert pwactl.ClosedLoopCertificate.load(tmp_path / "design.json").system == PLANTS["integral"]


def test_the_summary_and_the_header_state_the_sums(tmp_path):
    plant = LAG.with_set_point([0.25]).with_integral_action("-2*x1", 1).with_rate_limit(1)
    lines = dict(coverage(plant.with_loop(sample_time=0.01)))
    assert lines["loop"] == "sample time exactly 0.01"
    assert lines["controller"] == (
        "integral += 0.01 * (- 2 * (x1 - 0.25)), as measured in each sample; "
        "u1 += 0.01 * u1_rate, and is then sent to the actuator"
    )
    pwactl.export_c(designed("integral"), tmp_path, prefix="law")
    header = (tmp_path / "law.h").read_text()
    assert "exactly 0.05" in header and "integral += 0.05 * x1, as measured" in header
    assert "error of a sum     integral at most" in header and "None is an integral" not in header


def test_the_export_covers_a_command_that_stalls_in_float(tmp_path):
    plant = PWASystem(Mode([[-1]], [[1]], [-100]), LAG.domain, "99 <= u1 <= 101", set_input=[100])
    plant = plant.with_rate_limit(2).with_loop(sample_time=1e-3)
    offsets = np.array([[0, 0], [2, 0], [0, 1], [-2, 0], [0, -1]])
    mesh = pwactl.Triangulation(plant.set_point + offsets, [[0, k, k % 4 + 1] for k in range(1, 5)])
    certificate = pwactl.certify(plant, pwactl.Candidate(mesh, [0, 1, 1, 1, 1], -offsets[:, 1]))
    command = np.float32(100.5)
    for _ in range(6000):
        command += np.float32(1e-3) * (np.float32(100) - command)
    stalled = float(command) - 100
    assert stalled == pytest.approx(2.0**-18 / 1e-3, rel=0.01)  # A step is half of the last digit.
    proven = pwactl.export_c(certificate, tmp_path, precision="float").proven
    assert proven.target.contains([stalled, command])


def test_the_export_covers_an_integral_that_stalls_in_float(tmp_path):
    proven = pwactl.export_c(designed("integral"), tmp_path, precision="float").proven
    [integral] = proven.system.kept_states
    dropped = np.spacing(np.float32(1.9)) / 2
    assert dropped <= integral.rounding < 10 * dropped


@pytest.mark.parametrize("name", PLANTS)
def test_an_opponent_finds_no_run_that_breaks_the_claim(name, second_opinion):
    assert second_opinion(designed(name)) == pytest.approx(designed(name).region.share)
