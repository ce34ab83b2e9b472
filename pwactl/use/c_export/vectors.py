"""Test vectors for the exported C: states, and the range in which each one's input must lie.

In the region and its collar that range is the exact input, to within the bound on rounding for the
gain near that state. So it is never wider than the header's bound, and mostly far narrower.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pwactl._arrays import Floats, Indices, Mask, exactly
from pwactl.control.static_law import StaticLaw
from pwactl.proof.bounds.precision import Precision
from pwactl.proof.covered import control_table, outer_level
from pwactl.proof.region import Region

if TYPE_CHECKING:
    from pwactl.proof.certificate import ClosedLoopCertificate
    from pwactl.proof.covered import CoveredClaim

_EACH = 24  # vectors of each kind
_CLEAR = 0.01  # of the level: nearer the border than this, rounding may change the status
_INSIDE, _OUTSIDE = 0, 1  # the header's statuses


class _Vectors(NamedTuple):
    states: Floats  # (k, n), each a number of the C's type
    statuses: Indices  # (k,)
    least: Floats  # (k, m)
    greatest: Floats


def check_vectors(
    certificate: ClosedLoopCertificate,
    claim: CoveredClaim | None,
    set_input: Floats,
    precision: Precision,
) -> dict[str, np.ndarray]:
    """The arrays of the test file. The ranges have one more row, for a state that is not finite."""
    random = np.random.default_rng(0)
    served = _served_vectors(certificate, claim, random, precision)
    beyond = _fallback_vectors(certificate, random, precision)
    states, statuses, least, greatest = _Vectors._make(
        map(np.concatenate, zip(served, beyond, strict=True))
    )
    return {
        "test_states": states.astype(precision.dtype),
        "test_statuses": statuses.astype(np.uint8),
        "test_least": np.vstack([precision.rounded_towards(least, 1), set_input]),
        "test_greatest": np.vstack([precision.rounded_towards(greatest, -1), set_input]),
    }


def _served_vectors(
    certificate: ClosedLoopCertificate,
    claim: CoveredClaim | None,
    random: np.random.Generator,
    precision: Precision,
) -> _Vectors:
    """States that get the controller's own input: exact points of the mesh, rounded to the type."""
    mesh, control, n = certificate.mesh, certificate.controller.values, certificate.mesh.dimension
    corners, weights = _mesh_points(certificate, random)
    points, inputs = (
        (weights[:, :, None] * exactly(table[corners])).sum(axis=1)
        for table in (mesh.vertices, control)
    )
    states = points.astype(float).astype(precision.dtype).astype(float)
    # The C interpolates at a point within this of the exact one.
    shifts = np.abs(points - exactly(states)).astype(float)
    shifts += precision.position_error(n) * control_table(certificate).reach
    bounds = _largest_changes(certificate, states, shifts)
    bounds += precision.value_error(n) * np.abs(control).max(axis=0) + precision.tiny
    if claim is not None:
        bounds = np.fmin(bounds, claim.rounding)

    around = states + 4 * shifts * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])[:, None]
    values = certificate.lyapunov(around)
    region = (claim.certificate if claim else certificate).region
    inside = (region.contains(around) & (values < (1 - _CLEAR) * region.level)).all(axis=0)
    low, high = (1 + _CLEAR) * region.level, (1 - _CLEAR) * outer_level(certificate)
    in_collar = ((low < values) & (values < high)).all(axis=0)
    kept = (inside | in_collar) & np.isfinite(bounds).all(axis=1)
    least, greatest = (
        (inputs[kept] + sign * exactly(bounds[kept])).astype(float) for sign in (-1, 1)
    )
    return _Vectors(states[kept], np.where(inside, _INSIDE, _OUTSIDE)[kept], least, greatest)


def _mesh_points(
    certificate: ClosedLoopCertificate, random: np.random.Generator
) -> tuple[Indices, np.ndarray]:
    """Points by their corners and exact weights, both (k, n + 1).

    They are the set point, vertices, the middles of edges, and inner points of random simplices and
    of the steepest, where rounding moves the input most.
    """
    simplices, values = certificate.mesh.simplices, certificate.lyapunov.values
    gains = np.abs(certificate.controller.gradients) @ control_table(certificate).reach  # (S, m)
    steepest = np.resize(np.argsort(-gains, axis=0)[: _EACH // 4], _EACH)
    centre = np.full(simplices.shape[1], values.argmin())
    corners = np.vstack([centre, random.choice(simplices, 3 * _EACH), simplices[steepest]])
    corners = random.permuted(corners, axis=1)
    shares = random.integers(1, 2**20, corners.shape)
    shares[1 : 1 + _EACH, 1:] = 0
    shares[1 + _EACH : 1 + 2 * _EACH] = np.arange(len(centre)) < 2
    weights = exactly(shares.astype(object))
    return corners, weights / weights.sum(axis=1, keepdims=True)


def _largest_changes(certificate: ClosedLoopCertificate, states: Floats, shifts: Floats) -> Floats:
    """(k, m): the most of ``|grad k| . shift`` on the simplices that may be so near a state."""
    corners = certificate.mesh.vertices[certificate.mesh.simplices]
    lower, upper = corners.min(axis=1), corners.max(axis=1)
    slopes = np.abs(certificate.controller.gradients)

    def largest(state: Floats, shift: Floats) -> Floats:
        near = ((lower - state <= shift) & (state - upper <= shift)).all(axis=1)
        return (slopes[near] @ shift).max(axis=0)

    return np.array(list(map(largest, states, shifts)))


def _fallback_vectors(
    certificate: ClosedLoopCertificate, random: np.random.Generator, precision: Precision
) -> _Vectors:
    """States beyond the collar, and the inputs that a simulation gives them.

    Nothing is proven of them, so the type's accuracy is enough.
    """
    system, control, law = certificate.system, certificate.controller.values, StaticLaw(certificate)
    states = _outer_states(certificate, random, precision)
    rounding = 4 * precision.epsilon * np.abs(control).max(axis=0)
    tolerance = precision.accuracy * np.ptp(control, axis=0) + rounding
    kept = _has_low_gain(certificate, law.fallback_states(states), tolerance, precision)
    if system.limits.are_joint:  # Beyond every mode's region, no mode's limits are known.
        kept &= np.any([region.contains(states) for region in system.regions], axis=0)
    inputs = law(states[kept])
    statuses = np.full(len(inputs), _OUTSIDE)
    return _Vectors(states[kept], statuses, inputs - tolerance, inputs + tolerance)


def _has_low_gain(
    certificate: ClosedLoopCertificate, states: Floats, tolerance: Floats, precision: Precision
) -> Mask:
    """Whether the gain around each state is low enough that rounding stays within the tolerance."""
    axes = np.diag(certificate.mesh.extent * 32 * precision.epsilon)
    nudges = np.vstack([axes, -axes])[:, None]
    changes = np.abs(certificate.controller(states + nudges) - certificate.controller(states))
    return ~np.any(changes > tolerance, axis=(0, 2))


def _outer_states(
    certificate: ClosedLoopCertificate, random: np.random.Generator, precision: Precision
) -> Floats:
    """Far states whose line to the set point enters the outer region once."""
    region = Region(certificate.system, certificate.lyapunov, outer_level(certificate))
    centre, extent = certificate.system.set_point, certificate.mesh.extent
    directions = random.normal(size=(_EACH // 2, len(centre)))
    directions /= np.abs(directions).max(axis=1, keepdims=True)
    states = (centre + 1.01 * extent * directions).astype(precision.dtype)
    rays, steps = states - centre, np.linspace(0, 1, 257)
    inside = region.contains(centre + steps[:, None, None] * rays)
    once = (inside[1:] != inside[:-1]).sum(axis=0) == 1
    return states[once].astype(float)
