"""A plant and a candidate as the plain arrays that the kernel takes."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.errors import InputError
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope
from pwactl.plant.base import Plant, dynamics_of
from pwactl.proof.candidate import Candidate
from pwactl.proof.kernel.claim import Claim, HalfSpaces, Problem
from pwactl.proof.kernel.design import Design, find_centre


def require_measured(system: Plant) -> None:
    """Refuse a plant whose state a static controller cannot read."""
    if system.sensors is not None:
        raise InputError(
            f"loop: sensors: a static controller needs every state, and this loop measures "
            f"{', '.join(system.sensors.names)}. Design a safety filter (--filter), or give the "
            "plant commands: both estimate the state"
        )


def require_plant(system: Plant) -> None:
    """Refuse anything but a plant that a proof can cover."""
    if not isinstance(system, Plant):
        raise InputError(f"system: expected a plant, got {type(system).__name__}")
    dynamics_of(system)


def require_fit(system: Plant, candidate: Candidate) -> None:
    """Refuse such a plant, one whose state is not measured, and a candidate of another shape."""
    require_plant(system)
    require_measured(system)
    require_shape(system, candidate)


def require_shape(system: Plant, candidate: Candidate) -> None:
    """Refuse anything but a candidate with the states and the inputs of ``system``."""
    if not isinstance(candidate, Candidate):
        raise InputError(f"candidate: expected a Candidate, got {type(candidate).__name__}")
    shape = candidate.mesh.dimension, candidate.control.shape[1]
    if shape != (system.n_states, system.n_inputs):
        raise InputError(
            f"the plant has {system.n_states} states and {system.n_inputs} inputs, "
            f"but the design has {shape[0]} and {shape[1]}"
        )


def problem_of(system: Plant, candidate: Candidate | None = None) -> Problem:
    """The dynamics and the limits of ``system``, about the centre that ``candidate`` must have."""

    def sides(polytope: Polytope | Polygon | None, axes: int) -> HalfSpaces:
        if isinstance(polytope, Polytope):
            return polytope.A, polytope.b
        return np.empty((0, axes)), np.empty(0)

    domain, n = system.domain, system.n_states
    joint, (set_point, set_input) = system.limits.joint, centre_of(system, candidate)
    return Problem(
        dynamics=dynamics_of(system),
        regions=tuple(sides(region, n) for region in system.regions),
        walls=sides(domain, n),
        rings=(domain.shell, *domain.holes) if isinstance(domain, Polygon) else (),
        extent=system.extent,
        inputs=sides(system.inputs, system.n_inputs),
        joint_limits=(np.c_[joint.by_state, joint.by_input], joint.bounds),
        in_force=joint.in_force,
        set_point=set_point,
        set_input=set_input,
        age=system.loop.age,
        noise=system.loop.measurement_error,
        delay=system.loop.delay if system.loop.has_wait else 0.0,
        start_input=system.start_input,
    )


def claim_of(candidate: Candidate, modes: Indices, level: float, rate: float) -> Claim:
    """The claim that ``candidate``, with its simplices in ``modes``, holds up to ``level``."""
    mesh, u, v = candidate.mesh, candidate.control, candidate.lyapunov
    return Claim(
        *(mesh.vertices, u, v, mesh.simplices, modes, level, rate),
        target=candidate.target_level or 0.0,
        band=np.zeros((len(u), 2, u.shape[1])) if candidate.band is None else candidate.band,
        noise_share=candidate.noise_share,
        outer_level=candidate.outer_level or level,
        start=candidate.start,
        interval=candidate.interval,
        start_margin=candidate.start_margin,
    )


def centre_of(system: Plant, candidate: Candidate | None) -> tuple[Floats, Floats]:
    """The set point and its input. A safety filter need reach neither, so it chooses its own."""
    if candidate is None or candidate.interval is None:
        return system.set_point, system.set_input
    lowest = candidate.lyapunov.argmin()
    return candidate.mesh.vertices[lowest], candidate.control[lowest]


def centre_in(system: Plant, candidate: Candidate) -> int | None:
    """The vertex of ``candidate`` that lies exactly at that centre."""
    mesh, (centre, _) = candidate.mesh, centre_of(system, candidate)
    return find_centre(centre, mesh.vertices, candidate.lyapunov, mesh.simplices)


def whole_design(
    system: Plant, candidate: Candidate, modes: Indices | None = None, kept: Indices | None = None
) -> Design:
    """The ``kept`` simplices of ``candidate``, or all. It must have a vertex at the set point."""
    modes = system.modes_of(candidate.mesh) if modes is None else modes
    level = candidate.level or float(candidate.lyapunov.max())
    claim = claim_of(candidate, modes, level, candidate.decay_rate or 0.0)
    centre = centre_in(system, candidate)
    assert centre is not None
    kept = np.arange(len(modes)) if kept is None else kept
    return Design(problem_of(system, candidate), claim, centre, kept)
