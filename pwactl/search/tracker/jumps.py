"""Whether the limits leave a resting plant the time to answer a jump of its parameters.

The input that holds a rest point still acts for a sample time and a delay after such a jump. If the
state leaves the domain meanwhile, no controller can rest there. That is quick to see, whereas a
search takes minutes to fail. It is no part of any proof.
"""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import Reason, SynthesisError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.base import Plant
from pwactl.plant.fixed_step import FixedStep
from pwactl.plant.values import shown, shown_inequalities
from pwactl.search.tracker.rests import Rests

_STEPS = 16  # of the integration, which is then done again with twice as many
_DOUBT = 10  # times the difference between those two: an excess below that shows nothing


@np.errstate(all="ignore")
def require_room_for_jumps(rests: Rests) -> None:
    """Refuse a plant that a jump between two corners of its parameters takes past a limit."""
    plant, count = rests.plant, len(rests.members)
    if not plant.ranges:
        return
    command, before, after = np.indices((len(rests.commands), count, count)).reshape(3, -1)
    x, u = np.hsplit(rests.points[command, before], [plant.n_states])
    domain = plant.domain
    walls = domain if isinstance(domain, Polytope) else Polytope.box(*domain.bounds)
    rough, end = (_drift(plant, x, u, rests.members[after], k) for k in (_STEPS, 2 * _STEPS))
    excess, doubt = end @ walls.A.T - walls.b, _DOUBT * np.abs(end - rough) @ np.abs(walls.A).T
    shares = np.where(excess > doubt, excess / (np.abs(walls.A) @ plant.extent), 0)
    if not shares.any():
        return
    run, wall = np.unravel_index(shares.argmax(), shares.shape)
    [limit] = shown_inequalities(walls.A[[wall]], walls.b[[wall]], plant.state_names)
    old, new = (_named(plant, rests.members[corner[run]]) for corner in (before, after))
    raise SynthesisError(
        f"commands: no controller can keep the limit {limit}. The plant rests at x = "
        f"{shown(x[run], 4)} with {old}. If the parameters jump to {new}, it reaches "
        f"{shown(end[run], 4)} within a sample time and a delay, before a new input acts. Widen "
        "that limit by several times the excess, narrow the ranges, or sample faster",
        Reason.STATE_OUT_OF_REACH,
    )


def _drift(plant: Plant, x: Floats, u: Floats, members: Floats, steps: int) -> Floats:
    """(k, n): where the states ``x`` are after a sample time and a delay, with ``u`` held."""
    step = FixedStep((plant.loop.sample_time + plant.loop.delay) / steps, plant.n_states)

    def velocity(x: Floats) -> Floats:
        return plant.model.dynamics.velocity_of(members, x, u, plant.mode_at(x))

    for _ in range(steps):
        x = step(velocity, x)
    return x


def _named(plant: Plant, member: Floats) -> str:
    pairs = zip(plant.ranges, member, strict=False)  # A member may also pick one of the models.
    return ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
