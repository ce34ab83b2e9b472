"""The family of equilibria: where a plant rests for each command and value of its parameters.

With z = (x, u), f the velocity, C the commanded rows and r the command, an equilibrium solves

    f(z) = 0,    C x = r.

Newton's method solves this in each mode, for a whole batch at once. With fewer commands than inputs
there are many solutions. The one taken is the nearest to the set point that has some room to the
limits. All of this is floating point, and proves nothing.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, Mask
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.model.tiling import TOLERANCE
from pwactl.plant.sets import overstep

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

_STEPS = 40  # Newton's method needs under ten near a regular root, and more from afar
_POLISH = 8  # the last steps, which only solve the equations
_STARTS = 8  # beside the set point: enough to land on each branch of a few-valued curve
_STRIDE = 0.25  # of a span: the longest step on a curved plant, lest it leap to a far branch
_WANTED_ROOM = 0.05  # of a span: what a free choice leaves to each limit, for the feedback to use
_WITHIN_MODE = 1e-4  # of a span: what it leaves to a border, so as to end on the right side
_PENALTY = 1e7  # on the squared room that is lacking, beside 1 on the squared distance
_SOLVED = 1e-10  # of an equation's terms


class Equilibria(NamedTuple):
    """A batch (...) of equilibria. Where none was found, x and u are NaN and the room is -inf.

    Attributes:
        x: (..., n).
        u: (..., m).
        modes: (...), the mode of each.
        room: (...), the least distance to a limit, as a share of that limit's span, and less the
            loop's errors. It is negative for one that is past a limit.
    """

    x: Floats
    u: Floats
    modes: Indices
    room: Floats


@np.errstate(all="ignore")
def equilibria(plant: Plant, commands: ArrayLike, members: ArrayLike | None = None) -> Equilibria:
    """Where ``plant`` rests under ``commands`` (..., c), which need not be within their ranges.

    ``members`` (..., q) are values of the parameters, as rows like ``Dynamics.members``, and are
    broadcast against the commands. By default the plant is nominal.
    """
    commands, c = np.asarray(commands, float), len(plant.commands)
    if commands.shape[-1:] != (c,):
        raise InputError(f"commands: expected rows of {c}, got shape {commands.shape}")
    values = np.zeros(0) if members is None else np.asarray(members, float)
    shape = np.broadcast_shapes(commands.shape[:-1], values.shape[:-1])
    count = int(np.prod(shape))
    commands, values = (
        np.broadcast_to(one, shape + one.shape[-1:]).reshape(count, one.shape[-1])
        for one in (commands, values)
    )
    points = np.full((count, len(plant.limits.spans)), np.nan)
    modes, room = np.zeros(count, np.intp), np.full(count, -np.inf)
    for start in _starts(plant):
        if not len(rows := np.flatnonzero(room <= 0)):
            break
        found = _best_of_modes(
            plant, start, commands[rows], None if members is None else values[rows]
        )
        is_better = found[2] > room[rows] + TOLERANCE
        for whole, part in zip((points, modes, room), found, strict=True):
            whole[rows[is_better]] = part[is_better]
    x, u = np.split(points.reshape(*shape, points.shape[1]), [plant.n_states], axis=-1)
    return Equilibria(x, u, modes.reshape(shape), room.reshape(shape))


def walls(plant: Plant, mode: int) -> tuple[Floats, Floats]:
    """G and h of the limits ``G z <= h`` in one mode. A polygon gives only its bounding box."""
    domain, limits = plant.domain, plant.limits.rows.of_modes([mode])
    outer = domain if isinstance(domain, Polytope) else Polytope.box(*domain.bounds)
    of_states = np.pad(outer.A, [(0, 0), (0, plant.n_inputs)])
    return np.r_[of_states, np.c_[limits.by_state, limits.by_input]], np.r_[outer.b, limits.bounds]


def room_to_walls(plant: Plant, mode: int, points: Floats) -> Floats:
    """(k, walls): the room at ``points`` (k, n + m), in spans, that the loop's errors leave."""
    G, h = walls(plant, mode)
    errors = np.r_[plant.loop.measurement_error, plant.loop.input_error]
    return (h - points @ G.T - np.abs(G) @ errors) / (np.abs(G) @ plant.limits.spans).clip(1e-300)


def _room(plant: Plant, mode: int, points: Floats) -> Floats:
    """(k,): the least of those, and of the room to a polygon's own sides."""
    room = room_to_walls(plant, mode, points).min(axis=1)
    if isinstance(plant.domain, Polytope):
        return room
    shape = shapely.transform(plant.domain.to_shapely(), lambda corners: corners / plant.extent)
    states = shapely.points(points[:, :2] / plant.extent)
    distance = shapely.distance(shape.boundary, states)
    return np.minimum(room, np.where(shapely.covers(shape, states), distance, -distance))


def _starts(plant: Plant) -> Floats:
    """The set point, and for a curved plant some more points that are spread within the limits."""
    count = 0 if plant.model.dynamics.is_affine else _STARTS
    shares = np.random.default_rng(0).random((count, len(plant.limits.spans)))
    spread = plant.limits.box[0] + shares * plant.limits.spans
    return np.vstack([np.r_[plant.set_point, plant.set_input], spread])


def _best_of_modes(
    plant: Plant, start: Floats, commands: Floats, members: Floats | None
) -> tuple[Floats, Indices, Floats]:
    """The points, their modes and their room. Of several, the nearest with enough room is best."""
    n, spans, rows = plant.n_states, plant.limits.spans, np.arange(len(commands))
    each_mode = range(len(plant.regions))
    points = np.array([_Newton(plant, k, commands, members).roots(start) for k in each_mode])
    room = np.full(points.shape[:2], -np.inf)  # (modes, k)
    for mode, is_found in enumerate(np.isfinite(points).all(axis=2)):
        room[mode, is_found] = _room(plant, mode, points[mode, is_found])
    distance = np.linalg.norm((points - np.r_[plant.set_point, plant.set_input]) / spans, axis=2)
    modes = np.lexsort((distance, -room.clip(max=_WANTED_ROOM).round(4)), axis=0)[0]
    best = points[modes, rows]
    # Where the dynamics jump, as at dry friction, the modes on both sides hold one state with
    # different inputs. Midway between those, it is held most firmly.
    is_same = (np.abs(points - best)[..., :n] <= TOLERANCE * plant.extent).all(axis=2)
    if (is_shared := is_same.sum(axis=0) > 1).any():
        inputs = np.where(is_same[..., None], points[..., n:], np.nan)[:, is_shared]
        best[is_shared, n:] = np.nanmean(inputs, axis=0)
        for mode in np.unique(modes[is_shared]):
            room[mode, is_shared] = _room(plant, mode, best[is_shared])
    return best, modes, room[modes, rows]


class _Newton:
    """Newton's method in one ``mode``, for k ``commands`` and ``members``. Steps are in spans."""

    def __init__(self, plant: Plant, mode: int, commands: Floats, members: Floats | None) -> None:
        self._plant, self._mode, self._commands, self._members = plant, mode, commands, members
        self._spans = plant.limits.spans

    def roots(self, start: Floats) -> Floats:
        """(k, n + m): the equilibria in the mode that it reaches from ``start``, or NaN."""
        plant = self._plant
        points = np.tile(start, (len(self._commands), 1))
        rows = np.arange(len(points))  # those that still move
        for step_number in range(_STEPS):
            residual, slopes = self._equations(points, rows)
            inverse = np.linalg.pinv(slopes, rtol=1e-13)
            step = -(inverse @ residual[..., None])[..., 0]
            tangent = np.eye(len(start)) - inverse @ slopes  # projects onto the free directions
            if step_number < _STEPS - _POLISH and (np.abs(tangent) > TOLERANCE).any():
                step += self._slide(points[rows] + step * self._spans, tangent)
            length = np.abs(step).max(axis=1)
            if not plant.model.dynamics.is_affine:
                step *= (_STRIDE / length.clip(_STRIDE))[:, None]
            points[rows] += step * self._spans
            if not len(rows := rows[length > _SOLVED]):
                break
        points[np.abs(points) < 1e-14 * self._spans] = 0.0  # what rounding leaves of a 0
        residual, slopes = self._equations(points, np.arange(len(points)))
        rounding = 1 + np.abs(points / self._spans).max(axis=1)
        is_root: Mask = slopes.any(axis=(1, 2)) & (
            np.abs(residual).max(axis=1) <= _SOLVED * rounding
        )
        is_root &= (
            overstep(plant.regions[self._mode], points[:, : plant.n_states], plant.extent)
            <= TOLERANCE
        )
        return np.where(is_root[:, None], points, np.nan)

    def _equations(self, points: Floats, rows: Indices) -> tuple[Floats, Floats]:
        """The residuals (k, n + c) of some ``rows``, and their slopes, each scaled to a size of 1.

        Where the plant is not defined, the slopes are 0 and the residuals are 1.
        """
        plant, dynamics = self._plant, self._plant.model.dynamics
        x, u = np.split(points[rows], [plant.n_states], axis=1)
        where = x, u, np.full(len(rows), self._mode)
        if self._members is None:
            velocity, (A, B) = dynamics.velocity(*where), dynamics.jacobians(*where)
        else:
            velocity = dynamics.velocity_of(self._members[rows], *where)
            A, B = dynamics.jacobians_of(self._members[rows], *where)
            if len(own := plant.kept.integrals):  # The errors of their sums are 0 at rest.
                nominal = dynamics.velocity(*where), *dynamics.jacobians(*where)
                velocity[:, own], A[:, own], B[:, own] = (one[:, own] for one in nominal)
        C = np.pad(plant.commands.matrix, [(0, 0), (0, plant.n_inputs)])
        slopes = np.concatenate(
            [np.concatenate([A, B], axis=2), np.tile(C, (len(x), 1, 1))], axis=1
        )
        residual = np.c_[velocity, plant.commands(x) - self._commands[rows]]
        size = (np.abs(slopes) @ self._spans).clip(1e-300)
        residual, slopes = residual / size, slopes * self._spans / size[..., None]
        is_defined = np.isfinite(residual).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
        residual[~is_defined], slopes[~is_defined] = 1, 0
        return residual, slopes

    def _slide(self, points: Floats, tangent: Floats) -> Floats:
        """The move y along the equilibria that minimises ``|offset + y|² + penalty |lack + G y|²``.

        The offset is from the set point, and G has the limits and borders that lack room.
        """
        plant, region = self._plant, self._plant.regions[self._mode]
        borders = np.pad(region.A, [(0, 0), (0, plant.n_inputs)])
        G = np.r_[walls(plant, self._mode)[0], borders] * self._spans
        sizes = np.abs(G).sum(axis=1).clip(1e-300)
        within = (region.b - points @ borders.T) / sizes[len(G) - len(borders) :]
        lack = np.c_[_WANTED_ROOM - room_to_walls(plant, self._mode, points), _WITHIN_MODE - within]
        slopes = (lack > 0)[..., None] * (G / sizes[:, None] @ tangent)
        slopes[np.abs(slopes) < TOLERANCE] = 0  # No free direction leads away from such a limit.
        offset = (points - np.r_[plant.set_point, plant.set_input]) / self._spans
        gradient = tangent @ offset[..., None] + _PENALTY * slopes.mT @ lack[..., None]
        curvature = np.eye(len(self._spans)) + _PENALTY * slopes.mT @ slopes
        return -(tangent @ np.linalg.solve(curvature, gradient))[..., 0]
