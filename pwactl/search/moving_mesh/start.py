"""The design from which the region grows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl.errors import InputError
from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.refine import cut
from pwactl.geometry.triangulation import Triangulation
from pwactl.proof.candidate import Candidate
from pwactl.search.assessment import assess
from pwactl.search.inputs import admissible
from pwactl.search.moving_mesh.budget import Budget
from pwactl.search.moving_mesh.constraint_rows import meets
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.moving_mesh.first_gain import first_fan
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.refinement import thinned
from pwactl.search.moving_mesh.schedule import FIRST_BARRIER_WEIGHT
from pwactl.search.moving_mesh.surfaces import cut_along_surfaces
from pwactl.search.moving_mesh.target import with_target
from pwactl.search.state import same_functions

_OUTSIDE = 1.01  # V at a vertex of a fixed mesh that starts outside the region


def regulator_design(problem: GrowthProblem) -> MeshDesign:
    """A linear regulator on a small fan, or on the fixed mesh if there is one."""
    if not problem.mesh_is_fixed:
        return first_fan(problem)
    design, regulator = _on_given_mesh(problem), problem.rates.regulator
    x, border = design.mesh.vertices, design.mesh.boundary_vertices
    norms = np.sqrt(np.einsum("va,ab,vb->v", x, regulator.cost, x))
    # V has the level sets of the regulator's cost, and tanh keeps every inner vertex below 1.
    values = np.where(border, _OUTSIDE, np.tanh(norms / norms[border].min()))
    if not problem.designs_input:
        return replace(design, values=values)
    inputs = 0.95 * admissible(x @ regulator.gain.T, design.limits)  # A barrier needs some slack.
    return replace(design, values=values, inputs=inputs)


def first_design(problem: GrowthProblem, candidate: Candidate | None) -> MeshDesign:
    """As much of the region of ``candidate`` as the budget affords.

    If it has no region, or that breaks the user's constraints, it is the regulator's design.
    """
    if candidate is None:
        return regulator_design(problem)
    latest = problem.task.state.design
    if problem.mesh_is_fixed and latest and same_functions(candidate, latest.candidate()):
        # An earlier part made it on this very mesh, so go on from its design.
        return MeshDesign.behind(latest.candidate(), problem.task) or regulator_design(problem)
    if (found := assess(problem.task, candidate, min_rate=0)) is None:
        return regulator_design(problem)
    if problem.mesh_is_fixed:  # Carry V and u over to the fixed mesh.
        region = MeshDesign.on_region(problem, candidate.replace(level=found.level))
        return _overlaid(regulator_design(problem), region)

    most = Budget.of(problem).most_vertices
    if (level := _affordable_level(candidate, found.level, most)) is None:
        return regulator_design(problem)
    design = cut_along_surfaces(design_of(problem, found.candidate.replace(level=level)))
    if not meets(design, problem.task.constraints):
        return regulator_design(problem)
    return thinned(design, FIRST_BARRIER_WEIGHT)


def design_of(problem: GrowthProblem, candidate: Candidate) -> MeshDesign:
    """Any ``candidate`` in the moving mesh's form. It keeps its target if the plant needs one."""
    design = MeshDesign.of(problem, candidate)
    border = candidate.lyapunov[candidate.mesh.boundary_vertices].min()
    target = (candidate.target_level or 0) / min(candidate.level or np.inf, border)
    return with_target(design, target) if problem.meshes_target and 0 < target < 1 else design


def resumed(problem: GrowthProblem, candidate: Candidate) -> MeshDesign:
    """A ``candidate`` that a user's part has changed, with the run's last rates and allowances."""
    design, last = design_of(problem, candidate), problem.task.state.design
    if last is None:
        return design
    kept = "fan_rate", "rate", "inward_rate", "urgency", "more_vertices"
    return replace(design, **{name: getattr(last, name) for name in kept})


def _affordable_level(candidate: Candidate, level: float, most: float) -> float | None:
    """The highest level, up to ``level``, whose sublevel set has at most ``most`` vertices."""
    values = np.sort(candidate.lyapunov)
    levels = np.r_[values[(values > 0) & (values < level)], level]
    ends = candidate.lyapunov[candidate.mesh.edges]
    ends = ends[ends[:, 0] != ends[:, 1]]
    lower, upper = np.sort(ends.min(axis=1)), np.sort(ends.max(axis=1))
    # A cut at a level adds a vertex on each edge that starts below it and ends above it.
    crossed = np.searchsorted(lower, levels) - np.searchsorted(upper, levels, "right")
    fitting = levels[np.searchsorted(values, levels, "right") + crossed <= most]
    return float(fitting[-1]) if len(fitting) else None


def _on_given_mesh(problem: GrowthProblem) -> MeshDesign:
    """The part within the domain of the user's mesh, or of the law's. V is still 0."""
    system, law, n = problem.system, problem.law, problem.n
    mesh = law.mesh if isinstance(law, CPAFunction) else problem.task.mesh
    assert mesh is not None
    if problem.task.mesh is not None and problem.task.mesh is not mesh:
        raise InputError("mesh: a controller that is a CPAFunction brings its own. Drop either")
    zeros, inputs = np.zeros(len(mesh.vertices)), np.zeros((len(mesh.vertices), problem.m))
    if isinstance(law, CPAFunction):
        inputs = problem.scaling.scale_inputs(law.values.reshape(inputs.shape))
    scaled = Triangulation(problem.scaling.scale_states(mesh.vertices), mesh.simplices)
    design = MeshDesign.bare(problem, scaled, zeros, inputs)

    # Cut along the domain's sides, and along the axes if the set point is no vertex yet.
    # The sides are a polytope's walls, or a polygon's edges (a, b), whose normal is b - a turned.
    corners, edges = problem.outline
    planes = [(wall[:-1], wall[-1]) for wall in problem.walls]
    planes += [(normal := (b - a)[::-1] * [1, -1], normal @ a) for a, b in corners[edges]]
    if not (mesh.vertices == system.set_point).all(axis=1).any():
        planes += [(axis, 0.0) for axis in np.eye(n)]
    for normal, offset in planes:
        design = design.carried(cut(design.mesh, normal, offset))

    simplices = design.mesh.simplices
    centres = problem.scaling.unscale_states(design.mesh.vertices[simplices].mean(axis=1))
    design = design.with_simplices(simplices[system.model.smooth_domain.contains(centres)])
    design = cut_along_surfaces(design.centred())
    if design.mesh.boundary_vertices[0]:
        raise InputError("mesh: the set point must lie inside it")
    return design


def _overlaid(design: MeshDesign, region: MeshDesign) -> MeshDesign:
    """``design`` with the V of ``region``, and its u unless a law is given, where they exist."""
    problem = design.problem
    table = CPAFunction(region.mesh, region.table)(design.mesh.vertices)  # NaN outside
    known = np.isfinite(table[:, 0]) & ~design.mesh.boundary_vertices
    takes_input = known[:, None] & problem.designs_input
    inputs = np.where(takes_input, table[:, problem.u], design.inputs)
    values = np.where(known, table[:, 0], _OUTSIDE)
    values[0], inputs[0] = 0, design.inputs[0]
    return replace(design, values=values, inputs=inputs)
