"""The border of a mesh: its facets, their cones to the set point, and whether it crosses itself."""

from __future__ import annotations

from collections.abc import Callable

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


def is_star_shaped(mesh: Triangulation) -> bool:
    """Whether every facet of the border faces the set point."""
    return bool((border_cones(mesh)[1] > 0).all())


def embedding_test(design: MeshDesign) -> Callable[[Floats], bool]:
    """Tells of a moved table whether the border is clear of itself and within the domain.

    Only in the plane can this fail, since elsewhere every facet keeps facing the set point.
    """
    problem, domain = design.problem, design.problem.system.model.smooth_domain
    if problem.n != 2 or problem.mesh_is_fixed:
        return lambda _: True
    edges, inside = border_facets(design.mesh), None
    if isinstance(domain, Polygon):
        inside = shapely.transform(domain.to_shapely(), problem.scaling.scale_states).buffer(1e-10)

    def is_embedded(table: Floats) -> bool:
        border = shapely.line_merge(shapely.multilinestrings(table[edges, problem.x]))
        return border.is_simple and (inside is None or inside.covers(shapely.build_area(border)))

    return is_embedded
