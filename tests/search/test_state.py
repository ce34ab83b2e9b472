"""The search's state goes from part to part, whatever a part does with its candidate."""

import pickle
from functools import cache

import numpy as np
import pytest

import pwactl
from pwactl import Synthesizer, load_problem

LOOP = {"sample_time": 0.05, "measurement_error": 0.002}
WEIGHTS = pwactl.QuadraticCost(1, 1)
CASES = {
    "moving mesh": ("pendulum_wall", {}, {}),
    "hulls alone": ("double_integrator", {}, {"decay_rate": 0.05}),
    "weights": ("double_integrator", {}, {"cost": WEIGHTS}),
    "cost in a loop": ("double_integrator", LOOP, {"cost": pwactl.ControlEffort()}),
}


def copied(candidate):
    return candidate and pickle.loads(pickle.dumps(candidate.replace()))


def bare(candidate):
    return candidate and pwactl.Candidate(candidate.mesh, candidate.lyapunov, candidate.control)


class Hulls(pwactl.HullInitializer):
    def initialize(self, system, mesh):
        return copied(super().initialize(system, mesh))


class Step(pwactl.MovingMeshStep):
    calls = 0

    def apply(self, system, candidate, *, cost=None, constraints=()):
        self.calls += 1
        return copied(super().apply(system, copied(candidate), cost=cost, constraints=constraints))


class Policy(pwactl.AdaptiveRefinement):
    def refine(self, system, candidate):
        return bare(super().refine(system, bare(candidate)))


class Grow(pwactl.GrowRegion):
    def run(self, task, candidate):
        yield from map(copied, super().run(task, copied(candidate)))


def run(case, **parts):
    name, loop, options = CASES[case]
    return Synthesizer(load_problem(name).with_loop(**loop), effort=0.1, **options, **parts).run()


default = cache(run)


def outcome(certificate):
    return certificate.to_dict() | {"provenance": certificate.history}


@pytest.mark.filterwarnings("ignore:.*had nothing to do")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_parts_that_copy_their_candidates_change_nothing(case):
    first = {} if case == "cost in a loop" else {"initializer": Hulls()}
    assert outcome(run(case, step=Step(), refinement=Policy(), **first)) == outcome(default(case))


def test_a_phase_that_copies_its_candidates_changes_nothing():
    method = [pwactl.Initialize(Hulls()), Grow(), pwactl.SmoothControl()]
    assert outcome(run("moving mesh", method=method)) == outcome(default("moving mesh"))


def test_a_step_that_changes_its_result_a_little_loses_little():
    class Gentler(pwactl.MovingMeshStep):
        def apply(self, system, candidate, **options):
            result = super().apply(system, candidate, **options)
            return result.replace(control=(1 - 1e-9) * result.control)

    changed, plain = run("moving mesh", step=Gentler()), default("moving mesh")
    assert changed.region.share > 0.95 * plain.region.share
    assert changed.decay_rate > 0.5 * plain.decay_rate


@pytest.mark.parametrize(
    ("case", "before", "last"),
    [
        ("weights", [pwactl.Initialize(pwactl.HullInitializer())], pwactl.PolicyIteration),
        ("cost in a loop", [], pwactl.LowerCostInLoop),
    ],
)
@pytest.mark.slow
def test_the_phases_that_hold_the_region_are_public_and_take_a_step(case, before, last):
    method = [*before, pwactl.GrowRegion(), last(own := Step())]
    assert outcome(run(case, method=method)) == outcome(default(case)) and own.calls > 0
    options = CASES[case][2]
    system, given = default(case).system, Step()
    start = {"start": default(case), "method": [last()]}
    Synthesizer(system, step=given, **start, **options).run()
    assert given.calls > 0


def test_a_part_sees_its_run_and_belongs_to_none_afterwards():
    seen = []

    class Curious(pwactl.LQRInitializer):
        def initialize(self, system, mesh):
            seen.append(self.task_for(system).decay_rate)
            return super().initialize(system, mesh)

    system, part = load_problem("double_integrator"), Curious()
    next(Synthesizer(system, initializer=part, decay_rate=0.05).steps())
    part.initialize(system, system.triangulate())
    assert seen == [0.05, None]


@pytest.mark.slow
def test_two_runs_that_share_their_parts_can_take_turns():
    parts = {"step": Step(), "refinement": Policy(), "method": [Grow()], "effort": 0.1}
    ones, others = (Synthesizer(load_problem("pendulum"), **parts).steps() for _ in range(2))
    for one, other in zip(ones, others, strict=True):
        assert np.array_equal(one.candidate.control, other.candidate.control)


def test_a_wider_smoothing_lowers_the_gain():
    def gain(**settings):
        method = [pwactl.Initialize(pwactl.HullInitializer()), pwactl.SmoothControl(**settings)]
        return run("hulls alone", method=method).max_gain

    assert gain(width=0.2) < 0.8 * gain()
    with pytest.raises(pwactl.InputError, match="kept_rate"):
        pwactl.SmoothControl(kept_rate=2)
