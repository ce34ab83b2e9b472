"""``simulate``: checks what it is given and puts the parts together."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array, positive_number
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use.simulation.hold import Hold
from pwactl.use.simulation.integrator import Integrator
from pwactl.use.simulation.laws import Controller, RegionController, as_law, require_same_sizes
from pwactl.use.simulation.loop import Loop
from pwactl.use.simulation.lyapunov_guard import LyapunovGuard
from pwactl.use.simulation.postprocess import Band, Postprocessor
from pwactl.use.simulation.result import Trajectories
from pwactl.use.simulation.signals import TimeFunction, as_disturbance, as_noise
from pwactl.use.simulation.stopping import StoppingRule, UntilSettled

MAX_SAMPLES = 1_000_000


def simulate(
    design: ClosedLoopCertificate | Plant,
    start: ArrayLike,
    until: float | None = None,
    *,
    controller: Controller | None = None,
    system: Plant | None = None,
    sample_time: float | None = None,
    delay: float = 0,
    disturbance: ArrayLike | TimeFunction | None = None,
    noise: ArrayLike | TimeFunction | None = None,
    seed: int = 0,
    band: float | Callable[[Floats], ArrayLike] = 0.01,
    tolerance: float = 1e-5,
) -> Any:
    """Run the closed loop from one state, or from each of a batch.

    Args:
        design: A certificate, for its plant, controller and V. Or just a plant.
        start: One state (n,), for a ``Trajectory``, or a batch (k, n), for ``Trajectories``.
        until: The final time. By default a run ends once it is well inside the band, is at rest
            elsewhere, or is on a periodic orbit.
        controller: Any function from the state to the input, in place of the certificate's. It
            may take one state or a batch, and may jump.
        system: A plant to run in place of the design's. The set point stays the design's.
        sample_time: Sample the state at this interval and hold the input in between.
        delay: The time from a sample to its input's arrival. It needs ``sample_time``.
        disturbance: Added to the state's velocity: one vector, or a function of time that gives it.
        noise: Added to the state that the controller sees: a function of time, or under sampling
            the standard deviation of Gaussian noise on each state.
        seed: Of the Gaussian noise.
        band: A run has settled when it stays within this fraction of the domain's half-extent from
            the set point, on every axis. Or a function of states (k, n), at most 0 within the band.
        tolerance: The error allowed in one step, over the distance from the set point.
    """
    certificate, nominal = split_design(design)
    plant = _plant(system, nominal)
    starts, single = checked_starts(start, plant, "start")
    if until is None and (callable(disturbance) or callable(noise)):
        raise InputError("until: is needed when the disturbance or the noise is a function of time")
    controller = choose_controller(controller, certificate, nominal)
    law = as_law(controller, nominal, len(starts))
    errors = as_noise(noise, nominal, seed, sampled=sample_time is not None)
    hold = None
    if sample_time is not None:
        period = _checked_sample_time(sample_time, nominal)
        hold = Hold(law, starts, nominal.set_input, period, checked_delay(delay), errors)
    elif checked_delay(delay):
        raise InputError("delay: needs sample_time. For a continuous delay, sample much faster")

    forcing = as_disturbance(disturbance, nominal)
    loop = Loop(plant, nominal, hold or law, forcing, None if hold else errors)
    positions = loop.positions(starts)
    excess, radius = as_band(band, nominal)
    if until is None:
        stopping: StoppingRule = UntilSettled(loop, positions, radius, hold.lag if hold else 0)
    else:
        autonomous = not (hold or callable(disturbance) or callable(noise))
        stopping = StoppingRule(positive_number(until, "until"), autonomous=autonomous)
    if hold and stopping.duration > MAX_SAMPLES * hold.period:
        raise InputError(
            f"sample_time: a run of {stopping.duration:.3g} would pass the limit of "
            f"{MAX_SAMPLES:,} samples. Sample less often, or give a shorter until"
        )
    guard = None
    if isinstance(controller, RegionController) and not hold:
        guard = LyapunovGuard(controller.certificate.lyapunov, loop, positions)
    integrator = Integrator(loop, positions, stopping, _checked_tolerance(tolerance), guard)
    while hold and len(integrator.running):
        hold.advance(integrator)
    integrator.advance(stopping.until)
    runs = Postprocessor(
        integrator, certificate, excess, hold.period if hold else None
    ).trajectories()
    return runs[0] if single else Trajectories(runs)


def split_design(
    design: ClosedLoopCertificate | Plant,
) -> tuple[ClosedLoopCertificate | None, Plant]:
    """The certificate, if ``design`` is one, and the plant."""
    if isinstance(design, ClosedLoopCertificate):
        return design, design.system
    if not isinstance(design, Plant):
        raise InputError(
            f"design: expected a certificate or a plant, got {design!r:.60}. "
            "ClosedLoopCertificate.load and load_problem read them from files"
        )
    return None, design


def choose_controller(
    controller: Controller | None, certificate: ClosedLoopCertificate | None, plant: Plant
) -> Controller | None:
    """The given controller, or else the certificate's. None for a plant without input."""
    if not plant.n_inputs:
        if controller is not None:
            raise InputError("controller: the plant has no input")
        return None
    if certificate and (controller is None or controller is certificate.controller):
        return RegionController(certificate)
    if controller is None:
        raise InputError("controller: is needed, since the plant has an input and no certificate")
    return controller


def checked_starts(start: ArrayLike, plant: Plant, field: str) -> tuple[Floats, bool]:
    """The starts as rows, and whether there was just one state."""
    given, n = np.atleast_1d(finite_array(start, field)), plant.n_states
    if given.ndim > 2 or given.shape[-1] != n or not given.size:
        raise InputError(
            f"{field}: expected {n} number(s), or rows of {n}, got shape {given.shape}"
        )
    starts = np.atleast_2d(given)
    if (outside := ~plant.domain.contains(starts, 1e-9)).any():
        raise InputError(f"{field}: {starts[outside][0].tolist()} is outside the plant's domain")
    return starts, given.ndim == 1


def _plant(system: Plant | None, nominal: Plant) -> Plant:
    if system is None:
        return nominal
    if not isinstance(system, Plant):
        raise InputError(f"system: expected a plant, got {system!r:.60}")
    require_same_sizes(system, nominal, "system")
    return system


def _checked_sample_time(sample_time: float, plant: Plant) -> float:
    period = positive_number(sample_time, "sample_time")
    if not plant.n_inputs:
        raise InputError("sample_time: the plant has no input to hold")
    return period


def checked_delay(delay: float) -> float:
    """``delay`` as one number from 0 up."""
    return positive_number(delay, "delay") if finite_array(delay, "delay").any() else 0.0


def _checked_tolerance(tolerance: float) -> float:
    if not 1e-10 <= (value := positive_number(tolerance, "tolerance")) <= 1e-2:
        raise InputError(f"tolerance: expected a number from 1e-10 to 0.01, got {tolerance!r}")
    return value


def as_band(band: float | Callable[[Floats], ArrayLike], plant: Plant) -> tuple[Band, float]:
    """The band as a function, and a distance from the set point that is well inside it."""
    if callable(band):
        return partial(_own_band, band), 1e-5
    width = positive_number(band, "band")
    half, radius = plant.extent / 2, min(width, 0.01) / 100
    return lambda x: np.abs((x - plant.set_point) / half).max(axis=1) - width, radius


def _own_band(band: Callable[[Floats], ArrayLike], states: Floats) -> Floats:
    excess = band(states)
    if np.shape(excess) != (len(states),) or np.asarray(excess).dtype == bool:
        raise InputError(
            "band: expected a number for each row of states, at most 0 within the band"
        )
    return finite_array(excess, "band")
