"""A method is a sequence of phases."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pwactl.proof.candidate import Candidate
    from pwactl.search.task import Task


class Phase(ABC):
    """One stretch of a search. Subclass it and write ``run``.

    Attributes:
        name: What the history and the progress display call the phase.
        sacrifice: How its candidates rank. A valid one becomes the best so far if its region has
            at least ``1 - sacrifice`` times the volume of the largest. So at 0 the largest region
            wins, and the later one in a tie. A phase that improves something else sets the part
            of the region that this is worth: at 1 its latest valid candidate always wins.
    """

    name: str = "phase"
    sacrifice: float = 0.0

    @abstractmethod
    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Yield one candidate for each step, valid or not.

        Args:
            task: The plant, the user's options and the time that is left.
            candidate: The best valid candidate so far, with its level and rate. Failing that the
                latest one, or None if there has been none.

        Raises:
            SynthesisError: The phase can go no further. The search goes on with the next one,
                and reports this error if it ends with no certificate.
        """

    def _trace(self, task: Task, candidate: Candidate | None) -> Iterator[tuple[Phase, Candidate]]:
        """Each candidate with the phase that made it. A phase made of phases overrides this."""
        return ((self, result) for result in self.run(task, candidate))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(name={self.name!r})"


class Composite(Phase):
    """A phase that runs others in ``_trace``. They keep their own names and ranking."""

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """The candidates of the inner phases, for ``task`` and from ``candidate``."""
        return (result for _, result in self._trace(task, candidate))
