"""A design in scaled units, whose level is 1 and whose vertex 0 is the set point."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.refine import Refinement
from pwactl.geometry.sublevel import fractions_below
from pwactl.geometry.triangulation import Triangulation
from pwactl.proof.candidate import Candidate
from pwactl.search.inputs import admissible
from pwactl.search.moving_mesh.model import Model


@dataclass(frozen=True, eq=False)
class Sheet:
    """V and u on a mesh. ``loads`` has the sum of the dual values of the rows at each vertex."""

    mesh: Triangulation
    values: Floats
    inputs: Floats
    loads: Floats
    fan_rate: float = 0.0

    @classmethod
    def of(cls, model: Model, candidate: Candidate) -> Sheet:
        """``candidate``, which must have the set point as a vertex and V at level 1."""
        mesh = Triangulation(
            model.scaling.scale_states(candidate.mesh.vertices), candidate.mesh.simplices
        )
        inputs = model.scaling.scale_inputs(candidate.control)
        return cls(mesh, candidate.lyapunov, inputs, np.zeros(len(inputs))).centred()

    def centred(self) -> Sheet:
        """With the vertex nearest to the set point put on it, and first."""
        order = np.argsort(np.abs(self.mesh.vertices).max(axis=1), kind="stable")
        points = self.mesh.vertices[order]
        points[0] = 0
        mesh = Triangulation(points, np.argsort(order)[self.mesh.simplices])
        return Sheet(mesh, self.values[order], self.inputs[order], self.loads[order])

    @property
    def table(self) -> Floats:
        """One row (V, x, u) for each vertex."""
        return np.column_stack([self.values, self.mesh.vertices, self.inputs])

    @property
    def volume(self) -> float:
        """That of the region."""
        return float(self.mesh.volumes @ fractions_below(self.values[self.mesh.simplices], 1.0))

    def holds(self, points: Floats, level: float) -> bool:
        """Whether V is below ``level`` at all the ``points``."""
        return not len(points) or bool((CPAFunction(self.mesh, self.values)(points) < level).all())

    def carried(self, refinement: Refinement) -> Sheet:
        """The same functions on a finer mesh."""
        mesh, carry = refinement
        return Sheet(
            mesh, carry @ self.values, carry @ self.inputs, carry @ self.loads, self.fan_rate
        )

    def on(self, simplices: Indices) -> Sheet:
        """The same vertices joined as ``simplices``, less those that are then unused."""
        mesh, kept = Triangulation(self.mesh.vertices, simplices).subset(np.arange(len(simplices)))
        return Sheet(mesh, self.values[kept], self.inputs[kept], self.loads[kept], self.fan_rate)

    def obeying(self, model: Model) -> Sheet:
        """With the inputs of the user's law, if there is one."""
        if model.law is None or model.law_is_carried:
            return self
        return replace(self, inputs=model.law_at(self.mesh.vertices))

    def candidate(self, model: Model) -> Candidate:
        """In the plant's units."""
        system, scaling = model.system, model.scaling
        mesh = Triangulation(scaling.unscale_states(self.mesh.vertices), self.mesh.simplices)
        if system.inputs is None:
            return Candidate(mesh, self.values, level=1.0)
        inputs = admissible(self.inputs, model.input_limits)
        if not model.steers:  # A law is never changed by more than rounding.
            inputs = np.where(np.abs(inputs - self.inputs) < 1e-8, inputs, self.inputs)
            inputs[0, np.abs(inputs[0]) < 1e-8] = 0
        return Candidate(mesh, self.values, scaling.unscale_inputs(inputs), level=1.0)
