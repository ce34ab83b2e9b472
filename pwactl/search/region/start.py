"""The first sheet."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
import shapely

from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.refine import cut, split_edges
from pwactl.geometry.sublevel import clip
from pwactl.proof.candidate import Candidate
from pwactl.proof.rates import assess
from pwactl.search.decrease import region_part
from pwactl.search.inputs import admissible
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.region.fences import outline_of
from pwactl.search.region.model import Model
from pwactl.search.region.remesh import cut_along_seams
from pwactl.search.region.sheet import Sheet


def first_sheet(model: Model, candidate: Candidate | None) -> Sheet:
    """The region of ``candidate`` if it has one. Or else the user's mesh, or a small fan."""
    found = candidate and assess(model.system, candidate)
    if model.keeps_mesh:
        return _on_given_mesh(model, candidate)
    if not candidate or not found:
        return _small_fan(model)
    part = region_part(candidate.replace(level=found.level))
    part = part.replace(lyapunov=part.lyapunov / found.level)
    near = np.where(np.abs(part.lyapunov - 1) < 1e-5, 1.0, part.lyapunov)
    sheet = Sheet.of(model, part.replace(lyapunov=near).carried(*clip(part.mesh, near, 1.0)))
    values = np.where(sheet.mesh.boundary_vertices, 1.0, sheet.values.clip(max=1 - 1e-6))
    return replace(sheet, values=values).obeying(model)


def _on_given_mesh(model: Model, candidate: Candidate | None) -> Sheet:
    """The part in the domain of the mesh of the user's law, or of the user's own."""
    system, law = model.system, model.law
    mesh = law.mesh if isinstance(law, CPAFunction) else model.task.mesh
    assert mesh is not None
    planes = [(row[:-1], row[-1]) for row in model.walls]
    corners, edges = outline_of(model)
    planes += [(normal := (b - a)[::-1] * [1, -1], normal @ a) for a, b in corners[edges]]
    if not (mesh.vertices == system.set_point).all(axis=1).any():
        planes += [(axis, 0.0) for axis in np.eye(model.n)]
    inputs = np.zeros((len(mesh.vertices), model.m))
    if isinstance(law, CPAFunction):
        inputs = model.scaling.scale_inputs(law.values.reshape(inputs.shape))
    mesh = Triangulation(model.scaling.scale_states(mesh.vertices), mesh.simplices)
    sheet = Sheet(mesh, np.zeros(len(inputs)), inputs, np.zeros(len(inputs)))
    for normal, offset in planes:
        sheet = sheet.carried(cut(sheet.mesh, normal, offset))
    centres = model.scaling.unscale_states(sheet.mesh.vertices[sheet.mesh.simplices].mean(axis=1))
    sheet = cut_along_seams(model, sheet.on(sheet.mesh.simplices[system.domain.contains(centres)]).centred())
    x, inputs = sheet.mesh.vertices, sheet.inputs
    gauge = np.sqrt(np.einsum("va,ab,vb->v", x, model.shape, x))
    values = gauge / gauge[sheet.mesh.boundary_vertices].min()
    if model.steers:
        inputs = 0.95 * admissible(x @ model.gain.T, model.input_limits)
    values = np.where(sheet.mesh.boundary_vertices, 1.01, np.tanh(values))
    return replace(sheet, values=values, inputs=inputs)


def _small_fan(model: Model) -> Sheet:
    """A fan inside a level set of the regulator's quadratic that meets no limit."""
    n = model.n
    simplices = [[0, *(1 + np.arange(n) + n * np.array(signs))] for signs in product((0, 1), repeat=n)]
    mesh = Triangulation(np.vstack([np.zeros(n), np.eye(n), -np.eye(n)]), simplices)
    for _ in range(2 if n == 2 else 1 if n < 5 else 0):
        mesh = split_edges(mesh, mesh.edges[mesh.edges[:, 0] > 0])[0]
        lengths = np.linalg.norm(mesh.vertices, axis=1, keepdims=True)
        mesh = Triangulation(mesh.vertices / lengths.clip(1e-9), mesh.simplices)
    x = mesh.vertices @ np.linalg.inv(np.linalg.cholesky(model.shape))
    planes = np.vstack([model.walls, model.seams[np.abs(model.seams[:, -1]) > 1e-9]])
    normals, room = model.input_limits
    loads = [x @ planes[:, :-1].T / planes[:, -1], x @ model.gain.T @ normals.T / room]
    corners, edges = outline_of(model)
    if len(edges):
        clear = shapely.distance(shapely.linestrings(corners[edges]), shapely.Point(0, 0)).min()
        loads.append(np.linalg.norm(x, axis=1) / clear)
    x *= (0.9 if model.is_affine else 0.3) / max(load.max(initial=0) for load in loads)
    values = np.r_[0.0, np.ones(len(x) - 1)]
    sheet = Sheet(Triangulation(x, mesh.simplices), values, x @ model.gain.T, 0 * values)
    if model.steers:
        sheet = sheet.carried(split_edges(sheet.mesh, mesh.edges[mesh.edges[:, 0] == 0], 0.6))
    return cut_along_seams(model, sheet)
