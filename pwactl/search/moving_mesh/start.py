"""The first sheet."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
import shapely

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.refine import cut, split_edges
from pwactl.geometry.sublevel import clip
from pwactl.geometry.triangulation import Triangulation
from pwactl.proof.candidate import Candidate
from pwactl.proof.propose.rates import assess
from pwactl.search.inputs import admissible
from pwactl.search.moving_mesh.fences import outline_of
from pwactl.search.moving_mesh.model import Model
from pwactl.search.moving_mesh.seams import cut_along_seams
from pwactl.search.moving_mesh.sheet import Sheet
from pwactl.search.notes import annotated
from pwactl.search.submesh import region_part
from pwactl.search.task import Task

LOSS = 0.3  # the share of a complex pole's rate that its polygon may lose
MOST_SIDES = {2: 300, 3: 100, 4: 24}  # of that polygon, by the number of states


class GrowthMends:
    """A note: the design may not be valid yet, and the moving mesh mends it by itself."""


class StartAfresh:
    """A note: the moving mesh does better from a small fan than from this design."""


class NoRoomToGrow:
    """A note: a moving mesh has little hope of a larger region than this design's."""


def regulator_start(task: Task) -> Candidate:
    """A small fan under a regulator, or that regulator on the mesh of ``task``."""
    model = Model(task)
    return annotated(first_sheet(model, None).candidate(model), GrowthMends(), StartAfresh())


def first_sheet(model: Model, candidate: Candidate | None) -> Sheet:
    """The region of ``candidate`` if it has one, or else a small fan. Or the user's mesh."""
    found = candidate and assess(model.system, candidate)
    if not candidate or not found:
        return _guessed(model, _given_mesh(model)) if model.keeps_mesh else _small_fan(model)
    part = region_part(candidate.replace(level=found.level))
    part = part.replace(lyapunov=part.lyapunov / found.level)
    if model.keeps_mesh:
        return _copied(model, _guessed(model, _given_mesh(model)), Sheet.of(model, part))
    near = np.where(np.abs(part.lyapunov - 1) < 1e-5, 1.0, part.lyapunov)
    sheet = Sheet.of(model, part.replace(lyapunov=near).carried(*clip(part.mesh, near, 1.0)))
    values = np.where(sheet.mesh.boundary_vertices, 1.0, sheet.values.clip(max=1 - 1e-6))
    return replace(sheet, values=values).obeying(model)


def _given_mesh(model: Model) -> Sheet:
    """The part in the domain of the mesh of the user's law, or of the user's own."""
    system, law = model.system, model.law
    mesh = law.mesh if isinstance(law, CPAFunction) else model.task.mesh
    assert mesh is not None
    if model.task.mesh is not None and model.task.mesh is not mesh:
        raise InputError("mesh: a controller that is a CPAFunction brings its own. Drop either")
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
    sheet = cut_along_seams(
        model, sheet.on(sheet.mesh.simplices[system.domain.contains(centres)]).centred()
    )
    if sheet.mesh.boundary_vertices[0]:
        raise InputError("mesh: the set point must lie inside it")
    return sheet


def _guessed(model: Model, sheet: Sheet) -> Sheet:
    """With V and u from the regulator."""
    x, inputs = sheet.mesh.vertices, sheet.inputs
    gauge = np.sqrt(np.einsum("va,ab,vb->v", x, model.shape, x))
    values = gauge / gauge[sheet.mesh.boundary_vertices].min()
    if model.steers:
        inputs = 0.95 * admissible(x @ model.gain.T, model.input_limits)
    values = np.where(sheet.mesh.boundary_vertices, 1.01, np.tanh(values))
    return replace(sheet, values=values, inputs=inputs)


def _copied(model: Model, sheet: Sheet, source: Sheet) -> Sheet:
    """With V, and u unless a law fixes it, taken from ``source`` wherever that is defined."""
    table = CPAFunction(source.mesh, source.table)(sheet.mesh.vertices)
    known = np.isfinite(table[:, 0]) & ~sheet.mesh.boundary_vertices
    inputs = np.where(known[:, None] & model.steers, table[:, 1 + model.n :], sheet.inputs)
    values = np.where(known, table[:, 0].clip(max=1.01), 1.01)
    values[0], inputs[0] = 0, sheet.inputs[0]
    return replace(sheet, values=values, inputs=inputs)


def _small_fan(model: Model) -> Sheet:
    """A fan on which the regulator's loop contracts, and that meets no limit.

    It is the convex hull of a segment along each real eigenvector and a polygon in the plane of
    each complex pair.
    """
    points, faces = [np.zeros((1, model.n))], []
    for pole, vector in zip(*_modes_of_motion(model), strict=True):
        if pole.imag < 0:
            continue
        sides = 2
        if pole.imag > 0:  # A polygon loses imag * tan(pi / sides) of the pole's rate.
            spare = max(-pole.real - model.decay_rate, 1e-9)
            needed = np.pi / np.arctan(LOSS * spare / pole.imag)
            sides = int(np.clip(needed, 6, MOST_SIDES.get(model.n, 8)))
        ring = np.outer(np.exp(2j * np.pi * np.arange(sides) / sides), vector).real
        numbers = sum(map(len, points)) + np.arange(sides)
        faces.append(np.column_stack([numbers, np.roll(numbers, 1)])[:, : 1 + (sides > 2)].tolist())
        points.append(ring / _load(model, ring))
    mesh = Triangulation(np.vstack(points), [sum(parts, [0]) for parts in product(*faces)])
    while 1 < model.n < 5 and len(mesh.vertices) < 12:
        mesh = split_edges(mesh, mesh.edges[mesh.edges[:, 0] > 0])[0]
    values = np.r_[0.0, np.ones(len(mesh.vertices) - 1)]
    sheet = Sheet(mesh, values, mesh.vertices @ model.gain.T, 0 * values)
    if model.steers or not model.is_affine:
        sheet = sheet.carried(split_edges(mesh, mesh.edges[mesh.edges[:, 0] == 0], 0.6))
    return cut_along_seams(model, sheet)


def _modes_of_motion(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The poles of the regulator's loop and their vectors as rows, or else its quadratic's axes."""
    poles, vectors = np.linalg.eig(model.loop)
    if poles.real.max() < 0 and np.linalg.cond(vectors) < 1e3:
        return poles, vectors.T
    return np.full(model.n, -1.0), np.linalg.inv(np.linalg.cholesky(model.shape))


def _load(model: Model, x: Floats) -> float:
    """The factor by which the points must shrink to keep clear of every limit and seam."""
    planes = np.vstack([model.walls, model.seams[np.abs(model.seams[:, -1]) > 1e-9]])
    normals, room = model.input_limits
    normals, room = normals[room > 1e-9], room[room > 1e-9]  # No fan clears a limit that it is on.
    loads = [x @ planes[:, :-1].T / planes[:, -1], x @ model.gain.T @ normals.T / room]
    corners, edges = outline_of(model)
    if len(edges):
        clear = shapely.distance(shapely.linestrings(corners[edges]), shapely.Point(0, 0)).min()
        loads.append(np.linalg.norm(x, axis=1) / clear)
    return max(load.max(initial=0) for load in loads) / (0.9 if model.is_affine else 0.3)
