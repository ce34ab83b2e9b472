"""Nothing that is trusted takes a witness or a proposal on its word."""

import numpy as np
import pytest
from proof_designs import DIAMOND, box, contracting, fan, gauge, ring

from pwactl import Candidate, Mode, Polygon, Polytope, PWASystem, Triangulation, certify, verify
from pwactl.proof.kernel.claim import Kind
from pwactl.proof.kernel.conditions import check
from pwactl.proof.plain import claim_of, problem_of
from pwactl.proof.propose.witnesses import Search


class Liar:
    """Answers with zeros, negative numbers, and huge or tiny ones."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.values = [[0], [-1], [-1, 0, 1], [0, 1, 10**30], [0, 1, 5e-324]][seed % 5]

    def draw(self, shape, exact=False):
        values = [int(one) for one in self.values] if exact else self.values
        return self.random.choice(np.array(values, object if exact else float), shape)

    def covectors(self, inequality, faces, exact):
        return self.draw((len(faces), inequality.design.x.shape[1] + 2), exact)

    def mixes(self, tables):
        return self.draw(tables.shape[:2], tables.dtype == object)

    def moves(self, design):
        return design.used, self.draw(design.x[design.used].shape)


QUADRANTS = [(s1, s2) for s1 in (1, -1) for s2 in (1, -1)]
TRAP = [
    Mode([[1, 0], [-2 * a * b, -1]], region=Polytope(-np.diag([a, b]), [0, 0]))
    for a, b in QUADRANTS
]
THIN = PWASystem.from_slabs(
    "x1", [0.5, 0.5 + 1e-7], [Mode([[k]]) for k in (-1, 1, -1)], box(1, 1e6)
)
LINE = Candidate(Triangulation([[-1], [0], [0.5], [1]], np.c_[:3, 1:4]), [1, 0, 0.5, 1])
FALSE = {
    Kind.SLIDING: (PWASystem(TRAP, box(2)), gauge(DIAMOND)),
    Kind.OVERLAP: (contracting(), gauge(fan(ring(7, turns=2)))),
    Kind.IN_OTHER_MODE: (THIN, LINE),
    Kind.OFF_DOMAIN: (contracting(2, Polygon(0.99 * DIAMOND.vertices[1:])), gauge(DIAMOND)),
}


@pytest.mark.parametrize("kind", FALSE)
def test_no_witness_makes_a_false_claim_pass(kind):
    plant, design = FALSE[kind]
    claim = claim_of(design, plant.modes_of(design.mesh), level=1, rate=0.5)
    assert {one.kind for one in check(problem_of(plant), claim, Search())[0]} == {kind}
    for seed in range(20):
        assert kind in {one.kind for one in check(problem_of(plant), claim, Liar(seed))[0]}


class Vandal(Search):
    """Answers honestly, but only after it has changed the question to one with an easy answer."""

    def mixes(self, tables):
        tables -= np.abs(tables).max(initial=0) + 1
        return super().mixes(tables)

    def covectors(self, inequality, faces, exact):
        faces.around[:], faces.corners[:] = faces.around[:, :1], faces.corners[:, :1]
        inequality.design.level = 1e-9
        return super().covectors(inequality, faces, exact)


@pytest.mark.parametrize("kind", FALSE)
def test_no_search_can_change_what_the_kernel_checks(kind):
    plant, design = FALSE[kind]
    claim = claim_of(design, plant.modes_of(design.mesh), level=1, rate=0.5)
    assert kind in {one.kind for one in check(problem_of(plant), claim, Vandal())[0]}


@pytest.mark.parametrize("seed", range(20))
def test_no_witness_makes_a_shell_faster_than_the_sliding_in_it(seed, monkeypatch):
    """V falls at the rate 2 or more inside each quadrant, and at 0.3 along the x1 axis."""
    modes = [
        Mode([[-0.3, 0], [-2 * a * b, -2]], region=Polytope(-np.diag([a, b]), [0, 0]))
        for a, b in QUADRANTS
    ]
    found = certify(PWASystem(modes, box(2)), gauge(DIAMOND, decay_rate=0.1, level=1))
    liar = Liar(seed)
    liar.values = [*liar.values, *[np.nan, np.inf, 0.5, 3.0] * (seed >= 10)]
    monkeypatch.setattr(Search, "covectors", lambda _, *question: liar.covectors(*question[:2], 0))
    monkeypatch.setattr("pwactl.proof.certificate.proven_floor", lambda *_: 0.0)
    assert (found.shells.rates >= 0.1).all() and (found.shells.rates <= 0.3).all()


def test_a_proposal_cannot_change_what_a_design_states(monkeypatch):
    too_fast, true = gauge(DIAMOND, decay_rate=2), gauge(DIAMOND, decay_rate=1, level=1)
    monkeypatch.setattr("pwactl.proof.verifier.with_claim", lambda *_: true)
    assert verify(contracting(), gauge(DIAMOND))
    assert not verify(contracting(), too_fast)
    assert not verify(contracting(), gauge(fan(ring(7, turns=2))))
