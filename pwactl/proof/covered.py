"""The claim that covers the exported C, rounding and all (docs/theory/rounding.md).

For an argument x the C returns ``k(x') + e``, where x' is a point of the mesh with
``|x' - x| <= shift``, and e is the rounding of an interpolation. So the C is the controller k
with a further measurement error and input error. If the mesh holds the segment from x to x', then

    |C(x) - k(x)|  <=  max |grad k| . shift  +  |e|,

and so it is also k with a further input error alone. The verifier judges one of these two loops.
Either includes the rounding of the sums by which the caller keeps an integral or a command.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.errors import InputError
from pwactl.geometry.cached import Cached
from pwactl.plant.base import Plant
from pwactl.plant.kept.sums import rounded_sums
from pwactl.proof.bounds.precision import Precision
from pwactl.proof.bounds.rises import noise_bounds
from pwactl.proof.bounds.table import MeshTable
from pwactl.proof.candidate import Candidate
from pwactl.proof.certificate import ClosedLoopCertificate, certify
from pwactl.proof.kernel.arithmetic import Numbers
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.quotients import padded
from pwactl.proof.kernel.sampling import noise_leaves_mesh
from pwactl.proof.plain import whole_design


class CoveredClaim(Cached):
    """What is proven of the C for the ``original`` certificate, in this ``precision``.

    Making one runs the verifier.

    Args:
        proposal: The levels, rate, band and start to claim. The mesh, V and u stay the original's.
        as_noise: Whether the shift counts as a measurement error, or else as an input error.
        clear_level: A level from which neither noise nor rounding leads out of the outer region.

    Attributes:
        certificate: The one that holds for the C.
        rounding: (m,), a bound on ``|C(x) - k(x)|``.
    """

    certificate: ClosedLoopCertificate
    rounding: Floats

    def __init__(
        self,
        original: ClosedLoopCertificate,
        precision: Precision,
        proposal: Candidate,
        as_noise: bool,
        clear_level: float,
    ) -> None:
        design = original.candidate
        design = proposal.replace(
            mesh=design.mesh, lyapunov=design.lyapunov, control=design.control
        )
        proven = certify(rounded_loop(original, precision, as_noise)[0], design)
        outer = outer_design(original, precision)
        is_in_order = proven.level <= clear_level <= original.level and clear_level < outer.level
        if not is_in_order or noise_leaves_mesh(outer, clear_level).any():
            raise InputError(
                f"level: from V < {proven.level!r}, a rounded state may leave the mesh"
            )
        self._store(certificate=proven, rounding=input_rounding(original, precision))


def rounded_loop(
    certificate: ClosedLoopCertificate, precision: Precision, as_noise: bool
) -> tuple[Plant, Floats]:
    """The plant in a loop that includes the C's rounding, and the input error (m,) that it adds."""
    system, loop = certificate.system, certificate.system.loop
    if system.kept_states:  # A sum in this precision drops a small step.
        system = system.replace(kept_states=rounded_sums(system, precision.roundoff))
    if as_noise:
        noise = _noise_with_shift(certificate, precision)
        added = control_table(certificate).value_error(precision)
    else:
        noise, added = loop.measurement_error, input_rounding(certificate, precision)
    errors = np.nextafter(loop.input_error + added, np.inf)
    return system.with_loop(measurement_error=noise, input_error=errors), added


def outer_level(certificate: ClosedLoopCertificate) -> float:
    """The value of V up to which the C gives the controller's own input."""
    return certificate.candidate.outer_level or certificate.level


def control_table(certificate: ClosedLoopCertificate) -> MeshTable:
    """The controller, as the C tabulates it."""
    return MeshTable(
        certificate.mesh,
        certificate.system.set_point,
        certificate.lyapunov.values,
        certificate.level,
        outer_level(certificate),
        certificate.controller.values,
    )


def argument_shift(certificate: ClosedLoopCertificate, precision: Precision) -> Floats:
    """(n,): how far the point that the C interpolates at can be from the measured state."""
    return control_table(certificate).shift(precision)


def input_rounding(certificate: ClosedLoopCertificate, precision: Precision) -> Floats:
    """(m,): a bound on ``|C(x) - k(x)|``, wherever the mesh reaches a shift beyond x."""
    control = certificate.controller.values
    design = _with_noise(certificate, argument_shift(certificate, precision))
    everywhere = np.arange(len(design.simplices))

    def by_shift(column: Floats) -> float:
        def values(number: Any, at: Indices) -> Numbers:
            return number.of(column[at])

        return float(noise_bounds(design, values, everywhere).max())

    by_sum = control_table(certificate).value_error(precision)
    return padded(np.array(list(map(by_shift, control.T))) + by_sum)


def _noise_with_shift(certificate: ClosedLoopCertificate, precision: Precision) -> Floats:
    noise = certificate.system.loop.measurement_error + argument_shift(certificate, precision)
    return np.nextafter(noise, np.inf)


def outer_design(certificate: ClosedLoopCertificate, precision: Precision) -> Design:
    """The outer region, with the argument's shift added to the measurement error."""
    return _with_noise(certificate, _noise_with_shift(certificate, precision))


def _with_noise(certificate: ClosedLoopCertificate, noise: Floats) -> Design:
    """The outer region as the kernel takes it, under this bound on the measurement error."""
    outer = certificate.candidate.replace(level=outer_level(certificate))
    design = whole_design(certificate.system, outer, certificate.modes)
    return Design(replace(design.problem, noise=noise), design.claim, design.centre, design.kept)
