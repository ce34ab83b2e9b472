"""Counting the instructions of a call on an emulated Cortex-M4 with its floating-point unit.

QEMU runs the chip's machine code in blocks that end at a branch, and logs each block that it runs.
Instructions are not cycles: most take one, a load or a taken branch two or three, a division 14.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from string import Template

import numpy as np

COMPILER, EMULATOR = "arm-none-eabi-gcc", "qemu-arm"
_CHIP = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
_BARE = ["-nostartfiles", "-Wl,-e,main", "-Wl,-Ttext=0x10000"]
_PROGRAM = Template("""
$declarations
static const float rows[$count][$width] = {$rows};
int main(void)
{
    for (int k = 0; k < $count; k++) {
        const float *row = rows[k];
        $calls;
    }
    __asm__ volatile("movs r0, #0; movs r7, #1; svc 0"); /* Linux's exit, which QEMU serves */
}
""")


def is_installed() -> bool:
    """Whether the compiler and the emulator are there."""
    return all(map(shutil.which, [COMPILER, EMULATOR]))


def instructions(
    sources: Sequence[Path], declarations: str, calls: Sequence[str], rows: np.ndarray
) -> np.ndarray:
    """(rows, calls): the instructions of each call, its return included, when compiled with -O2.

    Args:
        sources: C files. Their folders are searched for headers.
        declarations: C that includes those, and declares the variables of the calls.
        calls: Each is C that calls one function of the sources. They run for each of the ``rows``
            in turn, which they see as ``const float *row``.
        rows: Finite numbers.
    """
    numbers = np.asarray(rows, np.float32).tolist()
    text = ",".join("{" + ",".join(map(float.hex, row)) + "}" for row in numbers)
    sizes = {"count": len(numbers), "width": len(numbers[0])}
    with tempfile.TemporaryDirectory() as folder:
        main, program = Path(folder, "main.c"), Path(folder, "program")
        main.write_text(
            _PROGRAM.substitute(sizes, declarations=declarations, rows=text, calls=";".join(calls))
        )
        includes = [f"-I{source.parent}" for source in sources]
        words = [COMPILER, *_CHIP, *_BARE, "-O2", *includes, main, *sources, "-o", program]
        subprocess.run(words, check=True)
        return np.reshape(_spells_outside_main(program), (len(numbers), len(calls)))


def _spells_outside_main(program: Path) -> list[int]:
    """The length of each unbroken run of instructions that are not in ``main``."""
    words = [EMULATOR, "-cpu", "max", "-d", "in_asm,exec,nochain", program]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as emulator:
        assert emulator.stderr is not None
        spells = groupby(_blocks(emulator.stderr), lambda block: block[0] == "main")
        lengths = [sum(size for _, size in blocks) for in_main, blocks in spells if not in_main]
    if emulator.returncode:
        raise subprocess.CalledProcessError(emulator.returncode, words)
    return lengths


def _blocks(log: Iterable[str]) -> Iterator[tuple[str, int]]:
    """The function and the size of each block that ran. One is listed just before its first run."""
    sizes: dict[str, int] = {}
    listed = 0
    for line in log:
        if line.startswith("0x"):
            listed += 1
        elif line.startswith("Trace"):  # Trace <processor>: <block> [<state>] <function>
            words = line.split()
            if listed:
                sizes[words[2]], listed = listed, 0
            yield words[-1], sizes[words[2]]
