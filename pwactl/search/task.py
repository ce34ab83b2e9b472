"""What the user asked for, as the phases see it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pwactl._arrays import Floats
    from pwactl.geometry.triangulation import Triangulation
    from pwactl.plant.base import Plant
    from pwactl.search.convex_step.step import SDPStep
    from pwactl.search.moving_mesh.step import MovingMeshStep
    from pwactl.search.parts.constraints import Constraint
    from pwactl.search.parts.costs import Cost
    from pwactl.search.parts.initializers import Initializer
    from pwactl.search.parts.refinement import RefinementPolicy


_RUNNING: ContextVar[Task | None] = ContextVar("the task that is calling a part", default=None)

# The time that ending a run takes, in assessments: one for the step in hand, and up to three for
# the exact verifier.
_ENDING = 4


@dataclass
class RunLog:
    """What a run learns about itself.

    Attributes:
        called: The parts that it has called.
        interrupted: Whether Ctrl-C has asked it to stop.
        cut_short: Whether work was left out for lack of time.
        longest_assessment: The most seconds that the assessment of a valid candidate took.
    """

    called: list[object] = field(default_factory=list)
    interrupted: bool = False
    cut_short: bool = False
    longest_assessment: float = 0.0


@dataclass(frozen=True, eq=False)
class Task:
    """A plant and the checked options of a ``Synthesizer``, each None where the user gave none.

    ``constraints`` is empty instead. ``step`` is the convex step, and ``growth_step`` the step that
    grows the region. ``must_contain`` is (k, n), ``controller`` maps states (k, n) to inputs
    (k, m), and ``deadline`` is a reading of ``time.monotonic``. In a run, ``max_bytes`` also sets
    or lowers ``max_simplices``.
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
    log: RunLog = field(default_factory=RunLog, repr=False)
    max_bytes: int | None = None

    def seconds_left(self) -> float:
        """The time to search, never below 0. Pass it to every solver.

        It ends early enough for the best candidate to be verified within the limit.
        """
        end = self.deadline - _ENDING * self.log.longest_assessment
        return 0.0 if self.log.interrupted else max(0.0, end - time.monotonic())

    def has_time(self, seconds: float = 0.0) -> bool:
        """Whether to begin work that takes about ``seconds``. Ask before each pass of a long loop.

        After a no, the run's ending is the time limit.
        """
        fits = self.seconds_left() > seconds
        self.log.cut_short |= not fits
        return fits

    @contextmanager
    def calling(self, part: object) -> Iterator[None]:
        """Call ``part`` within this block, so that it can find the task with ``Task.current``."""
        if not any(one is part for one in self.log.called):
            self.log.called.append(part)
        token = _RUNNING.set(self)
        try:
            yield
        finally:
            _RUNNING.reset(token)

    @contextmanager
    def stopping_on_interrupt(self) -> Iterator[None]:
        """In a part, let Ctrl-C end this block and spend the time, so that the part can finish.

        A second Ctrl-C is raised as usual. So is the first, unless a run is calling the part.
        """
        try:
            yield
        except KeyboardInterrupt:
            if self.log.interrupted or not self.log.called:
                raise
            self.log.interrupted = True

    @staticmethod
    def current(system: Plant) -> Task:
        """The task on ``system`` that is calling a part, or else one with no options.

        A part's method is given only the plant and a design. This is how a built-in part learns
        the decay rate, the effort and the time limit, also when a user's subclass calls it.
        """
        running = _RUNNING.get()
        return running if running is not None and running.system is system else Task(system)
