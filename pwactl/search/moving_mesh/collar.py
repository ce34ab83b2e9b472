"""The collar: simplices round the region, on which a noisy measurement finds the controller.

Each vertex x of the border gets a twin, with the same input and widths and with V = 2. The prism
between a facet and its twin is divided into n simplices. If the region is star-shaped about the set
point, the twin is at ``(1 + thickness) x``, and no two prisms overlap. If it winds, the twin is at
an offset (``collar_offsets.py``). The twins are no unknowns, so the collar's rows, which are the
noise condition of ``loop.py``, are rows on the border's vertices.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.frames import frames
from pwactl.geometry.refine import cut
from pwactl.geometry.triangulation import Triangulation
from pwactl.proof.candidate import Candidate
from pwactl.search.decrease import Inequalities
from pwactl.search.moving_mesh.border import border_cones, border_facets, is_star_shaped
from pwactl.search.moving_mesh.cell_rows import sized_slopes, width_units
from pwactl.search.moving_mesh.collar_offsets import collar_offsets
from pwactl.search.moving_mesh.design import MeshDesign

OUTER_LEVEL = 2.0
_WEIGHT = 0.02  # of one row in the barrier. A facet has dozens, so more would hold the border back.
_THICKEST = 0.3  # Rays need more if a facet nearly lies along one. Offsets then do better.


def least_thickness(design: MeshDesign) -> float:
    """The most by which noise can raise the region's gauge, which is 1 on the border."""
    assert design.problem.loop is not None
    weight_gradients = frames(design.mesh.vertices[border_cones(design.mesh)[0]])[0]
    return float((np.abs(weight_gradients[:, -1]) @ design.problem.loop.noise).max())


def whole_claim(design: MeshDesign) -> Candidate:
    """The candidate of ``design``, with a collar if it needs one."""
    problem, count = design.problem, len(design.values)
    if not problem.has_collar:
        return design.candidate()
    border = design.mesh.boundary_vertices
    table, (nodes, is_twin) = design.table, _prisms(design.mesh)
    table[border, 0] = 1  # exactly, so that no simplex of the collar meets the region
    twins = table[border]
    twins[:, 0] = OUTER_LEVEL
    if not design.offsets.any() and not _suits_rays(design):
        design = with_collar_for_round(design)
    if design.offsets.any():
        twins[:, problem.x] += design.offsets[border]
    else:
        twins[:, problem.x] *= 1 + max(design.collar, least_thickness(design))
    twin_of = count - 1 + border.cumsum()
    simplices = np.vstack([design.mesh.simplices, np.where(is_twin, twin_of[nodes], nodes)])
    whole = design.with_table(np.vstack([table, twins]), simplices)
    if (law := problem.task.controller) is not None:  # It stays as it is, with all its kinks.
        for kink in problem.surfaces_of(law):
            whole = whole.carried(cut(whole.mesh, kink[:-1], kink[-1]))
        whole = replace(whole, inputs=problem.law_at(whole.mesh.vertices, law))
    return whole.candidate().replace(outer_level=OUTER_LEVEL)


def with_collar_for_round(design: MeshDesign) -> MeshDesign:
    """``design`` with twice the collar that it needs, which will still do after the round."""
    if _suits_rays(design):
        return replace(design, collar=2 * least_thickness(design), offsets=0 * design.offsets)
    assert design.loop is not None
    return replace(design, collar=0.0, offsets=collar_offsets(design.mesh, design.loop.noise))


def _suits_rays(design: MeshDesign) -> bool:
    if not design.problem.may_wind:
        return True
    return is_star_shaped(design.mesh) and least_thickness(design) < _THICKEST


class CollarRows:
    """The block ``size * residual / unit <= 0`` of the noise condition, as in ``cell_rows.py``.

    Each corner of the collar is an affine image of the row of a vertex of the border.
    """

    def __init__(self, design: MeshDesign) -> None:
        problem, table = design.problem, design.table
        assert design.loop is not None
        self._loop, (self.nodes, is_twin) = design.loop, _prisms(design.mesh)
        self._cells = np.arange(self.nodes.size).reshape(self.nodes.shape)

        # (C, d, d): from a vertex's row to the change toward its twin's
        outward = np.zeros((len(self.nodes), table.shape[1], table.shape[1]))
        outward[:, problem.x, problem.x] = design.collar * np.eye(problem.n)
        if problem.law is not None:  # It goes on with the slope that it has just inside.
            inside = 0.999 * table[self.nodes, problem.x].mean(axis=1)
            outward[:, problem.x, problem.u] = design.collar * problem.law_slopes(inside).mT
        self._maps = np.eye(table.shape[1]) + is_twin[..., None, None] * outward[:, None]
        self._shifts = np.zeros((*self.nodes.shape, table.shape[1]))
        self._shifts[..., problem.x] = is_twin[..., None] * design.offsets[self.nodes]

        self._table: Floats | None = None
        start = self._at(table)[0]
        self._first_determinants = start.first.determinants
        self._units = width_units(design, table)[self.nodes[:, None], start.columns[:, None]]
        self.weights = np.full((len(self.nodes), self._units[0].size), _WEIGHT)

    def rows(self, table: Floats) -> Floats:
        rows, determinants = self._at(table)
        sizes = (determinants / self._first_determinants)[:, None]
        return sizes * (rows.residuals / self._units).reshape(len(sizes), -1)

    def slopes(self, table: Floats) -> Floats:
        rows, determinants = self._at(table)
        slopes = np.empty((*self.weights.shape, *self._maps.shape[1:3]))
        sized_slopes(rows, determinants / self._first_determinants, self._units, slopes)
        return (slopes.swapaxes(1, 2) @ self._maps.mT).swapaxes(1, 2)

    def _at(self, table: Floats) -> tuple[Inequalities, Floats]:
        if table is not self._table:
            corners = (table[self.nodes][..., None, :] @ self._maps)[..., 0, :] + self._shifts
            corners = corners.reshape(-1, table.shape[1])
            self._table, self._rows = (
                table,
                Inequalities(self._loop.measuring(corners, self._cells)),
            )
        return self._rows, self._rows.first.determinants


def _prisms(mesh: Triangulation) -> tuple[Indices, Mask]:
    """The collar's simplices as vertices of the border, and which corners are twins: (n F, n + 1).

    Simplex k of a facet has the facet's vertices up to the k-th, and the twins from the k-th on.
    The vertices are in ascending order, so neighbouring prisms agree on their common side.
    """
    facets, n = np.sort(border_facets(mesh), axis=1), mesh.dimension
    is_twin = np.arange(n + 1) > np.arange(n)[:, None]  # (n, n + 1)
    nodes = facets[:, np.arange(n + 1) - is_twin]
    return nodes.reshape(-1, n + 1), np.tile(is_twin, (len(facets), 1))
