"""The border of a mesh: its facets, their cones to the set point, and whether it crosses itself."""

from __future__ import annotations

import numpy as np
import shapely

from pwactl._arrays import Floats, Indices
from pwactl.geometry.faces import facet_corners
from pwactl.geometry.frames import frames
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.moving_mesh.design import MeshDesign


def border_facets(mesh: Triangulation) -> Indices:
    """(F, n): the facets, ordered so that an inner point put last gives a positive determinant."""
    simplex, corner = np.nonzero(mesh.neighbours < 0)
    facets = mesh.simplices[simplex[:, None], facet_corners(mesh.dimension + 1)[corner]]
    if mesh.dimension > 1:
        whole = np.column_stack([facets, mesh.simplices[simplex, corner]])
        is_reversed = frames(mesh.vertices[whole])[1] < 0
        facets[is_reversed, :2] = facets[is_reversed, 1::-1]
    return facets


def border_cones(mesh: Triangulation) -> tuple[Indices, Floats]:
    """The simplices (F, n + 1) that join each facet to the set point, and their determinants.

    A determinant is positive if the facet faces the set point.
    """
    facets = border_facets(mesh)
    nodes = np.column_stack([facets, np.zeros(len(facets), np.intp)])
    return nodes, frames(mesh.vertices[nodes])[1]


def is_embedded(design: MeshDesign) -> bool:
    """Whether the border is clear of itself and within the domain.

    Only in the plane can this fail, since elsewhere every facet keeps facing the set point.
    """
    problem, mesh = design.problem, design.mesh
    if problem.n != 2 or problem.mesh_is_fixed:
        return True
    border = shapely.multilinestrings(shapely.linestrings(mesh.vertices[border_facets(mesh)]))
    if not border.is_simple:
        return False
    if not isinstance(domain := problem.system.model.smooth_domain, Polygon):
        return True
    inside = shapely.transform(domain.to_shapely(), problem.scaling.scale_states).buffer(1e-10)
    return bool(inside.covers(shapely.build_area(border)))
