"""A time limit is kept. The clock here is a fake, so no test depends on the machine's speed."""

import math
import subprocess
import time
from functools import partial

import numpy as np
import pytest

import pwactl
from pwactl.proof.kernel import arithmetic, conditions, decrease
from pwactl.proof.propose.survey import Survey
from pwactl.search.moving_mesh import step
from pwactl.search.moving_mesh.barrier import Barrier
from pwactl.search.solvers import in_time


class Clock:
    """It stands still, but for the calls that are charged for."""

    def __init__(self, monkeypatch):
        self.now, self._monkeypatch = 0.0, monkeypatch
        monkeypatch.setattr(time, "monotonic", lambda: self.now)

    def charge(self, owner, name, seconds):
        function = getattr(owner, name)

        def slow(*arguments, **options):
            result = function(*arguments, **options)
            self.now += seconds(result) if callable(seconds) else seconds
            return result

        self._monkeypatch.setattr(owner, name, slow)


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


def servo():
    mode = pwactl.Mode([[0, 1], [0, -1]], [0, 1])
    return pwactl.PWASystem([mode], "abs(x1) <= 2, abs(x2) <= 1", "abs(u1) <= 1")


def test_the_limit_leaves_time_for_the_verifier(clock):
    clock.charge(Survey, "level_and_rate", 4)
    clock.charge(conditions, "check", 8)
    found = pwactl.Synthesizer(servo().with_loop(sample_time=0.01), time_limit=30).run()
    assert 12 <= clock.now <= 30 and found.provenance["ending"] == "time_limit"


def test_a_newton_step_that_would_end_late_is_not_begun(clock, monkeypatch):
    monkeypatch.setattr(step, "step_work", lambda *sizes: 7)
    clock.charge(Barrier, "advance", 7)
    found = pwactl.Synthesizer(servo(), method=[pwactl.GrowRegion()], time_limit=20).run()
    assert clock.now == 14
    assert found.provenance["ending"] == "time_limit"  # although some time is left


@pytest.mark.slow
def test_hulls_measure_how_long_their_mesh_will_take(clock):
    """Here a simplex takes several times what is usual, to assess and again to verify."""
    plant = pwactl.PWASystem(
        [pwactl.Mode(np.eye(3, k=1), [0, 0, 1])],
        pwactl.Polytope.box([-1] * 3, [1] * 3),
        "abs(u1) <= 1",
    )
    method = [pwactl.Initialize(pwactl.HullInitializer(effort=0.5))]
    clock.charge(Survey, "of", lambda survey: 2e-4 * len(survey.modes) if survey else 0)
    clock.charge(conditions, "check", lambda found: 2e-4 * len(found[1].design.simplices))
    pwactl.Synthesizer(plant, method=method).run()
    limit, clock.now = 0.8 * clock.now, 0.0
    found = pwactl.Synthesizer(plant, method=method, time_limit=limit).run()
    assert clock.now <= limit and found.region.share > 0.1


def test_a_search_that_was_cut_short_blames_nothing(clock):
    """x' = x + u is lost in so slow a loop, but there is no time to try a faster one."""
    plant = pwactl.PWASystem([pwactl.Mode([[1]], [[1]])], "abs(x1) <= 2", "abs(u1) <= 1")
    clock.charge(Barrier, "advance", 1)
    with pytest.raises(pwactl.SynthesisError, match="time limit was spent"):
        pwactl.Synthesizer(plant.with_loop(sample_time=2), time_limit=10).run()
    assert clock.now <= 10


def test_a_solver_that_never_reads_the_clock_is_ended():
    with pytest.raises(pwactl.SynthesisError, match="out of time"):
        in_time.solved_in_time(partial(math.comb, 10**9), 0, in_time.LARGE)


def test_a_solver_whose_process_dies_has_failed():
    with pytest.raises(pwactl.SynthesisError, match="ValueError") as caught:
        in_time.solved_in_time(partial(math.log, -1), 1000, in_time.LARGE)
    assert caught.value.reason == "solver_failed"


@pytest.mark.parametrize(
    "options", [{"method": "paper", "max_steps": 2}, {"effort": 0.1}], ids=["convex", "smoothing"]
)
def test_a_large_program_is_solved_apart_with_the_same_result(options, monkeypatch):
    run, told = subprocess.run, []
    monkeypatch.setattr(
        subprocess, "run", lambda *a, **k: told.append(k["timeout"]) or run(*a, **k)
    )
    monkeypatch.setattr(in_time, "LARGE", 0)
    here = pwactl.Synthesizer(servo(), **options).run()
    assert not told
    apart = pwactl.Synthesizer(servo(), time_limit=1000, **options).run()
    assert told and 0 < max(told) < 1000
    assert np.array_equal(apart.candidate.control, here.candidate.control)


def test_a_set_point_at_rest_is_not_checked_exactly_for_each_edge_of_the_band(monkeypatch):
    """That took most of the time for a plant with eight inputs and eight ranges."""
    mode = pwactl.Mode([[1]], [["p", "q"]])
    ranges = {"p": "1 +- 1%", "q": "1 +- 1%"}
    plant = pwactl.PWASystem(
        [mode], "abs(x1) <= 2", "abs(u1) <= 1, abs(u2) <= 1", parameters=ranges
    ).with_loop(sample_time=0.01)
    design = pwactl.Synthesizer(plant, max_steps=1).run().candidate
    excess, used = decrease.excess, []
    monkeypatch.setattr(decrease, "excess", lambda *a: used.append((a[0].low, a[1])) or excess(*a))
    assert pwactl.verify(plant, design)
    assert (-1, arithmetic.Ball) in used and (-1, arithmetic.Exact) not in used
    # A load moves the state off the set point, where this band has no width for that.
    loaded = plant.replace(
        modes=[pwactl.Mode([[1]], [["p", "q"]], ["load"])],
        parameters=ranges | {"load": "0 +- 1e-4"},
    )
    verdict = pwactl.verify(loaded, design.replace(target_level=design.level / 2))
    assert any(one.condition == 6 for one in verdict.violations)
