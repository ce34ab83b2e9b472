"""The base class of a search's stages, such as making a first design or growing its region.

A *method* is a list of phases. ``Synthesizer`` runs them in order, hands each the best candidate so
far, and ranks the candidates that it yields (``ranking.py``). A candidate is *valid* if a quick
assessment finds a region for it (``assessment.py``). The verifier judges only what is handed out.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pwactl.proof.candidate import Candidate
from pwactl.search.notes import annotated, note_on
from pwactl.search.parts.fit import require_kind

if TYPE_CHECKING:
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

    def __repr__(self) -> str:
        return f"{type(self).__name__}(name={self.name!r})"


@dataclass(frozen=True, eq=False)
class MadeBy:
    """A note (``notes.py``) with the ``name`` and ``sacrifice`` of a candidate's phase."""

    name: str
    sacrifice: float


def steps_of(phase: Phase, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
    """Run ``phase``, and note on each candidate the phase that made it.

    A phase that runs other phases calls this for each. Their candidates then keep the inner phase's
    name and sacrifice.
    """
    given = note_on(candidate, MadeBy)
    for result in phase.run(task, candidate):
        require_kind(result, Candidate, f"{type(phase).__name__}.run")
        # A note that was only inherited from the candidate handed in is an earlier phase's.
        is_named = note_on(result, MadeBy) not in (None, given)
        yield result if is_named else annotated(result, MadeBy(str(phase.name), phase.sacrifice))
