"""A user's part replaces its own slot, and nothing else."""

import warnings
from functools import cache

import numpy as np
import pytest
from paper_plants import damped
from scipy import sparse

import pwactl
from pwactl import Synthesizer, load_problem

QUICK = 0.1  # effort
OPTIONS = {
    "hulls alone": ("double_integrator", {"effort": QUICK}),
    "moving mesh": ("paper_umax1", {"effort": QUICK}),
    "cost": ("double_integrator", {"effort": QUICK, "cost": pwactl.ControlEffort()}),
    "paper": ("paper_umax1", {"method": "paper", "max_simplices": 100}),
}


class SameHulls(pwactl.HullInitializer):
    pass


class SameLQR(pwactl.LQRInitializer):
    pass


class SameStep(pwactl.SDPStep):
    pass


class SameGrowthStep(pwactl.MovingMeshStep):
    pass


class SamePolicy(pwactl.AdaptiveRefinement):
    pass


def run(case, **parts):
    name, options = OPTIONS[case]
    return Synthesizer(load_problem(name), **options, **parts).run()


default = cache(run)


def design(certificate):
    """All of a certificate but the record of the options."""
    return {key: value for key, value in certificate.to_dict().items() if key != "provenance"}


@pytest.mark.filterwarnings("ignore:.*had nothing to do")
@pytest.mark.parametrize("case", OPTIONS)
@pytest.mark.parametrize("slot", ["initializer", "step", "solver"])
def test_an_empty_subclass_gives_the_same_certificate(case, slot):
    parts = {
        "initializer": SameLQR() if case == "paper" else SameHulls(),
        "step": SameStep(),
        "solver": "clarabel",
    }
    assert design(run(case, **{slot: parts[slot]})) == design(default(case))


def test_a_users_initializer_that_knows_the_answer_improves_the_result():
    """|x|_inf falls at the rate 1 on the whole box, so no design can have a larger region."""
    system = damped().replace(modes=[pwactl.Mode([[-2, 1], [-1, -2]], [[0], [1]])])

    class WholeBox(pwactl.Initializer):
        def initialize(self, system, mesh):
            corners = np.array([[0, 0], [1, 1], [-1, 1], [-1, -1], [1, -1]])
            fan = pwactl.Triangulation(corners, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 1]])
            return pwactl.Candidate(fan, [0, 1, 1, 1, 1], np.zeros(5))

    options = {"effort": QUICK, "must_contain": [0.5, 0.5]}  # so no region is traded for rate
    plain, informed = (
        Synthesizer(system, initializer=one, **options).run() for one in (None, WholeBox())
    )
    assert informed.region.share == pytest.approx(1, abs=1e-9)
    assert informed.region.share > plain.region.share
    assert len(informed.mesh.simplices) < len(plain.mesh.simplices)


def test_a_users_hulls_with_more_effort_give_a_larger_region():
    class Finer(pwactl.HullInitializer):
        def initialize(self, system, mesh):
            finer = pwactl.HullInitializer(effort=10).within(self.task_for(system))
            return finer.initialize(system, mesh)

    system = load_problem("fast_double_integrator")
    plain, finer = (
        Synthesizer(system, initializer=one, effort=QUICK).run() for one in (None, Finer())
    )
    assert finer.region.share > 1.01 * plain.region.share


def test_a_users_step_that_bounds_the_gain_gives_a_lower_gain():
    limit = 0.75 * default("cost").max_gain

    class Gentle(pwactl.SDPStep):
        def apply(self, system, candidate, *, constraints=(), **options):
            constraints = [*constraints, pwactl.GainBound(limit)]
            return super().apply(system, candidate, constraints=constraints, **options)

    gentle = run("cost", step=Gentle())
    assert gentle.max_gain <= limit
    assert gentle.region.share == pytest.approx(default("cost").region.share, rel=0.02)


@pytest.mark.parametrize(
    "parts", [{"step": SameGrowthStep()}, {"refinement": SamePolicy()}], ids=str
)
def test_an_empty_subclass_of_a_moving_mesh_part_gives_the_same_certificate(parts):
    assert design(run("moving mesh", **parts)) == design(default("moving mesh"))


@pytest.mark.parametrize("case", ["moving mesh", "cost"])
@pytest.mark.parametrize("kind", [lambda one: one, lambda one: type("Same", (one,), {})])
def test_the_default_is_rebuilt_from_public_names_or_their_empty_subclasses(case, kind):
    method = [
        kind(pwactl.Initialize)(pwactl.HullInitializer()),
        kind(pwactl.RaiseRate)(pwactl.SDPStep(), unless_valid=True),
        kind(pwactl.GrowRegion)(pwactl.MovingMeshStep(), pwactl.AdaptiveRefinement()),
        kind(pwactl.SmoothControl)(),
        kind(pwactl.LowerCost)(pwactl.SDPStep(), keep_region=True),
    ]
    assert design(run(case, method=method)) == design(default(case))


@pytest.mark.slow
def test_a_users_policy_is_called_between_all_rounds_and_no_refinement_costs_region():
    calls = []

    class Counted(pwactl.MovingMeshStep):
        def apply(self, system, candidate, **options):
            calls.append("step")
            return super().apply(system, candidate, **options)

    class Never(pwactl.RefinementPolicy):
        def refine(self, system, candidate):
            calls.append("refine")

    plain, coarse = (
        Synthesizer(load_problem("pendulum_wall"), effort=QUICK, **parts).run()
        for parts in ({}, {"step": Counted(), "refinement": Never()})
    )
    assert len(calls) > 10 and set(calls[::2]) == {"step"} and set(calls[1::2]) == {"refine"}
    assert coarse.region.share < 0.99 * plain.region.share


def test_a_users_growth_step_that_stands_still_leaves_the_initializers_region():
    class Still(pwactl.MovingMeshStep):
        def apply(self, system, candidate, **options):
            return candidate

    parts = {"initializer": pwactl.LQRInitializer(), "effort": QUICK}
    plain, still = (
        Synthesizer(load_problem("paper_umax1"), step=one, **parts).run() for one in (None, Still())
    )
    before = max(one["share"] or 0 for one in still.history if one["phase"] != "region")
    assert still.region.share == pytest.approx(before, rel=0.01)
    assert plain.region.share > 1.2 * still.region.share


@pytest.mark.slow
def test_a_users_cost_trades_region_for_a_smaller_input():
    class Thrift(pwactl.Cost):
        def quadratic(self, system, candidate):
            count = len(candidate.control)
            return pwactl.Quadratic.squares(control=sparse.eye_array(count) / count**0.5)

    plain, thrifty = (
        Synthesizer(load_problem("fast_double_integrator"), cost=cost, effort=QUICK).run()
        for cost in (Thrift(), pwactl.RegionSize() + 3 * Thrift())
    )
    states = thrifty.region.sample(300)
    assert 0.5 * plain.region.share < thrifty.region.share < 0.9 * plain.region.share
    assert np.mean(thrifty.controller(states) ** 2) < 0.7 * np.nanmean(
        plain.controller(states) ** 2
    )


def test_a_users_constraint_shapes_the_region_as_it_grows():
    """Half the force stops the speed v within v^2, which leaves 0.422 of a box of 10 by 10."""

    class HalfForce(pwactl.Constraint):
        def rows(self, system, candidate):
            each = sparse.eye_array(len(candidate.control))
            return pwactl.LinearRows(control=each, lower=-0.5, upper=0.5)

    system, limit = load_problem("fast_double_integrator"), 2 * (2 / 3 * 10 * 10**0.5) / 100
    certificate = Synthesizer(system, constraints=HalfForce(), effort=QUICK).run()
    assert np.abs(certificate.candidate.control).max() <= 0.5
    assert 0.9 * limit < certificate.region.share < limit
    assert "cost" not in [record["phase"] for record in certificate.history]


@pytest.mark.parametrize("name", ["fast_double_integrator", "paper_umax1"])
@pytest.mark.slow
def test_a_gain_bound_far_below_the_regulators_costs_little_region(name):
    plain, gentle = (
        Synthesizer(load_problem(name), constraints=one, effort=QUICK).run()
        for one in ((), pwactl.GainBound(1))
    )
    assert gentle.max_gain <= 1 < plain.max_gain / 5
    assert gentle.region.share > 0.93 * plain.region.share


@pytest.mark.parametrize(
    ("field", "part"),
    [("refinement", SamePolicy()), ("step", SameGrowthStep()), ("step", SameStep())],
)
def test_a_part_with_nothing_to_do_says_so(field, part):
    with pytest.warns(UserWarning, match=f"^{field}.*{type(part).__name__}.* had nothing to do"):
        run("hulls alone", **{field: part})


@pytest.mark.slow
def test_parts_that_worked_get_no_warning():
    parts = {"initializer": SameHulls(), "step": [SameStep(), SameGrowthStep()]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run("moving mesh", refinement=SamePolicy(), cost=pwactl.ControlEffort(), **parts)
    assert [str(one.message) for one in caught] == []
