"""Some of the places where a plant rests: for a few commands, at the corners of its parameters."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.plant.base import Plant
from pwactl.plant.family import equilibria

_MOST_MEMBERS = 16  # four ranges have as many corners. Of more, the proof still covers the rest.


@dataclass(frozen=True, eq=False)
class Rests:
    """The equilibria of a plant for k commands and M extreme values of its parameters.

    Attributes:
        commands: (k, c).
        members: (M, q), rows of ``Dynamics.members``.
        nominal: (k, n + m), the state and the input of the nominal plant.
        points: (k, M, n + m), those of each member.
        modes: (k, M), the mode of each of those.
    """

    plant: Plant
    commands: Floats
    members: Floats
    nominal: Floats
    points: Floats
    modes: Indices

    @classmethod
    def of(cls, plant: Plant) -> Rests:
        """For the ends and the middle of each command's range, and more if there is just one."""
        lower, upper = plant.commands.lower, plant.commands.upper
        shares = np.linspace(0, 1, {1: 7, 2: 3}.get(len(lower), 2))
        grid = np.array(list(product(shares, repeat=len(lower))))
        commands = np.unique(lower + grid * (upper - lower), axis=0)
        members = plant.model.dynamics.members
        if len(members) > _MOST_MEMBERS:
            members = np.random.default_rng(0).choice(members, _MOST_MEMBERS, replace=False)
        nominal, each = equilibria(plant, commands), equilibria(plant, commands[:, None], members)
        points = np.concatenate([each.x, each.u], axis=2)
        return cls(plant, commands, members, np.c_[nominal.x, nominal.u], points, each.modes)

    @property
    def states(self) -> Floats:
        """The states of ``points``, as rows."""
        return self.points[..., : self.plant.n_states].reshape(-1, self.plant.n_states)

    @property
    def outermost_states(self) -> Floats:
        """Those that lie farthest along some axis or some command."""
        states = self.states
        along = np.c_[states, self.plant.commands(states)]
        return np.unique(states[np.r_[along.argmin(axis=0), along.argmax(axis=0)]], axis=0)

    def slopes(self) -> Floats:
        """(k, M, n, n + m): ``[A B]`` of each member at each of its ``points``."""
        x, u = np.split(self.points, [self.plant.n_states], axis=2)
        members = np.broadcast_to(self.members, x.shape[:2] + self.members.shape[1:])
        return np.concatenate(self.plant.model.dynamics.jacobians_of(members, x, u, self.modes), 3)
