"""Plants on which a local search once did far worse than an obvious design."""

import re
from functools import cache

import numpy as np
import pytest
import shapely
from second_checker import checked_share

import pwactl
from pwactl import Candidate, Mode, NonlinearSystem, PWASystem, Synthesizer, Triangulation
from pwactl.search.moving_mesh.border import border_facets, is_star_shaped
from pwactl.search.moving_mesh.collar_offsets import collar_offsets

SQUARE, UNIT = "abs(x1) <= 1, abs(x2) <= 1", "abs(u1) <= 1"


def designed(plant, effort=0.2, **options):
    return Synthesizer(plant, effort=effort, **options).run()


def test_a_stable_plant_that_is_sampled_slowly_needs_no_feedback(tmp_path):
    plant = PWASystem(Mode([[-1]], [[10]]), "abs(x1) <= 2", UNIT, loop={"sample_time": 2})
    certificate = designed(plant)
    assert certificate.region.share > 0.99 and not certificate.candidate.control.any()
    assert certificate.decay_rate == pytest.approx(1, rel=1e-3)
    assert pwactl.export_c(certificate, tmp_path, precision="float").proven.verify()


def test_saturated_lqr_is_proven_if_nothing_better_is_there():
    plant = PWASystem(Mode([[1]], [[1]]), "abs(x1) <= 2", UNIT)
    certificate = designed(plant, method=[pwactl.TrySimpleLaws()])
    x = np.linspace(-0.9, 0.9, 7)[:, None]
    assert certificate.region.share == pytest.approx(0.5, abs=0.02)
    assert certificate.controller(x) == pytest.approx(pwactl.SaturatedGain.lqr(plant)(x))


def test_a_good_design_is_not_replaced_by_a_simple_law():
    plant = PWASystem(Mode([[-1]], [[1]]), "abs(x1) <= 2", UNIT, loop={"sample_time": 0.01})
    assert {record["phase"] for record in designed(plant).history} == {"region"}


@pytest.mark.slow
def test_a_stable_plant_in_256_slabs_gets_nearly_its_domain():
    modes = [Mode(-(1 + k / 256) * np.eye(2), [1, 1]) for k in range(256)]
    plant = PWASystem.from_slabs("x1", np.linspace(-1, 1, 257)[1:-1], modes, SQUARE, UNIT)
    certificate = designed(plant, effort=0.1)
    assert certificate.region.share > 0.9
    assert certificate.decay_rate == pytest.approx(1, rel=0.01)  # that of the slowest slab


def test_a_cost_that_depends_on_the_vertices_is_followed_as_they_move():
    gain = np.array([-0.4, -0.6])

    class Imitate(pwactl.Cost):
        def quadratic(self, system, candidate):
            wanted = candidate.mesh.vertices @ gain
            return pwactl.Quadratic.squares(control=np.eye(len(wanted)), target=wanted)

    plant, cost = pwactl.load_problem("double_integrator"), 10 * Imitate() + pwactl.RegionSize()
    certificate = designed(plant, effort=0.3, cost=cost, max_simplices=150)
    assert certificate.region.share > 0.4
    wanted = certificate.mesh.vertices @ gain
    assert certificate.candidate.control[:, 0] == pytest.approx(wanted, abs=0.05)


def test_a_stiff_motor_is_held_as_well_as_with_no_feedback():
    """With a constant voltage, 10% more resistance lowers the speed by 0.8."""
    plant = PWASystem(
        Mode([["-R/1e-4", -500], [50, -0.1]], [1e4, 0]),
        "abs(x1) <= 10, 0 <= x2 <= 400",
        "0 <= u1 <= 24",
        parameters={"R": "1 +- 10%"},
        set_point={"x2": 200},
        loop={"sample_time": 1e-3, "measurement_error": [0.05, 0.5]},
    )
    certificate = designed(plant, max_steps=3)
    assert certificate.target.reach[1] < 1 and certificate.region.share > 0.8


def test_a_failure_names_a_pole_that_is_far_faster_than_the_sampling():
    plant = PWASystem(Mode([[1, 1], [0, -2e4]], [0, 2e4]), SQUARE, UNIT, loop={"sample_time": 1e-3})
    with pytest.raises(pwactl.SynthesisError, match=r"the pole at -2e\+04, .* is 1/20 of a sample"):
        Synthesizer(plant, method=[pwactl.TrySimpleLaws()]).run(explain=False)


@pytest.mark.slow
def test_a_bioreactor_whose_growth_rate_bends_sharply_gets_its_whole_domain():
    """The estimate of the physical limit is 1. Rounds alone mend its long moves too slowly."""
    growth = "0.53*x2/(0.12 + x2 + 0.4545*x2^2)"
    reactor = NonlinearSystem(
        [f"({growth} - u1)*x1", f"u1*(4 - x2) - {growth}*x1/0.4"],
        "0.1 <= x1 <= 2, 0.05 <= x2 <= 4",
        "0 <= u1 <= 0.6",
        set_point={"x2": 1.5},
    )
    assert checked_share(designed(reactor, effort=1).to_dict()) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-2, 1e-5])
def test_two_stable_tanks_keep_their_feedback_though_the_target_could_vanish_without(noise):
    tanks = NonlinearSystem(
        ["(u1 - 0.5*sqrt(x1))/2", "(0.5*sqrt(x1) - 0.4*sqrt(x2))/3"],
        "0.05 <= x1 <= 4, 0.05 <= x2 <= 4",
        "0 <= u1 <= 1",
        set_point={"x2": 2},
        loop={"sample_time": 0.5, "measurement_error": noise},
    )
    certificate = designed(tanks, max_steps=3)
    assert certificate.history[-1]["phase"] == "region" and certificate.region.share > 0.9
    assert certificate.target.reach.max() < max(2 * noise, 0.002)


@pytest.mark.slow
def test_a_plant_on_which_no_first_fan_is_valid_starts_from_the_nearest():
    """The input's effect on the unstable mode changes sign near x1 = 0.13."""
    plant = NonlinearSystem(
        ["-0.96*x1 + 0.73*x2 - 0.94*u1 + 1.2*x1*x2", "-0.7*x1 + 0.77*x2 - 0.23*u1 - 1.9*x1*u1"],
        SQUARE,
        UNIT,
        loop={"sample_time": 0.006, "measurement_error": 0.003},
    )
    assert designed(plant, effort=0.5).region.share > 0.3


@pytest.mark.slow
def test_a_coarse_sensor_leaves_most_of_the_region():
    loop = {"sample_time": 0.002, "measurement_error": 0.01}
    certificate = designed(PWASystem(Mode([[0, 1], [0, -0.3]], [0, 0.5]), SQUARE, UNIT, loop=loop))
    assert certificate.region.share > 0.7 and (certificate.target.reach < 0.06).all()
    checked_share(certificate.to_dict())


@cache
def servo(**accuracy):
    plant = pwactl.load_problem("servo").with_commands()
    plant = plant.with_loop(sensors=None, measurement_error=[0.0032, 6])
    return designed(plant.replace(accuracy=accuracy or None), effort=0.6)


@pytest.mark.slow
def test_a_load_leaves_a_target_of_its_own_scale_and_less_on_demand():
    assert servo().target.reach[0] < 0.6 and servo().region.share > 0.87
    asked = round(0.8 * servo().target.reach[0], 3)
    assert servo(angle=asked).target.reach[0] <= asked


@pytest.mark.slow
def test_the_settling_bound_of_a_sampled_servo_is_worth_quoting():
    slowest = pwactl.simulate(servo(), [62, 0], 0.8, case="nominal").settling_time
    assert slowest < servo().settling_bound() < 10 * slowest


@pytest.mark.slow
def test_a_curved_plant_gets_a_small_target_unasked():
    """Saturated LQR holds Van der Pol's oscillator within 0.075, on half of this region."""
    plant = NonlinearSystem(
        ["x2", "mu*(1 - x1^2)*x2 - x1 + u1"],
        "abs(x1) <= 3, abs(x2) <= 4",
        UNIT,
        parameters={"mu": "1 +- 10%"},
        loop={"sample_time": 0.02, "measurement_error": 0.01},
    )
    certificate = designed(plant, effort=1)
    assert certificate.target.reach[0] < 0.15 and certificate.region.share > 0.84
    assert certificate.settling_bound() < 75  # Runs take up to 7.5.


@pytest.mark.slow
def test_a_curved_plant_meets_an_accuracy_that_needs_mending_rounds():
    plant = NonlinearSystem(
        ["x2", "9.81 - k*u1^2/(0.068*x1^2)"],
        "0.003 <= x1 <= 0.014, abs(x2) <= 0.3",
        "0 <= u1 <= 3",
        parameters={"k": "3.27e-5 +- 3%"},
        set_point={"x1": 0.007},
        loop={"sample_time": 5e-4, "measurement_error": [1e-5, 0.002]},
        accuracy={"x1": 6e-5},
    )
    certificate = designed(plant, effort=1)
    assert certificate.target.reach[0] <= 6e-5 and certificate.region.share > 0.8


@pytest.mark.slow
def test_an_accuracy_that_no_feedback_meets_is_not_refused():
    """With no feedback the speed ends within 0.0254, which its sensor cannot resolve."""
    plant = PWASystem(
        Mode([["-2*R", -0.02], [1, -10]], [2, 0], [0, "-100*load"]),
        "abs(x1) <= 15, abs(x2) <= 2",
        "abs(u1) <= 24",
        parameters={"R": "1 +- 2%", "load": "0 +- 0.0005"},
        set_point={"x2": 1},
        loop={"sample_time": 0.05, "delay": 0.05, "measurement_error": [0.3, 0.05]},
        accuracy={"x2": 0.027},
    )
    certificate = designed(plant, effort=0.3)
    assert 0.0254 < certificate.target.reach[1] <= 0.027 and certificate.region.share > 0.9


@pytest.mark.slow
def test_a_missed_accuracy_keeps_its_reason_and_names_a_figure_that_is_granted():
    oven = PWASystem(
        Mode("-1/600", 1 / 4000, "ambient/600"),
        "0 <= x1 <= 300",
        "0 <= u1 <= 2000",
        parameters={"ambient": "20 +- 10"},
        set_point={"x1": 180},
        loop={"sample_time": 1, "measurement_error": 0.5},
    )
    with pytest.raises(pwactl.SynthesisError, match=r"measured only to within 0\.5") as failure:
        designed(oven.replace(accuracy={"x1": 0.1}))
    assert failure.value.reason == pwactl.Reason.ACCURACY_OUT_OF_REACH
    offered = float(re.search(r"Ask for (\S+) in x1", str(failure.value))[1])
    assert 0.5 < designed(oven.replace(accuracy={"x1": offered})).target.reach[0] <= offered < 1


@pytest.mark.slow
def test_a_double_well_is_left_from_rest_at_the_bottom_of_the_other():
    plant = NonlinearSystem(
        ["x2", "x1 - x1^3 - 0.05*x2 + u1"],
        "abs(x1) <= 2, abs(x2) <= 2",
        "abs(u1) <= 0.2",
        set_point=[1, 0],
    )
    certificate = designed(plant, effort=1, must_contain=[-1, 0])
    assert pwactl.simulate(certificate, [-1, 0]).states[-1] == pytest.approx([1, 0], abs=0.03)


@pytest.mark.slow
def test_dry_friction_gets_the_accuracy_that_is_asked_for():
    plant = NonlinearSystem(
        ["x2", "u1 - friction*sign(x2)"],
        SQUARE,
        UNIT,
        parameters={"friction": "0.1 +- 0.03"},
        loop={"sample_time": 0.01, "measurement_error": 0.001},
        accuracy={"x1": 0.02},
    )
    certificate = designed(plant)
    assert certificate.target.reach[0] <= 0.02 and certificate.region.share > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("is_filter", [False, True])
def test_a_plant_that_is_curved_in_its_input(is_filter):
    magnet = NonlinearSystem(
        ["x2", "9.81 - 0.00141264*u1^2/x1^2"],
        "0.005 <= x1 <= 0.02, abs(x2) <= 0.3",
        "0 <= u1 <= 2.5",
        set_point={"x1": 0.012},
        loop={"sample_time": 5e-4, "measurement_error": [1e-6, 5e-4]},
    )
    assert designed(magnet, filter=is_filter).region.share > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "loop", [None, {"measurement_error": [5e-4, 2e-5]}], ids=["exact", "noisy"]
)
def test_a_car_that_is_too_weak_for_the_hill_starts_from_rest_in_its_valley(loop):
    car = NonlinearSystem(
        ["x2", "0.001*u1 - 0.0025*cos(3*x1)"],
        "-1.2 <= x1 <= 0.6, abs(x2) <= 0.07",
        UNIT,
        set_point={"x1": 0.5},
        loop=loop,
    )
    certificate = designed(car, effort=1, must_contain=[-np.pi / 6, 0])
    assert checked_share(certificate.to_dict()) > 0.55
    assert pwactl.simulate(certificate, [-np.pi / 6, 0], 400).states[:, 0].min() < -0.7


def test_the_collar_of_a_horseshoe_clears_the_noise_and_itself():
    angles, noise = np.linspace(0, 1.7 * np.pi, 40), np.array([0.02, 0.005])
    arc = np.c_[np.cos(angles), np.sin(angles)]
    k = np.arange(39)
    mesh = Triangulation(
        np.r_[0.5 * arc, arc], np.r_[np.c_[k, k + 1, k + 40], np.c_[k + 1, k + 41, k + 40]]
    )
    edges, twins = border_facets(mesh), mesh.vertices + collar_offsets(mesh, noise)
    outline = shapely.multilinestrings(twins[edges])
    assert not is_star_shaped(mesh) and outline.is_simple
    for error in np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * noise:
        assert shapely.contains_xy(shapely.build_area(outline), *(mesh.vertices + error).T).all()
    assert np.abs(twins - mesh.vertices).max() < 4 * noise.max()


def test_an_early_design_is_handed_out_if_all_later_ones_are_refused():
    """A fan that winds twice passes the quick assessment. Only the verifier sees the overlap."""

    def fan(turns, radius):
        angles, k = 2 * np.pi * turns * np.arange(11) / 11, np.arange(11)
        vertices = np.r_[[[0, 0]], radius * np.c_[np.cos(angles), np.sin(angles)]]
        return Candidate(
            Triangulation(vertices, np.c_[0 * k, 1 + k, 1 + (k + 1) % 11]), [0] + [1] * 11
        )

    class Listed(pwactl.Phase):
        def run(self, task, candidate):
            yield fan(1, 0.3)
            yield from (fan(2, radius) for radius in np.linspace(0.5, 0.9, 6))

    certificate = Synthesizer(PWASystem(Mode(-np.eye(2)), SQUARE), method=[Listed()]).run()
    assert np.abs(certificate.mesh.vertices).max() == pytest.approx(0.3)
