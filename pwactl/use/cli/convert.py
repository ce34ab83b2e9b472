"""``pwactl convert``: a MATLAB model as a problem file."""

import argparse
from pathlib import Path
from typing import Any

from pwactl._atomic import require_writable
from pwactl.errors import InputError
from pwactl.use.cli._options import numbers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("model", metavar="MODEL.mat", help="A and B, num and den, or a model of PWATOOLS or MPT")
    add(
        "-o",
        "--output",
        metavar="PROBLEM",
        help="the JSON or YAML file to write (default: standard output)",
    )
    add("--variable", metavar="NAME", help="which model to read, if the file holds several")
    add(
        "--continuous",
        action="store_true",
        help="take the model in continuous time, whatever sample time the file holds or implies",
    )
    add("--discrete", action="store_true", help="the sample time in the file is the model's")
    add("--sample-time", metavar="H", type=float, help="the controller's, if it is not the model's")
    for flag, metavar, purpose in (
        ("--input-limit", "U", "the inputs' largest magnitude: one number, or one for each"),
        ("--input-lower", "U1,...", "the least inputs, where the limits are not symmetric"),
        ("--input-upper", "U1,...", "the greatest inputs"),
        ("--lower", "X1,X2,...", "the least states, or outputs of a transfer function"),
        ("--upper", "X1,X2,...", "the greatest ones"),
        ("--set-point", "X1,X2,...", "the state to reach, in place of the model's xcl or zero"),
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
    from pwactl.plant.io.writing import problem_text

    if arguments.output is not None:
        require_writable(arguments.output)
        if Path(arguments.output).suffix.lower() == ".mat":
            raise InputError(f"{arguments.output}: a problem file is JSON or YAML, not .mat")
    plant = load_matlab(
        arguments.model,
        variable=arguments.variable,
        continuous=arguments.continuous,
        discrete=arguments.discrete,
        loop={"sample_time": arguments.sample_time or 0},
        input_limit=arguments.input_limit,
        inputs=_box(arguments.input_lower, arguments.input_upper, "--input-"),
        domain=_box(arguments.lower, arguments.upper, "--"),
        set_point=arguments.set_point,
        set_input=arguments.set_input or "auto",
    )
    if arguments.output is None:
        print(problem_text(plant.to_dict()), end="")
        return 0
    plant.save(arguments.output)
    if Path(arguments.output).is_file() and not arguments.output.startswith("/dev/"):
        print(f"wrote {arguments.output}: {plant!r}")
        if plant.description:
            print(f"read as {plant.description}")
    return 0
