"""One description of a convex step, and the back ends that solve it.

A back end is a module here with ``require()``, which raises InputError if it cannot run, and
``solve(program, seconds)``, which returns the minimiser or raises SynthesisError.
"""

from importlib import import_module
from types import ModuleType

from pwactl.errors import InputError

SOLVERS = ("clarabel", "picos", "mosek")


def require_known(solver: str) -> None:
    """Refuse a name that is no back end's."""
    if solver not in SOLVERS:
        raise InputError(f"solver: expected one of {', '.join(SOLVERS)}, got {solver!r}")


def back_end(solver: str) -> ModuleType:
    """The module for ``solver``. Its library loads only now."""
    try:
        return import_module(f"{__name__}.with_{solver}")
    except ImportError as error:
        raise InputError(
            f"solver: {solver} is not installed ({error}). The default, clarabel, needs no extra"
        ) from error
