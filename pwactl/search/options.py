"""Checking what a user gives to ``Synthesizer``."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any

import numpy as np

from pwactl._arrays import Floats, finite_array, frozen
from pwactl._footprint import Footprint
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate
from pwactl.proof.candidate import Candidate
from pwactl.proof.propose.survey import needs_target
from pwactl.search.convex_step.step import SDPStep
from pwactl.search.moving_mesh.step import MovingMeshStep
from pwactl.search.parts.costs import Cost, summands
from pwactl.search.parts.fit import fitted, require_kind
from pwactl.search.parts.initializers import anchored
from pwactl.search.scaling import Scaling
from pwactl.search.solvers import back_end
from pwactl.search.submesh import inner_part

Step = SDPStep | MovingMeshStep

_ON_BORDER = 1e-12  # of the extent. A point on a slanted side misses it by a few roundings.


def optional(value: Any, kind: type, field: str) -> Any:
    """``value``, if it is None or an instance of ``kind``."""
    if value is not None:
        require_kind(value, kind, field)
    return value


def several(values: Any, kind: type, field: str) -> tuple[Any, ...]:
    """One instance of ``kind``, or any number, as a tuple."""
    if values is None:
        return ()
    items = tuple(values) if isinstance(values, Iterable) else (values,)
    for item in items:
        require_kind(item, kind, field)
    return items


def given_cost(cost: Any) -> Cost | None:
    """``cost``, or None if there is none or all its weights are 0."""
    return cost if optional(cost, Cost, "cost") is not None and summands(cost) else None


def count(value: Any, field: str) -> int:
    """``value`` as a whole number above 0."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < 1:
        raise InputError(f"{field}: expected a whole number above 0, got {value!r}")
    return int(value)


def byte_budget(system: Plant, value: Any) -> int:
    """``value`` as a number of bytes with room for the smallest mesh round a set point."""
    budget, n = count(value, "max_bytes"), system.n_states
    least = Footprint(n, system.n_inputs, n + 2, n + 1, system.limits.half_space_count).least_budget
    if budget < least:
        raise InputError(
            f"max_bytes: {budget:,} is too few. With this many states and inputs, the least "
            f"budget of any table is {least:,} bytes"
        )
    return budget


def chosen_steps(steps: Any, solver: str | None) -> tuple[SDPStep | None, MovingMeshStep | None]:
    """The convex step and the growth step among ``steps``. Each fills the slot of its own kind."""
    given = [] if steps is None else list(steps) if isinstance(steps, list | tuple) else [steps]
    growing = [one for one in given if isinstance(one, MovingMeshStep)]
    convex = [optional(one, SDPStep, "step") for one in given if one not in growing]
    if len(convex) > 1 or len(growing) > 1:
        raise InputError("step: expected at most one SDPStep and one MovingMeshStep")
    if convex and solver is not None:
        raise InputError("solver: give either step or solver. A step has its own solver")
    convex += [] if solver is None else [SDPStep(solver)]
    for step in convex:
        back_end(step.solver).require()
    return next(iter(convex), None), next(iter(growing), None)


def states_in(system: Plant, points: Any, field: str) -> Floats:
    """One state or several, as rows. Each must be where a region can be: off every limit."""
    given, n = finite_array(points, field), system.n_states
    states = given.reshape(-1, 1) if n == 1 and given.ndim < 2 else np.atleast_2d(given)
    if states.ndim != 2 or states.shape[1] != n or not len(states):
        raise InputError(f"{field}: expected states of {n} numbers each, got shape {given.shape}")
    domain = system.domain
    for is_allowed, fault in (
        (domain.contains(states, _ON_BORDER), "is outside the domain"),
        (
            domain.contains(states, -_ON_BORDER),
            "is on the domain's border, and a region lies strictly inside. Widen the domain a "
            "little, or give a state inside it",
        ),
        (
            system.model.smooth_domain.contains(states, -_ON_BORDER),
            "is at or beyond a place where an expression of the dynamics stops being smooth, and "
            "a region stops short of that",
        ),
    ):
        if not is_allowed.all():
            raise InputError(f"{field}: {states[~is_allowed][0].tolist()} {fault}")
    return frozen(states)


def starting_point(system: Plant, start: Any, field: str) -> Candidate:
    """A certificate or a candidate, with its inputs brought within the limits of ``system``."""
    if not isinstance(start, Certificate | Candidate):
        kind = type(start).__name__
        raise InputError(f"{field}: expected a certificate or a Candidate, got {kind}")
    if isinstance(start, Candidate):
        return fitted(system, start.replace(start=None, start_margin=None), field)
    old, plant = start.candidate.replace(start=None, start_margin=None), start.system
    # What was claimed for the old plant is dropped if the new one does not need it.
    if old.outer_level and not system.loop.is_noisy:
        old = inner_part(old).replace(noise_share=0.0)
    if not system.loop.needs_band:
        old = old.replace(band=None)
    if not needs_target(system, old):
        old = old.replace(target_level=None)
    same_shape = (plant.n_states, plant.n_inputs) == (system.n_states, system.n_inputs)
    if same_shape and (plant.inputs != system.inputs or system.limits.are_joint):
        old = old.replace(control=anchored(system, old.mesh, old.lyapunov, old.control).control)
    return fitted(system, old, field)


def control_law(system: Plant, law: Any) -> Callable[[Floats], Floats]:
    """``law``, once it has answered for rows of states, and holds the set point."""
    if not system.n_inputs:
        raise InputError("controller: the plant has no input")
    if not callable(law):
        raise InputError("controller: expected a function of the states, or a SaturatedGain")
    count, m = system.n_states + system.n_inputs + 1, system.n_inputs
    form = f"controller: must map states (k, {system.n_states}) to inputs (k, {m}), row by row"
    try:
        inputs = np.asarray(law(np.tile(system.set_point, (count, 1))), float)
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(f"{form}, and raised {error!r}") from error
    if inputs.shape != (count, m) and (m, inputs.shape) != (1, (count,)):
        raise InputError(f"{form}. For k = {count} it gave the shape {inputs.shape}")
    at_rest = inputs.reshape(count, m)[0]
    if not (np.abs(Scaling.of(system).scale_inputs(at_rest)) < 1e-9).all():
        raise InputError(
            f"controller: gives {at_rest.tolist()} at the set point, whose input is "
            f"{system.set_input.tolist()}"
        )
    return law
