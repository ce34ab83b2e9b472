"""Timing, and the form of the results."""

import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

Result = tuple[str, str, str]  # what, measured, target


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of several runs on the wall clock. The others were disturbed."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def command_seconds(*words: str | Path, repeats: int = 3) -> float:
    """The time of ``python WORDS``, which must succeed."""
    command = [sys.executable, *words]
    return seconds(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL), repeats)


def hardware() -> str:
    """The processor, the cores in use and the software."""
    listing = Path("/proc/cpuinfo")
    model = listing.exists() and re.search(r"model name\s*: (.*)", listing.read_text())
    processor = model[1] if model else platform.processor() or platform.machine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} cores of {processor}, {platform.system()}, Python {platform.python_version()}"


def markdown(rows: Iterable[Iterable[object]]) -> str:
    """A table whose first row is its heading."""
    heading, *body = (list(row) for row in rows)
    return "\n".join(map(markdown_row, [heading, ["---"] * len(heading), *body]))


def markdown_row(cells: Iterable[object]) -> str:
    """One line of a table."""
    words = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    return f"| {' | '.join(words)} |"
