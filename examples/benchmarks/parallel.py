"""A design study on two processes against one."""

import numpy as np

import pwactl
from benchmarks.common import Result, seconds


def design(limit: float) -> pwactl.Plant:
    """The paper's example with another actuator."""
    return pwactl.load_problem("paper_umax1").replace(inputs=pwactl.Polytope.box([-limit], [limit]))


def measure(count: int = 16) -> list[Result]:
    """Each time is the better of two, and includes starting the processes."""
    study = pwactl.Study(design, {"limit": np.linspace(0.5, 2, count)})

    def run(workers: int) -> None:
        table = study.run(workers=workers, progress=False)
        if set(table["status"]) != {"certified"}:
            raise RuntimeError(f"a design failed:\n{table}")

    one, two = seconds(lambda: run(1), 2), seconds(lambda: run(2), 2)
    measured = f"{one / two:.2f} times faster ({two:.1f} s and {one:.1f} s)"
    return [(f"a study of {count} designs on two processes, against one", measured, "1.7 or more")]
