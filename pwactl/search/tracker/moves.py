"""The moves by which a tracker is tuned and judged."""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats
from pwactl.plant.family import equilibria
from pwactl.search.tracker.rests import Rests
from pwactl.search.tracker.trial import Runs

# From and to, as shares of the range: long, middling and short, toward each end and away from it.
_SHARES = np.array([[0, 1], [1, 0.6], [0.85, 1], [0.5, 0.55]])


def standard_moves(rests: Rests) -> Floats:
    """(moves, 2, c): the first and the last command of each. None, if no range has any width.

    Each is made in both directions. Several commands move together, and also against each other.
    """
    lower, upper = rests.plant.commands.lower, rests.plant.commands.upper
    shares = np.r_[_SHARES, 1 - _SHARES][..., None].repeat(len(lower), axis=2)
    if len(lower) > 1:
        shares = np.r_[shares, np.where(np.arange(len(lower)) % 2, 1 - shares, shares)]
    moves = lower + shares * (upper - lower)
    return moves[(moves[:, 0] != moves[:, 1]).any(axis=1)]


def runs_of(rests: Rests, moves: Floats, count: int) -> Runs:
    """Each of ``moves`` from rest, ``count`` times in a row, for the members in turn."""
    before, after = moves.repeat(count, axis=0).swapaxes(0, 1)
    members = rests.members[np.arange(len(before)) % len(rests.members)]
    start = equilibria(rests.plant, before, members)
    return Runs(start.x, start.u, after, members)


def load_steps(rests: Rests) -> Runs:
    """From each nominal rest point, as each corner of the parameters sets in."""
    count = len(rests.members)
    states, inputs = np.hsplit(rests.nominal.repeat(count, axis=0), [rests.plant.n_states])
    members = np.tile(rests.members, (len(rests.commands), 1))
    return Runs(states, inputs, rests.commands.repeat(count, axis=0), members)


def runs_from(rests: Rests, states: Floats) -> Runs:
    """A run from each of ``states``, as at power-up, for the commands and the members in turn."""
    turns = np.arange(len(states))
    inputs = np.tile(rests.plant.start_input, (len(states), 1))
    commands = rests.commands[turns % len(rests.commands)]
    return Runs(states, inputs, commands, rests.members[turns % len(rests.members)])
