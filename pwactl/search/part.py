"""The base class of the parts that a phase calls: initializers, steps and refinement policies."""

from __future__ import annotations

import copy
from typing import Any, Self

from pwactl.plant.base import Plant
from pwactl.search.task import Task


class Part:
    """A part's method is given a plant and a design. ``within`` hands it the run as well.

    So a subclass's ``super()`` call keeps the run, whatever its signature, and one part can serve
    many runs at once.
    """

    __slots__ = ("__dict__", "_task")

    def within(self, task: Task) -> Self:
        """This part as a member of the run of ``task``, whose options and state it then uses.

        The two share all their attributes, and differ only in what ``task_for`` gives.
        """
        if not task.has_called(self):
            task.state.called += (self,)
        member = copy.copy(self)
        object.__setattr__(member, "__dict__", vars(self))  # Most parts are frozen.
        object.__setattr__(member, "_task", task)
        return member

    def task_for(self, system: Plant) -> Task:
        """The task of the run on ``system`` that called this part, or else one with no options."""
        task: Task | None = getattr(self, "_task", None)
        return task if task is not None and task.system is system else Task(system)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)  # A copy belongs to no run.
