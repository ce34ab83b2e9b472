"""Whether a plant can rest at each of its commands, and else which range would do.

The commands are tried on a grid, for the nominal plant and at the corners of the parameters'
ranges. That finds a mistake before a search begins. It is no part of any proof.
"""

from __future__ import annotations

from collections.abc import Callable
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.family import equilibria, room_to_walls, walls
from pwactl.plant.values import shown, shown_inequalities

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

_LEAST_ROOM = 0.001  # of a limit's span: with less, no feedback has anything to act with
# What an advised range leaves: the first that is possible. Safety filters have been seen to stop
# between 0.2% and 7.5% short of a limit.
_ADVISED_ROOMS = (0.1, 0.03)
_GRID = 100  # commands, or a few more, that are tried in a box
_HALVINGS = 12  # find an end of the range to the three digits that a message gives


def require_holdable(plant: Plant) -> None:
    """Refuse commands that have no equilibrium with room inside the limits, for some parameters."""
    if not plant.commands:
        return
    asked = np.array([plant.commands.lower, plant.commands.upper])
    commands = _grid(asked)
    room = _least_room(plant, commands)
    if room.min() < _LEAST_ROOM:
        cause = _cause(plant, commands[room.argmin()])
        raise InputError(f"commands: {cause}. {_advice(plant, asked)}")


def range_with_room(
    plant: Plant, within: Floats, room_at: Callable[[Floats], Floats], room: float
) -> Floats | None:
    """(2, c): a box of commands ``within`` (2, c) that all leave this ``room``.

    ``room_at`` gives the room (k,) at commands (k, c). The box grows from the command with the
    most: first as a whole, and then one side at a time. It is None if no command has enough.
    """

    def has_room(box: Floats) -> bool:
        return bool(room_at(_grid(box)).min() >= room)

    def grown(box: Floats, goal: Floats) -> Floats:
        if has_room(goal):
            return goal
        if not has_room(box + (goal - box) / 2**_HALVINGS):  # That saves all the halvings.
            return box
        for _ in range(_HALVINGS):
            middle = (box + goal) / 2
            box, goal = (middle, goal) if has_room(middle) else (box, middle)
        return box

    own = plant.commands(plant.set_point).clip(*within)
    commands = np.vstack([own, _grid(within)])
    found = room_at(commands)
    if found.max() < room:
        return None
    box = grown(np.tile(commands[found.argmax()], (2, 1)), within)
    for side in np.eye(within.size, dtype=bool).reshape(-1, *within.shape):
        box = grown(box, np.where(side, within, box))
    return box


def shown_ranges(plant: Plant, box: Floats) -> str:
    """A ``box`` (2, c) of commands, as a problem file would have it."""
    ranges = zip(plant.commands.names, map(_shown_range, *box), strict=True)
    return "{" + ", ".join(f"{name}: {ends}" for name, ends in ranges) + "}"


def _grid(box: Floats) -> Floats:
    """(k, c): commands all over ``box`` (2, c), with its corners."""
    count = max(2, round(_GRID ** (1 / box.shape[1])))
    count += count > 2 and count % 2 == 0  # An odd count takes in the middle.
    return np.array(list(product(*(np.unique(np.linspace(a, b, count)) for a, b in box.T))))


def _least_room(plant: Plant, commands: Floats) -> Floats:
    """(k,): the room at each of ``commands`` (k, c), under the worst parameters."""
    room = equilibria(plant, commands).room
    if plant.uncertainties:
        extremes = equilibria(plant, commands[:, None], plant.model.dynamics.members)
        room = np.minimum(room, extremes.room.min(axis=1))
    return room


def _cause(plant: Plant, command: Floats) -> str:
    """Why the plant cannot rest at one ``command``."""
    pairs = zip(plant.commands.names, command, strict=True)
    subject = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
    rest = equilibria(plant, command)
    if rest.room >= _LEAST_ROOM:  # The nominal plant can, so the parameters are to blame.
        members = plant.model.dynamics.members
        worst = members[equilibria(plant, command, members).room.argmin()]
        rest = equilibria(plant, command, worst)
        values = [f"{name} = {value:.6g}" for name, value in zip(plant.ranges, worst, strict=False)]
        subject += f" with {', '.join(values) or 'one of the models'}"
    if np.isnan(rest.x).any():
        return f"found no equilibrium for {subject}"
    place = f"the equilibrium for {subject} is at x = {shown(rest.x, 4)}, u = {shown(rest.u, 4)}"
    room = room_to_walls(plant, int(rest.modes), np.r_[rest.x, rest.u][None])[0]
    if not isinstance(plant.domain, Polytope) and rest.room < room.min():
        return f"{place}, which leaves no room within the domain"
    G, h = (part[[room.argmin()]] for part in walls(plant, int(rest.modes)))
    [limit] = shown_inequalities(G, h, plant.state_names + plant.input_names)
    return f"{place}, which leaves no room within the limit {limit}"


def _advice(plant: Plant, asked: Floats) -> str:
    """A range that would do: a part of the ``asked`` one, or else any."""
    C, (lower, upper) = plant.commands.matrix, plant.domain.bounds
    anywhere = C @ (lower + upper) / 2 + np.outer([-1, 1], np.abs(C) @ plant.extent / 2)
    if len(plant.kept.integrals):
        return (
            "An integral rests only at the set point. A controller for commands removes the offset "
            "by itself, so leave out the integral action"
        )
    room_at = partial(_least_room, plant)
    for within in asked, anywhere:
        # Twice the least, so that the range also passes on its own grid.
        if (widest := range_with_room(plant, within, room_at, 2 * _LEAST_ROOM)) is None:
            continue
        boxes = (range_with_room(plant, widest, room_at, room) for room in _ADVISED_ROOMS)
        advised = next((box for box in boxes if box is not None), widest)
        advice = f"This range would do: {shown_ranges(plant, advised)}"
        if np.array_equal(advised, widest):
            return advice
        return (
            f"It can rest within {shown_ranges(plant, widest)}, but feedback needs room. {advice}"
        )
    narrow = ", narrow the parameters' ranges" if plant.uncertainties else ""
    return f"No range would do: widen the limits{narrow}, or command something else"


def _shown_range(lower: float, upper: float) -> str:
    """``[lower, upper]``, rounded inward to three digits of its width."""
    if lower == upper:
        return shown([lower, upper], 12)
    unit = Decimal(1).scaleb(Decimal(upper - lower).adjusted() - 2)
    ends = (
        float((Decimal(repr(float(end))) / unit).to_integral_value(rounding) * unit)
        for end, rounding in ((lower, ROUND_CEILING), (upper, ROUND_FLOOR))
    )
    return shown(list(ends), 12)
