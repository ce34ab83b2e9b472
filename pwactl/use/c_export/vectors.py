"""Test vectors for the exported C, answered by the certificate's own functions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.proof.region import Region
from pwactl.use.c_export.precision import Precision
from pwactl.use.c_export.tables import outer_level

if TYPE_CHECKING:
    from pwactl.proof.certificate import ClosedLoopCertificate

_EACH = 24  # vectors of each kind
_CLEAR = 0.01  # of the level: nearer the border than this, rounding may change the status


def check_vectors(
    certificate: ClosedLoopCertificate, precision: Precision
) -> dict[str, np.ndarray]:
    """The arrays of the test file: the set point, vertices, edges, inner and outer states."""
    system, mesh, level = certificate.system, certificate.mesh, certificate.level
    random = np.random.default_rng(0)
    corners = mesh.vertices[random.choice(mesh.simplices, _EACH)]
    samples = certificate.region.sample(_EACH)
    inner = np.vstack([system.set_point, corners[:, -1], corners[:, :2].mean(axis=1), samples])
    inner = inner.astype(precision.dtype)
    inner = inner[certificate.lyapunov(inner) < (1 - _CLEAR) * level]
    outer, border = _outer_states(certificate, random, precision)
    answered = np.vstack([inner, border])
    span = np.ptp(certificate.controller.values, axis=0)
    rounding = 4 * precision.epsilon * np.abs(certificate.controller.values).max(axis=0)
    tolerance = precision.accuracy * span + rounding
    low_gain = _has_low_gain(certificate, answered, tolerance, precision)
    states = np.vstack([inner, outer])
    if system._has_joint_limits:  # Beyond every mode's region, no mode's limits are known.
        low_gain &= np.any([region.contains(states) for region in system.regions], axis=0)
    states = states[low_gain]
    reals = {
        "states": states,
        "inputs": system._within_joint_limits(states, certificate.controller(answered[low_gain])),
        "set_input": system.set_input,
        "tolerance": tolerance,
    }
    statuses = np.repeat(np.array([0, 1], np.uint8), [len(inner), len(outer)])[low_gain]
    return {name: table.astype(precision.dtype) for name, table in reals.items()} | {
        "statuses": statuses
    }


def _has_low_gain(
    certificate: ClosedLoopCertificate, states: Floats, tolerance: Floats, precision: Precision
) -> Mask:
    """Whether the gain around each state is low enough that rounding stays within the tolerance."""
    offsets = states - certificate.system.set_point
    axes = np.diag(certificate.mesh.extent * 32 * precision.epsilon)
    nudges = np.vstack([axes, -axes])[:, None] * offsets.any(axis=1, keepdims=True)
    changes = np.abs(certificate.controller(states + nudges) - certificate.controller(states))
    return ~np.any(changes > tolerance, axis=(0, 2))


def _outer_states(
    certificate: ClosedLoopCertificate, random: np.random.Generator, precision: Precision
) -> tuple[Floats, Floats]:
    """Far states whose line to the set point enters the outer region once, and those places."""
    region = Region(certificate.system, certificate.lyapunov, outer_level(certificate))
    centre, extent = certificate.system.set_point, certificate.mesh.extent
    directions = random.normal(size=(_EACH // 2, len(centre)))
    directions /= np.abs(directions).max(axis=1, keepdims=True)
    states = (centre + 1.01 * extent * directions).astype(precision.dtype)
    rays, steps = states - centre, np.linspace(0, 1, 257)
    inside = region.contains(centre + steps[:, None, None] * rays)
    once = (inside[1:] != inside[:-1]).sum(axis=0) == 1
    rays, inner = rays[once], steps[inside.sum(axis=0)[once] - 1, None]
    for halving in range(1, 45):
        trial = inner + steps[1] / 2**halving
        inner = np.where(region.contains(centre + trial * rays)[:, None], trial, inner)
    return states[once], centre + inner * rays
