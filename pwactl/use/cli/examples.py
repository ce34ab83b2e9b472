"""``pwactl examples``: the bundled plants."""

import argparse

from pwactl.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("name", nargs="?", help="print this plant's problem file")
    parser.add_argument("-o", "--output", metavar="FILE", help="write it as JSON or YAML instead")


def _table() -> str:
    from pwactl.plant.base import dynamics_of
    from pwactl.plant.io.files import example_names, load_problem

    width = max(map(len, example_names()))
    lines = [f"{'name':{width}}  states  inputs  {'modes':>9}  description"]
    for name in example_names():
        plant = load_problem(name)
        modes = len(plant.regions) if dynamics_of(plant).is_affine else "nonlinear"
        sizes = f"{plant.n_states:6}  {plant.n_inputs:6}  {modes:>9}"
        lines.append(f"{name:{width}}  {sizes}  {plant.description}")
    return "\n".join(lines)


def run(arguments: argparse.Namespace) -> int:
    """List the plants, or print or write one."""
    from pwactl.plant.io.files import example_path, load_problem

    if arguments.name is None:
        if arguments.output:
            raise InputError("--output needs the name of a plant")
        print(_table())
    elif arguments.output:
        load_problem(example_path(arguments.name)).save(arguments.output)
    else:
        print(example_path(arguments.name).read_text(encoding="utf-8").rstrip())
    return 0
