"""The ``pwactl`` command.

Each command is a module here with ``add_arguments(parser)`` and ``run(arguments)``, which returns
the exit status. Only the chosen one is imported.
"""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from pwactl import __version__
from pwactl.errors import InputError, PwactlError

COMMANDS = {
    "synthesize": "find a controller, verify it and print a summary",
    "verify": "check a certificate exactly, with no solver",
    "simulate": "run the closed loop from one state",
    "export": "write a certificate's controller as C, .mat or .npz",
    "convert": "turn a MATLAB model into a problem file",
    "report": "write one self-contained page on a design",
    "study": "sweep a limit or a setting",
    "examples": "list the bundled plants, or print one",
}
FAILED, BAD_INPUT = 1, 2


class _Parser(argparse.ArgumentParser):
    def _parse_optional(self, word: str):  # type: ignore[no-untyped-def]  # noqa: ANN202
        """Take a word such as ``-1,0.5`` or ``-1e-3`` as a value. argparse takes it for a flag."""
        if word[:1] == "-" and word[1:].lstrip(".")[:1].isdigit():
            return None
        return super()._parse_optional(word)

    def error(self, message: str) -> NoReturn:
        """Say how to write a vector, if its later numbers were left over."""
        if re.match(r"unrecognized arguments: -?\.?\d", message):
            message += ". Join a list's numbers with commas and no spaces, as in 1,-0.5"
        super().error(message)


def _parser(words: Sequence[str]) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pwactl",
        description="Controllers for piecewise affine plants, with a proven region of attraction.",
        epilog="Exit status: 0 done, 1 no certificate or a failed check, 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pwactl {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name in words[:1]:
            module = import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"pwactl: warning: {message}", file=sys.stderr)


def main(words: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    words = sys.argv[1:] if words is None else list(words)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack a letter of a user's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments = _parser(words).parse_args(words)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(arguments.run(arguments))
    except PwactlError as error:
        print(f"pwactl: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except BrokenPipeError:
        return FAILED
    except (KeyboardInterrupt, MemoryError) as error:
        cause = "out of memory" if isinstance(error, MemoryError) else "interrupted"
        print(f"pwactl: {cause}", file=sys.stderr)
        return FAILED
