"""Compiling an exported controller, and calling it on many states from Python."""

import ctypes
import subprocess
from pathlib import Path

import numpy as np

STRICT = ["gcc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
_LOOP = """
#include "controller.h"
void run(long count, const REAL *x, REAL *u, int *status)
{
    for (long k = 0; k < count; k++)
        status[k] = controller_eval(x + k * CONTROLLER_STATES, u + k * CONTROLLER_INPUTS);
}
"""


class NativeController:
    """The ``controller.c`` of a folder, in a shared library."""

    def __init__(self, folder: Path, n_inputs: int, precision: str = "double") -> None:
        (folder / "loop.c").write_text(_LOOP)
        sources, library = [folder / "controller.c", folder / "loop.c"], folder / "controller.so"
        flags = ["-O2", "-shared", "-fPIC", f"-DREAL={precision}"]
        subprocess.run([*STRICT, *flags, *sources, "-o", library], check=True)
        self.run = ctypes.CDLL(str(library)).run
        self.n_inputs, self.dtype = n_inputs, {"double": np.float64, "float": np.float32}[precision]

    def __call__(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The status and the input at each state."""
        states = np.ascontiguousarray(states, self.dtype)
        inputs = np.ones((len(states), self.n_inputs), self.dtype)
        statuses = np.ones(len(states), np.intc)
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in (states, inputs, statuses)]
        self.run(ctypes.c_long(len(states)), *pointers)
        return statuses, inputs
