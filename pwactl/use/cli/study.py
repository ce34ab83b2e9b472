"""``pwactl study``: sweep a limit or a setting, or search for the value at which proofs end."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pwactl._atomic import require_writable
from pwactl.errors import InputError, SynthesisError
from pwactl.plant.base import Plant
from pwactl.plant.io.files import load_problem
from pwactl.search.synthesizer import Synthesizer
from pwactl.use.cli._options import from_zero, numbers, positive, words
from pwactl.use.cli._weights import add_weights, quadratic_cost
from pwactl.use.study import Study, StudyTable, smallest_input_limit
from pwactl.use.study.margins import longest_proven_sample_time, widest_tolerance, with_tolerance
from pwactl.use.study.sizing import with_input_limit
from pwactl.use.study.store import Store
from pwactl.use.study.table import brief

_SWEEPS: tuple[str, ...] = ("input_limit", "sample_time", "delay", "tolerance", "accuracy")
_SWEEPS += ("input_weight_factor", "decay_rate", "effort", "max_simplices", "max_bytes", "method")
_FIXED = ("filter", "solver", "time_limit", "must_contain", "state_weights", "input_weights")
_WEIGHTS = ("state_weights", "input_weights", "input_weight_factor")
_OF_TRACKERS = ("proven_accuracy", "slowest_move")  # drawn in place of the share
_SEARCHES: dict[str, Callable[..., Any]] = {
    "smallest input limit": smallest_input_limit,
    "longest sample time": longest_proven_sample_time,
    "widest tolerance": widest_tolerance,
}


def _each(convert: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [convert(word) for word in words(text.strip("[](), "))]


def _count(text: str) -> int:
    if not (number := positive(text)).is_integer():
        raise argparse.ArgumentTypeError(f"expected a whole number, got {text!r}")
    return int(number)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of ``pwactl study``."""
    add = parser.add_argument
    add("problem", metavar="PROBLEM", help="a problem file, or the name of a bundled plant")
    add(
        "-o",
        "--output",
        metavar="PATH",
        help="a folder for table.csv and the certificates, from which a later run resumes; "
        "for a search, the certificate's file",
    )
    add("--plot", metavar="FILE", help="draw the main figures against the first sweep")
    add("--workers", type=_count, metavar="N", help="processes (default: one for each core)")

    searches = parser.add_argument_group("searches", "In place of a sweep, with --must-contain.")
    one_search = searches.add_mutually_exclusive_group().add_argument
    for name in _SEARCHES:
        flag, text = "--" + name.replace(" ", "-"), f"the {name} at which the states are certified"
        one_search(flag, action="store_const", const=name, dest="search", help=text)

    sweeps = parser.add_argument_group("sweeps", "Values apart by commas. Several make a grid.")
    sweep = partial(sweeps.add_argument, action="extend")
    sweep("--input-limit", type=_each(positive), metavar="U,...", help="the largest input")
    sweep("--sample-time", type=_each(from_zero), metavar="T,...", help="the loop's sample time")
    sweep("--delay", type=_each(from_zero), metavar="T,...", help="the loop's delay")
    sweep("--tolerance", type=_each(from_zero), metavar="F,...", help="a factor on every range")
    sweep("--accuracy", type=_each(positive), metavar="E,...", help="asked of every command")
    sweep("--input-weight-factor", type=_each(positive), metavar="F,...", help="a factor on R")
    sweep("--decay-rate", type=_each(positive), metavar="RATE,...", help="the least decay rate")
    sweep("--effort", type=_each(positive), metavar="E,...", help="time and table against region")
    sweep("--max-simplices", type=_each(_count), metavar="N,...", help="the table's largest size")
    sweep("--max-bytes", type=_each(_count), metavar="N,...", help="the C's data, in float")
    sweep("--method", type=_each(str), metavar="auto,paper", help="the method of synthesis")

    fixed = parser.add_argument_group("for every design").add_argument
    fixed("--filter", action="store_const", const=True, help="design safety filters")
    fixed("--solver", choices=("clarabel", "picos", "mosek"), help="the convex step's solver")
    add_weights(fixed)
    fixed("--time-limit", type=positive, metavar="S", help="seconds for each design")
    fixed(
        "--must-contain",
        type=numbers,
        action="append",
        metavar="X1,X2,...",
        help="a state that the region must hold; may be repeated",
    )


def run(arguments: argparse.Namespace) -> int:
    """Run the study. It fails only if no design is certified."""
    grid, fixed = (
        {name: value for name in names if (value := getattr(arguments, name)) is not None}
        for names in (_SWEEPS, _FIXED)
    )
    if arguments.search:
        _search(grid, fixed, arguments)
    else:
        _sweep(grid, fixed, arguments)
    return 0


def _varied(problem: str, settings: dict[str, Any]) -> Plant:
    """The problem's plant with those ``settings`` that concern it, which are taken out of them.

    Any weights among them become their ``cost``.
    """
    times = {name: settings.pop(name) for name in ("sample_time", "delay") if name in settings}
    system = load_problem(problem, any_set_point=bool(settings.get("filter")), **times)
    if weights := {name: settings.pop(name) for name in _WEIGHTS if name in settings}:
        settings["cost"] = quadratic_cost(system, **weights)
    if "input_limit" in settings:
        system = with_input_limit(system, settings.pop("input_limit"))
    if "accuracy" in settings:
        system = system.replace(accuracy=settings.pop("accuracy"))
    if "tolerance" in settings:
        system = with_tolerance(system, settings.pop("tolerance"))
    return system


def _design(problem: str, **settings: Any) -> Synthesizer:
    plant = _varied(problem, settings)
    return Synthesizer(plant, **settings)


def _sweep(grid: dict[str, Any], fixed: dict[str, Any], arguments: argparse.Namespace) -> None:
    if not grid:
        raise InputError("nothing to sweep: give, say, --input-limit 0.5,1,2 or --decay-rate 0.1,1")
    study = Study(partial(_design, arguments.problem, **fixed), grid, folder=arguments.output)
    for method in grid.get("method", ["auto"]):  # bad input is refused before any work
        study.design(**{name: max(values) for name, values in grid.items()} | {"method": method})
    if arguments.plot:
        _require_figure(arguments.plot, arguments.output)
    table = study.run(workers=arguments.workers)
    _report(table, arguments.output)
    if "certified" not in table["status"]:
        raise SynthesisError("no design was certified")
    if arguments.plot:
        _draw(table, arguments.plot)


def _require_figure(path: str, folder: str | None) -> None:
    from pwactl.use.plots.files import require_format

    if folder is not None:
        Store(folder)  # makes it, since the figure may go there
    require_format(path)


def _draw(table: StudyTable, path: str) -> None:
    from matplotlib.figure import Figure

    from pwactl.use.plots.files import write_figure

    columns = [name for name in _OF_TRACKERS if any(table[name])] or ["share"]
    figure = Figure(figsize=(6.4 * len(columns), 4.8), layout="constrained")
    for place, name in enumerate(columns, start=1):
        table.plot(y=name, ax=figure.add_subplot(1, len(columns), place))
    write_figure(figure, path)


def _report(table: StudyTable, folder: str | None) -> None:
    print(table)
    for row in table:
        if row.message:
            where = ", ".join(f"{name} = {brief(value)}" for name, value in row.parameters.items())
            print(f"{where}: {brief(row.message)}", file=sys.stderr)
    if folder is not None:
        reused = sum(row.reused for row in table)
        print(f"wrote {Path(folder) / 'table.csv'} ({reused} of {len(table)} rows reused)")


def _search(grid: dict[str, Any], fixed: dict[str, Any], arguments: argparse.Namespace) -> None:
    flag = "--" + arguments.search.replace(" ", "-")
    if "must_contain" not in fixed:
        raise InputError(f"{flag} needs the states to hold: give --must-contain")
    if arguments.plot or arguments.workers or any(len(values) > 1 for values in grid.values()):
        raise InputError(f"{flag} takes one value for each setting, and no --plot or --workers")
    if arguments.output is not None:
        require_writable(arguments.output)
    settings = fixed | {name: values[0] for name, values in grid.items()}
    system, states = _varied(arguments.problem, settings), settings.pop("must_contain")
    value, certificate, failed = _SEARCHES[arguments.search](system, states, **settings)
    beyond = f"none found at {failed:.6g}" if failed else f"the {arguments.search.split()[0]} tried"
    unit = " times the ranges" if arguments.search == "widest tolerance" else ""
    print(f"{arguments.search}: {value:.6g}{unit} ({beyond})")
    print(f"region: {certificate.region.share:.1%} of the domain")
    if arguments.output is not None:
        certificate.save(arguments.output)
        print(f"wrote {arguments.output}")
