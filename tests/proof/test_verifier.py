"""Each condition, broken in each way that we know."""

import json

import numpy as np
import pytest
import shapely
from proof_designs import DIAMOND, box, contracting, failed, fan, gauge, grid, joined, layered, ring

from pwactl import (
    Candidate,
    InputError,
    Mode,
    Polygon,
    Polytope,
    PWASystem,
    Triangulation,
    verify,
)

TIGHT = gauge(DIAMOND, decay_rate=1, level=1)
ABOVE_1, BELOW_1 = np.nextafter(1, 2), np.nextafter(1, 0)
INTEGRATOR = PWASystem([Mode(np.zeros((2, 2)), np.eye(2))], box(2), box(2, 1))


def changed(array, index, value):
    copy = np.array(array, float)
    copy[index] = value
    return copy


def messages(verdict):
    return " ".join(violation.message for violation in verdict.violations)


def test_a_tight_design_passes_with_no_allowance():
    verdict = verify(contracting(), TIGHT)
    assert verdict and verdict.ok and verdict.allowances == {"position": 0, "equilibrium": 0}
    assert verify(INTEGRATOR, TIGHT.replace(control=-DIAMOND.vertices))


@pytest.mark.parametrize(("vertex", "value"), [(0, 5e-324), (0, -5e-324), (2, 0), (2, -1), (0, 7)])
def test_v_is_zero_at_the_set_point_and_positive_elsewhere(vertex, value):
    verdict = verify(contracting(), TIGHT.replace(lyapunov=changed(TIGHT.lyapunov, vertex, value)))
    assert [one.vertices for one in verdict.violations if one.condition == 1] == [(vertex,)]


def test_the_set_point_and_its_input_are_exact():
    moved = Triangulation(changed(DIAMOND.vertices, (0, 0), 5e-324), DIAMOND.simplices)
    assert failed(verify(contracting(), TIGHT.replace(mesh=moved))) == {1}
    control = changed(-DIAMOND.vertices, (0, 1), 5e-324)
    assert failed(verify(INTEGRATOR, TIGHT.replace(control=control))) == {1}


def test_one_ulp_of_level_reaches_the_boundary():
    verdict = verify(contracting(), TIGHT.replace(level=ABOVE_1))
    assert failed(verdict) == {2} and len(verdict.violations) == 4


def test_one_ulp_of_input_breaks_a_limit():
    control = changed(-DIAMOND.vertices, (1, 0), -ABOVE_1)
    [violation] = verify(INTEGRATOR, TIGHT.replace(control=control)).violations
    assert (violation.condition, violation.point) == (3, (1, 0))


def test_one_ulp_of_rate_input_or_plant_breaks_the_decrease():
    assert failed(verify(contracting(), TIGHT.replace(decay_rate=ABOVE_1))) == {4}
    control = changed(-DIAMOND.vertices, (1, 0), -BELOW_1)
    verdict = verify(INTEGRATOR, TIGHT.replace(control=control))
    assert {(one.condition, one.point) for one in verdict.violations} == {(4, (1, 0))}
    assert failed(verify(PWASystem([Mode([[-1, 5e-324], [0, -1]])], box(2)), TIGHT)) == {4}


@pytest.mark.parametrize("rate", [0, -1])
def test_a_rate_must_be_positive(rate):
    assert failed(verify(contracting(), TIGHT.replace(decay_rate=rate))) == {4}


@pytest.mark.parametrize("length", [1e-60, 1, 1e60])
@pytest.mark.parametrize("height", [5e-324, 1e-200, 1e308])
@pytest.mark.parametrize("rate", [1e-60, 1e60])
def test_no_scale_hides_one_ulp(length, height, rate):
    plant = PWASystem([Mode(-rate * np.eye(3))], box(3, length))
    shape = layered(3, 12)
    mesh = Triangulation(shape.mesh.vertices * length, shape.mesh.simplices)
    values = np.where(shape.lyapunov > 0, height, 0)
    mesh = mesh.subset((mesh.simplices == 0).any(axis=1))[0]
    design = Candidate(mesh, values[: len(mesh.vertices)], decay_rate=rate, level=height)
    assert verify(plant, design)
    assert failed(verify(plant, design.replace(decay_rate=np.nextafter(rate, np.inf)))) == {4}


@pytest.mark.parametrize("size", [5e-324, 1e-170, 1e170, 1.7e308])
def test_a_mesh_of_any_size_is_judged_without_a_warning(size):
    design = TIGHT.replace(mesh=Triangulation(DIAMOND.vertices * size, DIAMOND.simplices))
    verdict = verify(contracting(), design)
    assert failed(verdict) == (set() if size < 1 else {3})
    assert json.dumps(verdict.to_dict(), allow_nan=False)
    assert 4 in failed(verify(PWASystem([Mode(np.eye(2))], box(2)), design))


def test_decrease_is_needed_only_up_to_the_level():
    # On [1, 2], V = x and u runs from -1 to 1, so V' + V / 2 = 5 x / 2 - 3 vanishes at 1.2.
    plant = PWASystem([Mode([[0]], [[1]])], box(1), box(1, 1))
    mesh = Triangulation([[-2], [0], [1], [2]], [[0, 1], [1, 2], [2, 3]])
    design = Candidate(mesh, [2, 0, 1, 2], [1, 0, -1, 1], decay_rate=0.5)
    assert verify(plant, design.replace(level=1.2))  # the double is just below 6/5
    [violation] = verify(plant, design.replace(level=np.nextafter(1.2, 2))).violations
    assert (violation.condition, violation.simplex) == (4, 2)
    assert violation.point == pytest.approx([1.2])


def test_only_the_set_points_part_of_the_sublevel_set_counts():
    mesh = Triangulation([[-1], [0], [0.5], [1], [2]], [[0, 1], [1, 2], [2, 3], [3, 4]])
    design = Candidate(mesh, [1, 0, 1, -5, 0.5], decay_rate=1, level=1)
    assert verify(contracting(1), design)
    assert {1, 2} <= failed(verify(contracting(1), design.replace(level=ABOVE_1)))


def test_flat_folded_repeated_and_hanging_simplices():
    def fault(design):
        verdict = verify(contracting(), design)
        assert 2 in failed(verdict)
        return messages(verdict)

    assert "flat" in fault(TIGHT.replace(mesh=fan([[1, 0], [-1, 0], [0, -1], [1, -1]])))
    assert "flat" in fault(joined(TIGHT, [], [[0, 1, 1]], []))
    assert "folds" in fault(gauge(fan(ring(6)[[0, 2, 1, 3, 4, 5]]), decay_rate=1, level=1))
    assert "more than two" in fault(joined(TIGHT, [], [[2, 0, 1]], []))
    points = np.vstack([DIAMOND.vertices, [0.5, 0]])
    hanging = Triangulation(points, [[0, 5, 2], [5, 1, 2], *DIAMOND.simplices[1:]])
    assert "hanging" in fault(
        TIGHT.replace(mesh=hanging, lyapunov=[0, 1, 1, 1, 1, 0.5], control=None)
    )
    cracked = Triangulation(
        DIAMOND.vertices[[0, 1, 2, 3, 4, 1]], [[0, 5, 2], *DIAMOND.simplices[1:]]
    )
    assert "boundary" in fault(gauge(cracked, decay_rate=1, level=1))


def test_unused_vertices_and_faults_away_from_the_region_do_not_count():
    far = [[5, 5], [6, 5], [5, 6], [0, 0]]
    assert verify(
        contracting(), joined(TIGHT, far, [[5, 6, 7], [5, 6, 7], [5, 5, 6]], [-1, 0, 9, 0])
    )


def test_the_allowance_on_position_is_measured_and_ends():
    for share, conditions in (0.99, set()), (1.01, {3}):
        reach = 2 + 4e-9 * share
        design = TIGHT.replace(mesh=fan([[reach, 0], [0, 1], [-1, 0], [0, -1]]))
        for domain in box(2), Polygon([[-2, -2], [2, -2], [2, 2], [-2, 2]]):
            verdict = verify(contracting(2, domain), design)
            assert failed(verdict) == conditions
            assert verdict.allowances["position"] == pytest.approx(share, rel=1e-5)


def test_a_simplex_may_not_straddle_a_switching_surface():
    halves = [Mode(-np.eye(2), region=Polytope([[s, 0]], [s / 2])) for s in (1, -1)]
    verdict = verify(PWASystem(halves, box(2)), TIGHT)
    assert {(one.condition, one.simplex) for one in verdict.violations} == {(3, 0), (3, 3)}


def test_the_allowance_on_the_residual_is_measured():
    drifting = PWASystem([Mode(-np.eye(2), e=[1e-9, 0])], box(2))
    verdict = verify(drifting, TIGHT.replace(decay_rate=0.9))
    # The loop rests at x1 = 1e-9, and the region reaches 1.
    assert verdict and verdict.allowances["equilibrium"] == pytest.approx(1e-9 / 1e-6)


SQUARE = [[-2, -2], [2, -2], [2, 2], [-2, 2]]


@pytest.mark.parametrize(
    ("domain", "outside"),
    [
        (Polygon(SQUARE, [[[0.2, 0.2], [0.3, 0.2], [0.2, 0.3]]]), {0}),
        (Polygon(SQUARE, [[[0.5, 0.5], [1, 0], [1, 1]]]), set()),
        (Polygon(SQUARE, [[[0.5, 0.5 - 1e-7], [1, 0.5], [1, 1]]]), {0}),
        (Polygon([*SQUARE[:2], [2, 1], [0.3, 0.3], [1, 2], [-2, 2]]), {0}),
        (Polygon([[1, 0], [0, -1], [-1, 0], [0, 1]]), set()),
        (Polygon([[1, 0], [0, 0], [0, 1], [-1, 0], [0, -1]]), {0}),
        (Polygon(SQUARE, [[[1, 0], [0, 0], [0, 1]]]), {0}),
    ],
)
def test_triangles_with_every_vertex_in_a_polygon_may_still_leave_it(domain, outside):
    assert {one.simplex for one in verify(contracting(2, domain), TIGHT).violations} == outside


def test_a_sliver_thinner_than_the_allowance_may_not_cross_a_hole():
    domain = Polygon(SQUARE, [[[0.4, -0.1], [0.6, -0.1], [0.6, 0.1], [0.4, 0.1]]])
    mesh = fan([[1, 0], [1, 1e-13], [0, 1], [-1, 0], [0, -1]])
    verdict = verify(contracting(2, domain), gauge(mesh, decay_rate=1, level=1))
    assert {one.simplex for one in verdict.violations} == {0, 1, 4}


def test_polygons_agree_with_shapely():
    random = np.random.default_rng(0)
    mesh = grid(2, 8)
    design = Candidate(mesh, np.abs(mesh.vertices).max(axis=1), decay_rate=0.5, level=1)
    for _ in range(10):
        corners = np.round(ring(12) * random.uniform(0.7, 1.6, (12, 1)) * 4) / 4
        domain = Polygon(corners, [[[0.1, 0.1], [0.25, 0.125], [0.25, 0.25]]])
        covered = shapely.covers(
            domain.to_shapely(), shapely.polygons(mesh.vertices[mesh.simplices])
        )
        meets = design.lyapunov[mesh.simplices].min(axis=1) < 1
        violations = verify(contracting(2, domain), design).violations
        found = [one.simplex for one in violations if one.condition == 3]
        assert found == np.flatnonzero(~covered & meets).tolist()


def test_a_design_with_no_claim_is_shown_where_it_fails():
    verdict = verify(PWASystem([Mode([[-1, 3], [0, -1]])], box(2)), gauge(DIAMOND))
    assert {one.point for one in verdict.violations} == {(0, 1), (0, -1)}
    assert "condition 4 at (0, 1)" in str(verdict) and "conditions [4]" in repr(verdict)


def test_a_design_of_the_wrong_shape_is_bad_input():
    with pytest.raises(InputError, match="2 states and 2 inputs"):
        verify(INTEGRATOR, TIGHT)
    with pytest.raises(InputError, match="lyapunov"):
        Candidate(DIAMOND, [0, 1])
    with pytest.raises(InputError, match="control"):
        gauge(DIAMOND, [[0], [np.nan], [0], [0], [0]])
