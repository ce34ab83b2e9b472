"""A design in the moving mesh's own form, and its conversion from and to a ``Candidate``.

It is in scaled units, its region is ``V < 1``, and vertex 0 is the set point. Unless the mesh is
fixed, the mesh is the region: V is 1 on its border and below 1 inside.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.refine import Refinement
from pwactl.geometry.sublevel import clip, fractions_below
from pwactl.geometry.triangulation import Triangulation
from pwactl.proof.candidate import Candidate
from pwactl.search.inputs import admissible
from pwactl.search.moving_mesh.loop import BandedLoop
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.parts.linear import normalised
from pwactl.search.problem import HalfSpaces
from pwactl.search.state import is_copy
from pwactl.search.submesh import inner_part
from pwactl.search.task import Task

REST_WIDTH = 1e-6  # stands for a band's width of 0 at the set point, and is far above rounding
# A filter's V need fall only on the border. Its target is this much lower, which is just over the
# margin that the verifier may need between the two, where a vertex misses a switching surface.
_BELOW_BORDER = 2e-5
_AT_VERTICES = "values", "inputs", "widths", "leeway", "duals", "offsets"


@dataclass(frozen=True, eq=False)
class MeshDesign:
    """V and u on a mesh of N vertices and S simplices.

    Attributes:
        values: (N,), V.
        inputs: (N, m), u.
        widths: (N, 2 m), how far the band reaches below u, and then above. Without a band, (N, 0).
        leeway: (N, 2 m), likewise for a safety filter's interval. For a controller, (N, 0).
        duals: (N, Q), the sum of the dual values at each vertex in the last round: the log volume
            that a unit of slack there would buy. All 0 if none are known. The first column is for
            the decrease of V, and then comes one for each width's conditions.
        offsets: (N, n), from each vertex of the border to its twin in the collar of a region that
            winds. All 0 if the collar is laid along rays.
        fan_rate: The decay rate that the last round demanded of the simplices at the set point.
        rate: The decay rate that it demanded at the border, if that is above the problem's.
        inward_rate: What it added to that at each vertex, times the vertex's depth.
        regret_weight: The weight that it gave the regret, by which remeshing prices that too.
        passing_weight: Likewise, the weight of the inputs that a filter passes.
        target: The value of V on the boundary of the target set, or 0.
        collar: The thickness of the collar that the last round's rows were for, if it is laid
            along rays. Otherwise 0.
        more_vertices: How many it may have beyond the budget, as its region has kept growing.
        urgency: The factor on the weight of the accuracy that is asked for (``target.py``).
        noise_share: The band's c, if it is no longer the problem's.
        share_values: By the last round's dual values, the log volume that a unit more of the band
            would buy for the age, and for the noise.
    """

    problem: GrowthProblem
    mesh: Triangulation
    values: Floats
    inputs: Floats
    widths: Floats
    leeway: Floats
    duals: Floats
    offsets: Floats
    fan_rate: float = 0.0
    rate: float = 0.0
    inward_rate: float = 0.0
    regret_weight: float = 0.0
    passing_weight: float = 0.0
    target: float = 0.0
    collar: float = 0.0
    urgency: float = 1.0
    more_vertices: int = 0
    noise_share: float | None = None
    share_values: tuple[float, float] | None = None

    @classmethod
    def bare(
        cls, problem: GrowthProblem, mesh: Triangulation, values: Floats, inputs: Floats
    ) -> MeshDesign:
        """A design that has no band, leeway, target or dual values yet."""
        empty = np.zeros((len(values), problem.d))
        widths, leeway = empty[:, problem.w], empty[:, problem.leeway]
        duals = np.zeros((len(values), 1 + widths.shape[1]))
        return cls(
            problem, mesh, values, inputs, widths, leeway, duals, np.zeros(mesh.vertices.shape)
        )

    @classmethod
    def behind(cls, candidate: Candidate, task: Task) -> MeshDesign | None:
        """The design that ``candidate`` was made from, if that is the latest of this run."""
        design = task.state.design
        if design is None or not design.is_behind(candidate):
            return None
        if design.problem.task is task:
            return design
        problem = GrowthProblem(task)
        is_alike = problem.mesh_is_fixed == design.problem.mesh_is_fixed
        return replace(design, problem=problem).under_law() if is_alike else None

    @classmethod
    def on_whole_mesh(cls, problem: GrowthProblem, candidate: Candidate) -> MeshDesign:
        """``candidate`` on all of its mesh, with V divided by its level."""
        table, n = problem.table(normalised(candidate)), problem.n
        mesh = Triangulation(table[:, 1 : 1 + n], candidate.mesh.simplices)
        design = cls.bare(problem, mesh, table[:, 0], table[:, 1 + n :])
        if problem.is_filter and candidate.interval is not None:
            leeway = np.abs(candidate.interval - candidate.control[:, None]) / problem.scaling.input
            design = replace(design, leeway=leeway.reshape(len(table), -1))
        if problem.loop is None or candidate.band is None:
            return design.centred()
        widths = (candidate.band / problem.scaling.input).reshape(len(table), -1)
        is_free = problem.chooses_noise_share and 0 < candidate.noise_share < 1
        share = candidate.noise_share if is_free else None
        design = replace(design, widths=widths, noise_share=share).centred()
        return design.with_widths(design.widths)

    @classmethod
    def on_region(cls, problem: GrowthProblem, candidate: Candidate) -> MeshDesign:
        """``candidate`` cut off at its level, or else at the least V on the border of its mesh."""
        values, border = candidate.lyapunov, candidate.mesh.boundary_vertices
        level = min(candidate.level or np.inf, values[border].min())
        part = normalised(inner_part(candidate.replace(level=level)))
        # A cut just beside a vertex would leave slivers, so such a vertex is put on the level.
        values = np.where(np.abs(part.lyapunov - 1) < 1e-5, 1.0, part.lyapunov)
        part = part.replace(lyapunov=values).carried(*clip(part.mesh, values, 1.0))
        design = cls.on_whole_mesh(problem, part)
        values = np.where(design.mesh.boundary_vertices, 1.0, design.values.clip(max=1 - 1e-6))
        return replace(design, values=values).under_law()

    @classmethod
    def of(cls, problem: GrowthProblem, candidate: Candidate) -> MeshDesign:
        """``candidate``, which need not be valid, in the form that ``problem`` calls for."""
        convert = cls.on_whole_mesh if problem.mesh_is_fixed else cls.on_region
        return convert(problem, candidate).under_law()

    def candidate(self) -> Candidate:
        """The design in the plant's units."""
        return self._candidate

    def handed_on(self) -> Candidate:
        """Its candidate, for the next part. The design itself is left in the search's state."""
        self.problem.task.state.design = self
        return self._candidate

    def is_behind(self, candidate: Candidate) -> bool:
        """Whether ``candidate`` is this design's, or a copy of it."""
        return is_copy(candidate, self._candidate)

    @cached_property
    def _candidate(self) -> Candidate:
        problem, scaling = self.problem, self.problem.scaling
        mesh = Triangulation(scaling.unscale_states(self.mesh.vertices), self.mesh.simplices)
        inputs = admissible(self.inputs, self.limits) if problem.m else self.inputs
        if problem.law is not None:  # A given law is never changed by more than rounding.
            inputs = np.where(np.abs(inputs - self.inputs) < 1e-8, inputs, self.inputs)
            inputs[0, np.abs(inputs[0]) < 1e-8] = 0
        control = scaling.unscale_inputs(inputs)
        claim = Candidate(mesh, self.values, control, level=1.0, target_level=self.target or None)
        if self.loop is not None and self.widths.any():
            band = self.widths.reshape(len(control), 2, -1).copy()
            if not problem.has_target:
                band[0] = self.loop.rest_width
            claim = claim.replace(band=band * scaling.input, noise_share=self.loop.noise_share)
        if self.leeway.any():
            interval = scaling.unscale_inputs(self.inputs[:, None] + self.signed_leeway)
            claim = claim.replace(interval=interval, target_level=1 - _BELOW_BORDER)
        return claim

    @property
    def signed_leeway(self) -> Floats:
        """(N, 2, m): from u to the lower and to the upper end of a filter's interval."""
        return self.leeway.reshape(len(self.leeway), 2, -1) * [[-1], [1]]

    @cached_property
    def loop(self) -> BandedLoop | None:
        """The problem's loop, with this design's share for the noise."""
        loop, share = self.problem.loop, self.noise_share
        return loop if loop is None or share is None else replace(loop, noise_share=share)

    @property
    def table(self) -> Floats:
        """(N, d): the row (V, x, u) of each vertex, and then its widths and its leeway."""
        parts = self.values, self.mesh.vertices, self.inputs, self.widths, self.leeway
        return np.column_stack(parts)

    @property
    def claimed_simplices(self) -> int:
        """How many simplices its certificate has. A collar adds n for each facet of the border."""
        facets = np.count_nonzero(self.mesh.neighbours < 0) if self.problem.has_collar else 0
        return len(self.mesh.simplices) + self.problem.n * int(facets)

    @property
    def on_target_boundary(self) -> Mask:
        """(N,): the vertices on the boundary of the target set."""
        return (self.values == self.target) & (self.values > 0)

    @property
    def depths(self) -> Floats:
        """(N,): from 0 on the border and on the target's boundary, to nearly 1 between them."""
        return np.minimum(1 - self.values, 1 - self.target / self.values.clip(1e-300)).clip(0)

    @property
    def vertex_rates(self) -> Floats:
        """(N,): the decay rate that is demanded at each vertex, ``rate + inward_rate * depth``.

        It is capped at the pace, or with a target at its value for a depth of one half.
        """
        most = self.inward_rate / 2 if self.target else self.problem.rates.pace
        return np.minimum(self.rate + self.inward_rate * self.depths, most)

    @property
    def exempt_vertices(self) -> Mask:
        """(N,): where V need not fall: at a set point at rest, or within a filter's border."""
        if self.problem.is_filter:
            return ~self.mesh.boundary_vertices
        return (np.arange(len(self.values)) == 0) & (not self.problem.has_target)

    @property
    def no_start_vertices(self) -> Mask:
        """(N,): where a filter's start input breaks a limit, so that no run can start there.

        A band that allowed for that input would be wide, at the cost of the interval.
        """
        loop, (normals, room) = self.problem.loop, self.limits
        if not self.problem.is_filter or loop is None or loop.start_input is None:
            return np.zeros(len(self.values), bool)
        return np.broadcast_to(
            np.any(normals @ loop.start_input > room, axis=-1), self.values.shape
        )

    def in_target(self, nodes: Indices) -> Mask:
        """(k,): which of the simplices or faces ``nodes`` (k, c) lie in the target set."""
        return self.values[nodes].max(axis=1) <= self.target

    def bridges(self, nodes: Indices) -> Mask:
        """(k,): which of the edges or simplices ``nodes`` (k, c) join the target to the border.

        V may fall slowly at both ends, and so all along one. That would spoil the settling bound.
        """
        is_on_border = (
            np.any(self.mesh.boundary_vertices[nodes], axis=1) & self.problem.chooses_rate
        )
        return np.any(self.on_target_boundary[nodes], axis=1) & is_on_border

    @property
    def least_widths(self) -> Floats:
        """(N, 1): a floor on the widths, which leaves room for the rounding of exported code.

        It is some thousands of roundings of a ``float``, and too narrow to cost any region.
        """
        return 2e-4 * np.linalg.norm(self.mesh.vertices, axis=1, keepdims=True)

    @cached_property
    def modes(self) -> Indices:
        """(S,): the mode at the centre of each simplex."""
        centres = self.mesh.vertices[self.mesh.simplices].mean(axis=1)
        return self.problem.system.mode_at(self.problem.scaling.unscale_states(centres))

    @cached_property
    def limits(self) -> HalfSpaces:
        """The input limits ``H u <= room`` at the vertices.

        A limit that depends on the state does not apply in a collar, where no true state can be.
        """
        limits, simplices, rows = self.problem.input_limits, self.mesh.simplices, None
        if limits.is_joint.any():
            counts = (self.values[simplices].min(axis=1) < 1) | (not self.problem.has_collar)
            rows = limits.at_vertices(len(self.values), simplices[counts], self.modes[counts])
            rows |= ~limits.is_joint
        return limits.at(self.mesh.vertices, rows)

    @cached_property
    def volume(self) -> float:
        """The scaled volume of ``V < 1``."""
        return float(self.mesh.volumes @ fractions_below(self.values[self.mesh.simplices], 1.0))

    def centred(self) -> MeshDesign:
        """The same design, with the vertex nearest to the set point put on it and made vertex 0."""
        order = np.argsort(np.abs(self.mesh.vertices).max(axis=1), kind="stable")
        points = self.mesh.vertices[order]
        points[0] = 0
        return self._picked(Triangulation(points, np.argsort(order)[self.mesh.simplices]), order)

    def with_table(self, table: Floats, simplices: Indices) -> MeshDesign:
        """The design with another ``table``, joined as ``simplices``. It has no dual values."""
        problem, duals = self.problem, np.zeros((len(table), self.duals.shape[1]))
        mesh, inputs = Triangulation(table[:, problem.x], simplices), table[:, problem.u]
        return replace(
            self,
            mesh=mesh,
            values=table[:, 0],
            inputs=inputs,
            widths=table[:, problem.w],
            leeway=table[:, problem.leeway],
            duals=duals,
            offsets=self.offsets if len(table) == len(self.values) else 0 * mesh.vertices,
        )

    def with_widths(self, widths: Floats) -> MeshDesign:
        """With these ``widths``, except at a set point that nothing disturbs.

        The certificate claims next to no width there. The rows at that corner only scale with the
        width, so a small one that holds shows that the claimed one does.
        """
        if not self.problem.has_target:
            widths = np.vstack([np.full(widths.shape[1], REST_WIDTH), widths[1:]])
        return replace(self, widths=widths)

    def with_simplices(self, simplices: Indices) -> MeshDesign:
        """The same vertices joined as ``simplices``, less those that are then unused."""
        joined = Triangulation(self.mesh.vertices, simplices)
        return self._picked(*joined.subset(np.arange(len(simplices))))

    def carried(self, refinement: Refinement) -> MeshDesign:
        """The same functions on a finer mesh."""
        mesh, carry = refinement
        parts = {name: carry @ getattr(self, name) for name in _AT_VERTICES}
        parts["values"][np.abs(parts["values"] - self.target) < 1e-9 * self.target] = self.target
        return replace(self, mesh=mesh, **parts)

    def under_law(self) -> MeshDesign:
        """With the inputs of the user's law. A law on a mesh is interpolated exactly already."""
        law = self.problem.law
        if law is None or isinstance(law, CPAFunction):
            return self
        return replace(self, inputs=self.problem.law_at(self.mesh.vertices))

    def _picked(self, mesh: Triangulation, old: Indices) -> MeshDesign:
        """The design on a ``mesh`` whose vertices had the numbers ``old``."""
        return replace(self, mesh=mesh, **{name: getattr(self, name)[old] for name in _AT_VERTICES})
