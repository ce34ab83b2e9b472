"""All that a run of the search has learnt so far. There is one for each run: ``task.state``.

Parts exchange plain candidates, so that a user can replace any one of them. Whatever else one part
knows and the next one needs, such as dual values, is a field here. A field that concerns one design
is matched to a candidate by comparing their arrays, so a part may hand on a copy and lose nothing.

An *assessment* is a quick check in floating point, which finds a candidate's level and decay rate.
The candidate is *valid* if there are any. Only the exact verifier proves them, at the run's end.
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

_CLAIMS = "level", "target_level", "outer_level", "band"  # A candidate may leave any as None.


class MadeBy(NamedTuple):
    """The ``name`` of the phase that made a candidate, and the ``sacrifice`` to rank it with."""

    name: str
    sacrifice: float


class Rank(NamedTuple):
    """A candidate's place in the ranking. The fields are compared in order, and greater is better.

    Attributes:
        meets_demands: Whether it meets the user's constraints and holds the required states.
        volume: The volume that it counts for, which ``ranking.py`` explains.
        step: The step that made it, so that the later one wins a tie.
    """

    meets_demands: bool
    volume: float
    step: int


@dataclass(frozen=True, eq=False)
class Entry:
    """A valid candidate in the ranking. It states the level and the rate at which it is valid.

    Attributes:
        phase: The name of the phase that made it.
        lack: The error to report for a demand of the user's that it fails, if there is one.
    """

    candidate: Candidate
    phase: str
    rank: Rank
    lack: SynthesisError | None


@dataclass(eq=False)
class SearchState:
    """The state of one run. No field's value is changed in place, so a shallow copy is a snapshot.

    Attributes:
        history: One record for each step so far, as in a certificate's ``history``.
        ranked: The valid candidates that are kept, the best first.
        latest: The last candidate, valid or not.
        made_by: The phase of the candidate that is being yielded.
        errors: Why phases gave up.
        ending: ``"running"``, or why the run ended.
        called: The parts that the run has called. A user's part that is not among them is idle.
        interrupted: Whether Ctrl-C has asked it to stop.
        cut_short: Whether work was left out for lack of time.
        longest_assessment: The most seconds that the assessment of a valid candidate took.
        assessed: The last assessment that a part handed on, so that it need not be repeated.
        startable: Likewise, the last candidate whose ``startable_share`` was found, and that share.
        hulls: The design of ``HullInitializer``, if any. It competes as it stands. It is a poor
            start for the moving mesh, which grows a second design from the set point instead.
        hulls_suffice: Whether that design is so near the physical limit that no second is needed.
        design: The moving mesh's latest design, with its dual values and the rates it demanded.
        plan: What the present round of the moving mesh may do.
        report: What that round's step did.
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
        and np.array_equal(one.interval, other.interval)  # type: ignore[arg-type]  # or None
        and np.array_equal(one.mesh.vertices, other.mesh.vertices)
        and np.array_equal(one.mesh.simplices, other.mesh.simplices)
    )


def is_copy(copy: Candidate, original: Candidate) -> bool:
    """Whether ``copy`` has the mesh, V and u of ``original``, and any levels and band it states."""
    claims = ((getattr(copy, name), getattr(original, name)) for name in _CLAIMS)
    agrees = all(own is None or np.array_equal(own, other) for own, other in claims)
    return agrees and same_functions(copy, original)
