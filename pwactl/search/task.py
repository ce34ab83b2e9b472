"""What the user asked for, as the phases see it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pwactl._arrays import Floats
    from pwactl.geometry.triangulation import Triangulation
    from pwactl.plant.base import Plant
    from pwactl.search.constraints import Constraint
    from pwactl.search.costs import Cost
    from pwactl.search.initializers import Initializer
    from pwactl.search.refinement import RefinementPolicy
    from pwactl.search.step import SDPStep


@dataclass(frozen=True, eq=False)
class Task:
    """A plant and the checked options of a ``Synthesizer``, each None where the user gave none.

    ``constraints`` is empty instead. ``must_contain`` is (k, n), ``controller`` maps states (k, n)
    to inputs (k, m), and ``deadline`` is a reading of ``time.monotonic``.
    """

    system: Plant
    mesh: Triangulation | None = None
    initializer: Initializer | None = None
    step: SDPStep | None = None
    cost: Cost | None = None
    constraints: tuple[Constraint, ...] = ()
    refinement: RefinementPolicy | None = None
    decay_rate: float | None = None
    must_contain: Floats | None = None
    controller: Callable[[Floats], Floats] | None = None
    effort: float = 1.0
    max_simplices: int | None = None
    deadline: float = field(default=math.inf, repr=False)

    def seconds_left(self) -> float:
        """The time until the limit, never below 0. Pass it to every solver."""
        return max(0.0, self.deadline - time.monotonic())
