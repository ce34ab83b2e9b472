"""``Synthesizer``: it checks the user's options, and runs a method's phases to a certificate.

Each phase (``phase.py``) yields candidates. ``ranking.py`` keeps the best few, and ``outcome.py``
has them verified. If none passes, further short searches look for the cause (``blame.py``).
"""

from __future__ import annotations

import copy
import math
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike
from tqdm import tqdm

from pwactl import __version__
from pwactl._arrays import Floats, positive_number
from pwactl.errors import InputError, Reason, SynthesisError
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant, dynamics_of
from pwactl.plant.equilibrium import require_meshable
from pwactl.proof.base import Certificate
from pwactl.proof.candidate import Candidate
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.plain import require_measured
from pwactl.search import options
from pwactl.search.blame import blame
from pwactl.search.diagnosis import diagnose
from pwactl.search.filter_aim import FilterAim, as_filter_task, require_filter_options
from pwactl.search.idle import idle_parts
from pwactl.search.methods.default import default_method
from pwactl.search.methods.paper import paper_method
from pwactl.search.outcome import best_certificate
from pwactl.search.parts.constraints import Constraint
from pwactl.search.parts.costs import Cost
from pwactl.search.parts.fit import require_kind, require_mesh
from pwactl.search.parts.initializers import Initializer
from pwactl.search.parts.quadratic_cost import has_weights, weights_in
from pwactl.search.parts.refinement import RefinementPolicy
from pwactl.search.phase import Phase, steps_of
from pwactl.search.problem import ScaledProblem
from pwactl.search.ranking import rank
from pwactl.search.small_region import SmallRegionWarning, small_region_message
from pwactl.search.state import SearchState
from pwactl.search.table_size import with_simplex_cap
from pwactl.search.task import Task
from pwactl.search.tracker.aim import TrackerAim, as_tracker_task, synthesize_tracker

_TRIAL_EFFORT = 0.1  # of a search that only asks whether there is any certificate


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A run after one step: the phase's name, what it made, and its line of the history."""

    phase: str
    candidate: Candidate
    record: dict[str, Any]
    _task: Task = field(repr=False)
    _provenance: dict[str, Any] = field(repr=False)

    @property
    def system(self) -> Plant:
        """The plant."""
        return self._task.system if self._task.filter is None else self._task.filter.plant

    def certificate(self) -> Any:
        """The best design up to this step, verified. Raises SynthesisError if there is none."""
        best, aim = best_certificate(self._task, self._provenance), self._task.filter
        if isinstance(aim, TrackerAim) and isinstance(best, FilterCertificate):
            return aim.tracker(best, self._task.effort)
        return best


@dataclass(frozen=True)
class _Start(Phase):
    """Enters the design that the user gave as ``start``, for the next phase to go on from."""

    design: Candidate
    name = "start"

    def run(self, task: Task, candidate: Candidate | None) -> Iterator[Candidate]:
        yield self.design


class Synthesizer:
    """Searches for a controller and its proof. The same input gives the same certificate.

    Args:
        system: The plant.
        filter: Design a safety filter, which keeps the limits for any controller behind it. A
            plant with commands otherwise gets one with a tracker. The tracker then takes the
            weights of a ``QuadraticCost``, and the other options are the filter's.
        method: ``"auto"``, ``"paper"``, or a sequence of phases.
        mesh: The first mesh. It may cover just a part of the domain.
        initializer: Makes the first candidate.
        step: An ``SDPStep``, a ``MovingMeshStep``, or a list with one of each.
        solver: The back end of the convex step. It is short for ``step=SDPStep(solver)``.
        cost: What to minimise, while V still falls at the decay rate.
        constraints: Further conditions on V and u, which the certificate must meet.
        refinement: How the mesh grows finer.
        decay_rate: The least rate of the certificate, per unit of the plant's time.
        start: An earlier certificate, or a candidate, to go on from.
        must_contain: States that the region must hold. With a delay, the start region must.
        controller: Certify this law, a function from states to inputs, and design none.
        effort: Above 1, spend more time and simplices on a larger region. Below 1, less.
        max_simplices: The most simplices that the certificate may have.
        max_bytes: The most bytes of constant data that its C export may have, in ``float``.
        max_steps: The most steps to take.
        time_limit: The seconds for the search and the proof. Results then depend on the machine.
        progress: Whether to show progress. By default it shows on a terminal.
    """

    def __init__(
        self,
        system: Plant,
        *,
        filter: bool = False,
        method: str | Sequence[Phase] = "auto",
        mesh: Triangulation | None = None,
        initializer: Initializer | None = None,
        step: options.Step | Sequence[options.Step] | None = None,
        solver: str | None = None,
        cost: Cost | None = None,
        constraints: Constraint | Sequence[Constraint] = (),
        refinement: RefinementPolicy | None = None,
        decay_rate: float | None = None,
        start: Certificate | Candidate | None = None,
        must_contain: ArrayLike | None = None,
        controller: Callable[[Floats], Floats] | None = None,
        effort: float = 1.0,
        max_simplices: int | None = None,
        max_bytes: int | None = None,
        max_steps: int = 500,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> None:
        if isinstance(system, str | PathLike):
            raise InputError(f"system: expected a plant. Read it with load_problem({system!r})")
        require_kind(system, Plant, "system")
        dynamics_of(system)
        if not options.optional(filter, bool, "filter") and not system.commands:
            require_measured(system)
        if mesh is not None:
            require_mesh(system, mesh, "mesh")
        if start is not None and (mesh is not None or initializer is not None):
            raise InputError("start: it brings its own mesh and design. Drop mesh and initializer")
        convex_step, growth_step = options.chosen_steps(step, solver)
        self._task = Task(
            system,
            mesh=mesh,
            initializer=options.optional(initializer, Initializer, "initializer"),
            step=convex_step,
            growth_step=growth_step,
            cost=options.given_cost(cost),
            constraints=options.several(constraints, Constraint, "constraints"),
            refinement=options.optional(refinement, RefinementPolicy, "refinement"),
            decay_rate=None if decay_rate is None else positive_number(decay_rate, "decay_rate"),
            must_contain=(
                None
                if must_contain is None
                else options.states_in(system, must_contain, "must_contain")
            ),
            controller=None if controller is None else options.control_law(system, controller),
            effort=positive_number(effort, "effort"),
            max_simplices=(
                None if max_simplices is None else options.count(max_simplices, "max_simplices")
            ),
            max_bytes=None if max_bytes is None else options.byte_budget(system, max_bytes),
            filter=FilterAim(system) if filter else None,
        )
        if filter:
            require_filter_options(self._task, method)
        elif system.commands:
            self._task = as_tracker_task(self._task, method)
        if cost is not None and has_weights(cost):  # Bad ones are refused before any work.
            weights_in(cost, ScaledProblem(system))
        self._phases = _phases(method, self._task)
        self._method = method if isinstance(method, str) else [one.name for one in self._phases]
        if start is not None:
            self._phases.insert(0, _Start(options.starting_point(system, start, "start")))
        self._max_steps = options.count(max_steps, "max_steps")
        self._seconds = (
            math.inf if time_limit is None else positive_number(time_limit, "time_limit")
        )
        self._progress = options.optional(progress, bool, "progress")

    def run(self, *, explain: bool = True) -> Any:
        """Search, and return the best design, verified exactly.

        That is a ``ClosedLoopCertificate``, or for a safety filter a ``FilterCertificate``. A
        plant with commands gets a ``TrackerCertificate``.

        An interrupt, a spent budget or a solver's failure gives the best so far. There is a
        warning if a part that you gave was never used. There is another if the region is far
        smaller than what saturated LQR recovers, unless a budget or a demand of yours explains it.

        Args:
            explain: With False there are none of these warnings, and a failure starts no further
                searches for its cause. That is quicker in a sweep where many runs fail.

        Raises:
            SynthesisError: There is none. Its message and ``reason`` say why. If further searches
                find a certificate, they name the cap, tolerance, delay or error to blame.
            InputError: The set point is too far from being an equilibrium for any design.
        """
        if not isinstance(self._task.filter, TrackerAim):
            return self._best(explain)

        def design_filter(task: Task, seconds: float) -> FilterCertificate:
            search: Synthesizer = self._for(task, seconds)
            return search._best(explain)

        return synthesize_tracker(self._task, self._seconds, design_filter)

    def _for(self, task: Task, seconds: float) -> Synthesizer:
        """A copy with another task and time limit."""
        other: Synthesizer = copy.copy(self)
        other._task, other._seconds = task, seconds
        return other

    def _best(self, explain: bool) -> Any:
        """The certificate of a controller or of a filter, from one search."""
        task = self._search_to_end()
        if not explain:
            return best_certificate(task, self._provenance())
        try:
            certificate = best_certificate(task, self._provenance())
        except SynthesisError as error:
            raise self._with_blame(error, task) from None
        if task.state.ending == "finished":
            for message in idle_parts(task, self._phases):
                warnings.warn(message, stacklevel=2)
        if isinstance(certificate, ClosedLoopCertificate) and (
            poor_result := small_region_message(certificate)
        ):
            warnings.warn(poor_result, SmallRegionWarning, stacklevel=2)
        return certificate

    def steps(self) -> Iterator[Snapshot]:
        """The same search, one step at a time.

        Each snapshot has ``system``, ``phase``, ``candidate``, ``record`` and ``certificate()``.
        """
        task = self._begin()
        for candidate in self._search(task):
            record = dict(task.state.history[-1])
            so_far = replace(task, state=copy.copy(task.state))
            yield Snapshot(record["phase"], candidate, record, so_far, self._provenance())

    def _search_to_end(self) -> Task:
        """The task of a new run, whose state holds all that the run found."""
        task = self._begin()
        try:
            for _ in self._search(task):
                pass
        except KeyboardInterrupt:
            task.state.ending = "interrupted"
        return task

    def _with_blame(self, error: SynthesisError, task: Task) -> SynthesisError:
        """``error``, or a better one from further searches that each ease one thing.

        The first has no cap on the table's size. Others narrow the plant's ranges, or its loop.
        """
        system = self._task.system
        caps = [name for name in ("max_bytes", "max_simplices") if getattr(self._task, name)]
        if task.state.ending != "finished" or (system.is_exact and not caps):
            return error
        if self._progress or (self._progress is None and sys.stderr.isatty()):
            notice = "No design was found. Looking for the cause may take minutes: Ctrl-C skips it"
            print(notice, file=sys.stderr)
        try:
            if caps and self._succeeds(task, max_bytes=None, max_simplices=None):
                cause = f"no certificate was found within {' and '.join(caps)}, and there is one"
                return SynthesisError(f"{cause} with no cap. As it stands, {error}", error.reason)
            if system.is_exact:
                return error
            message = blame(system, lambda plant: self._succeeds(task, system=plant))
        except KeyboardInterrupt:
            return error
        if task.state.cut_short:
            return SynthesisError(f"{error}. No time was left to find the cause", error.reason)
        if message is None:
            return SynthesisError(f"{error}. The nominal plant got none either", error.reason)
        # An accuracy is missed only by a design that is robust, so that reason stands.
        reason = error.reason if error.reason == Reason.ACCURACY_OUT_OF_REACH else Reason.NOT_ROBUST
        return SynthesisError(f"{message}. As the plant stands, {error}", reason)

    def _succeeds(self, failed: Task, **changes: Any) -> bool:
        """Whether a search with these ``changes`` finds a certificate in the time that is left."""
        if not failed.has_time():
            return False
        if failed.must_contain is None:  # Any region will do, so the smallest effort will.
            changes["effort"] = min(failed.effort, _TRIAL_EFFORT)
        if self._method == "auto" and failed.cost is not None and has_weights(failed.cost):
            changes["cost"] = None  # That method drops Q and R anyway, if they give no design.
        trial: Synthesizer = self._for(replace(self._task, **changes), failed.seconds_left())
        with suppress(SynthesisError, InputError):
            task = trial._begin()
            for _ in trial._search(task):
                with suppress(SynthesisError):
                    best_certificate(task, {})
                    return True
            failed.state.cut_short |= task.state.cut_short  # Then its failure shows nothing.
        return False

    def _begin(self) -> Task:
        """The task of a new run. A plant that is plainly hopeless is refused here."""
        task = replace(self._task, deadline=time.monotonic() + self._seconds, state=SearchState())
        task = task if task.filter is None else as_filter_task(task)
        require_meshable(task.system)
        diagnose(task.system, task.decay_rate)
        return with_simplex_cap(task)

    def _provenance(self) -> dict[str, Any]:
        return {"pwactl": __version__, "method": self._method, "settings": self._settings()}

    def _search(self, task: Task) -> Iterator[Candidate]:
        """Rank and yield each step's candidate, and at last record why the run ended."""
        hidden = None if self._progress is None else not self._progress
        with tqdm(unit=" steps", leave=False, disable=hidden) as display:
            for candidate in _candidates(self._phases, task):
                rank(task, candidate)
                display.set_postfix_str(_progress_line(task.state.history[-1]), refresh=False)
                display.update()
                yield candidate
                if len(task.state.history) >= self._max_steps:
                    task.state.ending = "max_steps"
                    return
                if not task.seconds_left():
                    break
        if task.has_time() and not task.state.cut_short:
            has_failed = any(error.reason == Reason.SOLVER_FAILED for error in task.state.errors)
            task.state.ending = "solver_failed" if has_failed else "finished"
        else:
            task.state.ending = "interrupted" if task.state.interrupted else "time_limit"

    def _settings(self) -> dict[str, Any]:
        """The options that the user gave, as plain data that is the same in every run."""
        default, settings = vars(Task(self._task.system)), {}
        for name, value in vars(self._task).items():
            if name == "must_contain" and value is not None:
                settings[name] = value.tolist()
            elif isinstance(value, TrackerAim):
                settings |= value.settings
            elif name == "filter" and value is not None:
                settings[name] = True
            elif name != "state" and value is not default[name] and (name, value) != ("effort", 1):
                text = re.sub(r" at 0x\w+", "", repr(value))  # An address differs in each run.
                settings[name] = value if isinstance(value, int | float) else text
        return settings

    def __repr__(self) -> str:
        given = "".join(f", {name}={value}" for name, value in self._settings().items())
        return f"Synthesizer({self._task.system!r}, method={self._method!r}{given})"


def _candidates(phases: Sequence[Phase], task: Task) -> Iterator[Candidate]:
    """Each phase goes on from the best candidate so far. A phase's failure ends only itself."""
    for phase in phases:
        try:
            yield from steps_of(phase, task, task.state.leader)
        except SynthesisError as error:
            task.state.errors += (error,)
        if not task.seconds_left():
            return


def _phases(method: str | Sequence[Phase], task: Task) -> list[Phase]:
    if method == "paper":
        return paper_method(task)
    if method == "auto":
        return default_method(task)
    if isinstance(method, str) or not (phases := options.several(method, Phase, "method")):
        raise InputError(f"method: expected 'auto', 'paper' or some phases, got {method!r}")
    return list(phases)


def _progress_line(record: dict[str, Any]) -> str:
    figures = (f"{key} {record[key]:.3g}" for key in ("decay_rate", "share") if record[key])
    name = repr(record["phase"])[1:-1]  # A user's name for a phase may hold control characters.
    return ", ".join([name, f"{record['simplices']:,} simplices", *figures])
