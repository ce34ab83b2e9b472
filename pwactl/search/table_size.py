"""Keeping a certificate within ``max_simplices`` and ``max_bytes``.

Both count its *collar*: the simplices round the region, for states that are measured with an error.
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from pwactl._footprint import Footprint
from pwactl.errors import SynthesisError
from pwactl.limits import MAX_SIMPLICES
from pwactl.proof.candidate import Candidate
from pwactl.proof.covered_filter import column_count
from pwactl.search.submesh import fan_part, region_part
from pwactl.search.task import Task


def with_simplex_cap(task: Task) -> Task:
    """``task``, with no more ``max_simplices`` than a typical mesh has within its ``max_bytes``."""
    if (budget := task.max_bytes) is None:
        return task
    counts = range(1, (task.max_simplices or MAX_SIMPLICES) + 1)
    cap = bisect_left(counts, True, key=lambda count: _typical_bytes(task, count) > budget)
    return replace(task, max_simplices=max(cap, 1))


def level_that_fits(task: Task, candidate: Candidate) -> float:
    """The highest value of V below which the mesh fits. Infinite if all fits, and 0 if nothing."""
    if task.max_simplices is None and task.max_bytes is None:
        return np.inf
    part = region_part(candidate.replace(level=candidate.outer_level or candidate.level))
    simplices = part.mesh.simplices
    lowest = part.lyapunov[simplices].min(axis=1)

    def is_too_large(level: float) -> bool:
        kept = simplices[lowest < level]
        size = _bytes(task, len(np.unique(kept)), len(kept))
        too_many = len(kept) > (task.max_simplices or np.inf)
        return too_many or size > (task.max_bytes or np.inf)

    levels = np.append(np.unique(lowest), np.inf)  # The first is 0, and keeps no simplex.
    return float(levels[bisect_left(levels, True, lo=1, key=is_too_large) - 1])


def too_small(task: Task, valid: Candidate) -> SynthesisError | None:
    """An error with the least ``max_bytes``, if not even the simplices at the set point fit."""
    fan = fan_part(valid).mesh
    count = len(fan.simplices)
    least = max(_bytes(task, len(fan.vertices), count), _typical_bytes(task, count))
    if task.max_bytes is None or least <= task.max_bytes:
        return None
    return SynthesisError(
        f"no design that was found fits in {task.max_bytes:,} bytes. The least max_bytes for the "
        f"{count:,} simplices at its set point is {least:,}"
    )


def _bytes(task: Task, vertices: int, simplices: int) -> int:
    """The least budget for a mesh with these counts."""
    (n, columns, rows), besides = _sizes(task)
    return Footprint(n, columns, vertices, simplices, rows).least_budget + besides


def _typical_bytes(task: Task, simplices: int) -> int:
    """The same for a mesh with the usual number of vertices for its simplices."""
    (n, columns, rows), besides = _sizes(task)
    return Footprint.typical(n, columns, simplices, rows).least_budget + besides


def _sizes(task: Task) -> tuple[tuple[int, int, int], int]:
    """The table's states, columns and rows of limits, and the bytes of whatever else the C has."""
    system = task.system
    columns, besides = system.n_inputs, 0
    if task.filter is not None:
        columns, besides = column_count(system), task.filter.other_bytes
    return (system.n_states, columns, system.limits.half_space_count), besides
