"""``pwactl study``: sweep a limit or a setting, or search for the smallest input limit."""

import argparse
import re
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
from pwactl.use.cli._options import numbers, positive
from pwactl.use.study import Study, StudyTable, smallest_input_limit
from pwactl.use.study.sizing import with_input_limit
from pwactl.use.study.store import Store
from pwactl.use.study.table import brief

_SWEEPS = ("input_limit", "decay_rate", "effort", "max_simplices", "max_bytes", "method")
_FIXED = ("solver", "time_limit", "must_contain")


def _each(convert: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [convert(word) for word in re.split(r"[\s,]+", text.strip("[](), "))]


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
        "with --smallest-input-limit, the certificate's file",
    )
    add("--plot", metavar="FILE", help="draw the region's share against the first sweep")
    add("--workers", type=_count, metavar="N", help="processes (default: one for each core)")
    add(
        "--smallest-input-limit",
        action="store_true",
        help="in place of a sweep, search for the smallest limit that --must-contain allows",
    )

    sweeps = parser.add_argument_group("sweeps", "Values apart by commas. Several make a grid.")
    sweep = partial(sweeps.add_argument, action="extend")
    sweep("--input-limit", type=_each(positive), metavar="U,...", help="the largest input")
    sweep("--decay-rate", type=_each(positive), metavar="B2,...", help="the least decay rate")
    sweep("--effort", type=_each(positive), metavar="E,...", help="time and table against region")
    sweep("--max-simplices", type=_each(_count), metavar="N,...", help="the table's largest size")
    sweep("--max-bytes", type=_each(_count), metavar="N,...", help="the C's data, in float")
    sweep("--method", type=_each(str), metavar="auto,paper", help="the method of synthesis")

    fixed = parser.add_argument_group("for every design").add_argument
    fixed("--solver", choices=("clarabel", "picos", "mosek"), help="the convex step's solver")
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
    system = load_problem(arguments.problem)
    grid, fixed = (
        {name: value for name in names if (value := getattr(arguments, name)) is not None}
        for names in (_SWEEPS, _FIXED)
    )
    if arguments.smallest_input_limit:
        _search(system, grid, fixed, arguments)
    else:
        _sweep(system, grid, fixed, arguments)
    return 0


def _design(system: Plant, input_limit: float | None = None, **settings: Any) -> Synthesizer:
    plant = system if input_limit is None else with_input_limit(system, input_limit)
    return Synthesizer(plant, **settings)


def _sweep(
    system: Plant, grid: dict[str, Any], fixed: dict[str, Any], arguments: argparse.Namespace
) -> None:
    if not grid:
        raise InputError("nothing to sweep: give, say, --input-limit 0.5,1,2 or --decay-rate 0.1,1")
    study = Study(partial(_design, system, **fixed), grid, folder=arguments.output)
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

    figure = Figure(layout="constrained")
    table.plot(ax=figure.add_subplot())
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


def _search(
    system: Plant, grid: dict[str, Any], fixed: dict[str, Any], arguments: argparse.Namespace
) -> None:
    if "must_contain" not in fixed:
        raise InputError("--smallest-input-limit needs the states to hold: give --must-contain")
    if arguments.plot or arguments.workers or any(len(values) > 1 for values in grid.values()):
        raise InputError(
            "--smallest-input-limit takes one value for each setting, and no --plot or --workers"
        )
    if arguments.output is not None:
        require_writable(arguments.output)
    settings = fixed | {name: values[0] for name, values in grid.items()}
    if "input_limit" in settings:
        system = with_input_limit(system, settings.pop("input_limit"))
    found = smallest_input_limit(system, settings.pop("must_contain"), **settings)
    below = f"none found at {found.failed:.6g}" if found.failed else "the smallest tried"
    print(f"smallest input limit: {found.limit:.6g} ({below})")
    print(f"region: {found.certificate.region.share:.1%} of the domain")
    if arguments.output is not None:
        found.certificate.save(arguments.output)
        print(f"wrote {arguments.output}")
