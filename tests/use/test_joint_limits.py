"""Every part keeps limits that join states and inputs, and a mode's own limits.

With w = u - x2 as its input, the motor is a double integrator with ``abs(w) <= 1``.
"""

import subprocess
from functools import cache

import numpy as np
import pytest
from benchmarks.native import STRICT, NativeController
from tools import needs

import pwactl
from pwactl import InputError, Mode, PWASystem, SaturatedGain, Synthesizer
from pwactl.control.static_law import StaticLaw

BOX = "abs(x1) <= 5, abs(x2) <= 5"
MOTOR = PWASystem(Mode([[0, 1], [0, -1]], [0, 1]), BOX, "abs(u1) <= 7, abs(u1 - x2) <= 1")
TWIN = PWASystem(Mode([[0, 1], [0, 0]], [0, 1]), BOX, "abs(u1) <= 1")
WEAK_END = PWASystem.from_slabs(
    "x1",
    [2],
    [(TWIN.A[0], [0, 1]), Mode(TWIN.A[0], [0, 1], inputs="abs(u1) <= 0.4")],
    BOX,
    "abs(u1) <= 1",
)
STATES = np.random.default_rng(0).uniform(-5.9, 5.9, (2000, 2))


def excess(plant, x, u):
    if plant is MOTOR:
        return np.abs(u[:, 0] - x[:, 1]).max() - 1
    return (np.abs(u[:, 0]) - np.where(x[:, 0] > 2, 0.4, 1)).max()


@cache
def design(plant):
    return Synthesizer(plant, effort=1 if plant is MOTOR else 0.2, progress=False).run()


BOTH = pytest.mark.parametrize("plant", [MOTOR, WEAK_END], ids=["motor", "weak end"])


def test_the_motor_s_region_is_that_of_the_double_integrator():
    assert 0.575 <= design(MOTOR).region.share <= 0.5963  # 2 (2/3) 10 sqrt(20) / 100
    assert design(MOTOR).to_dict()["version"] == 2
    assert pwactl.estimate_recoverable(design(MOTOR)).share == pytest.approx(0.596, abs=0.015)
    ours, theirs = map(pwactl.largest_ellipsoid, (MOTOR, TWIN))
    assert ours.share == pytest.approx(theirs.share, rel=1e-3)


def test_the_region_enters_a_mode_with_less_input():
    assert design(WEAK_END).region.contains([4.5, -0.5])
    assert not design(WEAK_END).region.contains([2.1, 1.6])  # It needs 3.2 to stop.


@BOTH
def test_each_controller_keeps_them_in_the_region_and_outside(plant):
    certificate = design(plant)
    laws = StaticLaw(certificate), pwactl.MinNormController(certificate)
    for law in *laws, SaturatedGain.lqr(plant):
        assert -0.01 < excess(plant, STATES, law(STATES)) < 1e-9


def test_a_simulation_tells_when_they_are_broken():
    assert pwactl.simulate(design(MOTOR), [-4, 3]).keeps_limits
    run = pwactl.simulate(MOTOR, [0, 3], controller=lambda x: -0.1 * x[0], until=1)
    assert run.input_excess == pytest.approx(2 / 7)


@pytest.mark.slow
def test_a_held_input_keeps_them_between_samples():
    plant = MOTOR.with_loop(sample_time=0.02)
    certificate = Synthesizer(plant, effort=0.1, max_simplices=80, progress=False).run()
    x = certificate.region.sample(2000)
    u = certificate.controller(x)
    later = x[:, 1] + (u[:, 0] - x[:, 1]) * (1 - np.exp(-0.02))  # x2 when the next sample comes
    assert certificate.region.share > 0.4 and 0.9 < np.abs(u[:, 0] - later).max() <= 1


@pytest.mark.slow
def test_a_given_gain_is_proven_up_to_where_a_misread_state_would_break_them():
    """A servo with a current limit, a load and a coarse speed sensor."""
    plant = PWASystem(
        Mode([[0, 1], [0, -0.1]], [0, 2], [0, "load"]),
        "abs(x1) <= 9, abs(x2) <= 3",
        "abs(u1) <= 3, abs(u1 - 0.5*x2) <= 1",
        parameters={"load": "0 +- 0.4"},
        loop={"sample_time": 0.02, "measurement_error": [0, 0.08]},
    )
    law = SaturatedGain(plant, [[-0.8, -1]])
    certificate = Synthesizer(plant, controller=law, effort=0.1, max_simplices=150).run()
    x = certificate.region.sample(2000)
    for error in [0, 0.08], [0, -0.08]:
        u = certificate.controller(x + error)
        assert u == pytest.approx(law(x + error), abs=1e-9)
        assert np.abs(u[:, 0] - 0.5 * x[:, 1]).max() <= 1


def test_a_convex_step_keeps_them():
    start = design(WEAK_END).candidate.replace(level=None)
    moved = pwactl.SDPStep().apply(WEAK_END, start, hold_lyapunov=True)
    assert (moved.control != start.control).any()
    assert excess(WEAK_END, moved.mesh.vertices + 1e-9, moved.control) <= 0


@needs("gcc")
@BOTH
def test_the_c_keeps_them_outside_the_region(plant, tmp_path):
    export = pwactl.export_c(design(plant), tmp_path, precision="float")
    statuses, u = NativeController(tmp_path, 1, "float")(STATES.astype(np.float32))
    assert statuses.any() and excess(plant, STATES, u) < 1e-5
    assert (
        plant is MOTOR
        or np.abs(u[(STATES[:, 0] > 2.01) & (statuses > 0)].astype(float)).max() <= 0.4
    )
    assert u == pytest.approx(StaticLaw(design(plant))(STATES), abs=5e-3)
    subprocess.run(
        [*STRICT, "-DCONTROLLER_TEST_MAIN", *export.files[1:], "-o", tmp_path / "check"], check=True
    )
    subprocess.run([tmp_path / "check"], check=True)


def test_what_cannot_keep_them_says_so(tmp_path):
    with pytest.raises(InputError, match="inputs: limits that name a state"):
        pwactl.smallest_input_limit(MOTOR, [1, 0])
    plant = PWASystem(
        Mode(-1, [[1, 1]]), "abs(x1) <= 1", "abs(u1) <= 1, abs(u2) <= 1, u1 + u2 - x1 <= 1"
    )
    with pytest.raises(InputError, match="limits on one input each"):
        pwactl.export_c(Synthesizer(plant, effort=0.1, progress=False).run(), tmp_path)
