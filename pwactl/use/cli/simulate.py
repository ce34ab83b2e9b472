"""``pwactl simulate``: one closed-loop run, as CSV."""

import argparse
import sys
from functools import partial
from typing import Any

import numpy as np

from pwactl.control.choice import ControllerLike
from pwactl.control.min_norm import MinNormController
from pwactl.control.of_design import filter_of
from pwactl.errors import InputError, PwactlError
from pwactl.plant.io.files import load_problem
from pwactl.proof.base import Certificate
from pwactl.proof.loading import load_certificate
from pwactl.use._paths import require_csv
from pwactl.use.cli._options import (
    from_zero,
    listed_or_named,
    named,
    numbers,
    positive,
    schedule,
    timed,
)
from pwactl.use.cli._run_summary import fault, summary
from pwactl.use.simulation import Trajectory, simulate
from pwactl.use.simulation.course import CASES
from pwactl.use.simulation.result import as_csv

_SCHEDULES = {"command": "command", "parameter": "parameters", "disturbance": "disturbance"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("certificate", metavar="CERT", help="a certificate file")
    add(
        "--from",
        dest="start",
        type=numbers,
        metavar="X1,X2,...",
        help="the start (default with a schedule: the set point)",
    )
    add("--until", type=positive, metavar="T", help="the final time (default: once it has settled)")
    add("--controller", choices=("cpa", "min-norm"), help="the controller (default: cpa)")
    step = partial(add, action="append")
    step(
        "--command",
        type=timed(listed_or_named),
        metavar="[T:]VALUES",
        help="from the time T, a tracker's commands or the input that a filter is asked for, as "
        "1,2 or NAME=1; may be repeated (a filter's default: pushes against the limits)",
    )
    step(
        "--parameter",
        type=timed(named),
        metavar="[T:]NAME=VALUE",
        help="a load step: from the time T, a parameter has this value; may be repeated",
    )
    step(
        "--disturbance",
        type=timed(listed_or_named),
        metavar="[T:]VALUES",
        help="from the time T, this is added to the states' velocities; may be repeated",
    )
    add(
        "--gain",
        type=numbers,
        action="append",
        metavar="K1,K2,...",
        help="run u = u* + K (x - x*) behind a filter; one row of K for each input",
    )
    add("--problem", metavar="PROBLEM", help="run this plant in place of the certificate's")
    add(
        "--case", choices=CASES, default="random", help="of parameters and errors (default: random)"
    )
    add("--seed", type=int, default=0, metavar="N", help="of the random case")
    add("--sample-time", type=positive, metavar="T", help="between samples (default: the loop's)")
    add(
        "--delay",
        type=from_zero,
        metavar="T",
        help="from a sample to its input (default: the loop's)",
    )
    add("--running", action="store_true", help="skip the wait for the first input")
    add("-o", "--output", metavar="FILE.csv", help="where the rows go (default: standard output)")
    add("--plot", metavar="FILE", help="draw the commands, states and inputs against time")


def run(arguments: argparse.Namespace) -> int:
    """Simulate, write the rows and say how the run ended."""
    if arguments.output is not None:
        require_csv(arguments.output)
    if arguments.plot is not None:
        from pwactl.use.plots.files import require_format, save_run_figure

        require_format(arguments.plot)
    certificate = load_certificate(arguments.certificate)
    trajectory = _simulate(certificate, arguments)
    if cause := _why_unproven(certificate, trajectory, arguments):
        print(f"pwactl: {cause}, so nothing is proven", file=sys.stderr)
    # Whoever asks for a plot at a terminal does not want thousands of rows there too.
    is_watched = arguments.plot is not None and sys.stdout.isatty()
    broken = fault(trajectory)
    if arguments.output is None and (broken or not is_watched):
        sys.stdout.write(as_csv(trajectory.columns()))
    if broken:
        hint = ". Leave out -o to see the rows" if arguments.output else ""
        raise PwactlError(broken + hint)
    if arguments.plot is not None:
        save_run_figure(trajectory, arguments.plot)
    if arguments.output is not None:
        trajectory.save(arguments.output)
    print(summary(trajectory), file=sys.stderr if arguments.output is None else sys.stdout)
    return 0


def _simulate(certificate: Certificate, arguments: argparse.Namespace) -> Trajectory:
    schedules: dict[str, Any] = {
        field: schedule(steps, f"--{flag}")
        for flag, field in _SCHEDULES.items()
        if (steps := getattr(arguments, flag))
    }
    if arguments.start is None and not schedules:
        raise InputError("--from: is needed, unless --command or a load step moves the plant")
    start = arguments.start or certificate.system.set_point
    if len(start) != (n := certificate.system.n_states):
        raise InputError(f"--from: the plant has {n} state(s), got {len(start)} number(s)")
    system = None
    if arguments.problem is not None:
        system = load_problem(arguments.problem, any_set_point=bool(filter_of(certificate)))
    return simulate(
        certificate,
        [start],
        arguments.until,
        controller=_controller(certificate, arguments),
        system=system,
        case=arguments.case,
        seed=arguments.seed,
        sample_time=arguments.sample_time,
        delay=arguments.delay,
        running=arguments.running,
        **schedules,
    )[0]


def _controller(certificate: Any, arguments: argparse.Namespace) -> ControllerLike | None:
    if filter_of(certificate) is None:
        if arguments.gain:
            raise InputError("--gain: runs behind a filter, which synthesize --filter designs")
        return MinNormController(certificate) if arguments.controller == "min-norm" else None
    if arguments.controller:
        raise InputError(
            "--controller: is for a static controller's certificate. Give --gain or --command"
        )
    if not arguments.gain:
        return None
    if arguments.command:
        raise InputError("--gain and --command each give the wanted input: choose one")
    system = certificate.system
    if [len(row) for row in arguments.gain] != [system.n_states] * system.n_inputs:
        raise InputError(f"--gain: expected {system.n_inputs} row(s) of {system.n_states} numbers")
    gain = np.array(arguments.gain)
    return lambda states: system.set_input + (states - system.set_point) @ gain.T


def _why_unproven(certificate: Certificate, run: Trajectory, arguments: argparse.Namespace) -> str:
    start, start_region = run.states[0], certificate.start_region
    if not certificate.region.contains(start):
        return "the start is outside the region"
    if not (arguments.running or (start_region is not None and start_region.contains(start))):
        return "this is outside the start region"
    loads = (
        ", or the loads are beyond its ranges"
        if arguments.parameter or arguments.disturbance
        else ""
    )
    return "" if run.is_covered else f"this is not the certificate's loop{loads}"
