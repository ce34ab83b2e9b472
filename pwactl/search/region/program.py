"""One round of the search, as a program for the barrier method."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.region.barrier import Block
from pwactl.search.region.decay import Cells, Decay
from pwactl.search.region.fences import Fences, border_of, cones_of, contacts, outline_of, pierced
from pwactl.search.region.frames import frames
from pwactl.search.region.limits import Limits
from pwactl.search.region.model import Model
from pwactl.search.region.remesh import pins_of
from pwactl.search.region.sheet import Sheet
from pwactl.search.region.sliding import with_ghosts
from pwactl.search.region.traffic import dwell_times

SQUEEZE = 0.2  # the least share of its volume that a simplex keeps in one round
GAIN = 4.0  # the bound on the loop's gain near the set point, over the regulator's fastest pole
OUTER_GAIN = 30.0
SPEED = 0.03  # the weight of the settling time in the cost, against the volume
WV = 1.0
STAR = 1.0
FAN_RATE = 1.4
PUSH = 0.06
CORE = 0.03
WANTED = 0.3
POWER = 1.0
VP = 0.0
MEMORY = 0.0
GW = 0.1


@dataclass(frozen=True)
class Terms:
    """The terms of one round.

    Attributes:
        haste: The rate at which 1 - V must grow along trajectories.
        trust: How far a vertex may move, over its distance from the set point.
        crosses: Whether the border may cross seams.
        star: Whether every facet of the border must face the set point.
    """

    gap: float
    trust: float
    crosses: bool
    star: bool


class CellRows:
    """For each cell: decay at each corner, a floor on its volume, and bounds on the gain."""

    def __init__(self, start: Decay, vertices: int, shares: Floats) -> None:
        self._last, self._determinants, self.nodes = start, start.determinants, start.cells.nodes
        model, extra = start.cells.model, len(self.nodes) - len(shares)
        self.spread = np.ptp(np.where(self.nodes < vertices, start.v, start.v[:, :1]), axis=1) + 1e-4
        pace = np.abs(start.flows).sum(axis=2)
        pace += np.abs(start.frames[:, None] @ start.jacobians[1]).sum(axis=(2, 3)) * np.minimum(
            1, np.linalg.norm(start.x, axis=2) * np.linalg.norm(model.gain) * 3
        )
        self.units = pace * self.spread[:, None] / 2 + model.decay_rate
        self._steers = model.steers and not model.keeps_mesh
        size = np.r_[1 + WV * shares * len(shares), np.full(extra, 0.3)][:, None]
        parts = [size * ((self.nodes > 0) & (self.nodes < vertices)), np.full_like(size, 0.3)]
        if model.steers:
            self._inputs = start.jacobians[1].mean(axis=1)
            allowed = model.fastest * (GAIN + OUTER_GAIN * start.v.min(axis=1, keepdims=True) ** 2)
            self._bounds = np.maximum(allowed, 1.02 * np.abs(self._gains(start)))
            parts += 2 * [np.outer(np.arange(len(size)) < len(shares), np.full(model.m, GW))]
        self.weights = np.hstack(parts)

    def at(self, table: Floats) -> Decay:
        """The closed loop for this table, which is computed once."""
        if table is not self._last.table:
            self._last = Decay(self._last.cells, table)
        return self._last

    def rows(self, table: Floats) -> Floats:
        decay = self.at(table)
        kept = (decay.determinants / self._determinants)[:, None]  # this makes rows polynomials
        parts = [kept * decay.residuals / self.units, SQUEEZE - kept]
        if decay.cells.model.steers:
            gains = self._gains(decay) / self._bounds
            parts += [kept * (gains - 1), kept * (-gains - 1)]
        return np.hstack(parts)

    def slopes(self, table: Floats) -> Floats:
        decay, n = self.at(table), self.nodes.shape[1] - 1
        kept = (decay.determinants / self._determinants)[:, None]
        slopes = np.zeros((*self.weights.shape, n + 1, table.shape[1]))
        slopes[:, : n + 1] = decay.slopes() * (kept / self.units)[..., None, None]
        if decay.cells.model.steers:
            own = np.arange(m := decay.u.shape[2])
            crossing = (decay.frames @ self._inputs).mT * (kept / self._bounds)[..., None]
            upper = slopes[:, n + 2 : n + 2 + m]
            upper[..., 1 : n + 1] = -crossing[..., None] * (decay.u.mT @ decay.frames)[:, :, None]
            upper[:, own, :, n + 1 + own] = crossing.swapaxes(0, 1)
            slopes[:, n + 2 + m :] = -upper
        rows = self.rows(table)
        rows[:, n + 1] -= SQUEEZE
        slopes[..., 1 : n + 1] += rows[..., None, None] * decay.frames[:, None]
        return slopes

    def _gains(self, decay: Decay) -> Floats:
        """How fast each input changes under its own push: the pole that sampling must resolve."""
        return np.einsum("skm,skm->sm", decay.u, decay.frames @ self._inputs)


class Round:
    """Make the region of ``sheet`` larger and its controller faster, on the given ``terms``."""

    def __init__(self, model: Model, sheet: Sheet, terms: Terms) -> None:
        self.model, self.sheet, self.terms = model, sheet, terms
        mesh, n, count = sheet.mesh, model.n, len(sheet.values)
        cells, table, leeway = with_ghosts(Cells.of(model, sheet), sheet)
        posts, fences = self._fences(len(table))
        self.table = np.vstack([table, np.pad(posts, ((0, 0), (1, model.m)))])
        self._shares = mesh.volumes / mesh.volumes.sum()
        start = Decay(cells, self.table)
        self._start, self.cells = start, CellRows(start, count, self._shares)

        self.free = np.zeros(self.table.shape, bool)
        self.free[1 : len(table), 0] = True
        self.free[1:count, 1 + n :] = model.steers
        self._basis = np.tile(np.eye(table.shape[1]), (len(self.table), 1, 1))
        pins = pins_of(model, mesh)
        if not model.keeps_mesh:
            self.free[:count, 0] &= ~mesh.boundary_vertices
            normals = pins[..., None] * model.seams[:, :-1]
            pinned, axes = np.linalg.eigh(normals.mT @ normals)
            self._basis[:count, 1 : 1 + n, 1 : 1 + n] = axes
            self.free[1:count, 1 : 1 + n] = pinned[1:] < 1e-12
        self.blocks: list[Block] = [self.cells]
        self.blocks += Limits.of(model, sheet, self.table, leeway, pins, terms.trust, terms.crosses)
        self.blocks += [Fences(self.table, *part) for part in fences if len(part[0])]
        total = sum(block.weights.sum() for block in self.blocks)
        self.time = 0.0
        self._urgency = np.zeros((len(self._shares), n + 1))
        if model.steers and not model.keeps_mesh:
            times = dwell_times(start, self._shares, count)
            self.time = times.sum()
            times = (1 - MEMORY) * times / times.sum() + MEMORY * sheet.loads * 0
            slow = np.maximum(-start.residuals[: len(self._shares)], model.decay_rate) ** -POWER
            slow *= self._shares[:, None] ** VP
            self._urgency = SPEED * slow * (times / np.bincount(mesh.simplices.ravel(), slow.ravel()))[mesh.simplices]
            fan = (mesh.simplices == 0).any(axis=1)
            push = PUSH if sheet.fan_rate < FAN_RATE * model.slowest else CORE
            self._urgency[fan] += push * (mesh.simplices[fan] > 0) / fan.sum() / n
            self.cells.weights[: len(self._shares), : n + 1] += self._urgency * total / terms.gap
        for block in self.blocks:
            block.weights = block.weights / total
        self.stiffness = self._stiffness(start)

    def basis(self, table: Floats) -> Floats:
        model, count = self.model, len(self.sheet.values)
        if model.law is not None and not model.keeps_mesh:
            x = slice(1, 1 + model.n)
            slopes = model.law_slopes(table[:count, x])
            self._basis[:count, x.stop :, x] = slopes @ self._basis[:count, x, x]
        return self._basis

    def moved(self, table: Floats, step: Floats) -> Floats:
        model, table, count = self.model, table + step, len(self.sheet.values)
        if model.law is not None and not model.keeps_mesh:
            table[:count, 1 + model.n :] = model.law_at(table[:count, 1 : 1 + model.n])
        return table

    def cost(self, table: Floats) -> tuple[float, Floats]:
        decay, count, n = self.cells.at(table), len(self._shares), self.model.n
        volumes = self._shares * (decay.determinants / self._start.determinants)[:count]
        local = np.zeros((count, n + 1, table.shape[1]))
        if self.model.keeps_mesh:
            depths = 1 - self._start.v[:count]
            inside = (depths > 0).sum(axis=1)
            weights = np.where(inside == 0, 0.1, np.where(inside > n, 0.1, 1.0)) * volumes
            weights /= np.abs(depths).mean(axis=1) + 0.008
            local[..., 0] = weights[:, None] / (n + 1) / (self._shares @ (inside > 0))
            cost = float(np.vdot(local[..., 0], decay.v[:count]))
        else:
            cost, parts = -np.log(volumes.sum()), volumes / volumes.sum()
            local[..., 1 : 1 + n] = -parts[:, None, None] * decay.frames[:count]
        places = self.cells.nodes[:count, :, None] * table.shape[1] + np.arange(table.shape[1])
        return cost, np.bincount(places.ravel(), local.ravel(), table.size).reshape(table.shape)

    def result(self, table: Floats, duals: Floats) -> Sheet:
        """The sheet for a solution, with the ``duals`` of the cells' rows as its loads."""
        count, n = len(self.sheet.values), self.model.n
        kept = self.cells.at(table).determinants / self._start.determinants
        worth = duals[:, : n + 1] * kept[:, None] / self.cells.units
        loads = np.bincount(self.cells.nodes.ravel(), worth.ravel())[:count]
        mesh = Triangulation(table[:count, 1 : 1 + n], self.sheet.mesh.simplices)
        rate, decay = self.sheet.fan_rate, self.cells.at(table)
        if self.model.steers and not self.model.keeps_mesh:
            fan = (self.sheet.mesh.simplices == 0).any(axis=1).nonzero()
            spare = (-decay.residuals[fan] / decay.v[fan].clip(1e-300))[decay.cells.nodes[fan] > 0].min()
            rate = min(FAN_RATE * self.model.slowest, max(rate, self.model.decay_rate) + spare * (0.8 if spare > 0 else 1.5))
        return Sheet(mesh, table[:count, 0], table[:count, 1 + n :], loads, rate)

    def _stiffness(self, start: Decay) -> Floats:
        """Large for a step that deforms a cell, tilts V on it or changes its inputs."""
        (count, k), n, d = start.v.shape, self.model.n, self.table.shape[1]
        metric = np.zeros((count, d, d))
        metric[:, 0, 0] = self.cells.spread**-2
        metric[:, 1 : 1 + n, 1 : 1 + n] = start.frames.mT @ start.frames
        total = np.einsum("jk,sab->sjakb", np.eye(k) - 1 / k, metric).reshape(count, k * d, k * d)
        inputs = (np.arange(k)[:, None] * d + np.arange(1 + n, d)).ravel()
        sizes = np.linalg.norm(start.x, axis=2) * np.linalg.norm(self.model.gain) * 3
        total[:, inputs, inputs] += np.repeat(sizes.clip(1e-3, 1) ** -2, self.model.m, axis=1)
        return total

    def _fences(self, first: int) -> tuple[Floats, list[tuple[Indices, Floats, Floats]]]:
        """Fixed points, which are numbered from ``first``, and the arguments of each ``Fences``."""
        model, mesh = self.model, self.sheet.mesh
        posts = np.zeros((0, model.n))
        if model.keeps_mesh or model.n == 1:
            return posts, []
        cones, sizes = cones_of(mesh)
        fences = []
        if self.terms.star or model.n > 2:
            nodes = cones[sizes > 0]
            fences.append((nodes, np.full(len(nodes), STAR), np.zeros(len(nodes))))
        if model.n == 2 and not (self.terms.star and (sizes > 0).all() and not isinstance(model.system.domain, Polygon)):
            posts, edges = outline_of(model)
            points = np.vstack([mesh.vertices, np.zeros((first - len(mesh.vertices), 2)), posts])
            reach = 1.5 * self.terms.trust * np.linalg.norm(points, axis=1)
            reach[first:] = 0
            nodes = contacts(points, cones[:, :2], edges + first, reach)
            fences.append((nodes, np.full(len(nodes), 0.1), np.zeros(len(nodes))))
        if (wanted := model.task.must_contain) is not None:
            goals = 1.02 * model.scaling.scale_states(wanted)
            nodes, gauges = pierced(mesh, cones[sizes > 0], goals)
            floors = frames(mesh.vertices[nodes])[1] * (1 - gauges.clip(1)) * 1.5 - 1e-3 * np.abs(sizes).mean()
            nodes[:, -1] = first + len(posts) + np.arange(len(goals))
            posts = np.vstack([posts, goals])
            fences.append((nodes, np.where(gauges > 1, WANTED * len(mesh.simplices) / self.terms.gap / len(goals), 1.0), floors))
        return posts, fences
