"""``pwactl synthesize``."""

from __future__ import annotations

import argparse
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from pwactl.errors import InputError
from pwactl.use._tables import labelled, one_line
from pwactl.use.cli._options import from_zero, numbers, positive
from pwactl.use.cli._weights import add_weights, quadratic_cost

if TYPE_CHECKING:
    from pwactl.search.synthesizer import Synthesizer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", metavar="PROBLEM", help="a problem file, or the name of a bundled example")
    add("-o", "--output", metavar="CERT", help="write the certificate here")
    add("--filter", action="store_true", help="design a safety filter for any controller")
    add("--plot", metavar="FILE", help="draw the region here (.png, .pdf or .svg)")
    add(
        "--sample-time",
        metavar="T",
        type=from_zero,
        help="the longest time between samples to prove",
    )
    add("--delay", metavar="T", type=from_zero, help="the longest delay of an input to prove")
    add("--decay-rate", metavar="RATE", type=positive, help="the least rate at which V must fall")
    add_weights(add)
    add("--method", choices=["auto", "paper"], default="auto", help="default: auto")
    add("--solver", choices=["clarabel", "picos", "mosek"], help="of the paper's convex step")
    add("--time-limit", metavar="S", type=positive, help="stop after S seconds, with the best yet")
    add(
        "--effort",
        metavar="E",
        type=positive,
        default=1.0,
        help="above 1, more time and simplices for a larger region; below 1, fewer",
    )
    add("--max-simplices", metavar="N", type=int, help="the most simplices in the table")
    add("--max-bytes", metavar="N", type=int, help="the most constant data in the C, in float")
    add(
        "--must-contain",
        metavar="X1,X2,...",
        type=numbers,
        action="append",
        help="a state that the region must hold; may be repeated",
    )
    add(
        "--gain",
        metavar="K1,K2,...",
        type=numbers,
        action="append",
        help="certify the saturated law u = u* + K (x - x*); one row of K for each input",
    )
    add("--start", metavar="CERT", help="go on from this certificate")
    add(
        "--estimate-limit",
        action="store_true",
        help="also estimate how much of the domain no controller could recover",
    )


def run(arguments: argparse.Namespace) -> int:
    began = time.monotonic()
    from pwactl.search.small_region import SmallRegionWarning
    from pwactl.use.summary import limit_summary, summary

    _require_outputs(arguments)
    warnings.simplefilter("ignore", SmallRegionWarning)  # The summary says it.
    certificate = _synthesizer(arguments, began).run()
    if arguments.output:
        certificate.save(arguments.output)
    _show(summary(certificate))
    if arguments.estimate_limit:
        _show(limit_summary(certificate))
    if arguments.plot:
        from pwactl.use.plots import save_figure

        save_figure(certificate, arguments.plot)
    written = ", ".join(filter(None, [arguments.output, arguments.plot]))
    _show([("wrote", written)] if written else [("", "nothing written: -o saves the certificate")])
    return 0


def _require_outputs(arguments: argparse.Namespace) -> None:
    """Refuse a bad path before the run, and one that would overwrite the problem."""
    from pwactl._atomic import require_writable

    if arguments.output is not None:
        require_writable(arguments.output)
    if arguments.plot is not None:
        from pwactl.use.plots import require_format

        require_format(arguments.plot)
    given = [
        arguments.output,
        arguments.plot,
        Path(arguments.problem).is_file() and arguments.problem,
    ]
    paths = [Path(path).resolve() for path in given if path]
    if len(set(paths)) < len(paths):
        raise InputError("the problem, the certificate and the plot must be different files")


def _synthesizer(arguments: argparse.Namespace, began: float) -> Synthesizer:
    from pwactl.plant.io.files import load_problem
    from pwactl.plant.notes import notes_in
    from pwactl.proof.loading import load_certificate
    from pwactl.search.parts.laws import SaturatedGain
    from pwactl.search.synthesizer import Synthesizer

    timing = {"sample_time": arguments.sample_time, "delay": arguments.delay}
    system = load_problem(arguments.problem, any_set_point=arguments.filter, **timing)
    if arguments.estimate_limit and (arguments.filter or system.commands):
        raise InputError(
            "--estimate-limit counts the states that can reach the set point, which the region of "
            "a filter or a tracker need not. Leave out that flag"
        )
    if notes := notes_in(system.description):
        _show([("plant", one_line(notes))])
    seconds = arguments.time_limit
    return Synthesizer(
        system,
        filter=arguments.filter,
        method=arguments.method,
        solver=arguments.solver,
        cost=quadratic_cost(system, arguments.state_weights, arguments.input_weights),
        decay_rate=arguments.decay_rate,
        start=arguments.start and load_certificate(arguments.start),
        must_contain=arguments.must_contain,
        controller=arguments.gain and SaturatedGain(system, arguments.gain),
        effort=arguments.effort,
        max_simplices=arguments.max_simplices,
        max_bytes=arguments.max_bytes,
        time_limit=seconds and max(seconds - (time.monotonic() - began), seconds / 2),
    )


def _show(lines: list[tuple[str, str]]) -> None:
    for label, text in lines:
        print(labelled(label, text), flush=True)
