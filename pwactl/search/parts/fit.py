"""Checking that a user's mesh or candidate is one that the search can work on."""

from __future__ import annotations

from typing import Any

import numpy as np

from pwactl.errors import InputError
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.plant.sets import overstep
from pwactl.proof.candidate import Candidate
from pwactl.search.parts.linear import centre_of, distances
from pwactl.search.scaling import Scaling
from pwactl.search.submesh import inner_part

_SLACK = 1e-9  # of the extent, as the verifier allows


def require_kind(value: Any, kind: type, field: str) -> None:
    """Refuse a ``value`` that is no instance of ``kind``."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise InputError(f"{field}: expected an instance of {kind.__name__}, got {got}")


def require_mesh(system: Plant, mesh: Triangulation, field: str) -> None:
    """Refuse a mesh that could carry no certificate for ``system``, and say where."""
    require_kind(mesh, Triangulation, field)
    if mesh.dimension != system.n_states or not len(mesh.simplices):
        raise InputError(f"{field}: expected simplices in {system.n_states} dimensions: {mesh!r}")
    centre = centre_of(system, mesh.vertices)
    if distances(system, mesh.vertices[centre]) > _SLACK or centre not in mesh.simplices:
        raise InputError(f"{field}: the set point is not a vertex. See Plant.triangulate")
    if mesh.boundary_vertices[centre]:
        raise InputError(f"{field}: the set point lies on the border of the mesh")
    outside = ~system.domain.contains(mesh.vertices, 2 * _SLACK)
    if outside.any():
        raise InputError(f"{field}: {mesh.vertices[outside][0].tolist()} is outside the domain")
    misfits = (overstep(region, mesh.vertices, system.extent) for region in system.regions)
    faults = {
        "is flat": ~np.isfinite(mesh.barycentric_gradients).all(axis=(1, 2)),
        "crosses a switching surface": np.all(
            [misfit[mesh.simplices].max(axis=1) > 2 * _SLACK for misfit in misfits], axis=0
        ),
    }
    for fault, marked in faults.items():
        if marked.any():
            place = mesh.vertices[mesh.simplices[marked.argmax()]].mean(axis=0)
            raise InputError(f"{field}: the simplex about {place.tolist()} {fault}")


def fitted(system: Plant, candidate: Candidate, field: str) -> Candidate:
    """``candidate``, exactly at rest at the set point, or an error that says what is wrong.

    Its V need not decrease.
    """
    require_kind(candidate, Candidate, field)
    mesh, values, inputs = candidate.mesh, candidate.lyapunov, candidate.control
    has_collar = candidate.outer_level and candidate.level and (values == 0).any()
    # A collar may leave the domain, and cross switching surfaces.
    require_mesh(system, inner_part(candidate).mesh if has_collar else mesh, field)
    if inputs.shape[1] != system.n_inputs:
        raise InputError(f"{field}: expected {system.n_inputs} inputs, got {inputs.shape[1]}")
    scaling, centre = Scaling.of(system), centre_of(system, mesh.vertices)
    if abs(values[centre]) > _SLACK * np.abs(values).max():
        raise InputError(f"{field}: V must be 0 at the set point, but is {values[centre]:g}")
    scaled = scaling.scale_inputs(inputs)
    if (np.abs(scaled[centre]) > _SLACK).any():
        raise InputError(
            f"{field}: u must be {system.set_input.tolist()} at the set point, "
            f"but is {inputs[centre].tolist()}"
        )
    limits = scaling.input_limits(system)
    plain = limits[~limits.is_joint]  # A vertex may have no input that keeps the others.
    normals, room = plain.by_input, plain.bounds
    faults = {
        "V is not positive": (values <= 0) & (np.arange(len(values)) != centre),
        "u breaks the input limits": (scaled @ normals.T > room + _SLACK).any(axis=1),
    }
    for fault, marked in faults.items():
        if marked.any():
            raise InputError(f"{field}: {fault} at {mesh.vertices[marked][0].tolist()}")
    at_rest = values[centre] == 0 and (inputs[centre] == system.set_input).all()
    if at_rest and (mesh.vertices[centre] == system.set_point).all():
        return candidate
    values, inputs = values.copy(), inputs.copy()
    values[centre], inputs[centre] = 0.0, system.set_input
    if (mesh.vertices[centre] != system.set_point).any():
        vertices = mesh.vertices.copy()
        vertices[centre] = system.set_point
        mesh = Triangulation(vertices, mesh.simplices)
    return candidate.replace(mesh=mesh, lyapunov=values, control=inputs)
