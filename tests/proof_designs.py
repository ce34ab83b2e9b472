"""Small designs, made by hand, whose verdicts are known in closed form."""

from itertools import permutations

import numpy as np
from scipy.spatial import ConvexHull

from pwactl import Candidate, Mode, Polytope, PWASystem, Triangulation
from pwactl.proof.kernel.decrease import Inequality
from pwactl.proof.kernel.topology import switching_faces
from pwactl.proof.plain import whole_design
from pwactl.proof.propose.covectors import CovectorSearch


def box(n, size=2.0):
    return Polytope.box([-size] * n, [size] * n)


def contracting(n=2, domain=None):
    """x' = -x, under which every gauge falls at the rate 1 exactly."""
    return PWASystem([Mode(-np.eye(n))], domain or box(n))


def fan(rim):
    """The plane fan from the origin to a closed ring of points."""
    count = len(rim)
    triangles = [[0, 1 + k, 1 + (k + 1) % count] for k in range(count)]
    return Triangulation(np.vstack([[0, 0], rim]), triangles)


def gauge(mesh, control=None, **claim):
    """V is 0 at the first vertex and 1 at all others."""
    return Candidate(mesh, np.arange(len(mesh.vertices)) > 0, control, **claim)


def ring(count, turns=1, radius=1.0):
    angles = 2 * np.pi * turns * np.arange(count) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


DIAMOND = fan([[1, 0], [0, 1], [-1, 0], [0, -1]])


def cone(points):
    """The facets of the points' hull, joined to the origin."""
    facets = ConvexHull(points).simplices + 1
    return Triangulation(np.vstack([0 * points[0], points]), np.insert(facets, 0, 0, axis=1))


def sphere(n, count, seed=0):
    points = np.random.default_rng(seed).normal(size=(count, n))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def layered(n, count, seed=0):
    """The lower hull of two nested spheres, lifted: thin simplices and a large fan."""
    points = np.vstack([np.zeros(n), 0.3 * sphere(n, count, seed), sphere(n, count, seed + 1)])
    values = np.repeat([0, 0.1, 1], [1, count, count])
    hull = ConvexHull(np.vstack([np.c_[points, values], np.r_[np.zeros(n), 10]]))
    lower = hull.simplices[(hull.simplices < len(points)).all(axis=1)]
    return Candidate(Triangulation(points, lower), values)


def grid(n, cells):
    """Kuhn's triangulation of [-1, 1]^n, with an even number of cells a side."""
    index = np.arange((cells + 1) ** n).reshape([cells + 1] * n)
    strides = np.array(index.strides) // index.itemsize
    paths = [np.r_[0, strides[list(order)].cumsum()] for order in permutations(range(n))]
    simplices = index[(slice(-1),) * n].reshape(-1, 1, 1) + np.array(paths)
    points = (np.indices(index.shape).reshape(n, -1).T * 2 - cells) / cells
    return Triangulation(points, simplices.reshape(-1, n + 1))


def joined(candidate, vertices, simplices, values):
    """The candidate with more vertices and simplices. New indices follow the old."""
    mesh = candidate.mesh
    points = np.vstack([mesh.vertices, np.reshape(vertices, (-1, mesh.dimension))])
    larger = Triangulation(points, np.vstack([mesh.simplices, simplices]))
    return candidate.replace(mesh=larger, lyapunov=np.r_[candidate.lyapunov, values], control=None)


def failed(verdict):
    return {violation.condition for violation in verdict.violations}


def sliding_faces(system, mesh):
    """The faces where adjacent modes may give different velocities, in groups of one dimension."""
    if system.is_continuous:
        return []
    return switching_faces(np.sort(mesh.simplices, axis=1), system.modes_of(mesh))


def sliding_rates(system, candidate):
    """Each entry of ``sliding_faces``, with the rate of a good covector on each whole face.

    Where that rate is below the host simplex's own on the face, no covector does better.
    """
    found = sliding_faces(system, candidate.mesh)
    if not found:
        return []
    design = whole_design(system, candidate)
    result = []
    for faces in found:
        rates, solid = np.full(len(faces), -np.inf), design.orientation[faces.host] != 0
        rates[solid] = CovectorSearch(Inequality.of_lyapunov(design), faces[solid]).rates(
            float(design.v.max())
        )
        result.append((faces, rates))
    return result
