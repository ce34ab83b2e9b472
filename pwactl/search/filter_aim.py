"""From a plant to the task of designing its safety filter, and from a design to its certificate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.refine import split_edges
from pwactl.plant.base import Plant
from pwactl.plant.equilibrium import roomiest_equilibrium
from pwactl.proof.candidate import Candidate
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.filtered_loop import filtered_plant, known_error
from pwactl.proof.observer import Observer
from pwactl.search.moving_mesh.loop import float_shift
from pwactl.search.observer import design_observer
from pwactl.search.parts.quadratic_cost import has_weights
from pwactl.search.start_margin import with_start_margin
from pwactl.search.table_size import level_that_fits
from pwactl.search.task import Task

# In a sampled loop, the least error to allow for, as a share of the domain's extent. It costs about
# that share of the region, and makes the collar thick enough for a float to tell its sides apart.
_LEAST_ERROR = 5e-5
_LEAST_ROOM = 0.1  # about the centre, along each axis of the states and inputs, over its range
_EDGE_POINTS = 9  # at which an edge is tried under the start input
_WITH_COLLAR = 2  # The mesh is taken to reach this many times as far as the domain.


@dataclass(frozen=True, eq=False)
class FilterAim:
    """A safety filter for the user's ``plant``. A run begins by finding the next two fields.

    It should pass each input of the rows (x, u) in ``must_pass`` at its state, with some room.
    """

    plant: Plant
    observer: Observer | None = None
    state_error: Floats | None = None
    must_pass: Floats | None = None

    @property
    def other_bytes(self) -> int:
        """A bound on the constant data that its C has besides the lookup and the joint limits."""
        plant = self.plant
        n, m, limits = plant.n_states, plant.n_inputs, plant.limits
        reals = 0 if limits.are_a_box else len(limits.rows.bounds) * (m + 2)
        if plant.sensors is not None or plant.kept_states:  # a few matrices, and their padding
            reals += (n + 2) * (n + 2 * m + 2 * len(plant.sensors or ()) + 2) + 64
        return 4 * reals

    def certificate(
        self, task: Task, design: Candidate, notes: dict[str, Any]
    ) -> FilterCertificate:
        """The verified ``design``, which is valid for ``task``."""
        design = with_start_margin(task.system, design)
        return FilterCertificate(
            self.plant,
            design,
            observer=self.observer,
            state_error=self.state_error,
            provenance=notes,
        )


def ready_for_start(task: Task, design: Candidate) -> Candidate:
    """A valid ``design``, with a vertex more on each edge that only its middle could start from.

    Z is at least the level wherever the start input breaks a joint limit, and it is linear along an
    edge. A filter's mesh has long edges inside, which would cut its start region in two.
    """
    system, mesh = task.system, design.mesh
    if task.filter is None or not system.limits.are_joint:
        return design
    shares = np.linspace(0, 1, _EDGE_POINTS)[:, None, None]
    first, second = mesh.vertices[mesh.edges].swapaxes(0, 1)
    points = (first + shares * (second - first)).reshape(-1, system.n_states)
    inputs = np.tile(system.start_input, (len(points), 1))
    excess = system.limits.input_excess(points, inputs).reshape(_EDGE_POINTS, -1)
    is_crossing = (excess[[0, -1]] > 0).all(axis=0) & (excess.min(axis=0) < 0)
    is_crossing &= design.lyapunov[mesh.edges].min(axis=1) < design.level
    best = shares.ravel()[excess.argmin(axis=0)]
    finer = design.carried(*split_edges(mesh, mesh.edges[is_crossing], best[is_crossing]))
    return finer if level_that_fits(task, finer) == np.inf else design


def require_filter_options(task: Task, method: object) -> None:
    """Refuse the options that mean nothing for a safety filter."""
    if not task.system.n_inputs:
        raise InputError("filter: the plant has no input to filter")
    senseless = {
        "controller": (task.controller, "passes any controller's input"),
        "decay_rate": (task.decay_rate, "only holds the state in, at no rate"),
        "mesh": (task.mesh, "moves the vertices of its own mesh"),
        "method": (method == "paper" or None, "is designed by the default method, or by phases"),
        "cost": (
            (task.cost and has_weights(task.cost)) or None,
            "has no runs for Q and R to weigh",
        ),
    }
    for field, (value, fact) in senseless.items():
        if value is not None:
            raise InputError(f"{field}: a safety filter {fact}. Drop either")


def as_filter_task(task: Task) -> Task:
    """``task``, for the plant as the filter sees it."""
    assert task.filter is not None
    plant = task.system
    observer = None if plant.sensors is None else design_observer(plant)
    error = known_error(plant, observer)
    if plant.loop.age:  # A computer closes the loop, so leave room for its rounding.
        reach = np.abs(np.array(plant.domain.bounds) - plant.set_point).max(axis=0)
        error = error + float_shift(plant.n_states, _WITH_COLLAR * reach, plant.set_point)
        error = np.maximum(error, _LEAST_ERROR * plant.extent)
    seen = _centred(filtered_plant(plant, error))
    aim = replace(task.filter, plant=plant, observer=observer, state_error=error)
    return replace(task, system=seen, filter=aim)


def _centred(plant: Plant) -> Plant:
    """``plant``, with its set point moved if that is too near a limit to grow a region from."""
    point = np.r_[plant.set_point, plant.set_input]
    steps = _LEAST_ROOM * np.diag(plant.limits.spans)
    x, u = np.hsplit(point + np.vstack([steps, -steps]), [plant.n_states])
    if plant.domain.contains(x).all() and (plant.limits.input_excess(x, u) <= 0).all():
        return plant
    x, u = roomiest_equilibrium(plant)
    return plant.with_loop(start_input=plant.start_input).replace(set_point=x, set_input=u)
