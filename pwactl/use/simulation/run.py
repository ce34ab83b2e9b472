"""``simulate``: checks what it is given and puts the parts together."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array, positive_number
from pwactl.control.choice import (
    ControllerLike,
    require_same_sizes,
    require_sample_time,
)
from pwactl.control.controller import Controller
from pwactl.control.of_design import controller_of, plant_as_read, split_design, stated_commands
from pwactl.control.safety_filter import SafetyFilter
from pwactl.control.static_law import StaticLaw
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate
from pwactl.use.simulation.closed_loop import ClosedLoop
from pwactl.use.simulation.command import Command, CommandLike, as_command, hostile_inputs
from pwactl.use.simulation.course import as_course
from pwactl.use.simulation.covered import are_covered
from pwactl.use.simulation.goal import Band, as_goal
from pwactl.use.simulation.hold import Hold
from pwactl.use.simulation.integrator import Integrator
from pwactl.use.simulation.laws import Law, RunningController, no_input
from pwactl.use.simulation.lyapunov_guard import LyapunovGuard
from pwactl.use.simulation.postprocess import Postprocessor
from pwactl.use.simulation.result import Trajectories
from pwactl.use.simulation.signals import TimeFunction, as_disturbance, as_noise
from pwactl.use.simulation.stopping import StoppingRule, UntilSettled
from pwactl.use.simulation.timing import Timing, chosen_timing, watching_time

MAX_SAMPLES = 1_000_000


def simulate(
    design: Certificate | Plant,
    start: ArrayLike,
    until: float | None = None,
    *,
    controller: ControllerLike | None = None,
    command: CommandLike | None = None,
    system: Plant | None = None,
    case: str = "random",
    sample_time: float | None = None,
    delay: float | None = None,
    running: bool = False,
    disturbance: ArrayLike | TimeFunction | None = None,
    noise: ArrayLike | TimeFunction | None = None,
    seed: int = 0,
    band: Band | None = None,
    tolerance: float = 1e-5,
) -> Any:
    """Run the closed loop from one state, or from each of a batch.

    The loop is the one that the plant states, with its sampling, delay, errors and ranges.

    Args:
        design: A certificate, for its plant, its controller or filter, and V. Or just a plant.
        start: One state (n,), for a ``Trajectory``, or a batch (k, n), for ``Trajectories``.
        until: The final time. By default a run ends once it is well within the settling tolerance,
            has stayed in the target set, is at rest elsewhere, or is on a periodic orbit. A
            filter's run that cannot end so lasts long enough to cross the domain a few times.
        controller: In place of the certificate's, or behind its filter: a ``Controller``, or any
            function from the state to the input, which may take one state or a batch, and may
            jump. A controller with memory needs a sample time and ``until``.
        command: Each ``Sample``'s ``command``: a value, a schedule ``{time: value}``, or a function
            of time. A filter with no controller takes it as the wanted input, and by default gets
            a random sequence that pushes it against the limits.
        system: A plant to run in place of the design's, in its own loop. The set point stays the
            design's.
        case: What the parameters and the loop's errors do. ``"random"`` draws them from within
            their bounds, ``"worst"`` keeps choosing those that raise V fastest, and ``"nominal"``
            has the nominal parameters and no errors.
        sample_time: Sample at this interval, not the loop's, and hold the input in between.
        delay: The time from a sample to its input's arrival, in place of the loop's. It needs a
            sample time. Until the first input arrives, the plant gets its ``start_input``.
        running: Skip that wait, as in a loop that is already running: the first input acts at once.
        disturbance: Added to the state's velocity: one vector, or a function of time that gives it.
        noise: Added to the state that the controller sees, in place of the loop's errors of
            measurement: a function of time, or under sampling the standard deviation of Gaussian
            noise on each state.
        seed: Of the random case, that sequence and the Gaussian noise.
        band: The settling tolerance. A run has settled when it stays within this share of the
            domain's half-extent from the set point, on every axis. It may also be a function of
            states (k, n) that is at most 0 where a run has settled. By default it is 0.01, or the
            certificate's target set if that reaches farther.
        tolerance: The error allowed in one step, over the distance from the set point.
    """
    certificate, designed = split_design(design)
    plant = _plant(system, designed)
    starts, single = _checked_starts(start, plant)
    controller = controller_of(design, controller)
    if certificate is None and isinstance(controller, SafetyFilter):
        certificate = controller.certificate
    sensors = plant_as_read(controller, plant).sensors
    require_sample_time(controller, plant.loop.sample_time if sample_time is None else sample_time)
    timing = chosen_timing(plant, sample_time, delay, running)
    errors = as_noise(noise, designed, seed, sampled=timing is not None)
    forcing = as_disturbance(disturbance, designed)

    asked = None if command is None else as_command(command, stated_commands(controller))
    is_bare_filter = isinstance(controller, SafetyFilter) and controller.controller is None
    is_timed = callable(disturbance) or callable(noise) or asked is not None or is_bare_filter
    until = _final_time(until, controller, designed, timing, is_timed, asked)
    if is_bare_filter and asked is None and until is not None:
        asked = hostile_inputs(designed, len(starts), until, seed)

    lyapunov = certificate.lyapunov if certificate else None
    course = as_course(case, plant, len(starts), seed, lyapunov, measures=errors is None)
    start_input = (designed if plant.loop.start_input is None else plant).start_input
    law: Law | None = no_input
    at_work = hold = None
    if controller is not None:
        at_work = RunningController(controller, starts, designed.n_inputs, asked)
        if timing:
            hold = Hold(at_work, starts, start_input, timing, course, errors, sensors)
        law = hold or at_work.law
    assert law is not None
    loop = ClosedLoop(course, designed, law, forcing, None if hold else errors, bool(hold), at_work)

    positions, goal = loop.positions(starts), as_goal(band, designed, certificate)
    if until is None:
        stopping: StoppingRule = UntilSettled(loop, positions, goal, timing.age if timing else 0)
    else:
        stopping = StoppingRule(until, autonomous=not (hold or is_timed))
    guard = None
    if isinstance(controller, StaticLaw) and not hold:
        guard = LyapunovGuard(controller.certificate.lyapunov, loop, positions)
    integrator = Integrator(loop, positions, stopping, _checked_tolerance(tolerance), guard)
    _run_to_the_end(integrator, hold, asked)

    covered = np.zeros(len(starts), bool)
    if certificate and not (forcing or errors):
        covered = are_covered(certificate, starts, plant, controller, timing)
    waits = bool(timing and timing.waits)
    runs = Postprocessor(integrator, certificate, goal, hold, covered, waits).trajectories()
    return runs[0] if single else Trajectories(runs)


def _run_to_the_end(integrator: Integrator, hold: Hold | None, command: Command | None) -> None:
    stopping = integrator.stopping
    if hold and stopping.duration > MAX_SAMPLES * hold.period:
        raise InputError(
            f"sample_time: a run of {stopping.duration:.3g} would pass the limit of "
            f"{MAX_SAMPLES:,} samples. Sample less often, or give a shorter until"
        )
    while hold and len(integrator.running):
        hold.advance(integrator)
    if command and not hold:  # Stop at each jump, or a long step could pass over a short pulse.
        for time in command.jumps[command.jumps < stopping.until]:
            integrator.advance(time)
    integrator.advance(stopping.until)


def _final_time(
    until: float | None,
    controller: Controller | None,
    plant: Plant,
    timing: Timing | None,
    is_timed: bool,
    command: Command | None,
) -> float | None:
    """None if the run can end by itself, since the plant's state tells all that is to come."""
    if until is not None:
        return positive_number(until, "until")
    if not is_timed and (controller is None or controller.is_static):
        return None
    if isinstance(controller, SafetyFilter):
        last_jump = command.jumps.max(initial=0) if command else 0
        return float(last_jump + watching_time(plant, timing))
    if is_timed:
        raise InputError(
            "until: is needed when the disturbance or the noise is a function of time, and with a "
            "command"
        )
    raise InputError(
        "until: is needed for a controller with memory, which may change while the plant rests"
    )


def _checked_starts(start: ArrayLike, plant: Plant) -> tuple[Floats, bool]:
    """The starts as rows, and whether there was just one state."""
    given, n = np.atleast_1d(finite_array(start, "start")), plant.n_states
    if given.ndim > 2 or given.shape[-1] != n or not given.size:
        raise InputError(f"start: expected {n} number(s), or rows of {n}, got shape {given.shape}")
    starts = np.atleast_2d(given)
    if (outside := ~plant.domain.contains(starts, 1e-9)).any():
        raise InputError(f"start: {starts[outside][0].tolist()} is outside the plant's domain")
    return starts, given.ndim == 1


def _plant(system: Plant | None, nominal: Plant) -> Plant:
    if system is None:
        return nominal
    if not isinstance(system, Plant):
        raise InputError(f"system: expected a plant, got {system!r:.60}")
    require_same_sizes(system, nominal, "system")
    return system


def _checked_tolerance(tolerance: float) -> float:
    if not 1e-10 <= (value := positive_number(tolerance, "tolerance")) <= 1e-2:
        raise InputError(f"tolerance: expected a number from 1e-10 to 0.01, got {tolerance!r}")
    return value
