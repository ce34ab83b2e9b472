import numpy as np
import pytest
from proof_designs import DIAMOND, box, contracting, gauge, grid, layered

from pwactl import Candidate, Mode, Polytope, PWASystem, Triangulation, certify, verify
from pwactl.geometry.refine import cut
from pwactl.proof.kernel.topology import region_vertices
from pwactl.proof.propose.levels import entry_levels
from pwactl.proof.propose.rates import assess
from pwactl.search.rates import corner_rates

SCALAR = PWASystem([Mode([[0]], [[1]])], box(1), box(1, 1))
LINE = Triangulation([[-2], [0], [1], [2]], [[0, 1], [1, 2], [2, 3]])
TURNING = Candidate(LINE, [2, 0, 1, 2], [1, 0, -1, 1])  # on [1, 2], V' = 2 V - 3


def test_corner_rates_in_closed_form():
    expected = [[0.5, np.inf], [np.inf, 1], [1, -0.5]]
    assert corner_rates(SCALAR, TURNING) == pytest.approx(np.array(expected))


def test_the_level_ends_inside_a_simplex_where_the_rate_runs_out():
    found = assess(SCALAR, TURNING, 0.25)
    assert (found.level, found.decay_rate, found.volume) == pytest.approx(
        (4 / 3, 0.25, 8 / 3), 1e-5
    )
    assert found.decay_rate > 0.25
    assert 1.49 < assess(SCALAR, TURNING).level < 1.5
    assert assess(SCALAR, TURNING.replace(level=0.7)).level == 0.7
    assert assess(SCALAR, TURNING, 0.6) is None


def test_a_fault_of_any_condition_ends_the_region():
    assert assess(SCALAR, TURNING.replace(control=[1, 0, -1, -1.5])).level == 1
    assert assess(SCALAR, TURNING.replace(lyapunov=[2, 0, 1, 0])).level == 1
    assert assess(SCALAR.replace(domain=Polytope.box([-2], [1.5])), TURNING).level == 1
    assert assess(SCALAR, TURNING.replace(control=[1, 0.1, -1, -1])) is None
    assert assess(SCALAR, TURNING.replace(lyapunov=[2, 0, 0, 2])) is None


def test_what_a_candidate_states_is_kept_and_the_rest_filled():
    assert certify(SCALAR, TURNING.replace(level=1.4)).decay_rate == pytest.approx(1 / 7)
    assert certify(SCALAR, TURNING.replace(decay_rate=0.25)).level == pytest.approx(4 / 3, 1e-5)
    assert certify(contracting(), gauge(DIAMOND, decay_rate=1)).level == 1
    assert not verify(SCALAR, TURNING.replace(level=1.6))


def test_entry_levels_match_the_region_at_every_level():
    mesh, random = grid(2, 8), np.random.default_rng(0)
    values = random.integers(1, 12, len(mesh.vertices)) * (mesh.vertices != 0).any(axis=1) * 1.0
    entry = entry_levels(mesh.simplices, values, 40)
    assert (entry > values).any()
    for level in range(1, 13):
        assert ((entry < level) == region_vertices(mesh.simplices, values, 40, level)).all()


@pytest.mark.parametrize("n", [2, 3, 4])
def test_assessments_of_cut_hulls_in_odd_units_pass_both_checks(n, second_opinion):
    random, design = np.random.default_rng(n), layered(n, 40)
    normal = random.normal(size=n)
    design = design.carried(*cut(design.mesh, normal, 0.2))
    units, centre = 10.0 ** random.integers(-3, 5, n), random.uniform(20, 30, n)
    mesh = Triangulation((design.mesh.vertices + centre) * units, design.mesh.simplices)
    modes = []
    for side in 1, -1:
        A = (0.04 * random.normal(size=(n, n)) - np.eye(n)) * 1e6 * np.outer(units, 1 / units)
        region = Polytope([side * normal / units], [side * (0.2 + normal @ centre)])
        modes.append(Mode(A, e=-A @ (centre * units), region=region))
    domain = Polytope.box((centre - 1) * units, (centre + 1) * units)
    plant, design = PWASystem(modes, domain, set_point=centre * units), design.replace(mesh=mesh)
    for min_rate in 0, 0.999 * assess(plant, design.replace(level=0.05)).decay_rate:
        found = assess(plant, design, min_rate)
        certificate = certify(plant, design.replace(level=found.level, decay_rate=found.decay_rate))
        assert found.decay_rate > min_rate
        assert second_opinion(certificate) == pytest.approx(found.volume / domain.volume)
