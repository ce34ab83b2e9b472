"""A user's initializer or convex step replaces its own slot, and nothing else."""

from functools import cache

import numpy as np
import pytest
from paper_plants import damped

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
    """|x|_inf falls at the rate 1 on the whole box, so nothing can be better than that design."""
    system = damped().replace(modes=[pwactl.Mode([[-2, 1], [-1, -2]], [[0], [1]])])

    class WholeBox(pwactl.Initializer):
        def initialize(self, system, mesh):
            corners = np.array([[0, 0], [1, 1], [-1, 1], [-1, -1], [1, -1]])
            fan = pwactl.Triangulation(corners, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 1]])
            return pwactl.Candidate(fan, [0, 1, 1, 1, 1], np.zeros(5))

    plain, informed = (
        Synthesizer(system, initializer=one, effort=QUICK).run() for one in (None, WholeBox())
    )
    assert informed.region.share == pytest.approx(1, abs=1e-9)
    assert informed.region.share > plain.region.share
    assert len(informed.mesh.simplices) < len(plain.mesh.simplices)


def test_a_users_hulls_with_more_effort_give_a_larger_region():
    class Finer(pwactl.HullInitializer):
        def initialize(self, system, mesh):
            return pwactl.HullInitializer(effort=10).initialize(system, mesh)

    system = load_problem("fast_double_integrator")
    plain, finer = (
        Synthesizer(system, initializer=one, effort=QUICK).run() for one in (None, Finer())
    )
    assert finer.region.share > 1.01 * plain.region.share


def test_a_users_step_that_bounds_the_gain_gives_a_lower_gain():
    limit = default("cost").max_gain / 2

    class Gentle(pwactl.SDPStep):
        def apply(self, system, candidate, *, constraints=(), **options):
            constraints = [*constraints, pwactl.GainBound(limit)]
            return super().apply(system, candidate, constraints=constraints, **options)

    gentle = run("cost", step=Gentle())
    assert gentle.max_gain <= limit
    assert gentle.region.share == pytest.approx(default("cost").region.share, rel=0.02)
