"""Whether a point is an equilibrium, and which one a user means.

A *point* here is a state followed by an input.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, Mask, frozen
from pwactl.errors import InputError
from pwactl.plant.dynamics import Doubles
from pwactl.plant.model.tiling import TOLERANCE
from pwactl.plant.names import by_name
from pwactl.plant.nearest import (
    DeepestSearch,
    EquilibriumSearch,
    is_past_limits,
    linearised,
    meets_outputs,
)
from pwactl.plant.values import naming, shown, vector

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

RESIDUAL = 1e-9
"""A plant is refused at once if its velocity at the set point is above this share of its terms.

That only catches slips early. The verifier decides whether a smaller residual may be granted.
"""
_ROUNDING = 5e-3  # of the extent: about what three digits lose
_SET_POINT, _SET_INPUT = "the set point (equilibrium.x)", "the set input (equilibrium.u)"

NOT_AT_REST = "is no equilibrium"

StateLike = ArrayLike | Mapping[str, float]
"""A whole state, the values of some states and outputs by name, or ``"auto"``."""


def _negligible(plant: Plant, point: Floats, modes: Indices) -> Floats:
    """(modes, n): the velocity at ``point`` up to which each of ``modes`` is at rest.

    The input counts at its own size and not at its limits, which a controller may never reach.
    """
    velocity, slopes = linearised(plant, point, modes)
    reach = np.r_[np.abs(plant.domain.bounds).max(0), np.abs(point[plant.n_states :])]
    terms = np.abs(slopes) @ reach + np.abs(velocity - slopes @ point)
    return (RESIDUAL * terms).reshape(-1, plant.n_states)


def _moving(plant: Plant, point: Floats, modes: Indices | None = None) -> Indices:
    """Those of ``modes`` that are not at rest at ``point``. By default, of those that hold it."""
    modes = plant.model.partition.modes_holding(point[: plant.n_states]) if modes is None else modes
    velocities = linearised(plant, point, modes)[0].reshape(-1, plant.n_states)
    return modes[~(np.abs(velocities) <= _negligible(plant, point, modes)).all(1)]


def _is_held(plant: Plant, point: Floats) -> bool:
    """Whether ``point`` is an equilibrium, if only in Filippov's sense, as with dry friction.

    That is so if the velocities f_i of the modes that move there cancel: some weights w >= 0 with
    a sum of 1 give ``sum of w_i f_i = 0``. A mode at rest has no part in this, since its moving
    neighbour is far more likely a slip in the data.
    """
    moving = _moving(plant, point)
    if len(moving) < 2:
        return not len(moving)
    from scipy.optimize import nnls

    velocities = linearised(plant, point, moving)[0].reshape(-1, plant.n_states)
    negligible = _negligible(plant, point, moving).max(0)
    rows = np.c_[velocities / (negligible / RESIDUAL).clip(1e-300), np.ones(len(moving))].T
    weights = nnls(rows, np.eye(len(rows))[-1])[0]
    return bool((np.abs(weights @ velocities) <= negligible * weights.sum()).all())


def moves_at_rest(plant: Plant) -> bool:
    """Whether any velocity that the plant may have at its set point is more than negligible."""
    x, u = plant.set_point, plant.set_input
    modes = plant.model.partition.modes_holding(x)
    cells = np.zeros((len(modes), len(x) + 1), np.intp)  # each is the set point alone
    sets = plant.model.dynamics.over(x[None], u[None], cells, modes)
    speeds, radius = (
        np.abs(sets.generators(Doubles, slice(None))),
        sets.radius(Doubles, slice(None)),
    )
    fastest = (speeds if radius is None else speeds + radius)[:, :, 0].max(axis=1)  # (modes, n)
    return not (fastest <= _negligible(plant, np.r_[x, u], modes)).all()


@np.errstate(all="ignore")
def _nearest(plant: Plant, given: Floats, free: Mask, any_input: bool = False) -> Floats | None:
    """The equilibrium in the domain nearest to ``given`` that differs only where ``free``."""
    return _first_at_rest(plant, EquilibriumSearch(plant, given, free, any_input, {}).candidates())


def _first_at_rest(plant: Plant, points: list[Floats]) -> Floats | None:
    for point in points:
        if plant.limits.admit_state(point[: plant.n_states]) and not len(_moving(plant, point)):
            return point
    return None


@np.errstate(all="ignore")
def _balanced(plant: Plant, point: Floats) -> Floats:
    """``point`` with the input under which the modes that hold it come nearest to cancelling."""
    n = plant.n_states
    modes = plant.model.partition.modes_holding(point[:n])
    if len(modes) == 1:
        return point
    velocities, slopes = linearised(plant, point, modes)
    size = _negligible(plant, point, modes).max(0).clip(1e-300)
    effect = (
        slopes.reshape(len(modes), n, -1).mean(0)[:, n:] * plant.limits.spans[n:] / size[:, None]
    )
    step = np.linalg.lstsq(effect, velocities.reshape(-1, n).mean(0) / size)[0]
    return point - np.r_[np.zeros(n), step * plant.limits.spans[n:]]


@np.errstate(all="ignore")
def _held_point(
    plant: Plant, state: Floats, free: Mask, u: Floats | None, wanted: Mapping[str, float]
) -> Floats:
    """An equilibrium at ``state``, except where ``free``, with the input ``u`` or else any.

    The outputs in ``wanted`` have these values there.
    """
    given = np.r_[state, np.mean(plant.limits.input_bounds, axis=0) if u is None else u]
    unknown = np.r_[free, np.full(plant.n_inputs, u is None)]
    search = EquilibriumSearch(plant, given, unknown, any_input=True, wanted=wanted)
    point = _first_at_rest(plant, search.candidates())
    if point is None and (free.any() or u is not None):
        values = zip(plant.state_names + plant.input_names, given, unknown, strict=True)
        pairs = [*wanted.items(), *((name, value) for name, value, sought in values if not sought)]
        fixed = ", ".join(f"{name} = {value:g}" for name, value in pairs)
        raise InputError(f"found no equilibrium in the domain{fixed and ' with '}{fixed}")
    if point is None:
        if _is_held(plant, balanced := _balanced(plant, given)):
            return balanced
        hint = _hint(plant, given, any_input=True)
        raise InputError(
            f"as far as a search finds, no input holds the set point {shown(state)}"
            + (hint and f": the {hint}")
        )
    roomier = _first_at_rest(plant, search.roomier(point))
    return point if roomier is None else roomier


def _is_admissible_rest(plant: Plant, point: Floats) -> bool:
    """Whether ``point`` is an equilibrium within all the limits."""
    is_within = plant.limits.admit_state(point[: plant.n_states])
    return is_within and not is_past_limits(plant, point) and _is_held(plant, point)


@np.errstate(all="ignore")
def _deepest(plant: Plant, known: list[Floats]) -> Floats:
    """The equilibrium with the most room to the limits, of the ``known`` ones and those found."""
    search = DeepestSearch(plant)
    found = search.candidates()
    found += [_balanced(plant, point) for point in found]  # as where dry friction sticks
    if points := known + [point for point in found if _is_admissible_rest(plant, point)]:
        return max(points, key=search.depth)
    raise InputError(
        "found no equilibrium within the limits: no admissible input holds any state of the domain"
    )


def roomiest_equilibrium(plant: Plant) -> tuple[Floats, Floats]:
    """The state and the input of the nominal equilibrium that is deepest within the limits.

    Room is counted as a share of each limit's span. The search is local, from several starts, and
    gives the set point if it finds no better. Even the best may lie on a limit.
    """
    point = _deepest(plant, [np.r_[plant.set_point, plant.set_input]])
    return point[: plant.n_states], point[plant.n_states :]


@np.errstate(all="ignore")
def _any_point(plant: Plant) -> tuple[Floats, Floats]:
    """The origin if it will do, or else the middle of the commands, or else the deepest point."""
    origin, commands = np.zeros(plant.n_states + plant.n_inputs), plant.commands
    is_commanded = ((commands.lower <= 0) & (commands.upper >= 0)).all()
    point = origin if is_commanded and _is_admissible_rest(plant, origin) else None
    if commands and point is None:
        middle = dict(zip(commands.names, (commands.lower + commands.upper) / 2, strict=True))
        with suppress(InputError):  # A design refuses such commands, with a range that would do.
            return chosen_point(
                plant, middle, "auto", near=plant.limits.box.mean(0)[: plant.n_states]
            )
    point = _deepest(plant, []) if point is None else point
    return frozen(point[: plant.n_states]), frozen(point[plant.n_states :])


def chosen_point(
    plant: Plant, x: StateLike | None, u: ArrayLike | None, near: Floats
) -> tuple[Floats, Floats]:
    """The set point and the set input that a user means by ``x`` and ``u``.

    States that ``x`` does not name are those of the equilibrium nearest to the state ``near``.
    If that is on or close to a limit, and another has more room, it is the one with the most.
    """
    n, m = plant.n_states, plant.n_inputs
    if isinstance(x, str) and x == "auto":
        if u is None or (isinstance(u, str) and u == "auto"):
            return _any_point(plant)
        x = {}  # Every state is sought, under the given input.
    is_auto = u == "auto" if isinstance(u, str) else u is None and isinstance(x, Mapping)
    if isinstance(x, Mapping):
        names = [*plant.state_names, *plant.outputs]
        with naming(_SET_POINT):
            values = by_name(x, names, np.r_[near, plant.outputs(near)], "state")
        state, free = values[:n], np.array([name not in x for name in plant.state_names])
        wanted = {name: values[names.index(name)] for name in plant.outputs if name in x}
    else:
        state, free, wanted = vector(x, n, _SET_POINT, "state"), np.zeros(n, bool), {}
    if not free.any() and not plant.limits.admit_state(state):
        raise InputError(f"{_SET_POINT} {shown(state)} is outside the domain")
    if not free.any() and not meets_outputs(plant, wanted, np.r_[state, np.zeros(m)]):
        raise InputError(f"{_SET_POINT} {shown(state)} gives other values to {', '.join(wanted)}")
    held = None if is_auto else vector(u, m, _SET_INPUT, "input")
    if held is None or free.any():
        state, held = np.split(_held_point(plant, state, free, held, wanted), [n])
    if is_past_limits(plant, np.r_[state, held]):
        raise InputError(f"{_SET_INPUT} {shown(held)} is outside the input limits")
    return frozen(state), frozen(held)


def _exactly(plant: Plant, point: Floats) -> str:
    x, u = point[: plant.n_states].tolist(), point[plant.n_states :].tolist()
    return f"x = {x}, u = {u}" if u else f"x = {x}"


def _hint(plant: Plant, given: Floats, any_input: bool = False) -> str:
    point = _nearest(plant, given, np.ones(len(given), bool), any_input)
    return "" if point is None else f"nearest equilibrium is {_exactly(plant, point)}"


def _jumps(plant: Plant, point: Floats) -> bool:
    """Whether the modes that hold ``point`` differ there by more than rounding."""
    modes = plant.model.partition.modes_holding(point[: plant.n_states])
    velocities = linearised(plant, point, modes)[0].reshape(-1, plant.n_states)
    return bool((np.ptp(velocities, axis=0) > _negligible(plant, point, modes).min(0)).any())


def _advice(plant: Plant, given: Floats) -> str:
    is_input = np.arange(len(given)) >= plant.n_states
    # Zeros and the state are the values that a user most likely means exactly, so they go last.
    choices = {" with this state": is_input, " with these zeros": given != 0}
    for kept, free in (choices | {"": np.ones_like(is_input)}).items():
        point = None if kept and free.all() else _nearest(plant, given, free)
        if point is not None and (np.abs(point - given) <= _ROUNDING * plant.limits.spans).all():
            exact = _exactly(plant, point)
            return (
                f"Rounding may be to blame:{kept and kept + ','} the nearest equilibrium is {exact}"
            )
    if (point := _nearest(plant, given, is_input)) is not None:
        return f"The input that holds this state is u = {point[is_input].tolist()}"
    if _jumps(plant, given):
        return (
            "The dynamics jump at the set point. If e is rounded, give it in full. If the jump is "
            "real, the modes must push against each other there, as dry friction does: choose a "
            "set input under which they do, or a set point off the switching surface"
        )
    hint = _hint(plant, given)
    return "Check the dynamics, or give the set point that you mean" + (hint and f". The {hint}")


def _not_at_rest(plant: Plant, mode: int) -> str:
    x, u = plant.set_point, plant.set_input
    where = f"x = {shown(x)}, u = {shown(u)}" if len(u) else f"x = {shown(x)}"
    label, residual = plant.model.labels[mode], shown(plant.velocity(x, u, mode), 3)
    return f"the set point {where} {NOT_AT_REST} of {label}: the residual x' is {residual}"


def require_equilibrium(plant: Plant) -> None:
    """Refuse a set point from which the nominal plant plainly moves away."""
    point = np.r_[plant.set_point, plant.set_input]
    if not _is_held(plant, point):
        mode = _moving(plant, point)[0]
        raise InputError(f"{_not_at_rest(plant, mode)}. {_advice(plant, point)}")


def require_meshable(plant: Plant) -> None:
    """Refuse a plant with detail too fine for a search of its whole domain.

    That is a thin region, or a mode that moves and is too near the set point to be told from it.
    """
    plant.model.partition.require_thick()
    point = np.r_[plant.set_point, plant.set_input]
    moving = _moving(plant, point, np.array(plant.home_modes))
    for mode in np.setdiff1d(moving, plant.model.partition.modes_holding(plant.set_point)):
        raise InputError(
            f"{_not_at_rest(plant, mode)}. That mode's region comes within {TOLERANCE:g} of the "
            "domain's extent of the set point, and a search cannot tell the two apart. If they are "
            "apart, give a smaller domain"
        )


def residual_report(plant: Plant, mode: int) -> str:
    """Why the verifier would not grant the residual of ``mode``, and what to do."""
    point = np.r_[plant.set_point, plant.set_input]
    velocity, slopes = linearised(plant, point, np.array([mode]))
    effect = "By this V and its rates, that may move the state by over a millionth of the region"
    if (np.abs(velocity) <= 2.0**-49 * np.abs(slopes) @ np.abs(point)).all():
        advice = (
            "It is no more than rounding: doubles cannot hold so small a region this far from the "
            "origin. Measure the state from the set point"
        )
    else:
        hint = _hint(plant, point)
        advice = f"The {hint}" if hint else "A search found no equilibrium in the domain"
    return f"{_not_at_rest(plant, mode)}. {effect}. {advice}"
