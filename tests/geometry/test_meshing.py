from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from sample_meshes import lifted_hull
from scipy.spatial import ConvexHull

from pwactl import InputError, Polygon, Polytope, Triangulation
from pwactl.geometry.meshing import mesh_domain
from pwactl.geometry.refine import bisect, cut, refine_fan, refine_to_size, split_edges


def cube(n):
    return Polytope.box([-1] * n, [1] * n)


def border_facets(mesh):
    cells = np.sort(mesh.simplices).tolist()
    counts = Counter(facet for cell in cells for facet in combinations(cell, mesh.dimension))
    assert max(counts.values()) <= 2
    return mesh.vertices[[facet for facet, count in counts.items() if count == 1]]


def assert_tiles(mesh, domain):
    """The volumes add up, none is flat, and a facet with no twin lies on the domain's border."""
    assert mesh.volumes.sum() == pytest.approx(domain.volume, rel=1e-8, abs=0)
    assert (np.abs(mesh.barycentric_gradients) @ mesh.extent).max() < 1e9
    middles = border_facets(mesh).mean(axis=1)
    assert domain.contains(middles, 1e-9).all()
    assert not domain.contains(middles, -1e-9).any()


def assert_uncrossed(mesh, normal, offset):
    heights = ((mesh.vertices @ normal - offset) / np.linalg.norm(normal * mesh.extent))[
        mesh.simplices
    ]
    assert not ((heights.min(axis=1) < -1e-10) & (heights.max(axis=1) > 1e-10)).any()


def assert_respects(mesh, regions):
    box = Polytope.box(mesh.vertices.min(axis=0), mesh.vertices.max(axis=0))
    inside = [region.intersection(box).contains(mesh.vertices, 1e-9) for region in regions]
    assert (np.array(inside)[:, mesh.simplices].all(axis=2).sum(axis=0) == 1).all()


@pytest.mark.parametrize("seed", range(30))
def test_random_polytopes_and_planes_in_any_units(seed):
    rng, n = np.random.default_rng(seed), 1 + seed % 5
    units = 10.0 ** rng.integers(-6, 5, n)
    centre = rng.uniform(-100, 100, n) * units
    normals = np.vstack([cube(n).A, rng.normal(size=(2, n))]) / units
    domain = Polytope(normals, normals @ centre + 1)
    planes = [
        (a, a @ centre + b) for a, b in zip(rng.normal(size=(2, n)) / units, [0, 0.3], strict=True)
    ]
    planes.append((-3 * planes[1][0], -3 * planes[1][1] * (1 + 2e-16)))
    mesh = mesh_domain(domain, centre=centre, surfaces=planes, size=0.7 if n < 4 else None)
    assert_tiles(mesh, domain)
    assert (mesh.vertices[0] == centre).all()
    for plane in planes:
        assert_uncrossed(mesh, *plane)


@pytest.mark.parametrize("centre", [[0, 0, 0], [1, 1, 1], [1, 0.2, 0], [0.1 + 1e-13, 0, 0]])
def test_centre_on_any_face_and_exact_axis_planes(centre):
    planes = [([1, 1, 0], 0), ([1, 0, 0], 0.1), ([1, -1, 0], 0), ([1, 1, 1], 3)]
    mesh = mesh_domain(cube(3), centre=centre, surfaces=planes)
    assert_tiles(mesh, cube(3))
    assert mesh.vertices[0].tolist() == centre
    first = mesh.vertices[1:, 0]
    assert set(first[np.abs(first - 0.1) < 1e-6]) == {0.1}


def test_six_dimensions():
    assert_tiles(mesh_domain(cube(6), centre=np.zeros(6)), cube(6))


@pytest.mark.parametrize("n", [2, 3, 4])
def test_regions_that_meet_in_a_t(n):
    a, b = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0][:2]
    regions = [
        Polytope([a], [0.2]),
        Polytope([-a / 3, b], [-0.2 / 3, 0]),
        Polytope([-a, -b], [-0.2, 0]),
    ]
    mesh = mesh_domain(cube(n), centre=np.zeros(n), regions=regions)
    assert_tiles(mesh, cube(n))
    assert_respects(mesh, regions)


@pytest.mark.parametrize(("n", "count", "most"), [(2, 40, 200), (3, 12, 400), (4, 6, 1500)])
def test_many_regions_that_meet_face_to_face_give_few_simplices(n, count, most):
    sites = np.random.default_rng(n).uniform(-1, 1, (count, n))
    squares = (sites**2).sum(axis=1) / 2
    regions = [Polytope(sites - s, squares - q) for s, q in zip(sites, squares, strict=True)]
    mesh = mesh_domain(cube(n), centre=np.zeros(n), regions=regions, surfaces=[(np.ones(n), 0.9)])
    assert_tiles(mesh, cube(n))
    assert_respects(mesh, regions)
    assert_uncrossed(mesh, np.ones(n), 0.9)
    assert len(mesh.simplices) < most


@pytest.mark.parametrize("centre", [[0.5, 0.5], [0, 0], [1, 1.5], [3, 0.4]])
def test_polygon_with_a_hole(centre):
    units = np.array([1e-3, 1e4])
    shell = np.array([[0, 0], [2, 0], [4, 0], [4, 3], [3, 1.5], [2, 3], [0, 3]]) * units
    domain = Polygon(shell, [np.array([[1, 1], [2, 1], [2, 2], [1, 2]]) * units])
    planes = [([1, 0], 1e-3), ([1, 1] / units, 3)]
    mesh = mesh_domain(domain, centre=centre * units, surfaces=planes, size=0.3)
    assert_tiles(mesh, domain)
    assert (mesh.vertices[0] == centre * units).all()
    assert_uncrossed(mesh, *planes[1])


def test_size_function_and_units():
    def size(points):
        return 0.02 + 0.3 * np.linalg.norm(points, axis=1)

    mesh, units = mesh_domain(cube(2), centre=[0, 0], size=size), np.array([1e-3, 1e4])
    ends = mesh.vertices[mesh.edges]
    assert (np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / 2 <= size(ends[:, 0]) * 1.0001).all()
    assert len(mesh.simplices) < 400
    scaled = mesh_domain(Polytope.box(-units, units), centre=[0, 0], size=lambda x: size(x / units))
    assert (scaled.simplices == mesh.simplices).all()


@pytest.mark.parametrize("n", [1, 2, 3, 4])
@pytest.mark.parametrize(
    "refine",
    [
        lambda mesh, rng: bisect(mesh, rng.random(len(mesh.simplices)) < 0.2),
        lambda mesh, rng: split_edges(mesh, mesh.edges[rng.integers(len(mesh.edges), size=9)], 0.3),
        lambda mesh, rng: cut(mesh, rng.normal(size=mesh.dimension), 0.1),
        lambda mesh, rng: refine_fan(mesh, 0),
        lambda mesh, rng: refine_to_size(mesh, 1.0, mesh.extent),
    ],
)
def test_refinement_conforms_and_carries(n, refine):
    rng, mesh = np.random.default_rng(n), mesh_domain(cube(n), centre=np.full(n, 0.1))
    for _ in range(2):
        finer, carry = refine(mesh, rng)
        assert_tiles(finer, cube(n))
        assert (finer.vertices[: len(mesh.vertices)] == mesh.vertices).all()
        values = rng.random(len(mesh.vertices))
        simplex, weights = mesh.locate(finer.vertices)
        assert np.allclose(carry @ values, (weights * values[mesh.simplices[simplex]]).sum(axis=1))
        mesh = finer


def test_bisection_toward_a_point_keeps_shapes_and_stays_local():
    mesh = mesh_domain(cube(3), centre=[0.3, 0.1, -0.2])
    for _ in range(24):
        mesh = mesh.refined([mesh.locate([0.5, 0.4, 0.3])[0]])
    longest = np.ptp(mesh.vertices[mesh.simplices], axis=1).max(axis=1)
    assert longest.min() < 0.03
    assert (mesh.volumes / longest**3).min() > 0.003
    assert len(mesh.simplices) < 10_000  # of the 2**24 that halving them all would give


def test_cut_of_thin_simplices_and_its_tolerance():
    mesh = lifted_hull(4, 40)[0]
    finer = cut(mesh, [0, 3, 0, 0], 0.3)[0]
    assert (finer.vertices[len(mesh.vertices) :, 1] == 0.3 / 3).all()
    assert_uncrossed(finer, np.array([0, 3, 0, 0]), 0.3)
    assert finer.volumes.sum() == pytest.approx(ConvexHull(mesh.vertices).volume)
    assert len(cut(finer, [0, 1, 0, 0], 0.1 + 1e-11)[0].simplices) == len(finer.simplices)
    assert len(cut(finer, [0, 1, 0, 0], 0.1 + 1e-11, 1e-13)[0].simplices) > len(finer.simplices)


def test_fan_refinement_doubles_the_rays():
    mesh = mesh_domain(cube(2), centre=[0, 0], size=0.4)
    assert (refine_fan(mesh, 0)[0].simplices == 0).sum() == 2 * (mesh.simplices == 0).sum()


SQUARE = Triangulation([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mesh_domain(cube(2), centre=[2, 0]), "centre"),
        (lambda: mesh_domain(Polytope([[1]], [1]), centre=[0]), "bounded"),
        (lambda: mesh_domain(cube(4), centre=[0] * 4, size=0.01), "limit of 1,000,000"),
        (lambda: SQUARE.refined(lambda x: x[:, 0]), "size"),
        (lambda: SQUARE.refined([2]), "marked"),
        (lambda: cut(SQUARE, [0, 0], 1), "nonzero normal"),
        (lambda: split_edges(SQUARE, [[0, 3]]), "no edge"),
        (lambda: Triangulation([[0], [1]], [[0, 2]]), "from 0 to 1"),
        (lambda: Triangulation([[0], [1]], [[0, 0.5]]), "whole numbers"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
