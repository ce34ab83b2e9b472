"""Keeping the switching surfaces, and the kinks of a given law, as faces of the mesh.

The decrease condition needs one mode and one affine law on each simplex. So a vertex on a surface
may only slide along it, and a simplex that has come to reach across one is cut. P counts surfaces.
"""

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.geometry.faces import corner_pairs, facet_corners
from pwactl.geometry.planes import heights_above
from pwactl.geometry.refine import split_edges
from pwactl.search.moving_mesh.design import MeshDesign


def sides_of(design: MeshDesign) -> Floats:
    """(S, P): 1 if a simplex must stay above a surface, -1 if below, and 0 if it may cross.

    A switching surface binds only the modes that it bounds. A kink of the law binds every simplex.
    """
    problem, mesh = design.problem, design.mesh
    sides, kinks = problem.mode_sides[design.modes], slice(len(problem.system.surfaces), None)
    centres = mesh.vertices[mesh.simplices].mean(axis=1)
    sides[:, kinks] = np.where(_heights(centres, problem.surfaces[kinks]) > 0, 1, -1)
    return sides


def held_on_surfaces(design: MeshDesign) -> Mask:
    """(N, P): the surfaces on which each vertex must stay, as it has simplices on both sides."""
    mesh, sides = design.mesh, sides_of(design)
    is_on = _heights(mesh.vertices, design.problem.surfaces) == 0
    # (S, n + 1, P): the neighbour opposite this corner is on the other side of this surface.
    opposed = (sides[:, None] * sides[mesh.neighbours] < 0) & (mesh.neighbours >= 0)[..., None]
    simplex, corner, surface = np.nonzero(opposed)
    facets = mesh.simplices[simplex[:, None], facet_corners(mesh.dimension + 1)[corner]]
    lies_in = is_on[facets, surface[:, None]].all(axis=1)
    held = np.zeros(is_on.shape, bool)
    held[facets[lies_in], surface[lies_in, None]] = True
    return held


def at_crossings(design: MeshDesign, overshoot: float) -> Mask:
    """(N,): the vertices of the border that are within a tenth of ``overshoot`` of n surfaces.

    If they were held on their surfaces, the border could never pass the point where those cross.
    Few plants have such a point near their border, but one that does can lose 18% of its region.
    """
    mesh = design.mesh
    reach = overshoot / 10 * np.linalg.norm(mesh.vertices, axis=1, keepdims=True)
    is_near = np.abs(_heights(mesh.vertices, design.problem.surfaces)) < reach
    is_near &= mesh.boundary_vertices[:, None]
    normals = design.problem.surfaces[:, :-1]  # Parallel surfaces do not cross, however close.
    spanned = np.linalg.matrix_rank(np.einsum("vp,pa,pb->vab", is_near, normals, normals))
    return spanned == mesh.dimension


def cut_along_surfaces(design: MeshDesign) -> MeshDesign:
    """Split each simplex that reaches across a surface which binds it.

    A piece may fall in a new mode, which other surfaces bind, so this repeats until none is cut.
    """
    surfaces = design.problem.surfaces
    for _ in range(len(surfaces)):
        before = design
        heights, simplices = _heights(design.mesh.vertices, surfaces), design.mesh.simplices
        is_crossed = (heights > 0)[simplices].any(axis=1) & (heights < 0)[simplices].any(axis=1)
        for surface in np.flatnonzero(is_crossed.any(axis=0)):
            design = _cut(design, int(surface))
        if design is before:
            break
    return design.under_law()


def _cut(design: MeshDesign, surface: int) -> MeshDesign:
    mesh = design.mesh
    heights = _heights(mesh.vertices, design.problem.surfaces[[surface]])[:, 0]
    at_corners = heights[mesh.simplices]
    crossing = mesh.simplices[at_corners.min(axis=1) * at_corners.max(axis=1) < 0]
    if not len(crossing):
        return design
    bound = crossing[sides_of(design.with_simplices(crossing))[:, surface] != 0]
    ends = bound[:, corner_pairs(mesh.dimension + 1)].reshape(-1, 2)
    ends = ends[heights[ends].prod(axis=1) < 0]
    if not len(ends):
        return design
    first, second = heights[ends].T
    return design.carried(split_edges(mesh, ends, first / (first - second)))


def _heights(points: Floats, planes: Floats) -> Floats:
    """(k, P): ``normal . x - offset`` for each point and plane, made 0 within rounding."""
    extent = np.ones(points.shape[1])
    rows = [heights_above(points, plane[:-1], plane[-1], extent) for plane in planes]
    return np.array(rows).reshape(len(planes), len(points)).T
