"""The public names and their signatures are a promise.

After adding to them, ``python tests/test_public_api.py > tests/public_api.txt`` renews the record.
"""

import argparse
import dataclasses
import inspect
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pwactl
from pwactl.use.cli import COMMANDS


def signature(function):
    bare = inspect.Parameter.empty
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([one.replace(annotation=bare) for one in parameters]))


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("pwactl.")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    for name in sorted(name for name in names if name == "__call__" or not name.startswith("_")):
        member = getattr(kind, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        yield name + (signature(member) if is_method else "")


def is_built_by_users(kind):
    return not dataclasses.is_dataclass(kind) or "Args:" in inspect.getdoc(kind)


def interface():
    for name in sorted(pwactl.__all__):
        thing = getattr(pwactl, name)
        if not inspect.isclass(thing):
            yield name + signature(thing)
            continue
        ours = getattr(thing.__init__, "__module__", "").startswith("pwactl.")
        yield name + (signature(thing) if ours and is_built_by_users(thing) else "")
        yield from (f"{name}.{member}" for member in members(thing))
    for command in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        import_module(f"pwactl.use.cli.{command}").add_arguments(parser)
        for action in parser._actions:
            yield f"pwactl {command} {' '.join(action.option_strings) or action.dest.upper()}"


def test_names_and_signatures_are_as_recorded():
    recorded = Path(__file__).with_name("public_api.txt").read_text().splitlines()
    assert list(interface()) == recorded


def test_every_argument_of_a_public_function_is_documented():
    missing = [
        f"{name}({argument})"
        for name in pwactl.__all__
        if inspect.isfunction(function := getattr(pwactl, name))
        for argument in inspect.signature(function).parameters
        if not re.search(rf"\b{argument}\b", function.__doc__)
    ]
    assert missing == []


def test_verifying_loads_no_solver_and_nothing_of_the_search():
    certificate = Path(__file__).parent / "fixtures" / "format1_pwa.json"
    script = (
        "import sys; from pwactl.use.cli import main;"
        f"assert main(['verify', {str(certificate)!r}]) == 0; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"pwactl.search", "clarabel", "highspy", "picos", "mosek", "daqp"} & set(loaded)


if __name__ == "__main__":
    print(*interface(), sep="\n")
