"""The moving mesh's first design: a small polytope that contracts under a regulator u = K x.

The polytope is the convex hull of a segment along each real eigenvector of A + B K, and of a
polygon in the plane of each complex pair. Joining its facets to the set point gives a *fan* of
simplices. V is 0 at the set point and 1 on the facets. It falls at the rate of the slowest pole,
less what the polygons' corners cost (see ``_sides``). Units are scaled.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
import shapely

from pwactl._arrays import Floats
from pwactl.geometry.refine import split_edges
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.dynamics import Doubles
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.surfaces import cut_along_surfaces
from pwactl.search.regulator import Regulator

_MOST_SIMPLICES = 200_000  # A larger fan takes too long to verify.
_LEAST_ASPECT = 0.05  # of a modal box. A mode that nothing disturbs still needs some width.
_USUAL_SIDES = 300, 100, 24, 8  # Polygons that rounds can afford, for 2, 3, 4 and more states.


def small_fan(problem: GrowthProblem, regulator: Regulator, scale: float = 1.0) -> MeshDesign:
    """The fan, with V and u, cut along the switching surfaces. ``scale`` is on its usual size.

    V need not fall on it if several modes meet at the set point, since K suits one linear model.
    """
    size, points, pieces = scale * _usual_size(problem), [np.zeros((1, problem.n))], []
    for ring in _rings(problem, regulator):
        numbers = sum(map(len, points)) + np.arange(len(ring))
        # A simplex takes one end of each segment, and one side of each polygon.
        piece = numbers[:, None] if len(ring) == 2 else np.c_[numbers, np.roll(numbers, 1)]
        pieces.append(piece.tolist())
        points.append(ring * size / _load(problem, regulator, ring))
    mesh = Triangulation(np.vstack(points), [sum(parts, [0]) for parts in product(*pieces)])
    return _design_on(problem, regulator, mesh)


def modal_box(
    problem: GrowthProblem, regulator: Regulator, scale: float = 1.0
) -> MeshDesign | None:
    """A fan like ``small_fan``, for a disturbed planar loop with real poles. Otherwise None.

    A disturbance d_i on the mode with the pole -s_i moves it by d_i / s_i. So the set that runs end
    in is a parallelogram with those half-widths along the eigenvectors, and the fan has its shape.
    """
    poles, vectors = _eigenvectors(regulator)
    if problem.n != 2 or len(poles) != 2 or not problem.has_target:
        return None
    noise = 0 if problem.loop is None else np.abs(regulator.gain) @ problem.loop.noise
    modes, misread = np.array(problem.system.home_modes), noise * np.ones((1, problem.m))
    # The velocities at the set point, over the ranges and the inputs that noise gives, |u| <= |K| N
    at_rest = np.zeros((1, 2)), -misread, np.zeros((len(modes), 3), np.intp), modes, misread
    pushes = problem.dynamics.over(*at_rest).generators(Doubles, slice(None)).reshape(-1, 2)
    widths = np.abs(pushes @ np.linalg.inv(vectors.real)).max(axis=0) / np.abs(poles)
    if not widths.any():
        return None
    widths = widths.clip(_LEAST_ASPECT * widths.max())
    corners = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * widths @ vectors.real
    corners *= scale * _usual_size(problem) / _load(problem, regulator, corners)
    triangles = [[0, 1 + k, 1 + (k + 1) % 4] for k in range(4)]
    return _design_on(problem, regulator, Triangulation(np.vstack([[0, 0], corners]), triangles))


def _usual_size(problem: GrowthProblem) -> float:
    """The share of the way to the nearest limit. A curved plant must stay near its linear model."""
    return 0.9 if problem.dynamics.is_affine else 0.3


def _rings(problem: GrowthProblem, regulator: Regulator) -> Iterator[Floats]:
    """For each eigenvector v, the corners Re(exp(2 pi i k / sides) v). Two sides give v and -v."""
    poles, vectors = _eigenvectors(regulator)
    for vector, sides in zip(vectors, _sides(problem, poles), strict=True):
        yield np.outer(np.exp(2j * np.pi * np.arange(sides) / sides), vector).real


def _design_on(problem: GrowthProblem, regulator: Regulator, mesh: Triangulation) -> MeshDesign:
    n = problem.n
    # Halve the border's edges while it has too few vertices to take another shape. The set point
    # is vertex 0, so they are the edges that start elsewhere.
    while 1 < n < 5 and len(mesh.vertices) < 12:
        mesh = split_edges(mesh, mesh.edges[mesh.edges[:, 0] > 0])[0]

    values = np.r_[0.0, np.ones(len(mesh.vertices) - 1)]
    inputs = mesh.vertices @ regulator.gain.T
    design = MeshDesign.bare(problem, mesh, values, inputs)
    if problem.designs_input or not problem.dynamics.is_affine:
        # Add a vertex 0.6 of the way out along each edge from the set point. The border can then
        # grow while the simplices at the set point stay small, fast and nearly linear. Without
        # an input or a curvature there is nothing to gain, and the fan may have thousands of sides.
        design = design.carried(split_edges(mesh, mesh.edges[mesh.edges[:, 0] == 0], 0.6))
    return cut_along_surfaces(design)


def _eigenvectors(regulator: Regulator) -> tuple[np.ndarray, np.ndarray]:
    """The poles of A + B K, (k,) with one of each complex pair, and their eigenvectors, (k, n).

    Nearly dependent eigenvectors would give a flat fan. Then n directions that are orthonormal
    under the regulator's cost to go, x' P x, stand in for them, each with a dummy real pole.
    """
    poles, vectors = np.linalg.eig(regulator.loop)
    if np.linalg.cond(vectors) < 1e3:
        return poles[poles.imag >= 0], vectors.T[poles.imag >= 0]
    return np.full(len(poles), -1.0), np.linalg.inv(np.linalg.cholesky(regulator.cost))


def _sides(problem: GrowthProblem, poles: np.ndarray) -> list[int]:
    """For each pole, 2 if it is real, and else the number of sides of its polygon.

    Under the pole ``-s + i w``, the gauge of a regular polygon falls at ``s - w tan(pi / sides)``.
    For the corners to cost only the share ``loss`` of the rate that the pole has to spare,

        sides = pi / arctan(loss * (s - decay rate) / w).

    A loss of 30% is wanted, with 6 sides or more but no more than rounds can afford. A lightly
    damped pole may need thousands to keep its loss even below 80%. It gets them unless the fan,
    which has the product of all sides as its simplices, would pass the cap on the mesh.
    """
    is_complex = poles.imag > 0
    spare = np.maximum(-poles.real - problem.rates.decay, 1e-9)[is_complex]
    wanted, needed = (
        np.pi / np.arctan(loss * spare / poles.imag[is_complex]) for loss in (0.3, 0.8)
    )
    affordable = _USUAL_SIDES[min(problem.n - 2, len(_USUAL_SIDES) - 1)]
    sides = np.full(len(poles), 2)
    sides[is_complex] = usual = np.clip(wanted, 6, affordable).astype(int)
    sides[is_complex] = np.maximum(usual, np.ceil(needed).clip(max=_MOST_SIMPLICES))
    if math.prod(sides.tolist()) > (problem.task.max_simplices or _MOST_SIMPLICES):
        sides[is_complex] = usual
    return sides.tolist()


def _load(problem: GrowthProblem, regulator: Regulator, x: Floats) -> float:
    """The least s for which ``x / s``, (k, n), keeps the state's limits, and K x / s the input's.

    Switching surfaces count as limits, except those through the set point.
    """
    surfaces = problem.surfaces[np.abs(problem.surfaces[:, -1]) > 1e-9]
    planes = np.vstack([problem.walls, surfaces])
    limits = problem.input_limits.of_modes(problem.system.home_modes)
    limits = limits[limits.bounds > 1e-9]  # No fan clears a limit that it is on.
    used = x @ regulator.gain.T @ limits.by_input.T + x @ limits.by_state.T
    loads = [x @ planes[:, :-1].T / planes[:, -1], used / limits.bounds]
    corners, edges = problem.outline
    if len(edges):  # The domain is a polygon. Stay in the largest disc about the set point.
        nearest = shapely.distance(shapely.linestrings(corners[edges]), shapely.Point(0, 0)).min()
        loads.append(np.linalg.norm(x, axis=1) / nearest)
    return max(load.max(initial=0) for load in loads)
