"""All that a run of the search has learnt so far. There is one for each run: ``task.state``.

Parts exchange plain candidates, so that a user can replace any one of them. Whatever else one part
knows and the next one needs, such as dual values, is a field here. A field that concerns one design
is matched to a candidate by its numbers, so copying a candidate changes nothing.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from pwactl.errors import SynthesisError
    from pwactl.proof.candidate import Candidate
    from pwactl.proof.propose.rates import Assessment
    from pwactl.search.moving_mesh.design import MeshDesign
    from pwactl.search.moving_mesh.schedule import Plan, Report


class MadeBy(NamedTuple):
    """The ``name`` of the phase that made a candidate, and the ``sacrifice`` to rank it with."""

    name: str
    sacrifice: float


@dataclass(frozen=True, eq=False)
class Entry:
    """A valid candidate, with its level and rate.

    Attributes:
        rank: Whether it meets the user's conditions, the volume that it counts for, and its step.
        lack: The condition that it breaks, if any.
    """

    candidate: Candidate
    phase: str
    rank: tuple[bool, float, int]
    lack: SynthesisError | None


@dataclass(eq=False)
class SearchState:
    """The state of one run. Fields are replaced and never changed, so a copy is a snapshot.

    Attributes:
        history: One record for each step so far, as in a certificate's ``history``.
        ranked: The valid candidates that are kept, the best first.
        latest: The last candidate, valid or not.
        made_by: The phase of the candidate that is being yielded.
        errors: Why phases gave up.
        ending: ``"running"``, or why the run ended.
        called: The parts that it has called.
        interrupted: Whether Ctrl-C has asked it to stop.
        cut_short: Whether work was left out for lack of time.
        longest_assessment: The most seconds that the assessment of a valid candidate took.
        assessed: The last assessment that a part handed on, so that it need not be repeated.
        startable: Likewise, the last candidate whose ``startable_share`` was found, and that share.
        hulls: The design of the hulls, if any. It is a result in itself, and a poor start for the
            moving mesh, which grows a rival from a small fan instead.
        hulls_suffice: Whether they are so near the limit that no rival is likely to win.
        design: The moving mesh's latest design, with its dual values and the rates it demanded.
        plan: What the present round of the moving mesh may do.
        report: What its step did.
    """

    history: tuple[dict[str, Any], ...] = ()
    ranked: tuple[Entry, ...] = ()
    latest: Candidate | None = None
    made_by: MadeBy | None = None
    errors: tuple[SynthesisError, ...] = ()
    ending: str = "running"

    called: tuple[object, ...] = ()
    interrupted: bool = False
    cut_short: bool = False
    longest_assessment: float = 0.0

    assessed: Assessment | None = None
    startable: tuple[Candidate, float] | None = None
    hulls: Candidate | None = None
    hulls_suffice: bool = False
    design: MeshDesign | None = None
    plan: Plan | None = None
    report: Report | None = None

    @property
    def leader(self) -> Candidate | None:
        """The best valid candidate, or else the latest."""
        return self.ranked[0].candidate if self.ranked else self.latest

    def __repr__(self) -> str:
        return f"<SearchState: {self.ending}, after {len(self.history)} steps>"


def same_functions(one: Candidate | None, other: Candidate | None) -> bool:
    """Whether both have the same mesh, V and u, whatever each claims of them."""
    if one is None or other is None:
        return False
    return (
        np.array_equal(one.lyapunov, other.lyapunov)
        and np.array_equal(one.control, other.control)
        and np.array_equal(one.mesh.vertices, other.mesh.vertices)
        and np.array_equal(one.mesh.simplices, other.mesh.simplices)
    )


def is_copy(copy: Candidate, original: Candidate) -> bool:
    """Whether ``copy`` has the functions of ``original``, and claims no other level or band."""
    claims = ((getattr(copy, name), getattr(original, name)) for name in _CLAIMS)
    agrees = all(own is None or np.array_equal(own, other) for own, other in claims)
    return agrees and same_functions(copy, original)


_CLAIMS = "level", "target_level", "outer_level", "band"
