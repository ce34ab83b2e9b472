"""The conditions that V decreases, as rows in scaled coordinates.

A row is a point, a mode and a covector: the gradient for a corner of a simplex, and for a sliding
face the gradient of a simplex next to it, with V shifted at the corners off the face.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.proof.kernel.corners import is_corner
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.topology import region_vertices
from pwactl.proof.propose.rates import sliding_faces
from pwactl.proof.propose.sliding import CovectorSearch
from pwactl.search.parts.linear import centre_of, vertex_rows
from pwactl.search.scaling import Scaling


@dataclass(frozen=True)
class _Places:
    """For each row: a simplex, two of its corners, how far between them, a mode and a face."""

    host: Indices
    corners: Indices
    along: Floats
    mode: Indices
    face: Indices  # -1 unless the row is for sliding

    @classmethod
    def on(
        cls, candidate: Candidate, host: Indices, corners: Indices, modes: Indices, face: Indices
    ) -> _Places:
        """Of faces given by ``corners`` of their hosts, the corners of the part below the level."""
        values = candidate.lyapunov[candidate.mesh.simplices[host[:, None], corners]]
        level = candidate.level or np.inf
        distinct = np.diff(modes, prepend=-1) != 0
        row, turn, place = np.nonzero(is_corner(values, level)[:, None] & distinct[:, :, None])
        pair = np.column_stack(np.triu_indices(corners.shape[1]))[place]
        start, end = values[row[:, None], pair].T
        along = np.divide(level - start, end - start, out=np.zeros(len(row)), where=end != start)
        return cls(host[row], corners[row[:, None], pair], along, modes[row, turn], face[row])


class DecreaseRows:
    """The rows of a candidate: on its region if it has a level, and else on its whole mesh.

    Attributes:
        values: V at each row's point, (R,).
        velocity: The scaled velocity there, (R, n).
        covectors: The scaled covector, (R, n).
        rates: The scaled rate at which V falls, remainder included, (R,).
    """

    def __init__(self, system: Plant, candidate: Candidate) -> None:
        self._system, self._candidate, self._scaling = system, candidate, Scaling.of(system)
        mesh, n = candidate.mesh, system.n_states
        self._at, self._shifts, self._loose = _locate(system, candidate)
        at = self._at
        self._vertices = mesh.simplices[at.host]
        self.ends = np.take_along_axis(self._vertices, at.corners, axis=1)
        self._weights = np.column_stack([1 - at.along, at.along])
        self._gradients = mesh.barycentric_gradients[at.host] * self._scaling.state

        heights = candidate.lyapunov[self._vertices]
        heights = heights - heights[:, :1] + self._shifts[at.face]
        x, u = mesh.vertices[self.ends], candidate.control[self.ends]
        moving = (candidate.lyapunov[self.ends] > 0)[..., None]
        velocity = system.velocity(x, u, np.repeat(at.mode[:, None], 2, axis=1)) * moving
        self.values = (self._weights * candidate.lyapunov[self.ends]).sum(axis=1)
        self.velocity = self._scaling.scale_velocities(self._mix(velocity))
        self.covectors = np.einsum("rjn,rj->rn", self._gradients, heights)
        slopes = np.einsum("rn,rn->r", self.covectors, self.velocity)

        self.remainder: sparse.csr_array | None = None
        """For a nonlinear plant, what each row gains from each simplex's ``|grad V|``."""
        bounds = system.remainder(mesh.vertices[mesh.simplices], candidate.control[mesh.simplices])
        if bounds is not None:
            bounds = np.minimum(self._scaling.scale_velocities(bounds), _ROUGH)
            bounds = self._mix(np.nan_to_num(bounds, nan=_ROUGH)[at.host[:, None], at.corners])
            slopes += np.einsum("rn,rn->r", np.abs(self.covectors), bounds)
            columns = at.host[:, None] * n + np.arange(n)
            self.remainder = vertex_rows(bounds, columns, len(mesh.simplices) * n)
        self.rates = -slopes / self.values

    def _mix(self, at_ends: Floats) -> Floats:
        return np.einsum("re,re...->r...", self._weights, at_ends)

    @cached_property
    def push(self) -> Floats:
        """The scaled matrix B at each row, (R, n, m)."""
        x = self._mix(self._candidate.mesh.vertices[self.ends])
        u = self._mix(self._candidate.control[self.ends])
        return self._scaling.scale_jacobians(*self._system.jacobians(x, u, self._at.mode))[1]

    @cached_property
    def point(self) -> sparse.csr_array:
        """From values at the vertices to values at the rows' points."""
        matrix = vertex_rows(self._weights, self.ends, len(self._candidate.lyapunov))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def tangent(self) -> sparse.csr_array:
        """From a change of V to the change of the covectors, n rows for each."""
        return self._through(self._gradients, self._vertices, len(self._candidate.lyapunov))

    @cached_property
    def normal(self) -> sparse.csr_array:
        """Likewise from a change of the shifts, each over the greatest V of its simplex."""
        loose, face = self._loose, self._at.face
        top = self._candidate.lyapunov[self._vertices].max(axis=1, keepdims=True)
        columns = (np.cumsum(loose) - 1).clip(min=0).reshape(loose.shape)[face]
        weights = self._gradients * (top * loose[face])[..., None]
        matrix = self._through(weights, columns, int(loose.sum()) + 1)[:, :-1]
        matrix.eliminate_zeros()
        return matrix

    @staticmethod
    def _through(gradients: Floats, columns: Indices, count: int) -> sparse.csr_array:
        n = gradients.shape[2]
        weights = gradients.transpose(0, 2, 1).reshape(-1, n + 1)
        return vertex_rows(weights, np.repeat(columns, n, axis=0), count)


_ROUGH = 1e3  # Stands for the remainder where a plant is not smooth, which no row then meets.


def _locate(system: Plant, candidate: Candidate) -> tuple[_Places, Floats, Mask]:
    """The rows' places, each sliding face's best shifts, and its corners that may shift.

    The last two end in a row of zeros, which is face -1.
    """
    mesh, corners = candidate.mesh, np.arange(system.n_states + 1)
    inside = _region_simplices(candidate) if candidate.level else np.ones(len(mesh.simplices), bool)
    cells = np.flatnonzero(inside)
    every, modes = np.tile(corners, (len(cells), 1)), system.modes_of(mesh)[cells, None]
    places = [_Places.on(candidate, cells, every, modes, np.full(len(cells), -1))]
    shifts: list[Floats] = []
    loose = []
    if found := sliding_faces(system, mesh):
        design = Design(system, candidate, centre_of(system, mesh.vertices), np.arange(len(inside)))
    for faces in (faces[inside[faces.host]] for faces in found):
        hosts = mesh.simplices[faces.host]
        on_face = hosts[:, None] == faces.vertices[:, :, None]
        numbers = sum(len(one) for one in shifts) + np.arange(len(faces))
        places.append(
            _Places.on(candidate, faces.host, on_face.argmax(axis=2), faces.modes, numbers)
        )
        best = CovectorSearch(design, faces).best(candidate.level or candidate.lyapunov.max())
        shifts.append(np.take_along_axis(best.shifts, hosts.argsort().argsort(), axis=1))
        loose.append(~on_face.any(axis=1))
    joined = (np.concatenate([getattr(one, f.name) for one in places]) for f in fields(_Places))
    none = np.zeros((1, len(corners)), bool)
    return _Places(*joined), np.vstack([*shifts, 0.0 * none]), np.vstack([*loose, none])


def least_rate(system: Plant, candidate: Candidate) -> float:
    """The rate of ``candidate``, on its region if it has a level and else on its whole mesh."""
    return float(DecreaseRows(system, candidate).rates.min() * Scaling.of(system).rate)


def _region_simplices(candidate: Candidate) -> Mask:
    simplices, values = candidate.mesh.simplices, candidate.lyapunov
    centre = int(np.flatnonzero(values == 0)[0])
    inside = region_vertices(simplices, values, centre, candidate.level or np.inf)
    return np.asarray(inside[simplices].any(axis=1))


def _part(candidate: Candidate, marked: Mask) -> Candidate:
    mesh, kept = candidate.mesh.subset(marked)
    values, inputs = candidate.lyapunov[kept], candidate.control[kept]
    return candidate.replace(mesh=mesh, lyapunov=values, control=inputs)


def region_part(candidate: Candidate) -> Candidate:
    """``candidate`` on the simplices that meet its region: what its certificate would hold."""
    return _part(candidate, _region_simplices(candidate))


def fan_part(candidate: Candidate) -> Candidate:
    """``candidate`` on the simplices at the set point."""
    return _part(candidate, (candidate.lyapunov[candidate.mesh.simplices] == 0).any(axis=1))


def decreasing_part(system: Plant, candidate: Candidate, rate: float) -> Candidate | None:
    """Corollary 1: ``candidate`` on the simplices around the set point that decay at ``rate``."""
    rows, simplices = DecreaseRows(system, candidate), candidate.mesh.simplices
    slow = np.zeros(len(candidate.lyapunov), bool)
    slow[rows.ends[rows.rates * Scaling.of(system).rate < rate]] = True
    fast = slow[simplices].sum(axis=1) == 0
    if not fast[(candidate.lyapunov[simplices] == 0).any(axis=1)].all():
        return None
    return region_part(_part(candidate.replace(decay_rate=None), fast))
