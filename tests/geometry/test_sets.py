import pickle
from itertools import product
from math import factorial

import numpy as np
import pytest
import shapely
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from pwactl import InputError, Polygon, Polytope

FRAME = Polygon([[0, 0], [4, 0], [4, 3], [0, 3]], [[[1, 1], [2, 1], [2, 2], [1, 2]]])


@pytest.mark.parametrize("n", range(1, 7))
def test_cross_polytope_in_any_units(n):
    units, centre = np.geomspace(1e-6, 1e4, n), np.full(n, 300.0)
    signs = np.array(list(product([-1, 1], repeat=n)))
    polytope = Polytope(signs / units, 1 + signs @ centre)
    assert polytope.volume == pytest.approx(2**n / factorial(n) * units.prod(), rel=1e-9, abs=0)
    assert len(polytope.vertices) == 2 * n
    assert np.allclose(np.array(polytope.bounds) / units - centre, [[-1], [1]])


@pytest.mark.parametrize("seed", range(24))
def test_bounds_agree_with_linear_programs(seed):
    rng = np.random.default_rng(seed)
    n = 1 + seed % 4
    A = rng.integers(-2, 3, (rng.integers(1, 4 * n), n))
    b = rng.integers(0, 3, len(A))
    for sign, bound in zip((1, -1), Polytope(A, b).bounds, strict=True):
        results = [linprog(sign * axis, A, b, bounds=(None, None)) for axis in np.eye(n)]
        assert bound == pytest.approx([sign * (-np.inf if r.status else r.fun) for r in results])


@pytest.mark.parametrize("n", [2, 3, 4])
def test_hull_of_points(n):
    points = np.random.default_rng(n).normal(size=(14, n))
    hull, polytope = ConvexHull(points), Polytope.from_vertices(points * np.geomspace(1e-3, 1e3, n))
    assert polytope.volume == pytest.approx(hull.volume)
    assert len(polytope.vertices) == len(hull.vertices)


@pytest.mark.parametrize("far", [1e3, 1e9, 1e13, 1e15])
@pytest.mark.parametrize("axes", [np.eye(2), [[1, 1], [-1, 1]]])
@pytest.mark.parametrize("height", [None, 1, 1e12])
def test_a_side_near_the_origin_is_placed_however_far_its_corners_are(far, axes, height):
    """The side from (-2, -far) to (1, far) passes (-0.5, 0), also when turned or extruded."""
    corners = np.array([[-2, -far], [far, -far], [far, far], [1, far]]) @ axes
    probes = np.array([[-0.5 + 1e-9, 0], [-0.5 - 1e-9, 0]]) @ axes
    if height:
        corners = np.array([[*corner, z] for corner in corners for z in (-height, height)])
        probes = np.c_[probes, [0, 0]]
    assert Polytope.from_vertices(corners).contains(probes).tolist() == [True, False]


@pytest.mark.parametrize("far", [1e3, 1e10, 1e13, 1e15, 1e18])
def test_a_slight_corner_is_kept_or_cut_off_but_never_widened(far):
    bent = Polytope.from_vertices([[-3, -far], [far, -far], [far, far], [5, far], [-0.5, 0]])
    assert not bent.contains([[-0.501, 0], [2.24, far / 2], [-1.76, -far / 2]]).any()
    assert bent.contains([1e-11 * far, 0]) and (far > 1e10 or bent.contains([-0.499, 0]))


def test_a_corner_at_the_origin_is_on_its_sides_exactly():
    assert sorted(Polytope.from_vertices([[0, 0], [0.7, 0.1], [-0.3, 0.9]]).b)[:2] == [0, 0]


def test_empty_flat_and_unbounded():
    square = Polytope.box([0, 0], [1, 1])
    assert square.intersection(Polytope([[1, 1]], [-1])).vertices.shape == (0, 2)
    assert square.intersection(Polytope.box([2, 0], [3, 1])).volume == 0
    assert Polytope([[1, -1], [-1, 1], [1, 0], [-1, 0]], [0, 0, 1, 1]).volume == 0
    assert Polytope.everywhere(3).volume == np.inf
    assert Polytope.everywhere(2).contains([[1e300, 0], [np.nan, 0]]).tolist() == [True, False]
    with pytest.raises(InputError, match="unbounded"):
        _ = Polytope([[1, 0]], [0]).vertices


def test_a_box_stays_a_box():
    box = Polytope.from_vertices([[0, 0], [0.1, 0], [0, 3], [0.1, 3], [0.05, 1]])
    assert box.is_box
    assert box.to_dict() == {"lower": [0, 0], "upper": [0.1, 3]}


@pytest.mark.parametrize("shape", [Polytope.box([0, 0], [4, 3]), FRAME])
def test_membership_and_identity(shape):
    points = [[4, 3], [4 + 3e-6, 1], [3, 3 + 3.5e-6], [np.nan, 1]]
    assert shape.contains(points).tolist() == [True, False, False, False]
    assert shape.contains(points, 1e-6).tolist() == [True, True, False, False]
    copy = pickle.loads(pickle.dumps(shape))
    assert copy == shape
    assert hash(copy) == hash(shape)
    with pytest.raises(AttributeError):
        shape.volume = 1


def test_pieces_tile_a_polygon():
    points = np.random.default_rng(0).uniform(-1, 5, (2000, 2))
    assert FRAME.volume == pytest.approx(sum(piece.volume for piece in FRAME.pieces)) == 11
    assert (sum(piece.contains(points) for piece in FRAME.pieces) == FRAME.contains(points)).all()
    assert Polygon.from_shapely(FRAME.to_shapely()) == FRAME


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Polytope([[1, 0]], [1, 2]), "b: expected one number"),
        (lambda: Polytope([[np.nan]], [1]), "A: holds NaN"),
        (lambda: Polytope.box([1], [0]), "lower: entry 1"),
        (lambda: Polytope.from_vertices([[0, 0], [1, 1], [2, 2]]), "no volume"),
        (lambda: Polygon([[0, 0], [1, 1], [1, 0], [0, 1]]), "must not cross"),
        (lambda: Polygon([[0, 0], [1, 1], [0, 0]]), "3 distinct"),
        (lambda: Polygon.from_shapely(shapely.Point(0, 0)), "got a Point"),
        (lambda: FRAME.contains([1, 2, 3]), "points: expected shape"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
