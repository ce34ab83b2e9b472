"""Whether a point is an equilibrium, and how to find one nearby.

A *point* here is a state followed by an input.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, Mask
from pwactl.errors import InputError
from pwactl.plant.keys import suggestion
from pwactl.plant.sets import overstep
from pwactl.plant.tiling import TOLERANCE
from pwactl.plant.values import shown, vector

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

RESIDUAL = 1e-9
"""The share of the summed magnitudes of its terms up to which a velocity counts as zero."""
_ROUNDING = 5e-3  # of the extent: about what three digits lose
_NEWTON_STEPS = 30


def _linearised(plant: Plant, point: Floats, modes: Indices) -> tuple[Floats, Floats]:
    """The velocities under ``modes``, end to end, and their derivative by the point."""
    x, u = np.split(np.tile(point, (len(modes), 1)), [plant.n_states], axis=1)
    slopes = np.concatenate(plant.jacobians(x, u, modes), axis=2)
    return plant.velocity(x, u, modes).ravel(), slopes.reshape(-1, len(point))


def _moving(plant: Plant, point: Floats) -> Indices:
    """The modes that hold ``point`` and are not at rest there.

    The input counts at its own size and not at its limits, which a controller may never reach.
    """
    modes = plant._modes_holding(point[: plant.n_states])
    velocity, slopes = _linearised(plant, point, modes)
    reach = np.r_[np.abs(plant.domain.bounds).max(0), np.abs(point[plant.n_states :])]
    terms = np.abs(slopes) @ reach + np.abs(velocity - slopes @ point)
    return modes[~(np.abs(velocity) <= RESIDUAL * terms).reshape(-1, plant.n_states).all(1)]


def _newton(plant: Plant, start: Floats, free: Mask, modes: Indices) -> Floats:
    point, spans = start.copy(), plant._spans
    for _ in range(_NEWTON_STEPS):
        velocity, slopes = _linearised(plant, point, modes)
        size = (np.abs(slopes) @ spans).clip(1e-300)
        rows, residual = (slopes * spans / size[:, None])[:, free], velocity / size
        if not (np.isfinite(rows).all() and np.isfinite(residual).all()):
            break
        step = np.linalg.lstsq(rows, residual, rcond=1e-13)[0]
        point[free] -= step * spans[free]
        if (np.abs(step) < 1e-15).all():
            break
    return np.where(free & (np.abs(point) < 1e-14 * spans), 0.0, point)


def _nearest(plant: Plant, start: Floats, free: Mask) -> Floats | None:
    """The equilibrium in the domain nearest to ``start`` that differs only where ``free``."""
    n = plant.n_states
    groups = [plant._modes_holding(start[:n])]
    if free[:n].any():
        groups += list(np.arange(len(plant.regions))[:, None])
    with np.errstate(all="ignore"):
        found = [_newton(plant, start, free, modes) for modes in groups]
        found = [p for p in found if plant._in_domain(p[:n]) and not len(_moving(plant, p))]
    return min(found, key=lambda point: np.abs((point - start) / plant._spans).sum(), default=None)


def _deepest_input(plant: Plant, point: Floats) -> Floats:
    """Of the inputs with the effect of that in ``point``, the one farthest within the limits."""
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    assert plant.inputs is not None
    x, u = np.split(point, [plant.n_states])
    spans = plant._spans[len(x) :]
    effect = _linearised(plant, point, plant._modes_holding(x))[1][:, len(x) :] * spans
    idle = null_space(effect / np.abs(effect).sum(1, keepdims=True).clip(1e-300)) * spans[:, None]
    A, size = plant.inputs.A, (np.abs(plant.inputs.A) @ spans).clip(1e-300)
    rows, room = np.c_[A @ idle / size[:, None], np.ones(len(A))], (plant.inputs.b - A @ u) / size
    best = linprog(-np.eye(rows.shape[1])[-1], rows, room, bounds=(None, None))
    return np.r_[x, u + idle @ best.x[:-1]] if best.success else point


def wanted_state(plant: Plant, given: ArrayLike | Mapping[str, float]) -> tuple[Floats, Mask]:
    """A state given in full or by some names, and which of its entries are left free."""
    names = plant.state_names
    if not isinstance(given, Mapping):
        state = vector(given, len(names), "state", "state")
        if not plant._in_domain(state):
            raise InputError(f"the set point {shown(state)} is outside the domain")
        return state, np.zeros(len(names), bool)
    state = plant.set_point.copy()
    for name, value in given.items():
        if name not in names:
            raise InputError(f"unknown state {name!r}: {suggestion(str(name), names)}")
        state[names.index(name)] = vector(value, 1, name, "name")[0]
    return state, np.array([name not in given for name in names])


def held_point(plant: Plant, state: Floats, free: Mask | None = None) -> tuple[Floats, Floats]:
    """An equilibrium's state and input. The state is ``state``, except where ``free``."""
    n, m = plant.n_states, plant.n_inputs
    middle = np.zeros(0) if plant.inputs is None else np.mean(plant.inputs.bounds, axis=0)
    free = np.r_[np.zeros(n, bool) if free is None else free, np.ones(m, bool)]
    point = _nearest(plant, np.r_[state, middle], free)
    if point is None and free[:n].any():
        raise InputError("no equilibrium in the domain has the given values")
    if point is None:
        raise InputError(
            f"no input holds the set point {shown(state)}{_hint(plant, state, middle)}"
        )
    spans = plant._spans[n:]
    if plant.inputs is not None and overstep(plant.inputs, point[n:], spans) > -TOLERANCE and m > 1:
        deeper = _nearest(plant, _deepest_input(plant, point), free)
        point = point if deeper is None else deeper
    return point[:n], point[n:]


def _exactly(plant: Plant, point: Floats) -> str:
    x, u = point[: plant.n_states].tolist(), point[plant.n_states :].tolist()
    return f"x = {x}, u = {u}" if u else f"x = {x}"


def _hint(plant: Plant, x: Floats, u: Floats) -> str:
    point = _nearest(plant, np.r_[x, u], np.ones(len(x) + len(u), bool))
    return "" if point is None else f": the nearest equilibrium is {_exactly(plant, point)}"


def _advice(plant: Plant, given: Floats) -> str:
    is_input = np.arange(len(given)) >= plant.n_states
    for free in (is_input, given != 0, np.ones_like(is_input)):
        point = _nearest(plant, given, free)
        if point is not None and (np.abs(point - given) <= _ROUNDING * plant._spans).all():
            return f"Rounding may be to blame: the nearest equilibrium is {_exactly(plant, point)}"
    if (point := _nearest(plant, given, is_input)) is not None:
        return f"The input that holds this state is u = {point[is_input].tolist()}"
    velocities = _linearised(plant, given, np.array(plant.home_modes))[0]
    if np.ptp(velocities.reshape(-1, plant.n_states), axis=0).any():
        return (
            "The dynamics jump at the set point. If e is rounded, give it in full. If the jump is "
            "real, as with dry friction at rest or a relay, the theory excludes it: replace it by "
            "a steep slope in a thin middle mode, or choose a set point off the switching surface "
            "(see 'Plants that the theory excludes' in docs/plants.md)"
        )
    return "Check the dynamics, or give the set point that you mean"


def require_equilibrium(plant: Plant, labels: list[str]) -> None:
    """Refuse a set point at which a mode that holds it moves. ``labels`` name the modes."""
    x, u = plant.set_point, plant.set_input
    for mode in _moving(plant, np.r_[x, u]):
        where = f"x = {shown(x)}, u = {shown(u)}" if len(u) else f"x = {shown(x)}"
        raise InputError(
            f"the set point {where} is no equilibrium of {labels[mode]}: the residual x' is "
            f"{shown(plant.velocity(x, u, mode), 3)}. {_advice(plant, np.r_[x, u])}"
        )
