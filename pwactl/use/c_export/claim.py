"""The search for a claim that covers the exported C, and gives up little of the certificate's.

It only proposes. ``CoveredClaim`` has the bound on rounding, and proves what it is given.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError, VerificationError
from pwactl.plant.base import Plant
from pwactl.proof.bounds.precision import DOUBLE, Precision
from pwactl.proof.candidate import Candidate
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.covered import (
    CoveredClaim,
    argument_shift,
    input_rounding,
    outer_design,
    rounded_loop,
)
from pwactl.proof.kernel.sampling import noise_leaves_mesh
from pwactl.proof.plain import whole_design
from pwactl.proof.propose.band import WIDENING
from pwactl.proof.propose.collar import level_inside_collar
from pwactl.proof.propose.rates import Assessment, assess
from pwactl.proof.propose.start import mended_start
from pwactl.search.scaling import Scaling
from pwactl.search.submesh import region_simplices
from pwactl.use._rounding import safely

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


def _cover(certificate: ClosedLoopCertificate, precision: Precision) -> CoveredClaim:
    level = _level_clear_of_the_border(certificate, precision)
    spans = np.ptp(certificate.controller.values, axis=0)
    # As a measurement error, the shift costs only what the gain makes of it in each place. That
    # needs a band with a share for noise. As an input error, it costs the highest gain everywhere.
    for as_noise in (True, False) if certificate.system.loop.measurement_error.any() else (False,):
        plant, input_error = _rounded_loop(certificate, precision, as_noise)
        step = max(_LEAST_STEP, (input_error[spans > 0] / spans[spans > 0]).max(initial=0))
        unit = np.maximum(input_error, _LEAST_STEP * spans)
        lowered = certificate.candidate.replace(level=level, start=None)
        for candidate in _widened(lowered, unit, Scaling.of(certificate.system).input):
            if (found := _best_target(certificate, plant, candidate, step)) is not None:
                with suppress(VerificationError):
                    proposal = _with_start(certificate, plant, found.candidate)
                    claim = CoveredClaim(certificate, precision, proposal, as_noise, level)
                    if _keeps_start(certificate, claim.certificate):
                        return claim
    rounding = input_rounding(certificate, precision)
    raise _NotCovered(
        f"rounding can move an input by {rounding.max():.1e}, and no claim close to the "
        "certificate's was found to hold then"
    )


def _rounded_loop(
    certificate: ClosedLoopCertificate, precision: Precision, as_noise: bool
) -> tuple[Plant, Floats]:
    try:
        return rounded_loop(certificate, precision, as_noise)
    except InputError as error:  # The rounding of an integral is one more range.
        raise _NotCovered(f"with the rounding of its sums {error}") from None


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


def _widened(candidate: Candidate, unit: Floats, input_scale: Floats) -> Iterator[Candidate]:
    """``candidate`` with its band wider by ever more of ``unit``, (m,).

    Each input's width moves the state, and so ages the others' samples. At the set point the search
    has left room for widths in the ratios of ``input_scale`` (m,), so they get those ratios there.
    """
    if candidate.band is None:
        yield candidate
        return
    unit_at_rest = (unit / input_scale).max(initial=0) * input_scale
    is_at_rest = candidate.lyapunov[:, None, None] == 0
    for everywhere, at_rest in _WIDENINGS:
        added = np.where(is_at_rest, at_rest * unit_at_rest, everywhere * unit)
        yield candidate.replace(band=candidate.band + added)


def _level_clear_of_the_border(certificate: ClosedLoopCertificate, precision: Precision) -> float:
    """The highest level from which neither noise nor rounding leads out of the outer region."""
    outer = outer_design(certificate, precision)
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
