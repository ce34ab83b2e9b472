"""The phase that makes the region large."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from pwactl.proof.candidate import Candidate
from pwactl.search.diagnosis import require_stable_loop
from pwactl.search.moving_mesh import RegionPhase
from pwactl.search.moving_mesh.start import NoRoomToGrow, StartAfresh
from pwactl.search.notes import annotated, note_on
from pwactl.search.parts.fit import fitted
from pwactl.search.parts.laws import SaturatedGain
from pwactl.search.phase import MadeBy, Phase
from pwactl.search.task import Task

_GROWING = 0.85  # the part of a time limit that growth may take


class GrowRegion(Phase):
    """Grow the region on a moving mesh."""

    name = "region"

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Ever larger regions for ``task``, starting from ``candidate``."""
        if isinstance(task.controller, SaturatedGain):
            require_stable_loop(task.system, task.controller.gain, task.decay_rate)
        if math.isfinite(task.deadline):
            task = replace(task, deadline=task.deadline - (1 - _GROWING) * task.seconds_left())
        if not note_on(candidate, NoRoomToGrow):
            start = None if note_on(candidate, StartAfresh) else candidate
            for candidate in RegionPhase().run(task, start):
                yield candidate
        policy = task.refinement
        if policy and candidate and (finer := policy.refine(task.system, candidate)):
            finer = fitted(task.system, finer, f"{type(policy).__name__}.refine")
            yield annotated(finer, MadeBy("refine", 0.0))
            yield from RegionPhase().run(task, finer)
