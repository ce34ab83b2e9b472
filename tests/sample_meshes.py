"""Meshes like those of the default method, and points in them, for several test files."""

import numpy as np
from scipy.spatial import ConvexHull

from pwactl import Triangulation


def lifted_hull(dimension, count, seed=0):
    """The lower hull of three nested, turned ellipsoids: a fan, then long thin simplices.

    Returns the mesh, whose vertex 0 is the origin, and the convex function's values.
    """
    rng = np.random.default_rng(seed)
    points, values = [np.zeros((1, dimension))], [np.zeros(1)]
    for radius, value in [(0.15, 0.05), (0.45, 0.3), (1.0, 1.0)]:
        sphere = rng.normal(size=(count, dimension))
        sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
        turn = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
        points.append(radius * sphere * np.linspace(1, 0.6, dimension) @ turn)
        values.append(np.full(count, value))
    lifted = np.column_stack([np.vstack(points), np.concatenate(values)])
    hull = ConvexHull(lifted)
    mesh = Triangulation(lifted[:, :-1], hull.simplices)
    mesh, kept = mesh.subset(hull.equations[:, -2] < -1e-9)
    return mesh, lifted[kept, -1]


def points_in(mesh, count, seed=0):
    """Points of random simplices: a fifth each at vertices and on edges, more on other faces."""
    rng = np.random.default_rng(seed)
    corners = mesh.dimension + 1
    used = rng.permuted(np.arange(corners) < rng.integers(1, 6, (count, 1)), axis=1)
    weights = rng.exponential(size=(count, corners)) * used
    weights /= weights.sum(axis=1, keepdims=True)
    cells = mesh.simplices[rng.integers(len(mesh.simplices), size=count)]
    return np.einsum("kj,kjn->kn", weights, mesh.vertices[cells])
