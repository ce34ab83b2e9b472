"""The default method: grow the largest region, calm its controller, then lower the user's cost."""

from __future__ import annotations

from collections.abc import Iterator

from pwactl.errors import InputError
from pwactl.proof.candidate import Candidate
from pwactl.search.convex_step.step import SDPStep
from pwactl.search.hulls.initializer import HullInitializer
from pwactl.search.methods.grow_region import GrowRegion
from pwactl.search.methods.initialize import Initialize
from pwactl.search.methods.lower_cost import LowerCost
from pwactl.search.methods.paper import Refine
from pwactl.search.methods.raise_rate import RaiseRate
from pwactl.search.methods.smoothing import SmoothControl
from pwactl.search.parts.constraints import shortfall
from pwactl.search.phase import Phase, steps_of
from pwactl.search.submesh import region_part
from pwactl.search.task import Task


def default_method(task: Task) -> list[Phase]:
    """The phases of ``method="auto"``. A part of the user's takes the place of one named here."""
    for field, part in ("initializer", task.initializer), ("cost", task.cost):
        if task.controller is not None and part is not None:
            raise InputError(f"{field}: it shapes a controller, and one is given. Drop either")
    return [
        Initialize(HullInitializer()),
        RaiseRate(SDPStep(), unless_valid=True),
        GrowRegion(),
        SmoothControl(),
        LowerCost(SDPStep(), keep_region=True),
        _FallBack(),
    ]


class _FallBack(Phase):
    """The paper's method, if there is no design yet that meets the user's constraints."""

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        valid = candidate is not None and candidate.level and candidate.decay_rate
        if task.controller is not None or (
            candidate
            and valid
            and not shortfall(task.constraints, task.system, region_part(candidate))
        ):
            return
        for first in steps_of(Initialize(), task, None):
            yield first
            yield from steps_of(Refine((RaiseRate(), LowerCost(sacrifice=0.0))), task, first)
