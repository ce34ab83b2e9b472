"""A design in the moving mesh's own form, and its conversion from and to a ``Candidate``.

It is in scaled units, its region is ``V < 1``, and vertex 0 is the set point. Unless the mesh is
fixed, the mesh is the region: V is 1 on its border and below 1 inside.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.refine import Refinement
from pwactl.geometry.sublevel import clip, fractions_below
from pwactl.geometry.triangulation import Triangulation
from pwactl.proof.candidate import Candidate
from pwactl.search.inputs import admissible
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.notes import annotated, note_on
from pwactl.search.parts.linear import normalised
from pwactl.search.submesh import region_part
from pwactl.search.task import Task


@dataclass(frozen=True, eq=False)
class MeshDesign:
    """V and u on a mesh of N vertices and S simplices.

    It travels as a note on its own candidate, so that built-in parts lose nothing between them.

    Attributes:
        values: (N,), V.
        inputs: (N, m), u.
        duals: (N,), the sum of the dual values of the decrease rows at each vertex in the last
            round: the log volume that a unit of slack there would buy. All 0 if none are known.
        fan_rate: The decay rate that the last round demanded of the simplices at the set point.
    """

    problem: GrowthProblem
    mesh: Triangulation
    values: Floats
    inputs: Floats
    duals: Floats
    fan_rate: float = 0.0

    @classmethod
    def noted_on(cls, candidate: Candidate, task: Task) -> MeshDesign | None:
        """The design that ``candidate`` was made from, if it was for the plant of ``task``."""
        design = note_on(candidate, MeshDesign)
        if design is None or design.problem.system is not task.system:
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
        return cls(problem, mesh, table[:, 0], table[:, 1 + n :], np.zeros(len(table))).centred()

    @classmethod
    def on_region(cls, problem: GrowthProblem, candidate: Candidate) -> MeshDesign:
        """``candidate`` cut off at its level, or else at the least V on the border of its mesh."""
        values, border = candidate.lyapunov, candidate.mesh.boundary_vertices
        level = min(candidate.level or np.inf, values[border].min())
        part = normalised(region_part(candidate.replace(level=level)))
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
        """The design in the plant's units, with itself as a note."""
        problem, scaling = self.problem, self.problem.scaling
        mesh = Triangulation(scaling.unscale_states(self.mesh.vertices), self.mesh.simplices)
        inputs = admissible(self.inputs, problem.input_limits) if problem.m else self.inputs
        if problem.law is not None:  # A given law is never changed by more than rounding.
            inputs = np.where(np.abs(inputs - self.inputs) < 1e-8, inputs, self.inputs)
            inputs[0, np.abs(inputs[0]) < 1e-8] = 0
        control = scaling.unscale_inputs(inputs)
        return annotated(Candidate(mesh, self.values, control, level=1.0), self)

    @property
    def table(self) -> Floats:
        """(N, 1 + n + m): the row (V, x, u) of each vertex."""
        return np.column_stack([self.values, self.mesh.vertices, self.inputs])

    @cached_property
    def modes(self) -> Indices:
        """(S,): the mode at the centre of each simplex."""
        centres = self.mesh.vertices[self.mesh.simplices].mean(axis=1)
        return self.problem.system.mode_at(self.problem.scaling.unscale_states(centres))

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

    def with_simplices(self, simplices: Indices) -> MeshDesign:
        """The same vertices joined as ``simplices``, less those that are then unused."""
        joined = Triangulation(self.mesh.vertices, simplices)
        return self._picked(*joined.subset(np.arange(len(simplices))))

    def carried(self, refinement: Refinement) -> MeshDesign:
        """The same functions on a finer mesh."""
        mesh, carry = refinement
        values, inputs, duals = (carry @ part for part in (self.values, self.inputs, self.duals))
        return replace(self, mesh=mesh, values=values, inputs=inputs, duals=duals)

    def under_law(self) -> MeshDesign:
        """With the inputs of the user's law. A law on a mesh is interpolated exactly already."""
        law = self.problem.law
        if law is None or isinstance(law, CPAFunction):
            return self
        return replace(self, inputs=self.problem.law_at(self.mesh.vertices))

    def _picked(self, mesh: Triangulation, old: Indices) -> MeshDesign:
        """The design on a ``mesh`` whose vertices had the numbers ``old``."""
        values, inputs, duals = self.values[old], self.inputs[old], self.duals[old]
        return replace(self, mesh=mesh, values=values, inputs=inputs, duals=duals)
