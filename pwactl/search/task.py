"""What the user asked for, as the phases see it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pwactl.search.state import SearchState

if TYPE_CHECKING:
    from pwactl._arrays import Floats
    from pwactl.geometry.triangulation import Triangulation
    from pwactl.plant.base import Plant
    from pwactl.proof.candidate import Candidate
    from pwactl.search.convex_step.step import SDPStep
    from pwactl.search.filter_aim import FilterAim
    from pwactl.search.moving_mesh.step import MovingMeshStep
    from pwactl.search.parts.constraints import Constraint
    from pwactl.search.parts.costs import Cost
    from pwactl.search.parts.initializers import Initializer
    from pwactl.search.parts.refinement import RefinementPolicy


# Ending a run takes about as long as this many assessments (``assessment.py``): one for the step in
# hand, and up to three for the exact verifier.
_ASSESSMENTS_TO_END = 4


@dataclass(frozen=True, eq=False)
class Task:
    """What each phase is handed: the plant, the ``Synthesizer``'s options and the run's state.

    An option that the user did not give is None, or empty.

    Attributes:
        step: The convex step, which changes V and u on a fixed mesh.
        growth_step: The step that also moves the mesh's vertices, to grow the region.
        must_contain: (k, n), states that the region must hold.
        controller: A given law, from states (k, n) to inputs (k, m).
        max_simplices: The user's cap, or in a run a lower one that ``max_bytes`` implies.
        deadline: When the time limit ends, as a reading of ``time.monotonic``.
        filter: If the design is to be a safety filter, what it is for. ``system`` is then the plant
            as the filter sees it: every state is measured, and the set point is the mesh's centre.
        state: What the run has found so far. A task that is made from this one shares it.
    """

    system: Plant
    mesh: Triangulation | None = None
    initializer: Initializer | None = None
    step: SDPStep | None = None
    growth_step: MovingMeshStep | None = None
    cost: Cost | None = None
    constraints: tuple[Constraint, ...] = ()
    refinement: RefinementPolicy | None = None
    decay_rate: float | None = None
    must_contain: Floats | None = None
    controller: Callable[[Floats], Floats] | None = None
    effort: float = 1.0
    max_simplices: int | None = None
    deadline: float = field(default=math.inf, repr=False)
    state: SearchState = field(default_factory=SearchState, repr=False)
    max_bytes: int | None = None
    filter: FilterAim | None = None

    def is_served_by(self, candidate: Candidate) -> bool:
        """Whether ``candidate`` is of the kind that is wanted: a safety filter, or a controller."""
        return (candidate.interval is None) == (self.filter is None)

    def seconds_left(self) -> float:
        """The time to search, never below 0. Pass it to every solver.

        It ends early enough for the best candidate to be verified within the limit.
        """
        end = self.deadline - _ASSESSMENTS_TO_END * self.state.longest_assessment
        return 0.0 if self.state.interrupted else max(0.0, end - time.monotonic())

    def has_time(self, seconds: float = 0.0) -> bool:
        """Whether to begin work that takes about ``seconds``. Ask before each pass of a long loop.

        A False is recorded, so that the run reports that the time limit cut it short.
        """
        fits = self.seconds_left() > seconds
        self.state.cut_short |= not fits
        return fits

    def has_called(self, part: object) -> bool:
        """Whether the run has called this very ``part``."""
        return any(one is part for one in self.state.called)

    @contextmanager
    def stopping_on_interrupt(self) -> Iterator[None]:
        """For a long block in a part: Ctrl-C ends just the block, and leaves the run no more time.

        The part can then return what it has. A second Ctrl-C is raised as usual. So is the first,
        if the part was called outside a run.
        """
        try:
            yield
        except KeyboardInterrupt:
            if self.state.interrupted or not self.state.called:
                raise
            self.state.interrupted = True
