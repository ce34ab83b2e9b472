"""``pwactl simulate``: one closed-loop run, as CSV."""

import argparse
import sys
from typing import Any

import numpy as np

from pwactl._arrays import Floats
from pwactl.control.choice import ControllerLike
from pwactl.control.min_norm import MinNormController
from pwactl.errors import InputError, PwactlError
from pwactl.plant.io.files import load_problem
from pwactl.proof.base import Certificate
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.loading import load_certificate
from pwactl.use._paths import require_csv
from pwactl.use._tables import one_line
from pwactl.use.cli._options import from_zero, numbers, positive, schedule, timed
from pwactl.use.coverage import correction_terms
from pwactl.use.simulation import Trajectory, simulate
from pwactl.use.simulation.course import CASES
from pwactl.use.simulation.result import as_csv, named_state

_EARLY_ENDS = {
    "left_domain": "the state left the domain",
    "no_input": "the controller or the dynamics gave no finite number",
    "stalled": "the integrator stalled",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("certificate", metavar="CERT", help="a certificate file")
    add("--from", dest="start", type=numbers, required=True, metavar="X1,X2,...", help="the start")
    add("--until", type=positive, metavar="T", help="the final time (default: once it has settled)")
    add("--controller", choices=("cpa", "min-norm"), help="the controller (default: cpa)")
    add(
        "--command",
        type=timed(numbers),
        action="append",
        metavar="[T:]U1,...",
        help="the input that a filter is asked for, from the time T; may be repeated "
        "(default: a random sequence that pushes against the limits)",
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
    add("--plot", metavar="FILE", help="draw each state and input against time")


def run(arguments: argparse.Namespace) -> int:
    """Simulate, write the rows and say how the run ended."""
    if arguments.output is not None:
        require_csv(arguments.output)
    if arguments.plot is not None:
        from pwactl.use.plots.files import require_format, save_run_figure

        require_format(arguments.plot)
    certificate = load_certificate(arguments.certificate)
    trajectory = _simulate(certificate, arguments)
    if not certificate.region.contains(trajectory.states[0]):
        print("pwactl: the start is outside the region, so nothing is proven", file=sys.stderr)
    elif not arguments.running and not _may_start(certificate, trajectory.states[0]):
        print("pwactl: this is outside the start region, so nothing is proven", file=sys.stderr)
    elif not trajectory.is_covered:
        print("pwactl: this is not the certificate's loop, so nothing is proven", file=sys.stderr)
    if arguments.output is None:
        sys.stdout.write(as_csv(trajectory.columns()))
    if fault := _fault(trajectory):
        hint = ". Leave out -o to see the rows" if arguments.output else ""
        raise PwactlError(fault + hint)
    if arguments.plot is not None:
        save_run_figure(trajectory, arguments.plot)
    if arguments.output is not None:
        trajectory.save(arguments.output)
    print(_summary(trajectory), file=sys.stderr if arguments.output is None else sys.stdout)
    return 0


def _simulate(certificate: Certificate, arguments: argparse.Namespace) -> Trajectory:
    if len(arguments.start) != (n := certificate.system.n_states):
        raise InputError(
            f"--from: the plant has {n} state(s), got {len(arguments.start)} number(s)"
        )
    is_filter = isinstance(certificate, FilterCertificate)
    system = (
        None
        if arguments.problem is None
        else load_problem(arguments.problem, any_set_point=is_filter)
    )
    return simulate(
        certificate,
        [arguments.start],
        arguments.until,
        controller=_controller(certificate, arguments),
        command=arguments.command and schedule(arguments.command, "--command"),
        system=system,
        case=arguments.case,
        seed=arguments.seed,
        sample_time=arguments.sample_time,
        delay=arguments.delay,
        running=arguments.running,
    )[0]


def _controller(certificate: Any, arguments: argparse.Namespace) -> ControllerLike | None:
    if not isinstance(certificate, FilterCertificate):
        if arguments.gain:
            raise InputError("--gain: runs behind a filter, which synthesize --filter designs")
        return MinNormController(certificate) if arguments.controller == "min-norm" else None
    if arguments.controller:
        raise InputError("--controller: a filter has none of its own. Give --gain or --command")
    if not arguments.gain:
        return None
    if arguments.command:
        raise InputError("--gain and --command each give the wanted input: choose one")
    system = certificate.system
    if [len(row) for row in arguments.gain] != [system.n_states] * system.n_inputs:
        raise InputError(f"--gain: expected {system.n_inputs} row(s) of {system.n_states} numbers")
    gain = np.array(arguments.gain)
    return lambda states: system.set_input + (states - system.set_point) @ gain.T


def _may_start(certificate: Certificate, state: Floats) -> bool:
    return certificate.start_region is not None and bool(certificate.start_region.contains(state))


def _fault(trajectory: Trajectory) -> str:
    if trajectory.outcome in _EARLY_ENDS:
        state = ", ".join(f"{value:.6g}" for value in trajectory.states[-1])
        when = _time(trajectory, trajectory.times[-1])
        return f"{_EARLY_ENDS[trajectory.outcome]} at {when}, at ({state})"
    if trajectory.input_excess:
        return f"the input passed its limits by {trajectory.input_excess:.3g} of half its range"
    return ""


def _summary(trajectory: Trajectory) -> str:
    ending = "had not settled"
    if trajectory.outcome == "settled":
        ending = f"settled at {_time(trajectory, trajectory.settling_time)}"
    elif trajectory.outcome == "in_target":
        ending = f"was in the target set from {_time(trajectory, trajectory.settling_time)}"
    elif trajectory.rest_state is not None:
        place = named_state(trajectory.system, trajectory.rest_state)
        ending = f"came to rest away from the set point, at {place}"
    kept = f"The run kept the limits up to {_time(trajectory, trajectory.times[-1])}"
    if (work := trajectory.filtering) is None:
        return f"{kept}, and {ending}."
    kept += "." if trajectory.commands is not None else f", and {ending}."
    if not (sizes := correction_terms(trajectory.system, np.abs(work.correction).max(axis=0))):
        return f"{kept} The filter changed nothing."
    return (
        f"{kept} The filter acted {work.share:.0%} of the time, by at most {' and '.join(sizes)}."
    )


def _time(trajectory: Trajectory, time: float) -> str:
    return one_line(f"t = {time:.4g} {trajectory.system.time_unit or ''}")
