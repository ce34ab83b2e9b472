"""Telling a user that a part which they gave had nothing to do."""

from __future__ import annotations

from collections.abc import Sequence

from pwactl.search.phase import Phase
from pwactl.search.task import Task


def idle_parts(task: Task, phases: Sequence[Phase]) -> list[str]:
    """A message for each of the user's parts that a finished run of ``phases`` never called.

    A user's phase need not record its calls, so nothing is said of a method that has others.
    """
    if not all(type(phase).run.__module__.startswith("pwactl.") for phase in phases):
        return []
    slots = [
        ("initializer", task.initializer, "It is asked only for a run's first design"),
        (
            "step or solver",
            task.step,
            "The default method takes convex steps only to lower a cost, to meet a constraint, or "
            "to mend a first design that is not valid. method='paper' is made of them",
        ),
        ("step", task.growth_step, "It is called only while GrowRegion has room to grow"),
        (
            "refinement",
            task.refinement,
            "It is called only between steps, if a finer mesh may help",
        ),
    ]
    return [
        f"{field}: {part!r} had nothing to do in this run. {when}"
        for field, part, when in slots
        if part is not None and not task.has_called(part)
    ]
