from itertools import combinations

import numpy as np
import pytest
import shapely
from proof_designs import DIAMOND, box, contracting, failed, fan, gauge, grid, joined, layered, ring
from scipy.optimize import linprog

from pwactl import Candidate, CPAFunction, Triangulation, verify
from pwactl.proof.kernel.topology import region_vertices

GOOD = gauge(DIAMOND, decay_rate=1, level=1)


def overlaps(design):
    n = design.mesh.dimension
    verdict = verify(contracting(n, box(n, 100)), design)
    return [one for one in verdict.violations if "overlaps" in one.message]


def suspended(mesh):
    """The fan in one more dimension, with two poles."""
    count, n = mesh.vertices.shape
    points = np.vstack([np.c_[mesh.vertices, np.zeros(count)], np.eye(n + 1)[[-1]] * [[1], [-1]]])
    cells = [np.c_[mesh.simplices, np.full(len(mesh.simplices), count + k)] for k in (0, 1)]
    return Triangulation(points, np.vstack(cells))


@pytest.mark.parametrize("count", [7, 8])  # with 8 the two sheets coincide
def test_a_fan_that_winds_twice_is_refused_in_each_dimension(count):
    once, twice = fan(ring(count)), fan(ring(count, turns=2).round(12))
    for n in 2, 3, 4:
        assert verify(contracting(n), gauge(once, decay_rate=1, level=1))
        verdict = verify(contracting(n), gauge(twice, decay_rate=1, level=1))
        assert failed(verdict) == {2} and all(
            "overlaps" in one.message for one in verdict.violations
        )
        once, twice = suspended(once), suspended(twice)


@pytest.mark.parametrize(
    ("vertices", "simplices", "values"),
    [
        ([[0.2, 0.2], [0.2 + 1e-12, 0.2], [0.2, 0.2 + 1e-12]], [[5, 6, 7]], [9, 9, 9]),
        ([[-0.2, -0.2], [-0.3, -0.2]], [[3, 5, 6]], [9, 9]),
        ([[0, 0], [-1, -0.1], [-0.1, -1]], [[5, 6, 7]], [0, 1, 1]),
        ([[-9, -9], [9, -9], [0, 9]], [[5, 6, 7]], [9, 9, 9]),
        ([[0.5, 0.5 - 2**-54], [1, 1], [2, 1]], [[5, 6, 7]], [9, 9, 9]),
        ([[1, 0], [0, 1], [-1, 0], [0, -1]], [[0, 5, 6], [0, 6, 7], [0, 7, 8], [0, 8, 5]], [1] * 4),
        ([], [[1, 2, 3]], []),
        ([[-0.2, -0.2]], [[3, 4, 5], [3, 4, 5]], [9]),
    ],
)
def test_a_second_sheet_is_refused(vertices, simplices, values):
    assert overlaps(joined(GOOD, vertices, simplices, values))


def test_simplices_that_only_touch_are_accepted():
    touching = joined(GOOD, [[0.5, 0.5], [1, 1], [0.25, 0.75]], [[5, 6, 7]], [9, 9, 9])
    assert verify(contracting(), touching)


def test_a_simplex_that_is_not_kept_counts_only_within_the_region():
    stray = joined(GOOD, [[0.25, 0.25], [1, 0.5], [0.5, 1]], [[5, 6, 7]], [9, 9, 9])
    assert verify(contracting(), stray.replace(level=0.5))
    assert overlaps(stray.replace(level=np.nextafter(0.5, 1)))


def test_an_overlap_outside_the_region_does_not_hide_one_within():
    # Two strays form a kite. Its near half lies on a ridge of V, and its far half on a valley.
    mesh = grid(2, 8)
    values = np.abs(mesh.vertices).max(axis=1)
    values[(mesh.vertices == [0.25, 0]).all(axis=1)] = 50
    kite = [[0.24, 0], [0.26, -0.01], [0.26, 0.01], [0.55, 0]]
    design = Candidate(mesh, values, decay_rate=1, level=0.9)
    assert not overlaps(joined(design, kite, [[81, 82, 83]], [9] * 4))
    assert overlaps(joined(design, kite, [[81, 82, 83], [82, 83, 84]], [9] * 4))


def arm(turns):
    """A strip that leaves the diamond's right side and circles it, with V low along its spine."""
    angles = np.linspace(0, 2 * np.pi * turns, 40)
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    rows = [[[0.5, -0.2], [0.5, 0], [0.5, 0.2]], [[1.6, -0.3], [1.6, 0], [1.6, 0.3]]]
    rows += [np.outer([2.7, 2.4, 2.1], ray) for ray in rays[2:]]
    points = np.vstack([[0, 0], [-1, 1], [-1, -1], *rows])
    cells = [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5], [0, 5, 1]]
    for k in range(3, len(points) - 3, 3):
        cells += [
            [k, k + 3, k + 1],
            [k + 1, k + 3, k + 4],
            [k + 1, k + 4, k + 5],
            [k + 1, k + 5, k + 2],
        ]
    values = np.r_[0, 1, 1, np.tile([1, 0.5, 1], len(rows) - 1), 1, 1, 1]
    return Candidate(Triangulation(points, cells), values, decay_rate=1, level=1)


def test_a_connected_region_that_comes_round_over_itself():
    plant = contracting(2, box(2, 3))
    assert 2 not in failed(verify(plant, arm(0.9)))
    faults = [one for one in verify(plant, arm(1.2)).violations if one.condition == 2]
    assert faults and all("overlaps" in one.message for one in faults)


def interiors_meet(first, second):
    """By HiGHS: the greatest least weight of a common point."""
    k = len(first)
    same = np.c_[np.r_[first, -second].T, np.zeros(k - 1)]
    sums = np.c_[np.kron(np.eye(2), np.ones(k)), [0, 0]]
    least = np.c_[-np.eye(2 * k), np.ones(2 * k)]
    best = linprog(
        -np.eye(2 * k + 1)[-1], least, np.zeros(2 * k), np.r_[same, sums], [0] * (k - 1) + [1, 1]
    )
    return best.success and -best.fun > 1e-7


@pytest.mark.parametrize("n", [1, 2, 3])
def test_random_simplices_on_a_lattice_agree_with_a_solver(n):
    random, answers = np.random.default_rng(n), []
    for _ in range(40):
        points = np.vstack([np.zeros(n), np.eye(n), random.integers(-2, 3, (n + 3, n))])
        cells = np.array([range(n + 1), *(random.permutation(len(points))[: n + 1] for _ in "ab")])
        solid = [
            cell for cell in cells if abs(np.linalg.det(points[cell[1:]] - points[cell[0]])) > 0.5
        ]
        pairs = (pair for pair in combinations(solid, 2) if 0 in np.r_[pair])
        expected = any(interiors_meet(points[one], points[other]) for one, other in pairs)
        design = gauge(Triangulation(points, cells), decay_rate=1, level=1)
        assert bool(overlaps(design)) == expected
        answers.append(expected)
    assert 3 < sum(answers) < 39


@pytest.mark.parametrize(("n", "cells"), [(2, 30), (3, 6)])
def test_a_bent_jagged_mesh_passes_until_a_speck_lies_on_it(n, cells):
    mesh = grid(n, cells)
    points = mesh.vertices + np.eye(n)[1] * np.sin(3 * mesh.vertices[:, :1]) ** 2
    values = np.linalg.norm(mesh.vertices, axis=1)
    design = Candidate(Triangulation(points, mesh.simplices), values, decay_rate=1, level=0.9)
    assert not overlaps(design)
    corners = points[mesh.simplices[np.abs(values[mesh.simplices].max(axis=1) - 0.8).argmin()]]
    speck = corners.mean(axis=0) + 1e-9 * np.eye(n + 1, n)
    assert (
        len(overlaps(joined(design, speck, [len(points) + np.arange(n + 1)], [9] * (n + 1)))) == 1
    )


def test_a_lifted_hull_in_five_dimensions_passes():
    assert verify(contracting(5), layered(5, 60).replace(decay_rate=0.99, level=1))


def test_crumpled_plane_meshes_agree_with_shapely(trials=80):
    random, answers, flat = np.random.default_rng(0), [], grid(2, 4)
    for _ in range(trials):
        moves = random.integers(-5, 6, (25, 2)) * (random.random((25, 1)) < 0.15)
        points = flat.vertices * 4 + moves * flat.vertices.any(axis=1, keepdims=True)
        cells = flat.simplices[(random.random(32) < 0.7) | (flat.simplices == 12).any(axis=1)]
        values = random.choice([0.5, 2], 25, p=[0.2, 0.8]) * (np.arange(25) != 12)
        kept = region_vertices(cells, values, 12, 1)[cells].any(axis=1)
        shapes = shapely.polygons(points[cells])
        solid = shapely.area(shapes) > 0
        own, strays = shapes[solid & kept], shapes[solid & ~kept]
        common = shapely.area(shapely.intersection(own[:, None], own))
        below = CPAFunction(Triangulation(points, cells[solid & kept]), values).sublevel_set(1)
        pieces = shapely.polygons(below.vertices[below.simplices])
        covered = shapely.area(shapely.intersection(pieces[:, None], strays))
        answers.append((common > 1e-9).sum() > len(own) or (covered > 1e-9).any())
        design = Candidate(Triangulation(points, cells), values, decay_rate=1, level=1)
        assert bool(overlaps(design)) == answers[-1]
    assert 0.1 < np.mean(answers) < 0.9
