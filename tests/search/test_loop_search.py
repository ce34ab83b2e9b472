"""Synthesis for sampled, noisy and disturbed loops, against closed forms and the verifier."""

from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pytest
from differences import assert_derivatives_match

import pwactl
from pwactl import Mode, Polytope, PWASystem, SaturatedGain, Synthesizer, load_problem
from pwactl.proof.bounds.rises import noise_bounds, rise_bounds
from pwactl.proof.kernel import sampling
from pwactl.proof.plain import whole_design
from pwactl.search.moving_mesh.cells import Cells
from pwactl.search.moving_mesh.collar import CollarRows
from pwactl.search.moving_mesh.loop import with_margin
from pwactl.search.moving_mesh.merging import flipped, merged
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.program import RoundProgram
from pwactl.search.moving_mesh.schedule import Plan
from pwactl.search.moving_mesh.splitting import split
from pwactl.search.moving_mesh.start import design_of
from pwactl.search.task import Task

UNIT = Polytope.box([-1], [1])
NOISY = {"sample_time": 0.05, "measurement_error": 0.01}


def mass(force=(1, 1), wind=0.0, loop=None):
    """x'' = force u + wind, in a box of 10 by 10."""
    parameters = {
        "force": {"nominal": sum(force) / 2, "lower": force[0], "upper": force[1]},
        "wind": {"nominal": 0, "lower": -wind, "upper": wind},
    }
    mode = Mode([[0, 1], [0, 0]], [[0], ["force"]], [0, "wind"])
    box = Polytope.box([-5, -5], [5, 5])
    return PWASystem([mode], box, inputs=UNIT, parameters=parameters, loop=loop)


def stopping_share(braking):
    """The mass stops from the speed v within v^2 / (2 braking), which leaves this of its box."""
    return 2 * (2 / 3 * 10 * (20 * braking) ** 0.5) / 100


def with_dry_friction(loop=None):
    modes = [
        Mode([[0, 1], [0, 0]], [[0], [1]], [0, -0.1 * sign], region=Polytope([[0, -sign]], [0]))
        for sign in (1, -1)
    ]
    return PWASystem(modes, Polytope.box([-1, -1], [1, 1]), inputs=UNIT, loop=loop)


def quick(plant, steps=6, **options):
    return Synthesizer(plant, effort=0.05, max_steps=steps, **options).run()


def reach(certificate):
    """That of the target, in half-extents of the domain."""
    return (2 * np.abs(certificate.target.reach) / certificate.system.extent).max()


@cache
def in_wind():
    return quick(mass((0.9, 1.1), 0.1, NOISY), steps=8)


@pytest.mark.parametrize("loop", [None, {"sample_time": 0.1}, {"delay": 0.1}])
def test_the_weakest_force_sets_the_region(loop, second_opinion):
    certificate = quick(mass((0.8, 1.2), loop=loop))
    assert 0.85 * stopping_share(0.8) < certificate.region.share < stopping_share(0.8)
    assert second_opinion(certificate) == pytest.approx(certificate.region.share)
    assert not certificate.target_level


@pytest.mark.slow
def test_wind_and_noise_leave_a_small_target_and_a_collar(second_opinion):
    certificate = in_wind()
    assert second_opinion(certificate) == pytest.approx(certificate.region.share)
    assert 0.88 * stopping_share(0.8) < certificate.region.share < stopping_share(0.8)
    assert 0.01 / 5 < reach(certificate) < 0.1
    assert np.abs(certificate.mesh.vertices).max() > 5
    assert pwactl.verify(with_margin(certificate.system), certificate.candidate)
    assert (certificate.candidate.band > 0).all()


def test_held_noisy_samples_bring_the_mass_to_its_target():
    certificate, rng = in_wind(), np.random.default_rng(0)
    design = certificate.candidate
    value, law = (pwactl.CPAFunction(design.mesh, one) for one in (design.lyapunov, design.control))
    x = 0.9999 * design.mesh.vertices[design.lyapunov == design.level]
    force, wind = rng.choice([0.9, 1.1], len(x)), rng.choice([-0.1, 0.1], len(x))
    for _ in range(600):
        push = force * law(x + rng.choice([-0.01, 0.01], x.shape))[:, 0] + wind
        x = x + 0.05 * np.column_stack([x[:, 1] + 0.025 * push, push])
        assert (value(x) < design.level).all()
    assert (value(x) <= design.target_level).all()


def test_one_state():
    """x' = x + u + d can be held only within 1 - |d| of 0."""
    loop = NOISY | {"input_error": 0.05}
    plant = PWASystem([Mode([[1]], [[1]])], Polytope.box([-2], [2]), inputs=UNIT, loop=loop)
    certificate = quick(plant, steps=20)
    assert 0.9 * 0.95 / 2 < certificate.region.share < 0.95 / 2
    assert reach(certificate) < 0.05


@pytest.mark.slow
def test_the_target_of_a_servo_with_three_states_shrinks():
    """Its noise is under a thousandth of the ranges, so a wide target is the search's fault."""
    plant = PWASystem(
        Mode([[0, 1, 0], [0, "-1e-5/J", "0.042/J"], [0, -10.5, -500]], B=[0, 0, 250]),
        domain="abs(x1) <= 3, abs(x2) <= 150, abs(x3) <= 4",
        inputs="abs(u1) <= 12",
        parameters={"J": "3e-5 +- 10%"},
        loop={"sample_time": 5e-5, "measurement_error": [0.001, 0.1, 0]},
    )
    certificate = quick(plant, steps=4)
    assert certificate.region.share > 0.3 and reach(certificate) < 0.15


@pytest.mark.slow
def test_units_do_not_matter():
    def share(metre, second):
        mode = Mode([[0, 1 / second], [0, 0]], [[0], [metre / second]])
        loop = {"sample_time": 0.05 * second, "measurement_error": 0.01 * metre}
        box = Polytope.box([-5 * metre] * 2, [5 * metre] * 2)
        return quick(PWASystem([mode], box, inputs=UNIT, loop=loop), steps=3).region.share

    assert share(1e-3, 1e4) == pytest.approx(share(1, 1), rel=0.02)


@pytest.mark.parametrize(
    ("name", "loop", "least"),
    [
        ("car_on_hill", {"sample_time": 0.02}, 0.4),  # Its velocity jumps.
        ("pendulum", {"sample_time": 0.05, "measurement_error": 0.002}, 0.25),
        ("two_input", {"sample_time": 0.1, "delay": 0.1}, 0.8),
        ("obstacle", {"sample_time": 0.02, "measurement_error": 0.005}, 0.5),
        ("triple_integrator", {"sample_time": 0.02, "measurement_error": 0.002}, 0.1),
        ("buck_converter", {"sample_time": 5e-6}, 0.95),  # It is at rest only to rounding.
    ],
)
@pytest.mark.slow
def test_bundled_plants_in_a_loop(name, loop, least):
    steps = {"car_on_hill": 9, "obstacle": 7, "triple_integrator": 2}.get(name, 4)
    assert quick(load_problem(name).with_loop(loop), steps).region.share > least


@pytest.mark.parametrize("loop", [None, {"sample_time": 0.02}])
def test_dry_friction_at_rest(loop):
    certificate = quick(with_dry_friction(loop), steps=12)
    assert certificate.region.share > 0.6
    assert 0 < reach(certificate) < 0.1


def test_friction_alone_stops_a_mass():
    """v' = -sign(v) has its pole at 0 and no input, yet every motion comes to rest."""
    modes = [Mode([[0]], e=[-sign], region=Polytope([[-sign]], [0])) for sign in (1, -1)]
    certificate = quick(PWASystem(modes, UNIT), steps=20)
    assert certificate.region.share > 0.95
    assert reach(certificate) < 0.05


def test_a_given_lqr_is_kept_also_on_the_collar():
    plant = mass((0.9, 1.1), loop=NOISY)
    law = SaturatedGain.lqr(plant)
    certificate = quick(plant, controller=law)
    centres = certificate.mesh.vertices[certificate.mesh.simplices].mean(axis=1)
    inputs = certificate.candidate.control[certificate.mesh.simplices].mean(axis=1)
    assert np.allclose(inputs, law(centres), atol=1e-7)
    assert certificate.region.share > 0.75 * stopping_share(0.9)


def test_a_given_mesh_gets_a_target():
    plant = mass(wind=0.05, loop={"sample_time": 0.05})
    certificate = quick(plant, mesh=plant.triangulate(0.15), steps=3)
    assert certificate.region.share > 0.3
    assert reach(certificate) < 0.5


def test_the_options_hold_in_a_loop():
    options = {"decay_rate": 0.1, "must_contain": [[-4, 2]], "max_simplices": 90}
    certificate = quick(mass(loop=NOISY), constraints=pwactl.GainBound(4), **options)
    assert certificate.decay_rate >= 0.1
    assert certificate.region.contains([-4, 2])
    assert len(certificate.mesh.simplices) <= 90


@pytest.mark.slow
def test_a_cost_is_lowered_on_the_same_region():
    history = quick(mass(loop=NOISY), steps=99, cost=pwactl.ControlEffort()).provenance["history"]
    grown = [record for record in history if record["phase"] == "region"][-1]
    assert history[-1]["cost"] < 0.97 * grown["cost"]
    assert history[-1]["share"] == pytest.approx(grown["share"], rel=1e-3)


def test_a_start_keeps_only_the_claims_that_its_new_plant_needs():
    start = in_wind()
    again = quick(start.system, steps=1, start=start)
    assert again.region.share == pytest.approx(start.region.share)
    plain = quick(mass(), steps=3, start=start).candidate
    assert not plain.target_level
    assert plain.band is None


def test_the_papers_method_takes_ranges_and_refuses_a_loop_by_name():
    gain = {"gain": {"nominal": 1, "lower": 0.5, "upper": 1.5}}
    plant = PWASystem([Mode([[0.25]], [["gain"]])], UNIT, inputs=UNIT, parameters=gain)
    assert Synthesizer(plant, method="paper", max_steps=12).run().region.share > 0.5
    with pytest.raises(pwactl.InputError, match="a loop with delay"):
        Synthesizer(mass(loop={"delay": 0.1}), method="paper")
    with pytest.raises(pwactl.InputError, match="a disturbed set point"):
        Synthesizer(mass(wind=0.1), method="paper")


def test_a_phase_that_knows_no_band_says_so():
    start = in_wind()
    with pytest.warns(UserWarning, match="LowerCost was passed over"):
        kept = quick(start.system, start=start, method=[pwactl.LowerCost()])
    assert np.array_equal(kept.candidate.control, start.candidate.control)


PLANTS = {
    "wind": lambda: mass((0.9, 1.1), 0.1, NOISY),
    "friction": lambda: with_dry_friction({"sample_time": 0.02, "measurement_error": 0.002}),
    "nonlinear": lambda: load_problem("pendulum").with_loop(sample_time=0.03, delay=0.02),
    "two inputs": lambda: load_problem("two_input").with_loop(NOISY),
}


@cache
def early_design(name):
    task = Task(PLANTS[name](), effort=0.05)
    *_, candidate = islice(pwactl.GrowRegion().run(task, None), 2)
    return design_of(GrowthProblem(task), candidate)


@pytest.mark.parametrize("name", PLANTS)
def test_derivatives_match_differences(name):
    program = RoundProgram(pwactl.MovingMeshStep(), early_design(name), Plan())
    assert any(isinstance(one, CollarRows) for one in program.blocks) == (name != "nonlinear")
    assert_derivatives_match(program, 1e-6)


@pytest.mark.parametrize("name", ["wind", "two inputs"])
def test_the_rows_are_the_kernels(name):
    design = early_design(name)
    design = design.with_simplices(np.sort(design.mesh.simplices, axis=1))
    problem, nodes = design.problem, design.mesh.simplices
    exact = whole_design(with_margin(problem.system), design.candidate())
    share, rows = design.loop.noise_share, np.arange(len(nodes))
    # The search lists the edges by side and then by input, and the kernel the other way round.
    order = np.arange(4 * problem.m).reshape(2, -1, 2).swapaxes(0, 1).ravel()
    units = np.repeat(problem.scaling.input, 4)

    ageing = design.loop.ageing(replace(Cells.of(design), room=None).decrease(design.table))
    for mine, theirs, unit in zip(order, sampling.ageing(exact), units, strict=True):
        rise = rise_bounds(theirs, exact.cells).max(axis=1) + theirs.rate * theirs.scale[nodes]
        assert np.allclose(unit * ageing[mine].residuals.max(axis=1), rise, atol=1e-8)
    noise, edges = design.loop.measuring(design.table, nodes), sampling.edges(exact, {0, share})
    for mine, (edge, width), unit in zip(order, edges, units, strict=True):
        excess = noise_bounds(exact, edge, rows)[:, None] - share * width[nodes]
        assert np.allclose(unit * noise[mine].residuals.max(axis=1), excess, atol=1e-8)


def test_remeshing_keeps_the_band_and_the_target():
    design = early_design("wind")
    finer = split(replace(design, duals=np.full(design.duals.shape, 1e-4)), 30)
    coarser = merged(finer, 1e-3)
    assert len(coarser.values) < len(finer.values)
    for changed in finer, coarser, flipped(finer):
        # Half way out, the rest of the mesh is a collar.
        claim = changed.candidate().replace(level=0.5, outer_level=1.0)
        assert claim.target_level == design.target
        assert pwactl.verify(design.problem.system, claim)
