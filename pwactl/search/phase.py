"""The base class of a search's stages, such as making a first design or growing its region.

A *method* is a list of phases. ``Synthesizer`` runs them in order, hands each the best candidate so
far, and ranks the candidates that it yields (``ranking.py``). A candidate is *valid* if a quick
assessment finds a region for it (``assessment.py``). The verifier judges only what is handed out.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING

from pwactl.proof.candidate import Candidate
from pwactl.search.parts.fit import require_kind
from pwactl.search.state import MadeBy

if TYPE_CHECKING:
    from pwactl.search.task import Task


class Phase(ABC):
    """One stretch of a search. Subclass it and write ``run``.

    Attributes:
        name: What the history and the progress display call the phase.
        sacrifice: How its candidates rank. A valid one becomes the best so far if its region has
            at least ``1 - sacrifice`` times the volume of the largest. So at 0 the largest region
            wins, and the later one in a tie. A phase that improves something else, such as a
            cost, sets the share of the region that it may give up for that. At 1 its latest valid
            candidate always wins.
    """

    name: str = "phase"
    sacrifice: float = 0.0

    @abstractmethod
    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        """Yield one candidate for each step, valid or not.

        Args:
            task: The plant, the user's options, the time that is left, and the run's state.
            candidate: The best valid candidate so far, with its level and rate. Failing that the
                latest one, or None if there has been none.

        Raises:
            SynthesisError: The phase can go no further. The search goes on with the next one,
                and reports this error if it ends with no certificate.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}(name={self.name!r})"


def steps_of(phase: Phase, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
    """Run ``phase``. While each candidate is yielded, ``task.state.made_by`` says whose it is.

    A phase that runs other phases calls this for each. Their candidates then keep the inner phase's
    name and sacrifice. A phase may also set ``made_by`` itself, just before it yields.
    """
    state, own = task.state, MadeBy(str(phase.name), phase.sacrifice)
    state.made_by = None
    for result in phase.run(task, candidate):
        require_kind(result, Candidate, f"{type(phase).__name__}.run")
        state.made_by = state.made_by or own
        yield result
        state.made_by = None
