"""``simulate``: checks what it is given and puts the parts together."""

from __future__ import annotations

import warnings
from functools import partial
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
from pwactl.control.of_design import (
    controller_of,
    is_bare_filter,
    plant_as_read,
    split_design,
    stated_commands,
)
from pwactl.control.safety_filter import SafetyFilter
from pwactl.control.static_law import StaticLaw
from pwactl.control.tracker import Tracker
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate
from pwactl.proof.tracker import TrackerCertificate
from pwactl.use.simulation.closed_loop import ClosedLoop
from pwactl.use.simulation.command import Command, CommandLike, as_command, hostile_inputs
from pwactl.use.simulation.course import as_course
from pwactl.use.simulation.covered import are_covered
from pwactl.use.simulation.following import Following
from pwactl.use.simulation.goal import Band, as_goal
from pwactl.use.simulation.hold import Hold
from pwactl.use.simulation.integrator import Integrator
from pwactl.use.simulation.laws import Law, RunningController, no_input
from pwactl.use.simulation.loads import Loads
from pwactl.use.simulation.lyapunov_guard import LyapunovGuard
from pwactl.use.simulation.postprocess import Postprocessor
from pwactl.use.simulation.result import Trajectories
from pwactl.use.simulation.schedule import ScheduleLike
from pwactl.use.simulation.signals import TimeFunction, as_disturbance, as_noise
from pwactl.use.simulation.stopping import StoppingRule, UntilSettled
from pwactl.use.simulation.timing import Timing, chosen_timing, watching_time
from pwactl.use.tracking_terms import command_terms

MAX_SAMPLES = 1_000_000


def simulate(
    design: Certificate | Plant,
    start: ArrayLike,
    until: float | None = None,
    *,
    controller: ControllerLike | None = None,
    command: CommandLike | None = None,
    parameters: ScheduleLike | None = None,
    system: Plant | None = None,
    case: str = "random",
    sample_time: float | None = None,
    delay: float | None = None,
    running: bool = False,
    disturbance: ScheduleLike | TimeFunction | None = None,
    noise: ArrayLike | TimeFunction | None = None,
    seed: int = 0,
    band: Band | None = None,
    tolerance: float = 1e-5,
) -> Any:
    """Run the closed loop from one state, or from each of a batch.

    The loop is the one that the plant states, with its sampling, delay, errors and ranges.

    Args:
        design: A certificate, for its plant, its controller, filter or tracker, and V. Or a plant.
        start: One state (n,), for a ``Trajectory``, or a batch (k, n), for ``Trajectories``.
        until: The final time. By default a run ends once it is well within the settling tolerance,
            has stayed in the target set, is at rest elsewhere, or is on a periodic orbit. A
            filter's run that cannot end so lasts long enough to cross the domain a few times. A
            tracker's goes on past the last step for twice as long as its slowest move.
        controller: In place of the certificate's, or behind its filter: a ``Controller``, or any
            function from the state to the input, which may take one state or a batch, and may
            jump. A controller with memory needs a sample time and ``until``.
        command: Each ``Sample``'s ``command``: a value, a schedule ``{time: value}``, or a function
            of time. A value may be ``{name: number}``, and in a batch it may have a row for each
            run. A plant's commands are at first those of its set point. A filter with no controller
            takes it as the wanted input, and by default gets random pushes against the limits.
        parameters: Values ``{name: number}`` for some of the plant's parameters, or a schedule of
            those, such as ``{2: {"load": 0.5}}``. Until its first step each is nominal. They may
            leave their ranges. The other parameters follow ``case``.
        system: A plant to run in place of the design's, in its own loop. The set point stays the
            design's.
        case: What the parameters and the loop's errors do. ``"random"`` draws them from within
            their bounds, ``"worst"`` keeps choosing those that raise V fastest, and ``"nominal"``
            has the nominal parameters and no errors.
        sample_time: Sample at this interval, not the loop's, and hold the input in between.
        delay: The time from a sample to its input's arrival, in place of the loop's. It needs a
            sample time. Until the first input arrives, the plant gets its ``start_input``.
        running: Skip that wait, as in a loop that is already running: the first input acts at once.
        disturbance: Added to the state's velocity: a value, a schedule or a function of time.
        noise: Added to the state that the controller sees, in place of the loop's errors of
            measurement: a function of time, or under sampling the standard deviation of Gaussian
            noise on each state.
        seed: Of the random case, that sequence and the Gaussian noise.
        band: The settling tolerance. A run has settled when it stays within this share of the
            domain's half-extent from the set point, on every axis. It may also be a function of
            states (k, n) that is at most 0 where a run has settled. By default it is 0.01, or the
            certificate's target set if that reaches farther. Under a plant's commands it is about
            the last one, and by default no less than a tracker's accuracy.
        tolerance: The error allowed in one step, over the distance from the set point.
    """
    certificate, designed = split_design(design)
    plant = _plant(system, designed)
    starts, single = _checked_starts(start, plant)
    controller = controller_of(design, controller)
    if certificate is None and isinstance(controller, SafetyFilter | Tracker):
        certificate = controller.certificate
    as_read = plant_as_read(controller, plant)
    require_sample_time(controller, plant.loop.sample_time if sample_time is None else sample_time)
    timing = chosen_timing(plant, sample_time, delay, running)
    errors = as_noise(noise, designed, seed, sampled=timing is not None)
    forcing = as_disturbance(disturbance, designed) if callable(disturbance) else None
    loads = Loads.of(plant, parameters, None if callable(disturbance) else disturbance, len(starts))

    asked = _command(command, controller, as_read, len(starts))
    jumps = np.union1d(loads.jumps, asked.jumps if asked else [])
    is_timed = bool(forcing or callable(noise) or asked or len(jumps)) or is_bare_filter(controller)
    until = _final_time(until, controller, timing, is_timed, jumps)
    following = None
    if is_bare_filter(controller):
        assert until is not None
        asked = asked or hostile_inputs(designed, len(starts), until, seed)
    elif asked and as_read.commands:
        following = Following(as_read, asked, loads.jumps, _accuracy(certificate, as_read), band)

    lyapunov, varied = certificate.lyapunov if certificate else None, loads.plant_to_run()
    course = as_course(case, varied, len(starts), seed, lyapunov, measures=errors is None)
    loads.apply(course, 0)
    start_input = (designed if plant.loop.start_input is None else plant).start_input
    law: Law | None = no_input
    at_work = hold = None
    if controller is not None:
        at_work = RunningController(controller, starts, designed.n_inputs, asked)
        if timing:
            hold = Hold(at_work, starts, start_input, timing, course, errors, as_read.sensors)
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
    _run_to_the_end(integrator, hold, asked, loads)

    covered = np.zeros(len(starts), bool)
    if certificate and not (forcing or errors):
        covered = are_covered(certificate, starts, plant, controller, timing) & loads.are_as_stated
    waits = bool(timing and timing.waits)
    runs = Postprocessor(
        integrator, plant, certificate, goal, following, loads.jumps, hold, covered, waits
    ).trajectories()
    return runs[0] if single else Trajectories(runs)


def _command(
    given: CommandLike | None, controller: Controller | None, plant: Plant, count: int
) -> Command | None:
    """What ``controller`` is asked for. One that follows the plant's commands always gets some."""
    stated = stated_commands(controller, plant)
    if given is None:
        if not stated or is_bare_filter(controller):
            return None
        given = stated
    command = as_command(given, stated, count)
    if not isinstance(controller, Tracker):
        return command
    followed = command.clipped(plant.commands.lower, plant.commands.upper)  # as a tracker does
    steps = np.r_[0.0, command.jumps]
    runs, times = np.tile(np.arange(count), len(steps)), steps.repeat(count)
    if not np.allclose(followed.at(runs, times), command.at(runs, times), rtol=1e-9, atol=0):
        ranges = ", ".join(command_terms(plant))
        warnings.warn(f"command: is clipped, since the tracker takes {ranges}", stacklevel=3)
    return followed


def _accuracy(certificate: Certificate | None, plant: Plant) -> Floats:
    """(c,): a tracker's, also for another controller in its place, so that the two compare."""
    proven = certificate.accuracy if isinstance(certificate, TrackerCertificate) else {}
    return np.array([proven.get(name, 0.0) for name in plant.commands.names])


def _run_to_the_end(
    integrator: Integrator, hold: Hold | None, command: Command | None, loads: Loads
) -> None:
    stopping = integrator.stopping
    if hold and stopping.duration > MAX_SAMPLES * hold.period:
        raise InputError(
            f"sample_time: a run of {stopping.duration:.3g} would pass the limit of "
            f"{MAX_SAMPLES:,} samples. Sample less often, or give a shorter until"
        )
    advance = partial(hold.advance, integrator) if hold else integrator.advance
    # Under continuous feedback, a long step could pass over a short pulse of the command.
    stops = np.union1d(loads.jumps, command.jumps if command and not hold else [])
    for time in stops[stops < stopping.until]:
        advance(time)
        if time in loads.jumps and len(integrator.running):
            loads.apply(integrator.loop.course, time)
            integrator.restart(integrator.running)
    advance(stopping.until)


def _final_time(
    until: float | None,
    controller: Controller | None,
    timing: Timing | None,
    is_timed: bool,
    jumps: Floats,
) -> float | None:
    """None if the run can end by itself, since the plant's state tells all that is to come."""
    if until is not None:
        return positive_number(until, "until")
    if not is_timed and (controller is None or controller.is_static):
        return None
    if isinstance(controller, SafetyFilter | Tracker):
        return float(jumps.max(initial=0) + watching_time(controller.certificate, timing))
    if is_timed:
        raise InputError(
            "until: is needed with a command or a load step, and when the disturbance or the noise "
            "is a function of time"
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
