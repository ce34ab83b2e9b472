"""The linear rows that each concern one node."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.search.region.model import Model
from pwactl.search.region.sheet import Sheet

WEIGHT = 0.1  # in the barrier, against a decay row
KEEP = 0.3  # the least share of V, and of 1 - V, that a vertex keeps in one round
CEILING = 3.0  # on V outside the region


class Limits:
    """``normals @ table[node] <= offsets`` where ``active``: (K, r, d), (K, r) and (K, r)."""

    def __init__(self, nodes: Indices, normals: Floats, offsets: Floats, active: Mask) -> None:
        self.nodes, self.weights = nodes[:, None], WEIGHT * active
        self._normals, self._offsets = normals, offsets

    @classmethod
    def of(
        cls, model: Model, sheet: Sheet, table: Floats, leeway: Floats, pins: Mask, trust: float, crosses: bool
    ) -> list[Limits]:
        """The limits on the vertices of ``sheet`` and on the ghosts that follow them in ``table``."""
        mesh, count, d = sheet.mesh, len(sheet.values), table.shape[1]
        parts = [_value_limits(model, sheet)]
        if model.m and not model.keeps_mesh and not model.law_saturates or model.steers:
            normals, room = model.input_limits
            parts.append((np.pad(normals, ((0, 0), (1 + model.n, 0))), room, np.True_))
        if not model.keeps_mesh:
            parts.append(_position_limits(model, sheet, pins, trust, crosses))
        normals, offsets, active = (
            np.concatenate([np.broadcast_to(part[k], (count, part[0].shape[-2], d)[: 3 if k == 0 else 2]) for part in parts], axis=1)
            for k in range(3)
        )
        found = [cls(np.arange(1, count), normals[1:], offsets[1:], active[1:])]
        if len(leeway):
            ghosts = count + np.arange(len(leeway))
            normals = np.array([[1.0], [-1.0]]) * np.eye(d)[0] / leeway[:, None, None]
            offsets = (normals @ table[ghosts, :, None])[..., 0] + 1
            found.append(cls(ghosts, normals, offsets, np.ones(offsets.shape, bool)))
        return found

    def rows(self, table: Floats) -> Floats:
        return np.einsum("krd,kd->kr", self._normals, table[self.nodes[:, 0]]) - self._offsets

    def slopes(self, table: Floats) -> Floats:
        return self._normals[:, :, None]


def _value_limits(model: Model, sheet: Sheet) -> tuple[Floats, Floats, Mask]:
    mesh, values = sheet.mesh, sheet.values
    normals = np.array([[1.0], [-1.0]]) * np.eye(1 + model.n + model.m)[0]
    if not model.keeps_mesh:
        offsets = np.column_stack([1 - KEEP * (1 - values) + 1e-8, -KEEP * values])
        return normals, offsets, ~mesh.boundary_vertices[:, None]
    upper = np.full(len(values), CEILING)
    upper[mesh.simplices[(mesh.simplices == 0).any(axis=1)]] = 1.0  # The level may not cut the fan.
    upper[mesh.boundary_vertices] = CEILING
    lower = np.where(mesh.boundary_vertices, 1.0, 1e-3 * np.linalg.norm(mesh.vertices, axis=1))
    return normals, np.column_stack([upper, -lower]), np.ones((1, 1), bool)


def _position_limits(
    model: Model, sheet: Sheet, pins: Mask, trust: float, crosses: bool
) -> tuple[Floats, Floats, Mask]:
    """A box round each vertex, and the nearest of the walls and seams that it may not cross."""
    mesh, n = sheet.mesh, model.n
    x, planes = mesh.vertices, np.vstack([model.walls, model.seams, -model.seams])
    barred = np.zeros((len(x), len(planes)), bool)
    barred[mesh.boundary_vertices, : len(model.walls)] = True
    if not crosses:
        sides = model.sides(mesh)
        simplex, plane = np.nonzero(np.hstack([sides < 0, sides > 0]))
        barred[mesh.simplices[simplex], len(model.walls) + plane[:, None]] = True
        barred[:, len(model.walls) :] &= ~np.tile(pins, 2) & mesh.boundary_vertices[:, None]
    reach = trust * np.linalg.norm(x, axis=1, keepdims=True)
    gaps = planes[:, -1] - x @ planes[:, :-1].T
    gaps[~barred | (gaps > reach * np.abs(planes[:, :-1]).sum(axis=1))] = np.inf
    nearest = gaps.argsort(axis=1, kind="stable")[:, : np.isfinite(gaps).sum(axis=1).max()]
    box = np.vstack([np.eye(n), -np.eye(n)])
    normals = np.concatenate([np.tile(box, (len(x), 1, 1)), planes[nearest, :-1]], axis=1)
    offsets = np.hstack([x @ box.T + reach, planes[nearest, -1]])
    active = np.isfinite(np.take_along_axis(gaps, nearest, axis=1))
    active = np.hstack([np.ones((len(x), 2 * n), bool), active])
    return np.pad(normals, ((0, 0), (0, 0), (1, model.m))), offsets, active
