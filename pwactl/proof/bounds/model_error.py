"""How far a plant is from one affine model, anywhere within its limits (docs/theory/observer.md).

    w = f(x, v) - (A (x - x0) + B (v - u0) + e)

for each mode, parameter, state x of the domain and input v that the plant can receive there. A grid
of boxes covers the domain, and each box is cut into the n! simplices round its diagonal. On each of
them the plant's own generators and radius bound f, and so w.
"""

from __future__ import annotations

from itertools import permutations
from math import factorial

import numpy as np

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.polytope import Polytope
from pwactl.plant.base import Plant, dynamics_of
from pwactl.plant.dynamics.protocol import VelocitySets, box_corners
from pwactl.plant.input_limits import InputLimits
from pwactl.proof.kernel.allowances import OF_DOMAIN, OF_REACH, rounding
from pwactl.proof.kernel.arithmetic import UNDERFLOW, Ball, batches, dot

MAX_GRID_SIMPLICES = 50_000
_BESIDE_BORDER = 1e-6  # of the extent: the grid has a cut this far on each side of a mode's border


def grid_simplices(divisions: Floats) -> float:
    """The size of a grid with these ``divisions`` (n,) of the axes."""
    return float(np.prod(divisions) * factorial(len(divisions)))


def outer_box(system: Plant) -> Floats:
    """(2, n + m): the least and the greatest state and input, with room for every allowance."""
    box = np.hstack([_box_past_corners(system), system.limits.input_bounds])
    return box + np.outer([-1, 1], _slack(system))


def _box_past_corners(system: Plant) -> Floats:
    """(2, n): the domain's box, with twice the room that a proven region may take past a corner.

    Where two slanted walls meet at a sharp angle, a small allowance past each moves their corner
    far. Each is at most ``OF_REACH`` of the way to the region's centre, so that move is too. A
    polygon's corner may be passed by that share of the region's reach.
    """
    domain = system.domain
    least, most = domain.bounds + OF_REACH * np.outer([-1, 1], 2 * system.extent)
    if not isinstance(domain, Polytope):
        return np.array([least, most])
    for normal, offset in zip(domain.A, domain.b, strict=True):
        if np.count_nonzero(normal) == 1:  # A wall across one axis holds every corner back.
            axis = np.flatnonzero(normal)[0]
            ends, tighter = (most, min) if normal[axis] > 0 else (least, max)
            ends[axis] = tighter(ends[axis], offset / normal[axis])
    return np.array([least, most])


def _slack(system: Plant) -> Floats:
    """(n + m,): more than a proven region may pass a side by, or than a set's corner is rounded."""
    allowance = np.pad(10 * OF_DOMAIN * system.extent, (0, system.n_inputs))
    return allowance + rounding(system.limits.reach)


def covering_sets(system: Plant, divisions: Floats) -> VelocitySets:
    """The velocities on a grid that covers the domain, for all inputs that keep their limits.

    Each mode is taken on every box that may meet its region.
    """
    n, boxes = system.n_states, _grid_boxes(system, divisions)
    if isinstance(system.domain, Polytope):
        boxes = boxes[_may_meet(system, system.domain, boxes)]
    modes, picked = np.nonzero([_may_meet(system, region, boxes) for region in system.regions])
    corners = boxes[picked]
    lower, upper = _band(system, corners, modes)
    # A path of edges from a box's least corner to its greatest spans one simplex.
    paths = np.cumsum([(0, *order) for order in permutations(2 ** np.arange(n))], axis=1)
    cells = (2**n * np.arange(len(corners))[:, None, None] + paths).reshape(-1, n + 1)
    x, lower, upper = (np.concatenate(part) for part in (corners, lower, upper))
    return dynamics_of(system).over(x, lower, cells, modes.repeat(len(paths)), upper)


def received(system: Plant, sets: VelocitySets, rows: Indices) -> Ball:
    """(k, K, n + 1, n + m): the state and the input at which each generator is taken."""
    assert sets.upper is not None
    nodes, at_upper, error = sets.cells[rows, None], sets.at_upper[:, None], system.sums.input_error
    inputs = np.where(at_upper, sets.upper[nodes] + error, sets.u[nodes] - error)
    states = np.broadcast_to(sets.x[nodes], (*inputs.shape[:-1], system.n_states))
    points = np.concatenate([states, inputs], axis=-1)
    return Ball(points, rounding(points) + UNDERFLOW)  # The plant rounds the band's ends outward.


@np.errstate(all="ignore")
def model_error(system: Plant, sets: VelocitySets, model: Floats, origin: Floats) -> Floats:
    """(n,): a bound on ``|w|`` for the ``model`` [A B e] about the ``origin`` (x0, u0).

    It is infinite if the plant is not known to be smooth on every cell.
    """
    if not sets.bounded.all():
        return np.full(system.n_states, np.inf)
    slopes, constant = Ball.of(model[:, :-1].T), Ball.of(model[:, -1])
    largest = np.zeros(system.n_states)
    for rows in batches(np.arange(len(sets.cells)), sets.count * model.size):
        modelled = (received(system, sets, rows) - Ball.of(origin)) @ slopes + constant
        w = abs(sets.generators(Ball, rows) - modelled)
        if (radius := sets.radius(Ball, rows)) is not None:
            w = w + radius
        largest = np.maximum(largest, w.upper.max(axis=(0, 1, 2)))
    return largest


def input_jump(system: Plant) -> Floats:
    """(m,): the largest difference of two inputs that both keep the limits at one state."""
    limits, (least, most) = system.limits.joint, outer_box(system)[:, : system.n_states]
    corners = np.where(box_corners(np.ones(system.n_states, bool)), most, least)
    above, below = _input_ends(system, limits[np.all(limits.in_force, axis=0)], corners)
    # For each pair of limits the gap is affine in the state, so it is greatest at a corner.
    gaps = (above[:, :, None] + below[:, None]).max(axis=0)
    return np.nextafter(gaps.min(axis=(0, 1)), np.inf).clip(0)


def _grid_boxes(system: Plant, divisions: Floats) -> Floats:
    """(k, 2^n, n): the corners of boxes that fill the outer box.

    A border between modes that is across one axis gets a thin box to itself. Then neither mode has
    to be taken on the other's side.
    """
    n, ticks = system.n_states, []
    for axis, (least, most) in enumerate(outer_box(system).T[:n]):
        cuts = np.linspace(least, most, int(divisions[axis]) + 1)[1:-1].tolist()
        for normal, offset in system.surfaces:
            if np.flatnonzero(normal).tolist() == [axis]:
                beside = _BESIDE_BORDER * (most - least)
                cuts += [offset / normal[axis] - beside, offset / normal[axis] + beside]
        ticks.append(np.unique(np.clip([least, *cuts, most], least, most)))
    first = np.indices([len(one) - 1 for one in ticks]).reshape(n, -1).T
    places = first[:, None] + box_corners(np.ones(n, bool))
    return np.stack([ticks[axis][places[..., axis]] for axis in range(n)], axis=2)


def _may_meet(system: Plant, region: Polytope, boxes: Floats) -> Mask:
    """(k,): all ``boxes`` but those that are clearly beyond one side of the ``region``."""
    meets = np.ones(len(boxes), bool)
    for normal, offset in zip(region.A, region.b, strict=True):
        nearest = np.where(normal > 0, boxes[:, 0], boxes[:, -1])
        depth = Ball.of(offset) - dot(Ball.of(nearest), Ball.of(normal))
        meets &= ~(depth.upper < -np.abs(normal) @ _slack(system)[: system.n_states])
    return meets


def _band(system: Plant, corners: Floats, modes: Indices) -> tuple[Floats, Floats]:
    """(k, 2^n, m) twice: at the ``corners`` of each box, ends that hold every admissible input.

    Each end is one limit for the whole box: that which is the tightest at its centre.
    """
    limits = system.limits.joint
    applies = np.c_[np.ones(len(modes), bool), limits.in_force[modes]]
    ends = []
    for bounds in _input_ends(system, limits, corners):  # (k, 2^n, 1 + r, m)
        tightest = np.where(applies[..., None], bounds.mean(axis=1), np.inf).argmin(axis=1)
        ends.append(np.take_along_axis(bounds, tightest[:, None, None], axis=2)[:, :, 0])
    upper, lower = ends[0], -ends[1]
    return lower, np.maximum(lower, upper)


@np.errstate(all="ignore")
def _input_ends(system: Plant, limits: InputLimits, states: Floats) -> tuple[Floats, Floats]:
    """(..., 1 + r, m) twice: upper bounds on u and on -u, at ``states`` (..., n).

    The first is from the inputs' box. Each other is from one of the r ``limits``, with the other
    inputs anywhere in that box, and is infinite if the limit does not bound that side.
    """
    n, m, by_input = system.n_states, system.n_inputs, limits.by_input
    least, most = outer_box(system)[:, n:]
    room = Ball.of(limits.bounds) - dot(Ball.of(states[..., None, :]), Ball.of(limits.by_state))
    others = Ball.of(by_input[:, None] * (1 - np.eye(m)))  # (r, m, m)
    taken = dot(others, Ball.of(np.where(by_input > 0, least, most)[:, None]))
    bounds = np.nextafter((room[..., None] - taken).upper / np.abs(by_input), np.inf)

    def with_box(end: Floats, is_bounded: Mask) -> Floats:
        of_box = np.broadcast_to(end, (*states.shape[:-1], 1, m))
        return np.concatenate([of_box, np.where(is_bounded, bounds, np.inf)], axis=-2)

    return with_box(most, by_input > 0), with_box(-least, by_input < 0)
