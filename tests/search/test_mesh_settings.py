"""Each setting of the moving mesh is checked, and acts as the manual says."""

import math
import pickle
import re
from dataclasses import fields
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from pwactl import (
    AdaptiveRefinement,
    GrowRegion,
    InputError,
    Mode,
    MovingMeshStep,
    PWASystem,
    QuadraticCost,
    Synthesizer,
    load_problem,
)
from pwactl.search.moving_mesh.barrier import Barrier
from pwactl.search.task import Task

SETTINGS = [
    (kind, one)
    for kind in (MovingMeshStep, AdaptiveRefinement, GrowRegion)
    for one in fields(kind)
    if one.kw_only
]
each_setting = pytest.mark.parametrize(("kind", "name"), [(k, one.name) for k, one in SETTINGS])


def unstable(**more):
    """x' = x + u. At the rate b, the region of V = |x| / r ends at r = 1 / (1 + b)."""
    return PWASystem([Mode([[1]], [[1]])], "abs(x1) <= 2", "abs(u1) <= 1", **more)


@cache
def grown(phase, **options):
    return Synthesizer(unstable(), method=[phase], **options).run()


def test_the_manual_lists_the_settings_and_their_defaults():
    (path,) = Path(__file__).parents[2].glob("docs/**/moving-mesh.md")
    page = path.read_text(encoding="utf-8")
    listed = re.findall(r"\| `(\w+)` \| ([\d.]+) \|", page)
    assert {name: float(value) for name, value in listed} == {
        one.name: one.default for _, one in SETTINGS
    }


@each_setting
@pytest.mark.parametrize("value", [0, -1, math.nan, math.inf, "much", None, [1, 2]])
def test_a_bad_value_is_refused_by_name(kind, name, value):
    with pytest.raises(InputError, match=f"^{name}: "):
        kind(**{name: value})


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (MovingMeshStep, "iterations", 2.5),
        (GrowRegion, "barrier_shrink", 1),
        (GrowRegion, "last_barrier_weight", 0.5),
    ],
)
def test_a_value_out_of_range_is_refused(kind, name, value):
    with pytest.raises(InputError, match=f"^{name}: "):
        kind(**{name: value})


@each_setting
def test_a_part_with_a_setting_is_a_value(kind, name):
    default = getattr(kind(), name)
    part = kind(**{name: type(default)(default / 2)})
    assert len({kind(), part, pickle.loads(pickle.dumps(part))}) == 2
    with pytest.raises(AttributeError):
        setattr(part, name, default)


def test_rate_price_buys_rate_with_region():
    plain, eager = grown(GrowRegion()), grown(GrowRegion(MovingMeshStep(rate_price=0.2)))
    assert eager.decay_rate > 3 * plain.decay_rate
    assert 0.7 * plain.region.share < eager.region.share < 0.97 * plain.region.share


def test_target_weight_shrinks_the_target():
    plant = unstable(loop={"input_error": 0.05})
    loose, tight = (
        Synthesizer(plant, step=MovingMeshStep(target_weight=weight), effort=0.1)
        .run()
        .target.volume
        for weight in (0.001, 0.3)
    )
    assert tight < 0.9 * loose


def test_regret_weight_brings_the_inputs_to_the_best_ones():
    """With q = r, the best input is that of the LQR, -(1 + sqrt(2)) x, within its limits."""

    def miss(weight):
        x, phase = np.linspace(0, 0.9, 50), GrowRegion(MovingMeshStep(regret_weight=weight))
        found = Synthesizer(unstable(), method=[phase], cost=QuadraticCost(1, 1)).run()
        return np.abs(found.controller(x[:, None])[:, 0] + ((1 + 2**0.5) * x).clip(max=1)).mean()

    assert miss(2.0) < 0.5 * miss(0.002)


def test_iterations_caps_the_newton_steps_of_a_round(monkeypatch):
    steps, advance = [], Barrier.advance
    monkeypatch.setattr(Barrier, "advance", lambda self: steps.append(advance(self)))
    next(GrowRegion(MovingMeshStep(iterations=3)).run(Task(unstable()), None))
    assert len(steps) == 3


def early_vertices(**settings):
    phase = GrowRegion(refinement=AdaptiveRefinement(**settings))
    *_, third = islice(phase.run(Task(load_problem("fast_double_integrator")), None), 3)
    return len(third.lyapunov)


def test_new_vertices_sets_how_fast_the_mesh_grows():
    assert early_vertices(new_vertices=1.0) > 1.8 * early_vertices()


def test_vertex_price_sets_how_many_vertices_are_replaced():
    def kept(price):
        task = Task(load_problem("fast_double_integrator"))
        *_, before = islice(GrowRegion().run(task, None), 3)
        after = AdaptiveRefinement(vertex_price=price).within(task).refine(task.system, before)
        return len({*map(tuple, before.mesh.vertices)} & {*map(tuple, after.mesh.vertices)})

    assert kept(1.0) < kept(0.001)


def test_trust_bounds_the_growth_in_a_round():
    first, second = islice(GrowRegion(trust=0.05).run(Task(unstable()), None), 2)
    assert 1.02 < np.ptp(second.mesh.vertices) / np.ptp(first.mesh.vertices) <= 1.05


def test_barrier_shrink_sets_the_number_of_rounds():
    hasty, plain = grown(GrowRegion(barrier_shrink=0.1)), grown(GrowRegion())
    assert len(hasty.history) < len(plain.history)


def test_last_barrier_weight_is_about_the_share_that_is_held_back():
    slack, plain = grown(GrowRegion(last_barrier_weight=0.2)), grown(GrowRegion())
    assert 0.8 < slack.region.share / plain.region.share < 0.995
