"""Notes that one part of a search leaves on a candidate for the next.

Parts exchange plain candidates, so that a user can replace any one of them. Where a built-in part
knows more, such as the dual values of its last solve, it attaches that as a note. A note is only
ever a help: ``Candidate.replace`` and pickling drop it, and whoever reads one can do without.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

from pwactl.proof.candidate import Candidate

Note = TypeVar("Note")


@dataclass(frozen=True)
class CompleteDesign:
    """A note from an initializer: this design is a result in itself, and a poor start for growth.

    ``GrowRegion`` then grows a rival from a small fan, and the larger of the two regions wins.

    Attributes:
        is_near_limit: Whether no rival is likely to win. Then none is grown, unless a cost or a
            constraint asks for another region.
    """

    is_near_limit: bool


class _Annotated(Candidate):
    notes: tuple[Any, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.replace())


def notes_on(candidate: Candidate | None) -> tuple[Any, ...]:
    """All its notes, the latest first."""
    return candidate.notes if isinstance(candidate, _Annotated) else ()


def annotated(candidate: Candidate, *notes: Any) -> Candidate:
    """The same design with more ``notes``. Each replaces an earlier one of its own class."""
    kinds = {type(one) for one in notes}
    older = (one for one in notes_on(candidate) if type(one) not in kinds)
    result = object.__new__(_Annotated)
    vars(result).update(vars(candidate), notes=(*notes, *older))
    return result


def note_on(candidate: Candidate | None, kind: type[Note]) -> Note | None:
    """Its latest note of the class ``kind``, if it has one."""
    return next((one for one in notes_on(candidate) if isinstance(one, kind)), None)
