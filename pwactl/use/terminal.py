"""A certificate's region and V as the terminal set and cost of model predictive control."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, finite_array, positive_number
from pwactl.errors import InputError
from pwactl.geometry.cached import Cached
from pwactl.geometry.faces import facet_corners
from pwactl.geometry.polytope import Polytope
from pwactl.geometry.triangulation import Triangulation
from pwactl.proof.certificate import ClosedLoopCertificate, require_certificate

_NEGLIGIBLE = 1e-9  # a relative change in V, or in its gradient
_SLIVER = 1e-6  # the relative rounding of a gradient, past which it cannot be used


class TerminalIngredients(Cached):
    """The invariant set ``{V <= level}`` in convex pieces. ``terminal_ingredients`` makes it.

    On piece i, ``V(x) = gradients[i] @ x + offsets[i]`` and the certified input is
    ``gains[i] @ x + feedforward[i]``.

    Attributes:
        level: The value of V on the set's boundary.
        decay_rate: V falls at least at this rate in the set, under the certified input, for as
            long as it is above ``target_level``.
        target_level: The certificate's. It is 0 if every run converges.
        modes: The mode of each piece, (P,).
        gradients: (P, n).
        offsets: (P,).
        gains: (P, m, n).
        feedforward: (P, m).
    """

    level: float
    decay_rate: float
    target_level: float
    modes: Indices
    gradients: Floats
    offsets: Floats
    gains: Floats
    feedforward: Floats
    _mesh: Triangulation
    _values: Floats
    _control: Floats
    _sources: Indices  # the simplex whose affine function of V each piece uses, (P,)

    def __init__(self, certificate: ClosedLoopCertificate, level: float) -> None:
        lyapunov, controller, shells = (
            certificate.lyapunov,
            certificate.controller,
            certificate.shells,
        )
        in_region = np.isin(np.arange(len(certificate.modes)), certificate.region_simplices)
        kept = in_region & (lyapunov.values[certificate.mesh.simplices].min(axis=1) < level)
        mesh, used = certificate.mesh.subset(kept)
        values, control = lyapunov.values[used], controller.values[used]
        gradients, gains = lyapunov.gradients[kept], controller.gradients[kept]
        lowest = mesh.simplices[np.arange(kept.sum()), values[mesh.simplices].argmin(axis=1)]
        anchors = mesh.vertices[lowest]
        sources = _plane_sources(mesh, values, gradients)
        gradients = gradients[sources]
        self._store(
            level=level,
            target_level=certificate.target_level,
            decay_rate=float(shells.rates[: np.searchsorted(shells.levels, level) + 1].min()),
            modes=certificate.modes[kept],
            gradients=gradients,
            offsets=values[lowest] - np.einsum("sn,sn->s", gradients, anchors),
            gains=gains,
            feedforward=control[lowest] - np.einsum("smn,sn->sm", gains, anchors),
            _mesh=mesh,
            _values=values,
            _control=control,
            _sources=sources,
        )

    @cached_property
    def pieces(self) -> tuple[Polytope, ...]:
        """The part of each simplex where ``V <= level``. Together they tile the set."""
        mesh = self._mesh
        normals = -mesh.barycentric_gradients
        on_facets = mesh.vertices[np.roll(mesh.simplices, 1, axis=1)]
        sides = np.concatenate([normals, (normals * on_facets).sum(axis=2)[..., None]], axis=2)
        rows = np.concatenate([sides, self._level_rows()[:, None]], axis=1)
        crossed = self._values[mesh.simplices].max(axis=1) > self.level
        chosen = (piece if cut else piece[:-1] for piece, cut in zip(rows, crossed, strict=True))
        return tuple(map(self._polytope, chosen))

    @cached_property
    def convex_level(self) -> float:
        """The largest level, up to ``level``, below which V is convex. It may be 0.

        V is convex across a facet if ``(g_a - g_b) . (c_a - c_b) >= 0``, for the gradients g and
        the centroids c of its two sides. A test of gradients sees a dent however thin they are.
        """
        mesh = self._mesh
        simplex, corner = np.nonzero(mesh.neighbours >= 0)
        across = mesh.neighbours[simplex, corner]
        centroids = mesh.vertices[mesh.simplices[self._sources]].mean(axis=1)
        jumps = self.gradients[simplex] - self.gradients[across]  # (facets, n)
        concave = np.vecdot(jumps, centroids[simplex] - centroids[across]) < 0
        relative = _NEGLIGIBLE + _gradient_rounding(mesh)[self._sources].clip(max=_SLIVER)
        rounding = relative * (np.abs(self.gradients) @ mesh.extent)
        dented = concave & (np.abs(jumps) @ mesh.extent > rounding[simplex] + rounding[across])
        facets = mesh.simplices[
            simplex[dented, None], facet_corners(mesh.dimension + 1)[corner[dented]]
        ]
        return float(self._values[facets].min(initial=self.level))

    @property
    def is_convex(self) -> bool:
        """Whether V is convex on the set, where it then equals ``max(gradients @ x + offsets)``."""
        return self.convex_level == self.level

    def half_spaces(self) -> Polytope:
        """The whole set as one polytope. V must be convex on it."""
        if not self.is_convex:
            remedy = f", or ask for level={self.convex_level!r}" if self.convex_level else ""
            raise InputError(f"level: V is not convex below {self.level:g}. Use the pieces{remedy}")
        outermost = self._values[self._mesh.simplices].max(axis=1) >= self.level
        return self._polytope(self._level_rows()[outermost])

    def cost_weight(self, stage_cost: Callable[[Floats, Floats], ArrayLike]) -> float:
        """A weight w for which ``d(w V)/dt <= -stage_cost(x, u)`` under the certified input.

        Args:
            stage_cost: A function of one state and one input. It must be convex, and 0 at the
                set point: its values at the vertices then bound it everywhere.
        """
        if self.target_level:
            raise InputError(
                "the certificate has a target set, in which V need not fall, so no weight makes V "
                "a terminal cost. Take the cost from a certificate for plant.nominal()"
            )
        pairs = zip(self._mesh.vertices, self._control, strict=True)
        costs = finite_array([stage_cost(x, u) for x, u in pairs], "stage_cost").squeeze()
        away = self._values > 0
        if costs.ndim != 1 or np.abs(costs[~away]).max() > 1e-9 * np.abs(costs).max():
            raise InputError("stage_cost: expected one number, which is 0 at the set point")
        return float((costs[away] / self._values[away]).max(initial=0) / self.decay_rate)

    def _level_rows(self) -> Floats:
        return np.column_stack([self.gradients, self.level - self.offsets])

    def _polytope(self, rows: Floats) -> Polytope:
        """Rows (normal, offset), scaled so that a violation is a fraction of the extent."""
        rows = rows / np.linalg.norm(rows[:, :-1] * self._mesh.extent, axis=1, keepdims=True)
        return Polytope(rows[:, :-1], rows[:, -1])

    def __repr__(self) -> str:
        return f"<TerminalIngredients: V <= {self.level:.6g}, {len(self.modes):,} pieces>"


def _gradient_rounding(mesh: Triangulation) -> Floats:
    """A bound on the relative error that the rounding of its corners gives each gradient, (S,)."""
    per_length = np.abs(mesh.barycentric_gradients).max(axis=1)  # 1 / thickness, by axis
    coordinates = np.abs(mesh.vertices[mesh.simplices]).max(axis=1)
    return 64 * np.finfo(float).eps * np.vecdot(per_length, coordinates)


def _plane_sources(mesh: Triangulation, values: Floats, gradients: Floats) -> Indices:
    """For each simplex, the one whose affine function stands for V on it. Most are their own.

    A sliver's gradient is largely rounding, and far from the sliver its function is far from V.
    So it takes over a thicker neighbour's function, if that fits V at all its corners.
    """
    rounding, sources = _gradient_rounding(mesh), np.arange(len(mesh.simplices))
    sliver, facet = np.nonzero((rounding > _SLIVER)[:, None] & (mesh.neighbours >= 0))
    corners = mesh.simplices[sliver]  # (pairs, n + 1)
    while True:  # each pass reaches one layer further into a stack of slivers
        offered = sources[mesh.neighbours[sliver, facet]]
        base = mesh.simplices[offered, :1]
        spans = mesh.vertices[corners] - mesh.vertices[base]
        misfit = values[base] + np.vecdot(spans, gradients[offered, None]) - values[corners]
        fits = np.abs(misfit).max(axis=1) <= _NEGLIGIBLE * values[corners].max(axis=1)
        taken = fits & (rounding[offered] < rounding[sources[sliver]])
        if not taken.any():
            return sources
        sources[sliver[taken]] = offered[taken]


def terminal_ingredients(
    certificate: ClosedLoopCertificate, *, level: float | None = None
) -> TerminalIngredients:
    """The region and V in the forms that an optimiser takes.

    They hold under the certified input, for the plant's ranges and loop. Nothing is proven of the
    optimiser's own inputs.

    Args:
        certificate: The design.
        level: A level of V up to the certificate's, which is the default. A lower one gives a
            smaller set with fewer pieces, and often a faster rate.
    """
    require_certificate(certificate)
    level = certificate.level if level is None else positive_number(level, "level")
    if level > certificate.level:
        raise InputError(f"level: {level:g} is above the certified level, {certificate.level:g}")
    level = min(level, certificate.region.level)  # lower by a hair, if the mesh has layers
    if level <= certificate.target_level:
        raise InputError(
            f"level: {level:g} is not above the target level, {certificate.target_level:g}. No set "
            "inside the target set is proven invariant"
        )
    return TerminalIngredients(certificate, level)
