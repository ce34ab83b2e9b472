"""What a user got, in a few lines of plain text."""

from __future__ import annotations

from pwactl.errors import PwactlError
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use._rounding import safely
from pwactl.use.ellipsoid import largest_ellipsoid
from pwactl.use.recoverable import estimate_recoverable

_ENDINGS = {
    "time_limit": "the time limit",
    "max_steps": "the budget of steps",
    "interrupted": "an interrupt",
    "solver_failed": "a solver's failure",
}
_NEAR_THE_LIMIT = 0.95


def summary(certificate: ClosedLoopCertificate) -> list[tuple[str, str]]:
    """Labelled lines on the region, the speed and the table."""
    system, mesh, share = certificate.system, certificate.mesh, certificate.region.share
    unit = system.time_unit or "time units"
    per = f"1/{system.time_unit}" if system.time_unit else "per time unit"
    rates, settling = certificate.shells.rates, safely(certificate.settling_bound(), up=True)
    lines = [
        ("region", f"share {share:#.4g} of the domain, verified exactly"),
        ("ellipsoid", _ellipsoid(certificate)),
        (
            "decay rate",
            f"{safely(certificate.decay_rate)} {per}, and {safely(rates[0])} at the set point",
        ),
        ("settling time", f"at most {settling} {unit}, to within 1%"),
        ("table", f"{len(mesh.simplices):,} simplices, {len(mesh.vertices):,} vertices"),
    ]
    if system.n_inputs:
        lines.append(("largest gain", f"{certificate.max_gain:.4g}, of du/dx in the plant's units"))
    if cause := _ENDINGS.get(certificate.provenance.get("ending", "")):
        lines.append(("cut short", f"by {cause}: this is the best design until then"))
    return lines


def limit_summary(certificate: ClosedLoopCertificate) -> list[tuple[str, str]]:
    """Lines on how much more any controller could recover."""
    share, limit = certificate.region.share, estimate_recoverable(certificate)
    if limit.error > 0.1:
        advice = "the estimate did not converge, so it cannot say how much is left to gain"
    elif share < _NEAR_THE_LIMIT * (limit.share - limit.error):
        advice = f"more effort, or a lower decay rate, may gain up to {limit.share - share:.2f}"
    elif limit.share < _NEAR_THE_LIMIT:
        advice = "the region is near that limit: a much larger one needs wider limits"
    else:
        advice = "there is little left to gain"
    lost = f"{1 - limit.share:.3f} of the domain (an estimate, good to about {limit.error:g})"
    return [("unrecoverable", lost), ("", advice)]


def _ellipsoid(certificate: ClosedLoopCertificate) -> str:
    try:
        share = largest_ellipsoid(certificate.system).share
    except PwactlError as error:
        return f"none to compare with: {str(error).removeprefix('system: ')}"
    return f"share {share:#.4g}, for the best linear gain in the set point's mode"
