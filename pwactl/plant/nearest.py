"""The equilibrium nearest to a given point, where a *point* is a state followed by an input.

With f the velocity, z0 the given point, and W a weight over each coordinate's span:

    minimise |W (z - z0)|   such that   f(z) = 0,   G z <= h  (the domain, a region, the inputs).

Newton's method reaches an equilibrium, and steps along the tangent of the set of equilibria then
shorten the distance. That is exact for an affine mode. For other dynamics it is a local search,
so it is repeated from several starts.

The nearest equilibrium often lies on a limit, where no controller can push back. The steps may then
make for the middle instead: they maximise the least room to those limits that they can move from.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import null_space

from pwactl._arrays import Floats, Indices, Mask
from pwactl.geometry.polytope import Polytope
from pwactl.plant.model.tiling import TOLERANCE
from pwactl.plant.sets import overstep

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

_STEPS = 30  # Newton's method needs under ten near a regular root, and more from afar
_STARTS = 16  # shared among the modes: enough to land on each branch of a few-valued curve
_HALVINGS = 8  # of a step along the tangent, before the search stops
_RANK = 1e-13  # the relative singular value below which equations count as dependent
_TIE_WEIGHT = 1e-6  # of an input that costs nothing: it only decides between equal states
_CRAMPED = 0.02  # of a span: with less room than this, an error of a few percent passes the limit
_GIVEN_UP = 1e-3  # of the most room, so that the points with the rest are a set to choose from


def linearised(plant: Plant, point: Floats, modes: Indices) -> tuple[Floats, Floats]:
    """The velocities under ``modes``, end to end, and their derivative by the point."""
    x, u = np.split(np.tile(point, (len(modes), 1)), [plant.n_states], axis=1)
    slopes = np.concatenate(plant.jacobians(x, u, modes), axis=2)
    return plant.velocity(x, u, modes).ravel(), slopes.reshape(-1, len(point))


def is_past_limits(plant: Plant, point: Floats) -> bool:
    """Whether the input of ``point`` is past a limit of any mode that holds its state."""
    modes = plant.model.partition.modes_holding(point[: plant.n_states])
    x, u = np.split(np.tile(point, (len(modes), 1)), [plant.n_states], axis=1)
    return bool(plant.limits.input_excess(x, u, modes).max() > 2 * TOLERANCE)  # of the whole range


def output_misses(
    plant: Plant, wanted: Mapping[str, float], point: Floats
) -> tuple[Floats, Floats]:
    """How far some outputs are from their ``wanted`` values, and the derivative by the point."""
    rows = np.zeros((len(wanted), len(point)))
    for row, name in zip(rows, wanted, strict=True):
        row[: plant.n_states] = plant.outputs[name]
    return rows @ point - np.array(list(wanted.values())), rows


def meets_outputs(plant: Plant, wanted: Mapping[str, float], point: Floats) -> bool:
    """Whether those outputs have their ``wanted`` values at ``point``, but for rounding."""
    misses, rows = output_misses(plant, wanted, point)
    return bool((np.abs(misses) <= TOLERANCE * np.abs(rows) @ plant.limits.reach).all())


class EquilibriumSearch:
    """A search for equilibria that differ from ``given`` only where ``free``.

    With ``any_input``, only the distance between the states counts. The outputs in ``wanted``
    must have these values, which are further equations beside f(z) = 0.
    """

    def __init__(
        self, plant: Plant, given: Floats, free: Mask, any_input: bool, wanted: Mapping[str, float]
    ) -> None:
        self._wanted = wanted
        self._plant, self._given, self._free, self._spans = plant, given, free, plant.limits.spans
        self._weights = np.ones(len(given))
        if any_input and free[: plant.n_states].any():
            self._weights[plant.n_states :] = _TIE_WEIGHT

    def candidates(self) -> list[Floats]:
        """Where the searches end, the best first. The caller tests whether each is at rest."""
        found = []
        for point, modes in self._roots():
            found += [self._slid(point, modes), point]
        return sorted(found, key=self._rank)

    def roomier(self, cramped: Floats) -> list[Floats]:
        """Candidates that are better placed than ``cramped``. There are none if it has room."""
        if not (worst := self._crowding(cramped))[1]:
            return []
        found = [self._slid(point, modes, to_middle=True) for point, modes in self._roots()]
        better = [point for point in found if self._crowding(point) < worst]
        return sorted(better, key=lambda point: (self._crowding(point), self._rank(point)))

    def _roots(self) -> Iterator[tuple[Floats, Indices]]:
        for start, modes in self._starts():
            if (point := self._newton(start, modes)) is not None:
                yield point, modes

    def _rank(self, point: Floats) -> tuple[bool, float]:
        """Admissible inputs come first. Distances that differ by rounding alone are a tie."""
        return is_past_limits(self._plant, point), float(f"{self._distance(point):.9e}")

    def _crowding(self, point: Floats) -> tuple[bool, float]:
        """Whether the input is past its limits, and the room that the free coordinates lack."""
        G, room = self._walls(
            point, self._plant.model.partition.modes_holding(point[: self._plant.n_states])
        )
        lacking = (_CRAMPED - room[G.any(axis=1)]).clip(0).sum()
        return is_past_limits(self._plant, point), round(float(lacking), 6)

    def _distance(self, point: Floats) -> float:
        return float(np.linalg.norm(self._weights * (point - self._given) / self._spans))

    def _starts(self) -> Iterator[tuple[Floats, Indices]]:
        """The given point, then points spread within the limits, each with the modes to rest in."""
        plant, n = self._plant, self._plant.n_states
        groups = [plant.model.partition.modes_holding(self._given[:n])]
        if self._free[:n].any() and len(plant.regions) > 1:
            groups += list(np.arange(len(plant.regions))[:, None])
        lower = plant.limits.box[0]
        shares = np.random.default_rng(0).random((_STARTS // len(groups), len(lower)))
        for start in (
            self._given,
            *np.where(self._free, lower + shares * self._spans, self._given),
        ):
            for modes in groups:
                yield start, modes

    def _equations(self, point: Floats, modes: Indices) -> tuple[Floats, Floats]:
        """f and its derivative by the free coordinates over their spans, with rows of size 1."""
        velocity, slopes = linearised(self._plant, point, modes)
        misses, rows = output_misses(self._plant, self._wanted, point)
        residual, slopes = np.r_[velocity, misses], np.r_[slopes, rows]
        size = (np.abs(slopes) @ self._spans).clip(1e-300)
        return residual / size, (slopes * self._spans / size[:, None])[:, self._free]

    def _newton(self, start: Floats, modes: Indices) -> Floats | None:
        """Where Newton's method ends, or None if that is clearly no root."""
        point, free, spans = start.copy(), self._free, self._spans
        for _ in range(_STEPS):
            residual, rows = self._equations(point, modes)
            if not (np.isfinite(rows).all() and np.isfinite(residual).all()):
                return None
            step = np.linalg.lstsq(rows, residual, rcond=_RANK)[0]
            point[free] -= step * spans[free]
            if (np.abs(step) < 1e-15).all():
                break
        point = np.where(free & (np.abs(point) < 1e-14 * spans), 0.0, point)
        # A coarse test, which leaves the verdict to the caller: far from 0, rounding is coarse too.
        is_root = (np.abs(residual) <= 1e-6 * (1 + np.abs(point / spans).max())).all()
        return point if is_root and meets_outputs(self._plant, self._wanted, point) else None

    def _limits(self, point: Floats, modes: Indices) -> tuple[Floats, Floats]:
        """The rows that keep ``point`` in the domain, in its ``modes`` and in the input limits."""
        regions = [self._plant.regions[mode] for mode in modes]
        return self._rows(point, modes, [self._piece(point), *regions])

    def _piece(self, point: Floats) -> Polytope:
        """The convex piece of the domain that ``point`` is deepest in, or nearest to."""
        plant, x = self._plant, point[: self._plant.n_states]
        return min(plant.domain.pieces, key=lambda part: overstep(part, x, plant.extent).item())

    def _walls(self, point: Floats, modes: Indices) -> tuple[Floats, Floats]:
        """Those that a run may not cross, as it may a border between modes or convex pieces."""
        domain = self._plant.domain
        outer = domain.pieces[0] if len(domain.pieces) == 1 else Polytope.box(*domain.bounds)
        return self._rows(point, modes, [outer])

    def _rows(self, point: Floats, modes: Indices, sets: list[Polytope]) -> tuple[Floats, Floats]:
        """G, and the room h - G z at ``point``, of ``sets`` of states and of the input limits.

        Each coordinate of z is over its span, and each row has size 1.
        """
        plant = self._plant
        G, h = np.vstack([part.A for part in sets]), np.concatenate([part.b for part in sets])
        limits = plant.limits.rows.of_modes(modes)
        G = np.vstack(
            [np.pad(G, [(0, 0), (0, plant.n_inputs)]), np.c_[limits.by_state, limits.by_input]]
        )
        h = np.r_[h, limits.bounds]
        size = (np.abs(G) @ self._spans).clip(1e-300)
        return (G * self._spans / size[:, None])[:, self._free], (h - G @ point) / size

    def _merit(self, point: Floats, modes: Indices, walls: Mask | None) -> tuple[float, float]:
        """How far ``point`` is beyond the limits, and then its distance.

        If some ``walls`` are picked, the second is minus its least room to those.
        """
        beyond = max(-self._limits(point, modes)[1].min(), TOLERANCE)
        if walls is None:
            return beyond, self._distance(point)
        return beyond, -self._walls(point, modes)[1][walls].min()

    def _tangents(self, point: Floats, modes: Indices) -> Floats:
        """(free coordinates, dimension of the equilibria): the directions along these."""
        rows = self._equations(point, modes)[1]
        is_usable = rows.size and np.isfinite(rows).all()
        return null_space(rows, _RANK) if is_usable else np.zeros((rows.shape[1], 0))

    def _tangent_step(self, point: Floats, modes: Indices, walls: Mask | None) -> Floats | None:
        """The move to the nearest point within the limits on the tangent of the equilibria.

        If some ``walls`` are picked, it is the nearest of those with the most room to them.
        """
        if not (tangents := self._tangents(point, modes)).size:
            return None
        G, room = self._limits(point, modes)
        if walls is not None:
            W, gaps = (part[walls] for part in self._walls(point, modes))
            is_wall = np.r_[np.zeros(len(G)), np.ones(len(W))]
            G, room = np.r_[G, W], np.r_[room, gaps]
            room -= is_wall * (1 - _GIVEN_UP) * _most_room(G @ tangents, room, is_wall)
        # With W T = Q R, the move T R^-1 (y - Q' offset) leaves a distance of |y| and a constant.
        Q, R = np.linalg.qr(self._weights[self._free, None] * tangents)
        moves = tangents @ np.linalg.inv(R)
        offset = (self._weights * (point - self._given) / self._spans)[self._free]
        unlimited = -moves @ (Q.T @ offset)
        y = _least_norm(G @ moves, room - G @ unlimited)
        if y is None:
            return None
        step = np.zeros(len(point))
        step[self._free] = unlimited + moves @ y
        return step * self._spans

    def _slid(self, point: Floats, modes: Indices, to_middle: bool = False) -> Floats:
        """From the equilibrium ``point``, along the equilibria for as long as that gains."""
        walls = None
        if to_middle:
            slopes = self._walls(point, modes)[0] @ self._tangents(point, modes)
            if not (walls := np.any(np.abs(slopes) > TOLERANCE, axis=1)).any():
                return point
        for _ in range(_STEPS):
            step = self._tangent_step(point, modes, walls)
            if step is None or not (np.abs(step) > TOLERANCE * self._spans).any():
                break
            merit = self._merit(point, modes, walls)
            trials = (self._newton(point + step / 2**k, modes) for k in range(_HALVINGS))
            gains = (p for p in trials if p is not None and self._merit(p, modes, walls) < merit)
            if (better := next(gains, None)) is None:
                break
            point = better
        return point


class DeepestSearch(EquilibriumSearch):
    """A search of all equilibria for those with the most room, starting from the limits' middle.

    Where the domain is not convex, room is measured within the convex piece that holds the point.
    """

    def __init__(self, plant: Plant) -> None:
        middle = plant.limits.box.mean(axis=0)
        super().__init__(plant, middle, np.ones(len(middle), bool), any_input=False, wanted={})

    def candidates(self) -> list[Floats]:
        return [self._slid(point, modes, to_middle=True) for point, modes in self._roots()]

    def depth(self, point: Floats) -> list[float]:
        """The room to each limit, the least first. Points compare as these lists do."""
        modes = self._plant.model.partition.modes_holding(point[: self._plant.n_states])
        return sorted(self._walls(point, modes)[1].round(6).tolist())

    def _walls(self, point: Floats, modes: Indices) -> tuple[Floats, Floats]:
        return self._rows(point, modes, [self._piece(point)])


def _most_room(G: Floats, h: Floats, is_wall: Floats) -> float:
    """The largest t with ``G y + t is_wall <= h`` for some y, or 0 if there is no such t >= 0."""
    from scipy.optimize import linprog

    best = linprog(-np.eye(G.shape[1] + 1)[-1], np.c_[G, is_wall], h, bounds=(None, None))
    return max(best.x[-1], 0.0) if best.success else 0.0


def _least_norm(G: Floats, h: Floats) -> Floats | None:
    """The shortest y with ``G y <= h``, or None if there is none.

    Its dual is a problem of non-negative least squares (Lawson and Hanson's method).
    """
    from scipy.optimize import nnls

    if (h >= -TOLERANCE).all():
        return np.zeros(G.shape[1])
    columns = -np.c_[G, h].T
    columns /= np.linalg.norm(columns, axis=0).clip(TOLERANCE)
    if not np.isfinite(columns).all():
        return None
    target = np.eye(len(columns))[-1]
    try:
        miss = columns @ nnls(columns, target)[0] - target
    except (RuntimeError, np.linalg.LinAlgError):  # no convergence
        return None
    return -miss[:-1] / miss[-1] if miss[-1] < -TOLERANCE else None
