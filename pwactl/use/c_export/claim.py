"""The claim that covers the exported C, rounding and all. docs/export.md has the derivation.

For an argument x the C returns ``k(x') + e``, where x' is a point of the mesh with
``|x' - x| <= shift``, and e is the rounding of an interpolation. So the C is the controller k
with a further measurement error and input error. If the mesh holds the segment from x to x', then

    |C(x) - k(x)|  <=  max |grad k| . shift  +  |e|,

and so it is also k with a further input error alone. The verifier judges one of these two loops.
Either includes the rounding of the sums by which the caller keeps an integral or a command.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.errors import InputError, VerificationError
from pwactl.plant.base import Plant
from pwactl.plant.kept.sums import rounded_sums
from pwactl.proof.bounds.rises import noise_bounds
from pwactl.proof.candidate import Candidate
from pwactl.proof.certificate import ClosedLoopCertificate, certify
from pwactl.proof.kernel.arithmetic import Numbers
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.quotients import padded
from pwactl.proof.kernel.sampling import noise_leaves_mesh
from pwactl.proof.plain import whole_design
from pwactl.proof.propose.band import WIDENING
from pwactl.proof.propose.collar import level_inside_collar
from pwactl.proof.propose.rates import Assessment, assess
from pwactl.proof.propose.start import mended_start
from pwactl.search.submesh import region_simplices
from pwactl.use._rounding import safely
from pwactl.use.c_export.precision import DOUBLE, Precision
from pwactl.use.c_export.tables import mesh_reach, outer_level

# What rounding may cost. An export that would lose more is refused.
_MOST_VOLUME = 0.01  # of the region
_MOST_START = 0.05  # of the start region, whose S can be far flatter than V
_MOST_RATE = 0.5  # of the decay rate
_MOST_TARGET = 0.05  # of the level, added to the target's

# Where condition 6 has no slack, as at the set point, the band must widen by rho / (1 - rho) times
# an input error, with rho = H |grad E . B|. So multiples of the error are tried in turn, as pairs
# (elsewhere, at the set point). A design of the search has room for one of the first three.
_WIDENINGS = [(0, 0), (0, 2), (WIDENING, WIDENING), *product((0, 2), (8, 32, 128, 512))]
_RISES = 3.0 ** np.arange(20)  # of the target's level, likewise in multiples of the error
_NOISE_PER_SHIFT = 200  # The search leaves 1% of the noise spare, and half of that is then enough.
_LEAST_STEP = 1e-10  # of an input's span: a smaller widening would drown in the band's own rounding


@dataclass(frozen=True)
class CoveredClaim:
    """A ``certificate`` that holds for the C, and a bound (m,) on ``|C(x) - k(x)|``."""

    certificate: ClosedLoopCertificate
    rounding: Floats


class _NotCovered(Exception):
    """Its text says what rounding breaks."""


def covered_claim(certificate: ClosedLoopCertificate, precision: Precision) -> CoveredClaim | None:
    """What is proven of the C. None for a continuous loop, which no computer closes.

    Raises:
        InputError: The design has too little slack for the rounding of this ``precision``.
    """
    if not certificate.system.loop.age:
        return None
    try:
        return _cover(certificate, precision)
    except _NotCovered as cause:
        raise InputError(
            f"precision: the proof does not cover this controller in {precision.name}: {cause}. "
            + _remedy(certificate, precision)
        ) from None


def _remedy(certificate: ClosedLoopCertificate, precision: Precision) -> str:
    enough = _NOISE_PER_SHIFT * argument_shift(certificate, precision)
    if (certificate.system.loop.measurement_error < enough).any():
        listed = ", ".join(safely(bound, up=True) for bound in enough)
        advice = f"Synthesize for a measurement_error of at least [{listed}], to leave room for it"
    else:
        advice = "Synthesize again with a higher decay_rate, to leave room for it"
    if precision is not DOUBLE:
        with suppress(_NotCovered):
            _cover(certificate, DOUBLE)
            return f"It does in double. {advice} in {precision.name}"
    return advice


def argument_shift(certificate: ClosedLoopCertificate, precision: Precision) -> Floats:
    """(n,): how far the point that the C interpolates at can be from the measured state."""
    system, reach = certificate.system, mesh_reach(certificate)
    to_argument = precision.roundoff * (np.abs(system.set_point) + reach)
    return padded(to_argument + precision.position_error(system.n_states) * reach)


def input_rounding(certificate: ClosedLoopCertificate, precision: Precision) -> Floats:
    """(m,): a bound on ``|C(x) - k(x)|``, wherever the mesh reaches a shift beyond x."""
    control = certificate.controller.values
    design = _with_noise(certificate, argument_shift(certificate, precision))
    everywhere = np.arange(len(design.simplices))

    def by_shift(column: Floats) -> float:
        def values(number: Any, at: Indices) -> Numbers:
            return number.of(column[at])

        return float(noise_bounds(design, values, everywhere).max())

    by_sum = _interpolation_error(certificate, precision)
    return padded(np.array(list(map(by_shift, control.T))) + by_sum)


def _interpolation_error(certificate: ClosedLoopCertificate, precision: Precision) -> Floats:
    """(m,): a bound on e."""
    largest = np.abs(certificate.controller.values).max(axis=0)
    return padded(precision.value_error(certificate.system.n_states) * largest + precision.tiny)


def _noise_with_shift(certificate: ClosedLoopCertificate, precision: Precision) -> Floats:
    noise = certificate.system.loop.measurement_error + argument_shift(certificate, precision)
    return np.nextafter(noise, np.inf)


def _with_noise(certificate: ClosedLoopCertificate, noise: Floats) -> Design:
    """The outer region as the kernel takes it, under this bound on the measurement error."""
    outer = certificate.candidate.replace(level=outer_level(certificate))
    design = whole_design(certificate.system, outer, certificate.modes)
    return Design(replace(design.problem, noise=noise), design.claim, design.centre, design.kept)


def _cover(certificate: ClosedLoopCertificate, precision: Precision) -> CoveredClaim:
    rounding = input_rounding(certificate, precision)
    level = _level_clear_of_the_border(certificate, precision)
    spans = np.ptp(certificate.controller.values, axis=0)
    for plant, input_error in _loops_with_rounding(certificate, precision, rounding):
        step = max(_LEAST_STEP, (input_error[spans > 0] / spans[spans > 0]).max(initial=0))
        unit = np.maximum(input_error, _LEAST_STEP * spans)
        for candidate in _widened(certificate.candidate.replace(level=level, start=None), unit):
            if (found := _best_target(certificate, plant, candidate, step)) is not None:
                with suppress(VerificationError):
                    proven = certify(plant, _with_start(certificate, plant, found.candidate))
                    if _keeps_start(certificate, proven):
                        return CoveredClaim(proven, rounding)
    raise _NotCovered(
        f"rounding can move an input by {rounding.max():.1e}, and no claim close to the "
        "certificate's was found to hold then"
    )


def _with_start(
    certificate: ClosedLoopCertificate, plant: Plant, candidate: Candidate
) -> Candidate:
    """``candidate`` with the certificate's Z and S, raised as far as rounding needs."""
    if (start := certificate.candidate.start) is None:
        return candidate
    kept = np.flatnonzero(region_simplices(candidate))
    design = whole_design(plant, candidate, certificate.modes, kept)
    return candidate.replace(start=mended_start(design, start))


def _keeps_start(certificate: ClosedLoopCertificate, proven: ClosedLoopCertificate) -> bool:
    """Whether the start region loses little, or there was none."""
    if (before := certificate.start_region) is None:
        return True
    after = proven.start_region
    return after is not None and after.volume >= (1 - _MOST_START) * before.volume


def _loops_with_rounding(
    certificate: ClosedLoopCertificate, precision: Precision, rounding: Floats
) -> Iterator[tuple[Plant, Floats]]:
    """Plants whose loops include the C's rounding, and the input error (m,) that each adds.

    As a measurement error, the shift costs only what the gain makes of it in each place. That needs
    a band with a share for noise. As an input error, it costs the highest gain everywhere.
    """
    system, loop = _with_rounded_sums(certificate.system, precision), certificate.system.loop
    if loop.measurement_error.any():
        by_sum = _interpolation_error(certificate, precision)
        errors = np.nextafter(loop.input_error + by_sum, np.inf)
        noise = _noise_with_shift(certificate, precision)
        yield system.with_loop(measurement_error=noise, input_error=errors), by_sum
    yield system.with_loop(input_error=np.nextafter(loop.input_error + rounding, np.inf)), rounding


def _with_rounded_sums(system: Plant, precision: Precision) -> Plant:
    """``system``, whose kept states are summed in this ``precision``, which drops a small step."""
    if not system.kept_states:
        return system
    try:
        return system.replace(kept_states=rounded_sums(system, precision.roundoff))
    except InputError as error:  # The rounding of an integral is one more range.
        raise _NotCovered(f"with the rounding of its sums {error}") from None


def _widened(candidate: Candidate, unit: Floats) -> Iterator[Candidate]:
    """``candidate`` with its band wider by ever more of ``unit``, (m,)."""
    if candidate.band is None:
        yield candidate
        return
    for everywhere, at_rest in _WIDENINGS:
        multiples = np.where(candidate.lyapunov == 0, at_rest, everywhere)
        yield candidate.replace(band=candidate.band + multiples[:, None, None] * unit)


def _level_clear_of_the_border(certificate: ClosedLoopCertificate, precision: Precision) -> float:
    """The highest level from which neither noise nor rounding leads out of the outer region."""
    outer = _with_noise(certificate, _noise_with_shift(certificate, precision))
    level = level_inside_collar(outer, np.zeros(len(outer.kept)), outer.level, certificate.level)
    if (
        level <= certificate.target_level
        or noise_leaves_mesh(outer, level).any()
        or certificate.region.lyapunov.sublevel_volume(level)
        < (1 - _MOST_VOLUME) * certificate.region.volume
    ):
        raise _NotCovered(
            f"to keep a rounded state on the mesh would cost over {_MOST_VOLUME:.0%} of the region"
        )
    return level


def _best_target(
    certificate: ClosedLoopCertificate, plant: Plant, candidate: Candidate, step: float
) -> Assessment | None:
    """The claim for ``plant`` that gives up least of the rate and of the target, if any is near."""

    def with_rise(rise: float) -> Assessment | None:
        target = certificate.target_level + rise * certificate.level
        found = assess(plant, candidate.replace(target_level=target))
        is_near = (
            found is not None
            and found.volume >= (1 - _MOST_VOLUME) * certificate.region.volume
            and found.decay_rate >= (1 - _MOST_RATE) * certificate.decay_rate
        )
        return found if is_near else None

    def loss(rise: float, found: Assessment) -> float:
        slower = max(1 - found.decay_rate / certificate.decay_rate, 0)
        return slower / _MOST_RATE + rise / _MOST_TARGET

    if (best := with_rise(_MOST_TARGET)) is None:
        return None
    least = loss(_MOST_TARGET, best)
    for rise in step * _RISES:
        if rise >= min(least, 1) * _MOST_TARGET:  # The rise alone would lose more.
            break
        if (found := with_rise(rise)) is not None and loss(rise, found) < least:
            best, least = found, loss(rise, found)
    return best
