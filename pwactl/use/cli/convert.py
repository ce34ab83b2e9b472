"""``pwactl convert``: a PWATOOLS model as a problem file."""

import argparse
from pathlib import Path
from typing import Any

from pwactl._atomic import require_writable
from pwactl.errors import InputError
from pwactl.use.cli._options import numbers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("model", metavar="MODEL.mat", help="a PWATOOLS model")
    add("-o", "--output", metavar="PROBLEM", required=True, help="the JSON or YAML file to write")
    add("--variable", metavar="NAME", help="which model to read, if the file holds several")
    for flag, metavar, purpose in (
        ("--input-limit", "U", "the inputs' largest magnitude: one number, or one for each"),
        ("--input-lower", "U1,...", "the least inputs, where the limits are not symmetric"),
        ("--input-upper", "U1,...", "the greatest inputs"),
        ("--lower", "X1,X2,...", "the least states, in place of the model's Domain"),
        ("--upper", "X1,X2,...", "the greatest states"),
        ("--set-point", "X1,X2,...", "the state to reach, in place of the model's xcl"),
        ("--set-input", "U1,...", "the input that holds it (default: computed)"),
    ):
        add(flag, metavar=metavar, type=numbers, help=purpose)


def _box(lower: list[float] | None, upper: list[float] | None, prefix: str) -> Any:
    if (lower is None) != (upper is None):
        raise InputError(f"give both {prefix}lower and {prefix}upper")
    return lower and {"lower": lower, "upper": upper}


def run(arguments: argparse.Namespace) -> int:
    """Read the model and write the problem file."""
    from pwactl.plant.io.matlab import load_matlab

    require_writable(arguments.output)
    if Path(arguments.output).suffix.lower() == ".mat":
        raise InputError(f"{arguments.output}: a problem file is JSON or YAML, not .mat")
    plant = load_matlab(
        arguments.model,
        variable=arguments.variable,
        input_limit=arguments.input_limit,
        inputs=_box(arguments.input_lower, arguments.input_upper, "--input-"),
        domain=_box(arguments.lower, arguments.upper, "--"),
        set_point=arguments.set_point,
        set_input=arguments.set_input or "auto",
    )
    plant.save(arguments.output)
    if Path(arguments.output).is_file() and not arguments.output.startswith("/dev/"):
        print(f"wrote {arguments.output}: {plant!r}")
    return 0
