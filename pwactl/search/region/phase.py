"""The loop of rounds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pwactl.geometry.polygon import Polygon
from pwactl.proof.candidate import Candidate
from pwactl.proof.rates import assess
from pwactl.search.phases import Phase
from pwactl.search.region.barrier import Barrier
from pwactl.search.region.budget import Budget, work_of
from pwactl.search.region.fences import is_embedded
from pwactl.search.region.model import Model
from pwactl.search.region.program import Round, Terms
from pwactl.search.region.remesh import coarsened, cut_along_seams, flipped, refined
from pwactl.search.region.sheet import Sheet
from pwactl.search.region.start import first_sheet
from pwactl.search.task import Task

STEPS = 14
GROWTH = 0.3
TRUST = 0.7
FIRST_GAP = 0.15
GAP = 0.008
SHRINK = 0.7
PRICE = 0.125
FLIPS = 2
MERGES = 1
STARS = 100
LOG = 0


@dataclass(frozen=True, repr=False)
class RegionPhase(Phase):
    """Grows a region by moving the vertices of its mesh, along with V and u, and by refining it.

    It serves any plant, and yields only valid candidates, each larger than the last.

    Args:
        fresh: Start from a small fan at the set point, and not from the best candidate so far.
    """

    fresh: bool = False
    name = "region"

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Yield ever larger regions for ``task``, from ``candidate`` if that is valid."""
        model, budget = Model(task), Budget.of(task)
        sheet = first_sheet(model, None if self.fresh else candidate)
        best, gap, valid, growth, spent, number, idle = 0.0, FIRST_GAP, True, 1.0, 0.0, 0, 0
        while budget.work > spent / 2 and task.seconds_left() and idle < 5:
            number += 1
            ending = budget.work < 3 * spent
            star = not isinstance(model.system.domain, Polygon) and number < STARS
            trust = TRUST if valid or model.is_affine or growth > 0.1 and not ending else 0.03
            terms = Terms(gap, trust, (valid or growth > 0.1) and not ending, star)
            program = Round(model, sheet, terms)
            barrier = Barrier(program, program.table)
            for step in range(2 * STEPS):
                if step >= STEPS and not barrier.excess.any() or not task.seconds_left():
                    break
                barrier.advance(gap)
            spent = (step + 3) * work_of(barrier)
            budget.work -= spent
            moved = program.result(barrier.table, barrier.duals[0])
            embedded = model.keeps_mesh or is_embedded(model, moved.mesh)
            growth = moved.volume / sheet.volume - 1
            sheet = moved if embedded else replace(sheet, loads=moved.loads)
            result = cut_along_seams(model, sheet).candidate(model)
            found = assess(task.system, result, task.decay_rate or 0)
            valid = found is not None and found.level > 0.9999
            if LOG:
                import time
                unit = np.prod(model.scaling.state) / task.system.domain.volume
                print(number, len(sheet.values), len(sheet.mesh.simplices), f"{sheet.volume*unit:.4f}", found and f"{found.volume/task.system.domain.volume:.4f}", "steps", step, "excess", [int((e > 0).sum()) for e in barrier._by_block(barrier.excess)], f"gap {gap:.3f} fan {sheet.fan_rate/model.slowest:.2f} time {program.time*model.slowest:.2f} damp {barrier._damping:.2g} work {budget.work:.1f} cpu {time.process_time():.1f}", barrier.band.width, "" if embedded else "OVERLAP")
            idle = idle + 1 if found and gap == GAP and found.volume < 1.0002 * best else 0
            if found and found.volume > best and len(result.mesh.simplices) <= budget.simplices:
                best = found.volume
                yield result.replace(level=found.level, decay_rate=found.decay_rate)
            if growth < 0.1:
                gap = max(GAP, gap * SHRINK)
            count = len(sheet.values)
            if not model.keeps_mesh:
                for _ in range(MERGES):
                    sheet = coarsened(model, sheet, PRICE * gap / count, count // 5)
            room = int(GROWTH * count * (0.4 if growth > 0.2 else 1)) + 5 + count - len(sheet.values)
            most = min(budget.vertices * (4 if model.keeps_mesh else 1), int(0.9 * budget.simplices * len(sheet.values) / len(sheet.mesh.simplices)))
            room = min(room, most - len(sheet.values))
            sheet = cut_along_seams(model, refined(model, sheet, max(room, 0)))
            for _ in range(FLIPS if model.n == 2 and not model.keeps_mesh else 0):
                sheet = flipped(model, sheet)
