"""The base class of the parts that a phase calls: initializers, steps and refinement policies."""

from __future__ import annotations

import copy
from typing import Any, Self

from pwactl.plant.base import Plant
from pwactl.search.task import Task


class Part:
    """Gives a part access to the run that calls it.

    A part's own method, such as ``refine(system, candidate)``, has no argument for the run. So a
    phase calls ``part.within(task).refine(...)``, and the method gets that task back from
    ``self.task_for(system)``. A subclass thus need not pass the task on to ``super()``, and one
    part can serve many runs at once.
    """

    # The task is in a slot, outside the ``__dict__`` that ``within`` shares.
    __slots__ = ("__dict__", "_task")

    def within(self, task: Task) -> Self:
        """A view of this part that belongs to the run of ``task``, and uses its options and state.

        An attribute that is set on the view is set on the part. Only ``task_for`` tells them apart.
        """
        if not task.has_called(self):
            task.state.called += (self,)
        view = copy.copy(self)
        # Most parts are frozen dataclasses, which refuse a plain assignment.
        object.__setattr__(view, "__dict__", vars(self))
        object.__setattr__(view, "_task", task)
        return view

    def task_for(self, system: Plant) -> Task:
        """The task of the run on ``system`` that called this part, or else one with no options."""
        task: Task | None = getattr(self, "_task", None)
        return task if task is not None and task.system is system else Task(system)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)  # without the task, so that a copy or a pickle belongs to no run
