"""The equilibrium nearest to a given point, where a *point* is a state followed by an input.

With f the velocity, z0 the given point, and W a weight over each coordinate's span:

    minimise |W (z - z0)|   such that   f(z) = 0,   G z <= h  (the domain, a region, the inputs).

Newton's method reaches an equilibrium, and steps along the tangent of the set of equilibria then
shorten the distance. That is exact for an affine mode. For other dynamics it is a local search,
so it is repeated from several starts.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import null_space

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.sets import overstep
from pwactl.plant.tiling import TOLERANCE

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

_STEPS = 30  # Newton's method needs under ten near a regular root, and more from afar
_STARTS = 16  # shared among the modes: enough to land on each branch of a few-valued curve
_HALVINGS = 8  # of a step along the tangent, before the search stops
_RANK = 1e-13  # the relative singular value below which equations count as dependent
_TIE_WEIGHT = 1e-6  # of an input that costs nothing: it only decides between equal states


def linearised(plant: Plant, point: Floats, modes: Indices) -> tuple[Floats, Floats]:
    """The velocities under ``modes``, end to end, and their derivative by the point."""
    x, u = np.split(np.tile(point, (len(modes), 1)), [plant.n_states], axis=1)
    slopes = np.concatenate(plant.jacobians(x, u, modes), axis=2)
    return plant.velocity(x, u, modes).ravel(), slopes.reshape(-1, len(point))


def is_past_limits(plant: Plant, point: Floats) -> bool:
    """Whether the input of ``point`` is past a limit of any mode that holds its state."""
    modes = plant._modes_holding(point[: plant.n_states])
    x, u = np.split(np.tile(point, (len(modes), 1)), [plant.n_states], axis=1)
    return bool(plant._input_excess(x, u, modes).max() > 2 * TOLERANCE)  # of the whole range


class EquilibriumSearch:
    """A search for equilibria that differ from ``given`` only where ``free``.

    With ``any_input``, only the distance between the states counts.
    """

    def __init__(self, plant: Plant, given: Floats, free: Mask, any_input: bool) -> None:
        self._plant, self._given, self._free, self._spans = plant, given, free, plant._spans
        self._weights = np.ones(len(given))
        if any_input and free[: plant.n_states].any():
            self._weights[plant.n_states :] = _TIE_WEIGHT

    def candidates(self) -> list[Floats]:
        """Where the searches end, the best first. The caller tests whether each is at rest."""
        found = []
        for start, modes in self._starts():
            if (point := self._newton(start, modes)) is not None:
                found += [self._slid(point, modes), point]
        return sorted(found, key=self._rank)

    def _rank(self, point: Floats) -> tuple[bool, float]:
        """Admissible inputs come first. Distances that differ by rounding alone are a tie."""
        return is_past_limits(self._plant, point), float(f"{self._distance(point):.9e}")

    def _distance(self, point: Floats) -> float:
        return float(np.linalg.norm(self._weights * (point - self._given) / self._spans))

    def _starts(self) -> Iterator[tuple[Floats, Indices]]:
        """The given point, then points spread within the limits, each with the modes to rest in."""
        plant, n = self._plant, self._plant.n_states
        groups = [plant._modes_holding(self._given[:n])]
        if self._free[:n].any() and len(plant.regions) > 1:
            groups += list(np.arange(len(plant.regions))[:, None])
        lower = np.r_[
            plant.domain.bounds[0], [] if plant.inputs is None else plant.inputs.bounds[0]
        ]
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
        size = (np.abs(slopes) @ self._spans).clip(1e-300)
        return velocity / size, (slopes * self._spans / size[:, None])[:, self._free]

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
        return point if is_root else None

    def _limits(self, point: Floats, modes: Indices) -> tuple[Floats, Floats]:
        """G, and the room h - G z at ``point``, with z over its spans and rows of size 1."""
        plant, x = self._plant, point[: self._plant.n_states]
        piece = min(plant.domain.pieces, key=lambda part: overstep(part, x, plant.extent).item())
        sets = [piece, *(plant.regions[mode] for mode in modes)]
        G, h = np.vstack([part.A for part in sets]), np.concatenate([part.b for part in sets])
        limits = plant._input_limits.of_modes(modes)
        G = np.vstack(
            [np.pad(G, [(0, 0), (0, plant.n_inputs)]), np.c_[limits.by_state, limits.by_input]]
        )
        h = np.r_[h, limits.bounds]
        size = (np.abs(G) @ self._spans).clip(1e-300)
        return (G * self._spans / size[:, None])[:, self._free], (h - G @ point) / size

    def _merit(self, point: Floats, modes: Indices) -> tuple[float, float]:
        """How far ``point`` is beyond the limits, and then its distance."""
        return max(-self._limits(point, modes)[1].min(), TOLERANCE), self._distance(point)

    def _tangent_step(self, point: Floats, modes: Indices) -> Floats | None:
        """The move to the nearest point within the limits on the tangent of the equilibria."""
        rows = self._equations(point, modes)[1]
        if not rows.size or not np.isfinite(rows).all():
            return None
        tangents = null_space(rows, _RANK)  # (free coordinates, dimension of the equilibria)
        if not tangents.size:
            return None
        # With W T = Q R, the move T R^-1 (y - Q' offset) leaves a distance of |y| and a constant.
        Q, R = np.linalg.qr(self._weights[self._free, None] * tangents)
        moves = tangents @ np.linalg.inv(R)
        offset = (self._weights * (point - self._given) / self._spans)[self._free]
        unlimited = -moves @ (Q.T @ offset)
        G, room = self._limits(point, modes)
        y = _least_norm(G @ moves, room - G @ unlimited)
        if y is None:
            return None
        step = np.zeros(len(point))
        step[self._free] = unlimited + moves @ y
        return step * self._spans

    def _slid(self, point: Floats, modes: Indices) -> Floats:
        """From the equilibrium ``point``, along the equilibria for as long as that gains."""
        for _ in range(_STEPS):
            step = self._tangent_step(point, modes)
            if step is None or not (np.abs(step) > TOLERANCE * self._spans).any():
                break
            merit = self._merit(point, modes)
            trials = (self._newton(point + step / 2**k, modes) for k in range(_HALVINGS))
            gains = (p for p in trials if p is not None and self._merit(p, modes) < merit)
            if (better := next(gains, None)) is None:
                break
            point = better
        return point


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
