"""A run for a plant with commands: first its safety filter, and then the tracker in front of it."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pwactl.errors import InputError, SynthesisError
from pwactl.plant.command_range import require_holdable
from pwactl.proof.bounds.precision import DOUBLE
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.tracker import TrackerCertificate
from pwactl.search.filter_aim import FilterAim, require_filter_options
from pwactl.search.parts.costs import without
from pwactl.search.parts.quadratic_cost import QuadraticCost, has_weights, weights_in
from pwactl.search.problem import ScaledProblem
from pwactl.search.state import SearchState
from pwactl.search.task import Task
from pwactl.search.tracker.cascade import KNOTS
from pwactl.search.tracker.design import design_tracker, room_behind, room_within_limits
from pwactl.search.tracker.drafts import Drafter
from pwactl.search.tracker.jumps import require_room_for_jumps
from pwactl.search.tracker.linear import DelayLine
from pwactl.search.tracker.model import Model
from pwactl.search.tracker.rests import Rests
from pwactl.search.weights import Weights

_TABLES = 20  # at most, in the tracker's C. The compiler may pad each to 32 bytes.
_FILTER_TIME = 0.7  # its share of a time limit


@dataclass(frozen=True, eq=False)
class TrackerAim(FilterAim):
    """A safety filter that leaves room in ``max_bytes`` for a tracker with these ``weights``."""

    weights: Weights | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """What a certificate's provenance notes of it. The weights are for half-ranges."""
        weights = self.weights
        return {} if weights is None else {"weights": [weights.q.tolist(), weights.r.tolist()]}

    def tracker(self, filter: FilterCertificate, effort: float = 1.0) -> TrackerCertificate:
        """The whole controller, for a ``filter`` of its plant."""
        return design_tracker(filter, self.weights, Task(self.plant, effort=effort))

    @property
    def other_bytes(self) -> int:
        """With a bound on the tracker's tables, by their greatest sizes for this plant."""
        plant, loop = self.plant, self.plant.loop
        n, m, c = plant.n_states, plant.n_inputs, len(plant.commands)
        p = n if plant.sensors is None else len(plant.sensors) + len(plant.kept_states)
        # The search for what to blame also tries the plant with no sampling.
        lag = DelayLine.of(loop, loop.sample_time).depth if loop.sample_time else 0
        q, b = 2 * n + lag * max(m, len(plant.kept.commands)), c + m * (n - 1)
        observer = q * (q + 2 * p + 2 * m + 1) + n + m + p
        law = (b + m) * (q + c + 1 + b) + 4 * KNOTS * b + 4 * c
        return super().other_bytes + 4 * (observer + law) + 32 * _TABLES


def as_tracker_task(task: Task, method: object) -> Task:
    """The user's ``task`` as that of the filter, whose aim keeps the weights for the tracker.

    Raises:
        InputError: With this loop, these commands or these options there can be no tracker.
    """
    plant, cost = task.system, task.cost
    if not plant.loop.sample_time:
        raise InputError(
            "loop: sample_time: is needed with commands, since the controller then has memory. It "
            "must run exactly once in every sample time"
        )
    require_holdable(plant)
    is_weighted = cost is not None and has_weights(cost)
    aim = TrackerAim(plant, weights=weights_in(cost, ScaledProblem(plant)) if is_weighted else None)
    task = replace(task, cost=without(cost, QuadraticCost), filter=aim)
    try:
        require_filter_options(task, method)
    except InputError as error:
        raise InputError(
            f"{error}. A plant with commands gets such a filter, and with_commands() drops them"
        ) from None
    return task


def synthesize_tracker(
    task: Task, seconds: float, design_filter: Callable[[Task, float], FilterCertificate]
) -> TrackerCertificate:
    """The whole controller, in ``seconds``. ``design_filter`` takes a task and its own seconds."""
    assert isinstance(task.filter, TrackerAim)
    whole = replace(task, deadline=time.monotonic() + seconds, state=SearchState())
    model, weights = Model.of(Rests.of(task.system), DOUBLE), task.filter.weights
    # If there is no tracker even with no filter in its way, that is quick to see.
    require_room_for_jumps(model.rests)
    Drafter(model, room_within_limits(model), weights).best()

    filter = design_filter(task, _FILTER_TIME * seconds)
    whole.state.interrupted = filter.provenance["ending"] == "interrupted"
    # A filter nearly always has room at the rest points unasked, and is found sooner so.
    if not _has_room(filter, model) and whole.has_time():
        required = model.rests.outermost_states
        if task.must_contain is not None:
            required = np.r_[task.must_contain, required]
        with suppress(SynthesisError):  # The first filter then shows which command lacks room.
            seconds = _FILTER_TIME * whole.seconds_left()
            aim = replace(task.filter, must_pass=model.rests.points.reshape(-1, len(model.scale)))
            second = design_filter(replace(task, must_contain=required, filter=aim), seconds)
            filter = second if _has_room(second, model) else filter
    return design_tracker(filter, weights, whole)


def _has_room(filter: FilterCertificate, model: Model) -> bool:
    try:
        room_behind(filter, model)
    except SynthesisError:
        return False
    return True
