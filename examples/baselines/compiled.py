"""A controller in C, called on many runs at once and timed."""

import ctypes
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import pwactl

_LOOP = """
#include "controller.h"
int state_bytes(void) { return sizeof(controller_state); }
void reset(int runs, int n, controller_state *state, const float *x)
{
    for (int k = 0; k < runs; k++) controller_reset(state + k, x + n * k);
}
void step(int runs, int p, controller_state *state, const float *y, const float *r, float *u)
{
    for (int k = 0; k < runs; k++) controller_step(state + k, y + p * k, r + k, u + k);
}
"""


class Compiled:
    """The ``controller.c`` of a ``folder``, in float, with one command and one input.

    Attributes:
        states: The bytes of each run's ``controller_state``.
        seconds: For each step so far, the mean time of one run's call.
    """

    def __init__(self, folder: Path, table_bytes: int = 0) -> None:
        with tempfile.TemporaryDirectory() as build:
            (loop := Path(build, "loop.c")).write_text(_LOOP)
            library, flags = Path(build, "loop.so"), ["-O2", "-shared", "-fPIC", "-I", folder]
            subprocess.run(
                ["gcc", *flags, folder / "controller.c", loop, "-o", library], check=True
            )
            self._code = ctypes.CDLL(str(library))
        self.data_bytes = table_bytes + self._code.state_bytes()

    @classmethod
    def tracker(cls, certificate: pwactl.TrackerCertificate) -> "Compiled":
        """The export of a ``certificate``."""
        with tempfile.TemporaryDirectory() as folder:
            export = pwactl.export_c(certificate, folder, precision="float")
            return cls(Path(folder), export.table_bytes)

    def reset(self, x: np.ndarray) -> None:
        x, self.seconds = np.ascontiguousarray(x, np.float32), []
        self.states = np.zeros((len(x), self._code.state_bytes()), np.uint8)
        self._code.reset(*x.shape, self.states.ctypes, x.ctypes)

    def step(self, y: np.ndarray, command: np.ndarray) -> np.ndarray:
        y, command = (np.ascontiguousarray(one, np.float32) for one in (y, command))
        u = np.zeros((len(y), 1), np.float32)
        pointers = [ctypes.c_void_p(one.ctypes.data) for one in (self.states, y, command, u)]
        start = time.perf_counter()
        self._code.step(*y.shape, *pointers)
        self.seconds.append((time.perf_counter() - start) / len(y))
        return u.astype(float)
