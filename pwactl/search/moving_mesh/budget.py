"""How much a run may do. It is counted, never timed, so that the result is the same each time."""

from __future__ import annotations

from dataclasses import dataclass

from pwactl.errors import SynthesisError
from pwactl.limits import MAX_SIMPLICES
from pwactl.search.moving_mesh.barrier import Barrier
from pwactl.search.moving_mesh.model import Model
from pwactl.search.moving_mesh.sheet import Sheet

# By the number of states, at effort 1. A unit of work is about a second on a desktop processor.
WORK = {1: 0.3, 2: 2.8, 3: 11.0, 4: 30.0}
VERTICES = {1: 40, 2: 300, 3: 550, 4: 400}
MOST_ENTRIES = 10**8  # of the banded matrix: 800 MB


@dataclass(frozen=True)
class Budget:
    """The ``work`` for a whole run, and the largest mesh."""

    work: float
    vertices: int
    simplices: int

    @classmethod
    def of(cls, model: Model) -> Budget:
        """The budget for the effort and the cap of the task of ``model``."""
        task, n = model.task, min(model.n, 4)
        vertices = VERTICES[n] * task.effort**0.6 * (4 if model.keeps_mesh and n < 3 else 1)
        return cls(WORK[n] * task.effort, int(vertices), task.max_simplices or MAX_SIMPLICES)

    def room(self, sheet: Sheet) -> int:
        """How many more vertices ``sheet`` may have, which is negative if it has too many."""
        count = len(sheet.values)
        capped = 0.9 * self.simplices * count / len(sheet.mesh.simplices)
        return int(min(self.vertices, capped)) - count


def work_of(barrier: Barrier) -> float:
    """The work of one step: a fixed part, the rows' derivatives, and the factorisation."""
    cells, band = barrier.program.blocks[0], barrier.band
    if band.size * band.width > MOST_ENTRIES:
        raise SynthesisError(
            f"a mesh of {len(cells.nodes):,} simplices is too large to grow a region on. Start "
            "from a coarser one, or lower the effort"
        )
    entries = cells.weights.size * cells.nodes.shape[1] * barrier.table.shape[1]
    return 2e-3 + 8e-8 * entries + 2.5e-11 * band.size * band.width**2
