"""Telling a user that the region is far smaller than what saturated LQR brings home.

The comparison is a short simulation of the nominal plant from states all over the domain. The input
is held over each step h, which is exact for A, the plant's Jacobian at the set point. A run is
brought home if it stays in the domain, and the regulator's cost to go, x' P x, still falls
exponentially at its end.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.base import Plant
from pwactl.plant.fixed_step import FixedStep
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.search.diagnosis import too_fast_for_sampling
from pwactl.search.parts.laws import SaturatedGain
from pwactl.search.problem import ScaledProblem
from pwactl.search.regulator import Regulator, lqr

FAR_SMALLER = 0.5  # of LQR's share. A search that is near the plant's limit is well above that.
STARTS = 400  # The share is then good to 0.05 at worst: two standard errors of random starts.
HORIZON = 24  # in units of 1 / |pole|, for the smallest pole: several turns, or a full decay
LEAST_STEPS = 500  # about 20 to that unit
MOST_STEPS = 2000  # This keeps the check under a second. A plant that needs more is not judged.
ARRIVED = 1e-3  # of the half-extent. So near the set point, rounding may stop the cost's fall.
KEPT_DECAY = 0.9  # the share of the linear loop's decay rate that holding the input must leave
REMAINDER_STEP = 0.3  # h times the fastest rate that A leaves out, which is not integrated exactly
NEAR_THE_CAP = 0.25  # of max_simplices. A larger table may have been kept small by that cap.

_CHOSEN_LIMITS = {"decay_rate", "controller", "mesh", "constraints"}


class SmallRegionWarning(UserWarning):
    """The search did poorly: saturated LQR brings home far more than the region holds."""


@dataclass(frozen=True)
class LQRShare:
    """The ``share`` of the domain that saturated LQR brought home, and its standard ``error``."""

    share: float
    error: float


def small_region_message(certificate: ClosedLoopCertificate) -> str | None:
    """Both shares and what to try, if the region is far smaller for no reason of the user's own."""
    system, share = certificate.system, certificate.region.share
    if share >= FAR_SMALLER or _was_held_back(certificate):
        return None
    found = lqr_share(system.nominal())
    if found is None or share >= FAR_SMALLER * (found.share - 2 * found.error):
        return None
    plant = "" if system.is_exact else " of the nominal plant in an ideal loop"
    return (
        f"the region's share is {share:.2g}, but saturated LQR brings home about {found.share:.2g} "
        f"in a quick simulation{plant}, which proves nothing. Try {_remedies(certificate)}"
    )


def _was_held_back(certificate: ClosedLoopCertificate) -> bool:
    """Whether the search was cut short, or the user asked for something that costs region."""
    provenance = certificate.provenance
    settings = provenance.get("settings", {})
    near_the_cap = len(certificate.modes) > NEAR_THE_CAP * settings.get("max_simplices", np.inf)
    return bool(
        provenance.get("ending") != "finished"
        or _CHOSEN_LIMITS & settings.keys()
        or settings.get("effort", 1) < 1
        or near_the_cap
    )


def _remedies(certificate: ClosedLoopCertificate) -> str:
    system = certificate.system
    remedies = ["the default method"] if certificate.provenance.get("method") != "auto" else []
    remedies += ["more effort", "a domain that holds only the states that you need"]
    if stiffness := too_fast_for_sampling(system):
        remedies.insert(0, f"a model without {stiffness}")
    if not system.is_exact:
        remedies.append("narrower ranges or a faster loop")
    if system.n_states > 4:
        remedies.append("a model with at most four states")
    return f"{', '.join(remedies)}, or certifying that gain: controller=SaturatedGain.lqr(plant)"


@lru_cache(maxsize=1)  # The warning and the summary both ask.
def lqr_share(system: Plant) -> LQRShare | None:
    """What saturated LQR brings home, or None if there is no LQR, or no quick way to tell."""
    regulator = lqr(ScaledProblem(system))
    if not system.n_inputs or not regulator.slowest:
        return None
    return share_brought_home(system, regulator, SaturatedGain.lqr(system))


@np.errstate(all="ignore")
def share_brought_home(system: Plant, regulator: Regulator, law: SaturatedGain) -> LQRShare | None:
    """Likewise for any ``law``, which is this ``regulator`` in the plant's units."""
    problem = ScaledProblem(system)
    scaling = problem.scaling
    x = _spread_over_domain(system)  # (k, n): the runs that are still in the domain
    starts, horizon = len(x), HORIZON / np.abs(regulator.poles).min()
    if not starts or (stepping := _stepping(problem, regulator, x, law(x), horizon)) is None:
        return None
    steps, step = stepping

    def velocity(u: Floats, z: Floats) -> Floats:
        return scaling.scale_velocities(system.velocity(scaling.unscale_states(z), u))

    def cost_to_go(z: Floats) -> Floats:
        return np.vecdot(z @ regulator.cost, z)

    z = scaling.scale_states(x)
    earlier = cost_to_go(z)
    for index in range(steps):
        if index == 3 * steps // 4:
            earlier = cost_to_go(z)
        z = step(partial(velocity, law(x)), z)
        x = scaling.unscale_states(z)
        inside = system.domain.contains(np.nan_to_num(x)) & np.isfinite(x).all(axis=1)
        x, z, earlier = x[inside], z[inside], earlier[inside]
    # In the last quarter it must fall at half the linear loop's rate, unless the run has arrived.
    falls = cost_to_go(z) <= earlier * np.exp(-regulator.slowest * horizon / 4)
    share = float((falls | (np.abs(z).max(axis=1) < ARRIVED)).sum() / starts)
    return LQRShare(share, (share * (1 - share) / starts) ** 0.5)


def _spread_over_domain(system: Plant) -> Floats:
    """Up to STARTS states. Multiples of irrational numbers fill a box more evenly than chance."""
    strides = np.sqrt([2, 3, 5, 7, 11, 13][: system.n_states])
    box = system.domain.bounds[0] + np.outer(np.arange(1, 10 * STARTS), strides) % 1 * system.extent
    return box[system.domain.contains(box)][:STARTS]


def _stepping(
    problem: ScaledProblem, regulator: Regulator, x: Floats, u: Floats, horizon: float
) -> tuple[int, FixedStep] | None:
    """How many steps the horizon needs, and such a step in scaled states.

    The steps must resolve what A leaves out at the states ``x``, and holding the input must leave
    the linear loop most of its decay.
    """
    system, scaling, n = problem.system, problem.scaling, problem.n
    a = scaling.linearised(system)[0].mean(axis=0)
    elsewhere = np.nan_to_num(
        scaling.scale_jacobians(*system.jacobians(x, u))[0], posinf=0, neginf=0
    )
    # The 90th percentile, since a Jacobian such as that of sqrt(x) has no bound near a wall.
    left_out = np.quantile(np.abs(np.linalg.eigvals(elsewhere - a)).max(axis=1), 0.9)
    steps = int(max(LEAST_STEPS, horizon * left_out / REMAINDER_STEP))
    while steps <= MOST_STEPS:
        h = horizon / steps
        step = FixedStep(h, n, a)
        held = np.eye(n) + step.response @ regulator.loop
        if np.isfinite(held).all():
            radius = np.abs(np.linalg.eigvals(held)).max()
            if radius <= np.exp(-KEPT_DECAY * regulator.slowest * h):
                return steps, step
        steps *= 2
    return None
