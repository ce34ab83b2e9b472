"""The hulls, the choice of inputs and smoothing."""

import pickle

import numpy as np
import pytest
from paper_plants import box
from random_plants import random_plant
from scipy.optimize import linprog

import pwactl
from pwactl import HullInitializer, Mode, Polytope, PWASystem, Synthesizer, load_problem
from pwactl.proof.propose.rates import assess
from pwactl.search import assessment
from pwactl.search.hulls import envelope, growth, initializer, level_sets
from pwactl.search.inputs import RateRows, fastest
from pwactl.search.methods.initialize import Initialize
from pwactl.search.methods.smoothing import SmoothControl
from pwactl.search.small_region import LQRShare
from pwactl.search.task import Task

QUICK = 0.1  # effort


def hulls(system, **options):
    return Synthesizer(system, method=[Initialize(HullInitializer())], **options).run()


def design_of(system):
    return HullInitializer(effort=QUICK).initialize(system, system.triangulate())


@pytest.mark.parametrize("seed", range(4))
def test_every_hull_of_a_continuous_plant_is_valid_as_built(seed):
    system = random_plant(seed, 2 + seed % 2, borders=2)
    design = design_of(system)
    assert design.level == 1 and pwactl.verify(system, design)


def test_hulls_reach_into_other_modes():
    assert hulls(load_problem("paper_umax1"), effort=0.3).region.share > 0.85


def test_hulls_keep_clear_of_a_hole(second_opinion):
    assert second_opinion(hulls(load_problem("obstacle"), effort=QUICK)) > 0.3


def test_five_states():
    system = PWASystem(
        [Mode(np.eye(5, k=1) - np.eye(5), np.eye(5)[-1])],
        Polytope.box([-1] * 5, [1] * 5),
        Polytope.box([-1], [1]),
    )
    certificate = hulls(system, effort=0.02)
    assert certificate.region.share > pwactl.largest_ellipsoid(system).share


@pytest.mark.slow
def test_a_plant_whose_rounds_gain_nothing_is_certified():
    """Eight slabs, each with its own rate. With no input at all, the whole box is invariant."""
    modes = [(-(1 + k / 8) * np.eye(2), [1, 1]) for k in range(8)]
    system = PWASystem.from_slabs("x1", np.linspace(-1, 1.01, 9)[1:-1], modes, box(1, 1), box(1))
    assert Synthesizer(system, effort=0.3).run().region.share > 0.9


def test_the_first_design_suits_every_model():
    """x' = x + b u with b from 0.5 to 1 and |u| <= 1 recovers (-0.5, 0.5) for every b."""
    system = PWASystem([Mode(models=[([[1]], [[b]]) for b in (0.5, 1)])], box(1), box(1))
    assert 0.47 < pwactl.certify(system, design_of(system)).region.share < 0.5


def ball_on_beam(*gains):
    """Linearised, with a model for each gain of its motor."""
    a = np.eye(4, k=1) * [[1], [7], [1], [0]] + np.outer([0, 0, 0, 1], [2, 0, 0, -1])
    models = [(a, [[0], [0], [0], [gain]]) for gain in gains]
    return PWASystem([Mode(models=models)], box(1, 2, 0.5, 2), box(5))


def test_a_tiny_range_costs_the_default_method_nothing():
    exact, twin = (
        Synthesizer(ball_on_beam(*gains), effort=QUICK).run() for gains in ([1], [1, 1 + 1e-6])
    )
    assert twin.region.share > 0.95 * exact.region.share
    assert twin.settling_bound() < 1.5 * exact.settling_bound()
    assert "region" not in {step["phase"] for step in twin.history}


@pytest.mark.slow
def test_a_real_range_costs_the_hulls_little_beside_its_worst_model():
    weakest, ranged = (hulls(ball_on_beam(*gains), effort=QUICK) for gains in ([0.9], [0.9, 1.1]))
    assert ranged.region.share > 0.75 * weakest.region.share


@pytest.mark.parametrize("brought_home", [0.1, 1.0])
def test_four_state_hulls_suffice_unless_lqr_brings_home_far_more(brought_home, monkeypatch):
    monkeypatch.setattr(initializer, "lqr_share", lambda _: LQRShare(brought_home, 0))
    task = Task(ball_on_beam(0.99, 1.01), effort=QUICK)
    HullInitializer().within(task).initialize(task.system, task.system.triangulate())
    assert task.state.hulls_suffice == (brought_home < 1)


def test_a_flat_simplex_ends_the_region_and_is_left_out(monkeypatch):
    lower_envelope = envelope.lower_envelope

    def with_a_flat_one(points, values, steepest):
        outer, inner = values.argmax(), np.where(values < 1, values, 0).argmax()
        return np.vstack([lower_envelope(points, values, steepest), [inner, outer, outer]])

    system = load_problem("double_integrator")
    whole = hulls(system, effort=QUICK)
    monkeypatch.setattr(envelope, "lower_envelope", with_a_flat_one)
    assert 0.1 < hulls(system, effort=QUICK).region.share < whole.region.share
    handed_on = assess(system, design_of(system)).candidate
    assert np.isfinite(handed_on.mesh.barycentric_gradients).all()


def test_the_assessment_that_the_hulls_leave_is_the_true_one():
    system = load_problem("pendulum_wall")
    task = pwactl.Task(system, effort=QUICK)
    design = pwactl.HullInitializer().within(task).initialize(system, system.triangulate())
    assert assessment.assess(task, design.replace()) is task.state.assessed
    for rate in 0, 2 * design.decay_rate:
        kept, fresh = assessment.assess(task, design, rate), assess(system, design, rate)
        for name in "level", "decay_rate", "volume":
            assert getattr(kept, name) == pytest.approx(getattr(fresh, name))
    assert assessment.assess(task, design.replace(control=-design.control)) is None


def interrupt(monkeypatch, owner, name, *calls):
    """Raise KeyboardInterrupt in these calls of a function, counted from 1."""
    original, seen = getattr(owner, name), []

    def interrupted(*arguments):
        seen.append(name)
        if len(seen) in calls:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted)


@pytest.mark.parametrize(
    ("owner", "name", "call"),
    [(growth.Growth, "_new_trajectories", 9), (initializer, "envelope_design", 1)],
)
def test_ctrl_c_gives_the_hulls_so_far(owner, name, call, monkeypatch):
    interrupt(monkeypatch, owner, name, call)
    certificate = Synthesizer(load_problem("fast_double_integrator"), effort=QUICK).run()
    assert certificate.provenance["ending"] == "interrupted"
    assert [record["phase"] for record in certificate.history] == ["initialize"]
    assert certificate.region.share > 0.05


def test_ctrl_c_is_raised_the_second_time_and_outside_a_run(monkeypatch):
    system = load_problem("double_integrator")
    interrupt(monkeypatch, initializer, "envelope_design", 1, 2, 3)
    with pytest.raises(pwactl.SynthesisError, match="interrupted"):
        Synthesizer(system, effort=QUICK).run()
    with pytest.raises(KeyboardInterrupt):
        design_of(system)


def test_smoothing_lowers_the_gain_and_keeps_the_region():
    def gains(certificate):
        mesh, inputs = certificate.mesh, certificate.candidate.control[:, 0]
        slopes = np.einsum("sjn,sj->sn", mesh.barycentric_gradients, inputs[mesh.simplices])
        return np.linalg.norm(slopes, axis=1)

    system = load_problem("triple_integrator")
    rough = hulls(system, effort=QUICK)
    calm = Synthesizer(system, method=[SmoothControl()], start=rough).run()
    # The very largest gain is that of one sliver, whose corners may have no rate to spare.
    assert np.quantile(gains(calm), 0.99) < np.quantile(gains(rough), 0.99) / 1.5
    assert calm.max_gain <= rough.max_gain
    assert calm.region.share == pytest.approx(rough.region.share)
    assert calm.decay_rate >= 0.499 * rough.decay_rate


@pytest.mark.parametrize("m", [1, 2, 3])
def test_best_inputs_agree_with_a_linear_program(m):
    rng, count = np.random.default_rng(m), 10
    rows = RateRows(np.repeat(range(count), 6), rng.normal(size=60), rng.normal(size=(60, m)))
    normals, room = np.r_[np.eye(m), -np.eye(m), np.ones((1, m))], np.r_[np.ones(2 * m), 0.5]
    best = fastest(rows, (normals, room), np.zeros((count, m)))
    assert (best @ normals.T <= room).all()
    for vertex, rate in enumerate(rows.least(rows.rates(best), count)):
        own = rows.vertex == vertex
        matrix = np.r_[np.c_[-rows.slope[own], np.ones(6)], np.c_[normals, 0 * room]]
        exact = linprog(
            -np.eye(m + 1)[m], matrix, np.r_[rows.offset[own], room], bounds=(None, None)
        )
        assert rate == pytest.approx(-exact.fun, abs=1e-4)


@pytest.mark.parametrize(("limit", "effort"), [(0.005, QUICK), (0.002, 1)])
def test_a_barely_damped_oscillator_keeps_its_invariant_disc(limit, effort):
    """With no input, x'' + 0.001 x' + x = 0 never leaves the unit disc."""
    system = PWASystem([Mode([[0, 1], [-1, -0.001]], [0, 1])], box(1, 1), box(limit))
    assert hulls(system, effort=effort).region.share == pytest.approx(np.pi / 4, rel=0.02)


@pytest.mark.slow
def test_cuts_count_against_the_work_of_the_hulls(monkeypatch):
    system = random_plant(0, 3, borders=3)
    usual = design_of(system)
    monkeypatch.setattr(level_sets, "_MOST_WORK", 2500)
    cheap = design_of(system)
    assert cheap.level == 1 and len(cheap.mesh.simplices) < 0.7 * len(usual.mesh.simplices)


def hulls_by(system, **fields):
    return Synthesizer(system, method=[Initialize(HullInitializer(**fields))]).run()


@pytest.mark.parametrize("outer_rate", [0.1, 0.4])
def test_the_outer_rate_trades_region_for_speed(outer_rate):
    """x' = x + u with |u| <= 1 contracts at r up to |x| = 1 / (1 + r). The LQR's pole is 2^0.5."""
    system, rate = PWASystem([Mode([[1]], [[1]])], box(1), box(1)), outer_rate * 2**0.5
    found = hulls_by(system, outer_rate=outer_rate, inner_rates=1)
    assert found.region.share == pytest.approx(1 / (1 + rate), rel=0.01)
    assert found.decay_rate > 0.6 * rate


def test_each_inner_rate_gives_a_level_of_its_own():
    system = load_problem("double_integrator")
    for rates in [1], [1.5, 1, 0.5]:
        values = hulls_by(system, effort=QUICK, inner_rates=rates).candidate.lyapunov
        assert len(np.unique(values[(values > 0) & (values < 1)])) == len(rates)


def test_a_seed_repeats_its_hulls_and_another_gives_others():
    system = load_problem("antistable")
    first, again, other = (hulls_by(system, effort=QUICK, seed=seed) for seed in (1, 1, 2))
    assert first.region.share == again.region.share != other.region.share
    assert other.region.share == pytest.approx(first.region.share, rel=0.1)


def test_the_initializer_is_plain_data():
    part = HullInitializer(inner_rates=np.array([2, 1]), outer_rate=0.1, seed=3)
    same = HullInitializer(inner_rates=[2, 1], outer_rate=0.1, seed=3)
    assert {pickle.loads(pickle.dumps(part)): "found"}[same] == "found"


@pytest.mark.parametrize(
    "fields",
    [
        {"inner_rates": []},
        {"inner_rates": [1, 0]},
        {"inner_rates": [[2, 1]]},
        {"inner_rates": "fast"},
        {"outer_rate": 0},
        {"outer_rate": 0.6},
        {"outer_rate": 0.3, "inner_rates": [1, 0.2]},
        {"seed": -1},
        {"seed": 0.5},
    ],
)
def test_a_bad_field_is_named(fields):
    with pytest.raises(pwactl.InputError, match=f"^{next(iter(fields))}: "):
        HullInitializer(**fields)
