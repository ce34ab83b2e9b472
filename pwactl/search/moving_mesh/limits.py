"""The linear rows that each concern one node."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.search.moving_mesh.model import Model
from pwactl.search.moving_mesh.sheet import Sheet

WEIGHT = 0.5  # in the barrier, against a decay row
KEEP = 0.3  # the least share of V, and of 1 - V, that a vertex keeps in one round
CEILING = 3.0  # on V outside the region

_Rows = tuple[Floats, Floats]  # normals (N, r, d), and offsets (N, r) that are inf for no row


@dataclass(frozen=True)
class Reach:
    """How far a vertex may go in one round, over its distance from the set point.

    Attributes:
        trust: Along each axis.
        depth: Beyond a seam, if it is on the border. Its simplices are cut afterwards.
    """

    trust: float
    depth: float


class Limits:
    """The block ``normals @ table[node] <= offsets``."""

    def __init__(self, nodes: Indices, normals: Floats, offsets: Floats) -> None:
        self.nodes, self.weights = nodes[:, None], WEIGHT * np.isfinite(offsets)
        self._normals, self._offsets = normals, offsets

    def rows(self, table: Floats) -> Floats:
        return np.einsum("krd,kd->kr", self._normals, table[self.nodes[:, 0]]) - self._offsets

    def slopes(self, table: Floats) -> Floats:
        return self._normals[:, :, None]


def vertex_limits(model: Model, sheet: Sheet, pins: Mask, reach: Reach) -> Limits:
    """The limits on V, x and u at every vertex but the set point."""
    count = len(sheet.values)
    parts = [_between(*_value_bounds(model, sheet), 1 + model.n + model.m)]
    if not model.keeps_mesh:
        parts.append(_position_rows(model, sheet, pins, reach))
    if model.steers or (model.m and not model.keeps_mesh and not model.law_saturates):
        normals, room = model.input_limits
        normals = np.pad(normals, ((0, 0), (1 + model.n, 0)))
        parts.append((np.tile(normals, (count, 1, 1)), np.tile(room, (count, 1))))
    normals, offsets = (np.concatenate(part, axis=1)[1:] for part in zip(*parts, strict=True))
    return Limits(np.arange(1, count), normals, offsets)


def ghost_limits(table: Floats, leeway: Floats) -> Limits:
    """The limits on the values of the ghosts, which end the ``table``."""
    ghosts = np.arange(len(table) - len(leeway), len(table))
    values = table[ghosts, 0]
    return Limits(ghosts, *_between(values - leeway, values + leeway, table.shape[1]))


def _between(lower: Floats, upper: Floats, width: int) -> _Rows:
    normals = np.zeros((len(lower), 2, width))
    normals[..., 0] = 1, -1
    return normals, np.column_stack([upper, -lower])


def _value_bounds(model: Model, sheet: Sheet) -> tuple[Floats, Floats]:
    mesh, values, outside = sheet.mesh, sheet.values, sheet.mesh.boundary_vertices
    if not model.keeps_mesh:
        upper = 1 - KEEP * (1 - values) + 1e-8
        return np.where(outside, -np.inf, KEEP * values), np.where(outside, np.inf, upper)
    if model.law is not None:
        normals, room = model.input_limits
        outside = outside | (sheet.inputs @ normals.T > room + 1e-9).any(axis=1)
    lower = np.where(outside, 1.0, 1e-3 * np.linalg.norm(mesh.vertices, axis=1))
    return lower, np.full(len(values), CEILING)


def _position_rows(model: Model, sheet: Sheet, pins: Mask, reach: Reach) -> _Rows:
    """A box round each vertex, and the walls and seams that it could pass within that box."""
    mesh, walls = sheet.mesh, len(model.walls)
    x, planes = mesh.vertices, np.vstack([model.walls, model.seams, -model.seams])
    sides, radius = model.sides(mesh), np.linalg.norm(x, axis=1, keepdims=True)
    barred = np.zeros((len(x), len(planes)), bool)
    barred[mesh.boundary_vertices, :walls] = True
    simplex, seam = np.nonzero(np.hstack([sides < 0, sides > 0]))
    barred[mesh.simplices[simplex], walls + seam[:, None]] = True
    barred[:, walls:] &= ~np.tile(pins, 2)
    offsets = np.tile(planes[:, -1], (len(x), 1))
    offsets[:, walls:] += reach.depth * radius * mesh.boundary_vertices[:, None]
    furthest = x @ planes[:, :-1].T + reach.trust * radius * np.abs(planes[:, :-1]).sum(axis=1)
    barred &= furthest > offsets
    kept = np.argsort(~barred, axis=1, kind="stable")[:, : barred.sum(axis=1).max()]
    offsets = np.take_along_axis(np.where(barred, offsets, np.inf), kept, axis=1)
    box = np.vstack([np.eye(model.n), -np.eye(model.n)])
    normals = np.concatenate([np.tile(box, (len(x), 1, 1)), planes[kept, :-1]], axis=1)
    offsets = np.hstack([x @ box.T + reach.trust * radius, offsets])
    return np.pad(normals, ((0, 0), (0, 0), (1, model.m))), offsets
