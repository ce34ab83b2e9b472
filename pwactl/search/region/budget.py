"""How much a run may do. It is counted, never timed, so that the result is the same everywhere."""

from __future__ import annotations

from dataclasses import dataclass

from pwactl.limits import MAX_SIMPLICES
from pwactl.search.region.barrier import Barrier
from pwactl.search.task import Task

# By the number of states, at effort 1. A unit of work is about a second on a desktop processor.
WORK = {1: 0.3, 2: 2.5, 3: 14.0, 4: 40.0}
VERTICES = {1: 40, 2: 300, 3: 600, 4: 500}
MOST_UNKNOWNS = 12_000  # keeps the banded matrix near a gigabyte at worst


@dataclass
class Budget:
    """The ``work`` that is left, and the largest mesh."""

    work: float
    vertices: int
    simplices: int

    @classmethod
    def of(cls, task: Task) -> Budget:
        n, m = task.system.n_states, task.system.n_inputs
        vertices = min(VERTICES[min(n, 4)] * task.effort**0.6, MOST_UNKNOWNS / (1 + n + m))
        return cls(WORK[min(n, 4)] * task.effort, int(vertices), task.max_simplices or MAX_SIMPLICES)


def work_of(barrier: Barrier) -> float:
    """The work of one step: a fixed part, the rows' derivatives, and the factorisation."""
    cells = barrier.program.blocks[0]
    entries = cells.weights.size * cells.nodes.shape[1] * barrier.table.shape[1]
    return 1.5e-3 + 7e-8 * entries + 2.5e-11 * barrier.band.size * barrier.band.width**2
