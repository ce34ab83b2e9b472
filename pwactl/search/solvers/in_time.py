"""Keeping a solver to its time.

A solver reads the clock between iterations. For a large program, the ordering and one factorisation
can take minutes, and only a process can be ended in the middle of them.
"""

import math
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import TypeVar

from pwactl.errors import PwactlError
from pwactl.search.solvers.program import failure

Result = TypeVar("Result")

# A program with more nonzeros takes seconds, beside which a process starts quickly. With fewer, one
# iteration takes well under a second.
LARGE = 100_000


def solved_in_time(solve: Callable[[float], Result], seconds: float, nonzeros: int) -> Result:
    """``solve(seconds)``, which is ended after that time. It must pickle, as its result must.

    Raises:
        SynthesisError: The time ran out, or the solver's process died.
    """
    if seconds == math.inf or nonzeros < LARGE:
        return solve(seconds)
    try:
        process = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((solve, seconds)),
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            capture_output=True,
            timeout=seconds,
            check=True,
        )
    except subprocess.TimeoutExpired:
        raise failure("the solver", "out of time") from None
    except subprocess.CalledProcessError as error:
        last_words = error.stderr.decode(errors="replace").splitlines()[-1:]
        raise failure("the solver", " ".join([f"exit {error.returncode}", *last_words])) from None
    if isinstance(result := pickle.loads(process.stdout), PwactlError):
        raise result
    return result


def _serve() -> None:
    """The other end: read one call, and write its result or its error."""
    solve, seconds = pickle.load(sys.stdin.buffer)
    try:
        result = solve(seconds)
    except PwactlError as error:
        result = error
    pickle.dump(result, sys.stdout.buffer)


if __name__ == "__main__":
    _serve()
