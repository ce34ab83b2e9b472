"""The start region that the search finds for a delayed loop, against closed forms and runs."""

from functools import cache

import highspy
import numpy as np
import pytest

import pwactl
from pwactl import Mode, Polytope, PWASystem, SynthesisError, Synthesizer

UNIT = Polytope.box([-1], [1])
DELAY = 0.2


def unstable(**loop):
    """x' = x + u. With |u| <= 1 it comes home only from |x| < 1."""
    loop = {"sample_time": 0.02, "delay": DELAY} | loop
    return PWASystem([Mode([[1]], [[1]])], Polytope.box([-2], [2]), inputs=UNIT, loop=loop)


def mass(**loop):
    loop = {"sample_time": 0.05, "delay": DELAY} | loop
    box = Polytope.box([-2, -2], [2, 2])
    return PWASystem([Mode([[0, 1], [0, 0]], [[0], [1]])], box, inputs=UNIT, loop=loop)


def quick(plant, steps=6, **options):
    return Synthesizer(plant, effort=0.05, max_steps=steps, **options).run()


@cache
def of_mass(noise):
    return quick(mass(measurement_error=noise))


def coasted(x, time):
    return x + time * x[:, ::-1] * [1, 0]


@pytest.mark.parametrize("start_input", [0.0, 0.3])
@pytest.mark.slow
def test_one_state_nearly_reaches_the_closed_form(start_input):
    """Under a constant u, x + u grows by exp(T), and x must then still be within 1."""
    certificate = Synthesizer(unstable(start_input=start_input)).run()
    limits = (np.array([-1, 1]) + start_input) * np.exp(-DELAY) - start_input
    shares = np.ravel(certificate.start_region.bounds) / limits
    assert (shares > 0.93).all() and (shares < 1).all()
    assert bool(certificate.target_level) == bool(start_input)


@pytest.mark.parametrize("noise", [0.0, 0.005])
@pytest.mark.slow
def test_it_is_most_of_the_states_that_coast_within_the_region(noise):
    certificate, times = of_mass(noise), np.linspace(0, DELAY, 9)
    region, start = certificate.region, certificate.start_region
    x = region.sample(4000)
    stays = np.all([region.contains(coasted(x, time)) for time in times], axis=0)
    is_start = start.contains(x)
    assert stays[is_start].all() and 0.93 * stays.sum() < is_start.sum()
    for time in times:
        assert (
            certificate.lyapunov(coasted(x[is_start], time)) <= start.lyapunov(x[is_start])
        ).all()


@pytest.mark.parametrize("noise", [0.0, 0.005])
def test_the_claim_for_the_c_keeps_it(noise, tmp_path):
    certificate = of_mass(noise)
    proven = pwactl.export_c(certificate, tmp_path, precision="float").proven
    assert proven.start_region.volume == pytest.approx(certificate.start_region.volume, rel=0.01)


@pytest.mark.parametrize("noise", [0.0, 0.005])
def test_it_holds_the_set_point(noise):
    assert of_mass(noise).start_region.contains([0, 0])


def test_it_outlives_the_simplices_that_a_lower_level_drops():
    certificate = of_mass(0.0)
    smaller = pwactl.certify(certificate.system, certificate.candidate.replace(level=0.5))
    x = smaller.start_region.sample(100)
    assert len(smaller.mesh.vertices) < len(certificate.mesh.vertices)
    assert np.allclose(smaller.start_region.lyapunov(x), certificate.start_region.lyapunov(x))


def test_it_is_saved(tmp_path):
    of_mass(0.0).save(tmp_path / "design.json")
    loaded = pwactl.ClosedLoopCertificate.load(tmp_path / "design.json")
    assert loaded.start_region.volume == of_mass(0.0).start_region.volume


@pytest.mark.parametrize("noise", [0.0, 0.005])
@pytest.mark.slow
def test_it_holds_the_required_states(noise):
    """The mass coasts over 0.24 and brakes over 0.72, so it stops 0.24 short of the wall."""
    state = [0.8, 1.2]
    certificate = Synthesizer(mass(measurement_error=noise), must_contain=state).run()
    assert certificate.start_region.contains(state)


@pytest.mark.slow
def test_a_state_that_only_a_running_loop_saves_is_refused():
    """From 0.85 it drifts to 1.04 before any input arrives."""
    assert quick(unstable(), steps=20).region.contains([0.85])
    with pytest.raises(SynthesisError, match=r"no start region .* \[0\.85\].* 8\d% of the way"):
        quick(unstable(), steps=20, must_contain=[0.85])


def test_it_ends_where_the_start_input_would_break_a_joint_limit():
    """u <= 0.6 - x forbids the start input 0 beyond 0.6, which is reached from 0.6 exp(-T)."""
    plant = PWASystem(
        [Mode([[1]], [[1]])],
        Polytope.box([-2], [2]),
        inputs=["abs(u1) <= 1", "u1 + x1 <= 0.6"],
        loop=unstable().loop,
    )
    certificate = quick(plant, steps=20)
    assert certificate.region.contains([0.8])
    assert 0.85 < certificate.start_region.bounds[1][0] / (0.6 * np.exp(-DELAY)) < 1


@pytest.mark.slow
def test_a_jump_between_regions_that_fit_only_to_rounding_costs_it_little():
    def share(slope):
        plant, a, b = mass(), [[0, 1], [0, 0]], [[0], [1]]
        modes = [
            Mode(a, b, region=Polytope([[1, 0.3]], [0.7])),
            Mode(a, b, [0, 0.4], region=Polytope([[-1, -slope]], [-0.7])),
        ]
        certificate = quick(PWASystem(modes, plant.domain, inputs=UNIT, loop=plant.loop))
        return certificate.start_region.volume / certificate.region.volume

    assert share(0.1 * 3) > 0.9 * share(0.3)


def test_it_survives_a_failure_of_the_solver(monkeypatch):
    monkeypatch.setattr("pwactl.search.start_region._StartProgram.solve", lambda *_: None)
    assert quick(unstable()).start_region.contains([0.1])


def test_it_does_not_depend_on_the_threads_that_highs_began_with():
    volumes = []
    for threads in 1, 3:
        highspy.Highs.resetGlobalScheduler(True)
        earlier = highspy.Highs()
        earlier.silent()
        earlier.setOptionValue("threads", threads)
        earlier.addVars(1, [0.0], [1.0])
        earlier.run()
        volumes.append(quick(unstable()).start_region.volume)
    assert volumes[0] == volumes[1]
