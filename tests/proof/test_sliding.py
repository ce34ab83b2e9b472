from itertools import product

import numpy as np
import pytest
from proof_designs import DIAMOND, box, cone, failed, gauge, grid, sliding_faces, sliding_rates
from second_checker import Fault, checked_share

from pwactl import (
    Candidate,
    Mode,
    Polytope,
    PWASystem,
    Triangulation,
    VerificationError,
    certify,
    load_problem,
    verify,
)
from pwactl.proof.propose.rates import assess
from pwactl.search.rates import corner_rates


def orthants(n, matrix):
    """One mode in each orthant, with the A that ``matrix`` gives for its signs."""
    modes = [
        Mode(matrix(np.array(signs)), region=Polytope(-np.diag(signs), np.zeros(n)))
        for signs in product([1, -1], repeat=n)
    ]
    return PWASystem(modes, box(n))


def trap(drift):
    """x2 is pushed to 0 from both sides, and there x1' = drift x1."""
    return orthants(2, lambda s: [[drift, 0], [-2 * s[0] * s[1], -1]])


def cross(n, **claim):
    return gauge(cone(np.vstack([np.eye(n), -np.eye(n)])), **claim)


def test_the_sliding_trap_meets_every_vertex_condition_and_is_refused():
    plant = load_problem("sliding_trap")
    design = gauge(DIAMOND, decay_rate=1, level=1)
    assert corner_rates(plant, design).min() == pytest.approx(1)
    verdict = verify(plant, design)
    assert {(one.condition, one.vertices) for one in verdict.violations} == {
        (5, (0, 1)),
        (5, (0, 3)),
    }
    assert assess(plant, design) is None
    with pytest.raises(VerificationError, match="slides"):
        certify(plant, gauge(DIAMOND))


def test_the_rate_of_sliding_is_tight_to_one_ulp():
    design = gauge(DIAMOND, decay_rate=0.3, level=1)
    assert verify(trap(-0.3), design)
    assert failed(verify(trap(-0.3), design.replace(decay_rate=np.nextafter(0.3, 1)))) == {5}
    assert assess(trap(-0.3), design).decay_rate == pytest.approx(0.3)
    assert certify(trap(-0.3), gauge(DIAMOND)).shells.rates == pytest.approx(0.3)
    assert min(rates.min() for _, rates in sliding_rates(trap(-0.3), design)) == pytest.approx(0.3)


@pytest.mark.parametrize("n", [3, 4])
def test_sliding_along_a_line_although_every_larger_face_passes(n):
    def spiral(drift):
        def matrix(s):
            # Round the x1 axis the flow crosses each wall, and near it falls in towards it.
            A = -20.0 * np.eye(n)
            A[:, 0] = 0
            A[0, 0], A[1:, 0] = drift, -2 * s[0] * s[1:]
            A[1:3, 0] += 3 * s[0] * np.array([-s[2], s[1]])
            return A

        return orthants(n, matrix)

    assert verify(spiral(-0.5), cross(n, decay_rate=0.5, level=1))
    design = cross(n, decay_rate=0.5, level=1)
    verdict = verify(spiral(0.1), design)
    assert failed(verdict) == {5}
    assert {one.vertices for one in verdict.violations} == {(0, 1), (0, n + 1)}


def test_a_state_that_sticks_at_a_point_is_refused():
    # Four modes circle the point (1, 1) and cross each of the edges that meet there.
    modes = [Mode(-np.eye(2), region=Polytope([[1, 1]], [1]))]
    for signs, push in zip(
        [(1, 1), (-1, 1), (-1, -1), (1, -1)], [(-2, 1), (-1, -2), (2, -1), (1, 2)], strict=True
    ):
        region = Polytope([*-np.diag(signs), [-1, -1]], [*-np.array(signs), -1])
        modes.append(Mode(np.zeros((2, 2)), e=push, region=region))
    plant = PWASystem(modes, box(2))
    mesh = plant.triangulate()
    verdict = verify(
        plant, Candidate(mesh, np.abs(mesh.vertices).sum(axis=1), decay_rate=1e-3, level=2.5)
    )
    assert (1, 1) in {one.point for one in verdict.violations if one.condition == 5}


def test_a_face_counts_only_up_to_the_level():
    # On x2 = 0, beyond x1 = 1, the state slides with x1' = 2 x1 - 3. V = |x1| + |x2|.
    outer = [
        Mode([[2, 0], [0, 0]], e=[-3, -9 * s], region=Polytope([[-1, 0], [0, -s]], [-1, 0]))
        for s in (1, -1)
    ]
    plant = PWASystem([Mode(-np.eye(2), region=Polytope([[1, 0]], [1])), *outer], box(2))
    points = [[0, 0], [1, 0], [2, 0], [1, 1], [1, -1], [0, 2], [0, -2], [-2, 0]]
    cells = [[0, 1, 3], [0, 1, 4], [1, 2, 3], [1, 2, 4], [0, 3, 5], [0, 4, 6], [0, 5, 7], [0, 6, 7]]
    design = Candidate(Triangulation(points, cells), np.abs(points).sum(axis=1), decay_rate=0.4)
    assert verify(plant, design.replace(level=np.nextafter(1.25, 1)))  # the double 0.4 is above 2/5
    [violation] = verify(plant, design.replace(level=1.25)).violations
    assert (violation.condition, violation.vertices) == (5, (1, 2))
    assert assess(plant, design, 0.4).level == pytest.approx(1.25, rel=1e-5)


def test_modes_that_agree_on_their_border_need_no_covector():
    plant = orthants(2, lambda s: np.diag(-2.0 - s))
    assert sliding_faces(plant, DIAMOND) == []
    assert failed(verify(plant, gauge(DIAMOND, decay_rate=2, level=1))) == {4}


@pytest.mark.parametrize("name", ["paper_umax1", "pendulum_wall", "tunnel_diode"])
def test_a_bad_design_on_a_continuous_plant_is_not_blamed_on_sliding(name):
    plant, random = load_problem(name), np.random.default_rng(0)
    mesh = plant.triangulate(0.2)
    away = (mesh.vertices != plant.set_point).any(axis=1)
    for _ in range(5):
        inputs = random.uniform(*plant.inputs.bounds, (len(away), 1))
        inputs[~away] = plant.set_input
        design = Candidate(mesh, away * random.uniform(0.1, 1, len(away)), inputs)
        assert failed(verify(plant, design.replace(decay_rate=0.1, level=0.9))) == {2, 4}


def test_a_rounded_jump_where_the_plant_stands_still_is_not_blamed_on_sliding():
    modes = [Mode([[-1]]), Mode([[3]], e=[-0.4]), Mode([[-3]], e=[0.4])]
    plant = PWASystem.from_slabs("x1", [0.1, 0.4 / 3 + 2e-17], modes, box(1))
    mesh = plant.triangulate()
    assert failed(verify(plant, Candidate(mesh, abs(mesh.vertices), decay_rate=0.1, level=1))) == {
        4
    }


def test_a_real_jump_is_reported_beside_other_faults():
    assert failed(verify(trap(1), gauge(DIAMOND, decay_rate=1.5, level=1))) == {4, 5}


@pytest.mark.parametrize(("n", "cells", "trials"), [(2, 4, 15), (3, 2, 6)])
def test_random_jumps_agree_with_the_second_opinion(n, cells, trials, second_opinion):
    random, mesh = np.random.default_rng(n), grid(n, cells)
    limited_by_sliding = 0
    for _ in range(trials):
        plant = orthants(
            n,
            lambda s: (
                random.normal(size=(n, n)) * 0.15
                - np.eye(n)
                - np.outer(s, s) * (1 - np.eye(n)) * random.uniform(0.1, 0.8, (n, n))
            ),
        )
        values = np.abs(mesh.vertices).sum(axis=1) * random.uniform(0.97, 1.03, len(mesh.vertices))
        design = Candidate(mesh, values)
        if (found := assess(plant, design)) is None:
            continue
        certificate = certify(plant, design.replace(level=found.level, decay_rate=found.decay_rate))
        assert second_opinion(certificate) == pytest.approx(found.volume / 4**n)
        faster = certificate.candidate.replace(decay_rate=found.decay_rate * 1.01)
        conditions = failed(verify(plant, faster))
        assert conditions
        limited_by_sliding += conditions == {5}
        data = certificate.to_dict() | {"decay_rate": faster.decay_rate}
        with pytest.raises(Fault, match="sliding" if conditions == {5} else "stated rate$"):
            checked_share(data)
    assert limited_by_sliding >= 3
