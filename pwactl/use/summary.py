"""What a user got, in a few lines of plain text."""

from __future__ import annotations

from functools import singledispatch

from pwactl.errors import PwactlError
from pwactl.proof.base import Certificate
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.tracker import TrackerCertificate
from pwactl.search.small_region import small_region_message
from pwactl.use._rounding import safely
from pwactl.use.coverage import FILTER_CLAIM, arrival, coverage, estimation, filtering, start
from pwactl.use.ellipsoid import largest_ellipsoid
from pwactl.use.recoverable import RecoverableEstimate, estimate_recoverable
from pwactl.use.tracking_terms import cause_terms, start_from_zero, three_claims

_ENDINGS = {
    "time_limit": "the time limit",
    "max_steps": "the budget of steps",
    "interrupted": "an interrupt",
    "solver_failed": "a solver's failure",
}
_NOMINAL = "for the nominal plant in an ideal loop"
_NEAR_THE_LIMIT = 0.95
_LARGEST_CONVERGED_ERROR = 0.1  # that of the coarse grids, from four states up


def summary(certificate: Certificate) -> list[tuple[str, str]]:
    """Labelled lines on the region, what the proof covers, what the design does and its table."""
    mesh, share = certificate.mesh, certificate.region.share
    lines = [
        ("region", f"share {share:#.4g} of the domain, verified exactly"),
        *start(certificate),
        *_particulars(certificate),
        ("table", f"{len(mesh.simplices):,} simplices, {len(mesh.vertices):,} vertices"),
    ]
    if cause := _ENDINGS.get(certificate.provenance.get("ending", "")):
        lines.append(("cut short", f"by {cause}: this is the best design until then"))
    if isinstance(certificate, ClosedLoopCertificate) and (
        poor_result := small_region_message(certificate)
    ):
        lines.append(("small region", poor_result))
    return lines


@singledispatch
def _particulars(certificate: Certificate) -> list[tuple[str, str]]:
    """The lines that depend on the kind of certificate."""
    return coverage(certificate.system)


@_particulars.register
def _of_controller(certificate: ClosedLoopCertificate) -> list[tuple[str, str]]:
    system = certificate.system
    per = f"1/{system.time_unit}" if system.time_unit else "per time unit"
    rate = f"{safely(certificate.decay_rate)} {per}"
    if certificate.target is None:
        rate += f", and {safely(certificate.shells.rates[0])} at the set point"
    else:
        rate += ", outside the target set"
    lines = [
        ("ellipsoid", _ellipsoid(certificate)),
        *coverage(system),
        ("decay rate", rate),
        *arrival(certificate),
    ]
    if system.n_inputs:
        lines.append(("largest gain", f"{certificate.max_gain:.4g}, of du/dx in the plant's units"))
    return lines


@_particulars.register
def _of_filter(certificate: FilterCertificate) -> list[tuple[str, str]]:
    return [
        ("filter", FILTER_CLAIM),
        *filtering(certificate),
        *coverage(certificate.system),
    ]


@_particulars.register
def _of_tracker(certificate: TrackerCertificate) -> list[tuple[str, str]]:
    return [
        *start_from_zero(certificate),
        *three_claims(certificate),
        ("error's causes", "; ".join(cause_terms(certificate))),
        *estimation(certificate.filter),
        *coverage(certificate.system),
    ]


def limit_summary(certificate: ClosedLoopCertificate) -> list[tuple[str, str]]:
    """Lines on how much more any controller could recover."""
    limit = estimate_recoverable(certificate)
    lost = f"{1 - limit.share:.3f} of the domain (an estimate, good to about {limit.error:g})"
    advice = _advice(certificate.region.share, limit)
    if not certificate.system.is_exact:
        advice = f"that is {_NOMINAL}. The ranges and the loop may lose more"
    return [("unrecoverable", lost), ("", advice)]


def _advice(share: float, limit: RecoverableEstimate) -> str:
    """What follows from the gap between the region's ``share`` and the limit, given its error."""
    gap = limit.share - share
    if limit.error > _LARGEST_CONVERGED_ERROR:
        return "the estimate did not converge, so it cannot say how much is left to gain"
    if share < _NEAR_THE_LIMIT * (limit.share - limit.error):
        return f"about {gap:.2f} is left to gain: try more effort, or a lower decay rate"
    if share < _NEAR_THE_LIMIT * limit.share or share < limit.error:
        return "the estimate is too coarse to say how much is left to gain"
    if limit.share < _NEAR_THE_LIMIT:
        return "by this estimate, a much larger region needs wider limits"
    return "there is little left to gain"


def _ellipsoid(certificate: ClosedLoopCertificate) -> str:
    try:
        share = largest_ellipsoid(certificate.system).share
    except PwactlError as error:
        return f"none to compare with: {str(error).removeprefix('system: ')}"
    text = f"share {share:#.4g}, for the best linear gain in the set point's mode"
    return text if certificate.system.is_exact else f"{text}, but {_NOMINAL}"
