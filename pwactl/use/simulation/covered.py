"""Whether a certificate's claim holds for a simulated run."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.control.controller import Controller
from pwactl.control.min_norm import MinNormController
from pwactl.control.of_design import filter_of
from pwactl.control.safety_filter import SafetyFilter
from pwactl.control.static_law import StaticLaw
from pwactl.control.tracker import Tracker
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate
from pwactl.use.coverage import needs_even_samples
from pwactl.use.simulation.timing import Timing

_PROVEN = (StaticLaw, MinNormController, SafetyFilter, Tracker)  # and none of their subclasses


def are_covered(
    certificate: Certificate,
    starts: Floats,
    plant: Plant,
    controller: Controller | None,
    timing: Timing | None,
) -> Mask:
    """For each start, whether it is known to be proven, with this plant, controller and timing."""
    proven = certificate.system
    own_plant = plant is proven or (
        type(plant) is type(proven) and plant in (proven, proven.nominal())
    )
    guard = filter_of(certificate)
    own_controller = controller is None or (
        type(controller) in _PROVEN
        and (
            getattr(controller, "certificate", None) is certificate
            or (guard is not None and filter_of(controller) is guard)
        )
    )
    region = certificate.start_region if timing and timing.waits else certificate.region
    if region is None or not (own_plant and own_controller and _is_in_time(proven, timing)):
        return np.zeros(len(starts), bool)
    return region.contains(starts)


def _is_in_time(proven: Plant, timing: Timing | None) -> bool:
    if timing is None:
        return True
    loop = proven.loop
    if needs_even_samples(proven):  # A sum or an observer rests on both times.
        return timing.period == loop.sample_time and timing.delay <= loop.delay
    longest = loop.age * (1 + 1e-12)  # but for rounding
    return timing.age <= longest and (timing.delay <= loop.delay or not timing.waits)
