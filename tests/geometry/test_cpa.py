import pickle
from math import factorial

import numpy as np
import pytest
from sample_meshes import lifted_hull, points_in
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import ConvexHull, Delaunay

from pwactl import CPAFunction, InputError, Polygon, Polytope, Triangulation
from pwactl.geometry.meshing import mesh_domain
from pwactl.geometry.refine import cut
from pwactl.geometry.sublevel import clip, fractions_below


@pytest.mark.parametrize("n", [2, 3, 4])
def test_agrees_with_scipy_in_any_units(n):
    rng, units = np.random.default_rng(n), np.geomspace(1e-6, 1e4, n)
    delaunay, values = Delaunay(rng.random((80, n))), rng.random((80, 2))
    mesh = Triangulation((delaunay.points + 50) * units, delaunay.simplices)
    points = rng.uniform(-0.1, 1.1, (3000, n))
    expected = LinearNDInterpolator(delaunay, values)(points)
    assert np.allclose(CPAFunction(mesh, values)((points + 50) * units), expected, equal_nan=True)
    assert (mesh.neighbours == delaunay.neighbors).all()
    assert set(np.flatnonzero(mesh.boundary_vertices)) == set(delaunay.convex_hull.ravel())


@pytest.mark.parametrize(("n", "count"), [(2, 1500), (3, 150), (4, 50), (5, 25)])
def test_thin_simplices_faces_and_points_that_near_the_centre(n, count):
    mesh, values = lifted_hull(n, count)
    function, rng = CPAFunction(mesh, values), np.random.default_rng(0)
    assert (function(mesh.vertices) == values).all()
    planes = function.gradients
    offsets = values[mesh.simplices[:, 0]] - (planes * mesh.vertices[mesh.simplices[:, 0]]).sum(
        axis=1
    )
    points = points_in(mesh, 500)
    assert np.allclose(function(points), (points @ planes.T + offsets).max(axis=1), atol=1e-9)
    rays, radii = rng.normal(size=(300, n)), 10 ** rng.uniform(-100, -3, 300)
    gauge = (rays @ planes[(mesh.simplices == 0).any(axis=1)].T).max(axis=1)
    assert np.allclose(function(rays * radii[:, None]) / radii, gauge, rtol=1e-9)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_slivers(n):
    mesh = mesh_domain(Polytope.box([-1] * n, [1] * n), centre=np.zeros(n))
    for offset in (0, 1e-8):
        mesh = cut(mesh, np.arange(1.0, n + 1), 0.1 + offset)[0]
    points = points_in(mesh, 3000)
    assert np.abs(CPAFunction(mesh, mesh.vertices)(points) - points).max() < 1e-9


def test_holes_borders_nan_and_hints():
    domain = Polygon([[0, 0], [4, 1], [4, 3], [2, 2.2], [0, 3]], [[[1, 1], [3, 1.3], [1.2, 2]]])
    mesh, rng = mesh_domain(domain, centre=[0.5, 1], size=0.1), np.random.default_rng(0)
    along = rng.random((200, 1, 1))
    borders = [
        along * ring + (1 - along) * np.roll(ring, 1, 0) for ring in (domain.shell, *domain.holes)
    ]
    assert (mesh.locate(np.concatenate(borders, axis=1))[0] >= 0).all()
    points = np.vstack([rng.uniform(-1, 5, (3000, 2)), [[np.nan, 1], [1, np.inf], [1e308, -1e308]]])
    simplex, weights = mesh.locate(points)
    assert ((simplex >= 0) == domain.contains(points)).all()
    assert np.isnan(weights[simplex < 0]).all()
    hint = rng.integers(-1, len(mesh.simplices), len(points))
    assert (mesh.locate(points, hint=hint)[0] == simplex).all()


def test_shapes_of_answers():
    mesh = Triangulation([[0], [1], [3]], [[0, 1], [2, 1]])
    scalar, vector = CPAFunction(mesh, [0, 1, 5]), CPAFunction(mesh, [[0, 1], [1, 1], [5, 3]])
    assert scalar([2]) == 3
    assert scalar.gradient([2]).tolist() == [2]
    assert vector([2]).tolist() == [3, 2]
    assert vector.gradient([[2], [4]])[0].tolist() == [[2], [1]]
    assert np.isnan(vector.gradient([4])).all()
    assert vector(np.zeros((0, 1))).shape == (0, 2)
    assert CPAFunction(mesh, np.zeros((3, 0)))([[1]]).shape == (1, 0)
    assert np.isnan(CPAFunction(scalar.sublevel_set(-1), [])([1]))
    with pytest.raises(InputError, match="scalar"):
        vector.sublevel_volume(1)


def test_a_flat_simplex_is_kept_but_never_found():
    mesh = Triangulation([[0, 0], [1, 0], [2, 0], [1, 1]], [[0, 1, 2], [0, 1, 3], [1, 2, 3]])
    assert mesh.volumes.tolist() == [0, 0.5, 0.5]
    assert mesh.locate([[0.5, 0], [1.5, 0.01]], hint=0)[0].tolist() == [1, 2]


def test_caches_are_not_pickled_and_arrays_stay_read_only():
    function = CPAFunction(*lifted_hull(2, 20))
    fresh = pickle.dumps(function)
    function([0, 0])
    assert pickle.dumps(function) == fresh
    assert not pickle.loads(fresh).mesh.vertices.flags.writeable


@pytest.mark.parametrize("n", range(1, 7))
def test_fractions_in_closed_form(n):
    corner = np.r_[0.0, np.ones(n)]
    values = np.array([corner, 1 - corner, corner * 0, corner + 0.3])
    assert fractions_below(values, 0.3) == pytest.approx([0.3**n, 1 - 0.7**n, 1, 0])
    # Corner values 0, 1, ..., n give V the law of a sum of n uniform numbers.
    assert fractions_below(np.arange(n + 1.0)[None], 1) == pytest.approx(1 / factorial(n))


@pytest.mark.parametrize("level", [0.02, 0.3, 0.6])
@pytest.mark.parametrize("n", [2, 3, 4])
def test_sublevel_sets_of_a_convex_function(n, level):
    mesh, values = lifted_hull(n, 60)
    part, carry = clip(mesh, values, level)
    hull = ConvexHull(part.vertices)
    assert (carry @ values).max() == pytest.approx(level)
    assert part.volumes.sum() == pytest.approx(hull.volume)
    assert CPAFunction(mesh, values).sublevel_volume(level) == pytest.approx(hull.volume)
