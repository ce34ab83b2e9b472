"""Calling exported C that has ``reset`` and ``step``: from Python, and on emulated chips."""

import ctypes
import subprocess
from dataclasses import replace
from functools import cache
from string import Template

import numpy as np
from c_programs import WARNINGS, run
from tools import require

import pwactl

_BATCH = Template("""
#include "$prefix.h"
int state_size(void) { return sizeof(${prefix}_state); }
int inputs(void) { return ${PREFIX}_INPUTS; }
void reset(int count, ${prefix}_state *states, const $real *x, int *statuses)
{
    for (int k = 0; k < count; k++)
        statuses[k] = ${prefix}_reset(states + k, x + k * ${PREFIX}_STATES);
}
void step(int count, ${prefix}_state *states, const $real *y, const $real *command, $real *u,
          int *statuses, int *changed)
{
    for (int k = 0; k < count; k++, y += ${PREFIX}_READINGS, command += ${PREFIX}_COMMANDS) {
        statuses[k] = ${prefix}_step(states + k, y, command, u + k * ${PREFIX}_INPUTS);
        for (int i = 0; i < ${PREFIX}_INPUTS; i++) *changed++ = states[k].changed[i];
    }
}
void known(int count, ${prefix}_state *states, $real *x)
{
    for (int k = 0; k < count; k++)
        for (int i = 0; i < ${PREFIX}_STATES; i++) *x++ = states[k].x[i];
}
""")
# What ``c_programs`` calls. A row is 0 for a reset or 1 for a step, then x or y, then the command.
_AS_EVAL = Template("""
#include "../$prefix.h"
static int ${prefix}_eval(const $real *row, $real *answer)
{
    static ${prefix}_state state;
    int i, status;
    for (i = 0; i < ${PREFIX}_INPUTS; i++) answer[i] = 0;
    if (row[0] < 1) status = ${prefix}_reset(&state, row + 1);
    else status = ${prefix}_step(&state, row + 1, row + 1 + ${PREFIX}_STATES, answer);
    for (i = 0; i < ${PREFIX}_INPUTS; i++) answer[${PREFIX}_INPUTS + i] = ($real)state.changed[i];
    return status;
}
""")


def _names(export):
    header = export.files[0]
    real = "float" if "const float x[]" in header.read_text("utf-8") else "double"
    return {"prefix": header.stem, "PREFIX": header.stem.upper(), "real": real}


def run_calls(export, rows, m, command):
    """The ``Answers`` to the calls in ``rows``, built by ``command``. Each has u, then changed."""
    header, folder = export.files[0], export.files[0].parent
    (adapter := folder / "adapter" / header.name).parent.mkdir(exist_ok=True)
    adapter.write_text(_AS_EVAL.substitute(_names(export)))
    adapted = replace(export, files=(adapter, *export.files[1:]))
    return run(folder, [adapted], rows, 2 * m, command)[0]


class Firmware:
    """An ``export``, compiled, for many runs at once. ``statuses`` and ``changed`` are the last."""

    def __init__(self, export):
        require("gcc")
        header, folder = export.files[0], export.files[0].parent
        names = _names(export)
        self.dtype = np.float32 if names["real"] == "float" else np.float64
        (folder / "batch.c").write_text(_BATCH.substitute(names))
        flags = ["-std=c99", "-pedantic", *WARNINGS, "-fPIC", "-shared", "-o", "batch.so"]
        subprocess.run(["gcc", *flags, "batch.c", *export.files[1:]], cwd=folder, check=True)
        self._code = ctypes.CDLL(str(folder / "batch.so"))
        self.self_test = getattr(self._code, f"{header.stem}_self_test")

    def reset(self, x):
        """The status of a start from each row."""
        x = np.ascontiguousarray(x, self.dtype)
        self._shape, self.statuses = x.shape, np.zeros(len(x), np.intc)
        self._states = np.full((len(x), self._code.state_size()), 255, np.uint8)  # all NaN
        self._code.reset(len(x), self._states.ctypes, x.ctypes, self.statuses.ctypes)
        return self.statuses.copy()

    def step(self, y, command):
        """The inputs."""
        y, command = (np.ascontiguousarray(one, self.dtype) for one in (y, command))
        u = np.zeros((len(y), self._code.inputs()), self.dtype)
        self.changed = np.zeros(u.shape, np.intc)
        arrays = self._states, y, command, u, self.statuses, self.changed
        self._code.step(len(y), *(one.ctypes for one in arrays))
        return u.astype(float)

    @property
    def x(self):
        """The member ``x`` of each run's state."""
        x = np.zeros(self._shape, self.dtype)
        self._code.known(len(x), self._states.ctypes, x.ctypes)
        return x.astype(float)


def firmware_by_name(design, tmp_path_factory):
    """A function that exports and compiles ``design(name)``, once for each precision."""

    @cache
    def compiled(name, precision="float"):
        folder = tmp_path_factory.mktemp("firmware")
        return Firmware(pwactl.export_c(design(name), folder, precision=precision))

    return compiled
