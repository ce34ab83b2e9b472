"""The affine model from which an observer is made: the one that is nearest to the plant."""

from __future__ import annotations

from math import factorial

import numpy as np

from pwactl._arrays import Floats, Mask
from pwactl.geometry.polytope import Polytope
from pwactl.plant.base import Plant
from pwactl.plant.dynamics.protocol import Doubles, VelocitySets
from pwactl.proof.bounds.model_error import received

_SIMPLICES = 4000  # of the grid. Its check then takes a fraction of a second.
_MOST_DIVISIONS = 128  # of one axis, where the grid's own error is below 1%
_FITTED_POINTS = 20_000  # at most. The bound is then taken over all of them.
_REWEIGHTINGS = 100  # bring the largest residual to within about 1% of the least


def grid_divisions(system: Plant) -> Floats:
    """(n,): one for an axis along which the plant is affine, and an equal number for the others."""
    n, limits = system.n_states, system.limits
    is_divided = _bends(system) | limits.joint.by_state.any(axis=0)
    sides = [normal for normal, _ in system.surfaces]
    sides += list(system.domain.A) if isinstance(system.domain, Polytope) else []
    for normal in sides:
        if np.count_nonzero(normal) > 1:  # The grid follows a side that is across one axis anyway.
            is_divided |= normal != 0
    each = (_SIMPLICES / factorial(n)) ** (1 / max(is_divided.sum(), 1))
    return np.where(is_divided, np.floor(np.clip(each, 1, _MOST_DIVISIONS)), 1)


def _bends(system: Plant) -> Mask:
    """(n,): the axes along which the slopes of some mode change, at a sample of points."""
    n, rng = system.n_states, np.random.default_rng(0)
    least, most = system.limits.box
    first, second = rng.uniform(least, most, (2, 32 * len(system.regions), len(least)))
    modes = np.arange(len(first)) % len(system.regions)

    def slopes(points: Floats) -> Floats:
        return np.concatenate(system.jacobians(points[:, :n], points[:, n:], modes), axis=2)

    axes = np.eye(first.shape[1], dtype=bool)[:n]
    with np.errstate(all="ignore"):
        return np.array(
            [(slopes(np.where(one, second, first)) != slopes(first)).any() for one in axes]
        )


def nearest_model(system: Plant, sets: VelocitySets, origin: Floats) -> Floats:
    """[A B e] about the ``origin``, with each row's largest error over the ``sets`` made least.

    A rate gets a slope only by what it depends on. If an input may arrive more than a sample late,
    the observer cannot tell which one acts, so it gets no slope by the inputs.
    """
    n, spans = system.n_states, system.limits.spans
    stride = 1 + sets.cells.size * sets.count // _FITTED_POINTS
    rows = np.random.default_rng(0).permutation(len(sets.cells))[::stride]
    points = ((received(system, sets, rows).middle - origin) / spans).reshape(-1, len(spans))
    points = np.c_[points, np.ones(len(points))]
    velocities = sets.generators(Doubles, rows).reshape(-1, n)

    members = system.model.dynamics.over(
        sets.x, sets.u, sets.cells[rows], sets.modes[rows], sets.upper
    )
    depends = np.concatenate([one.any(axis=(0, 1, 2)) for one in members.jacobians()], axis=1)
    depends[:, n:] &= system.loop.delay <= system.loop.sample_time
    model = np.zeros((n, len(spans) + 1))
    for state, used in enumerate(np.c_[depends, np.ones(n, bool)]):
        model[state, used] = _minimax_fit(points[:, used], velocities[:, state])
    return model / np.r_[spans, 1]


def _minimax_fit(points: Floats, values: Floats) -> Floats:
    """Lawson's iteration: least squares, with each weight multiplied by its last residual."""
    weights, least = np.ones(len(values)), np.inf
    best: np.ndarray = np.zeros(points.shape[1])
    for _ in range(_REWEIGHTINGS):
        weighted = points.T * weights
        fit = np.linalg.lstsq(weighted @ points, weighted @ values)[0]
        residuals = np.abs(values - points @ fit)
        if residuals.max() < least:
            best, least = fit, residuals.max()
        if least <= 1e-12 * np.abs(values).max() or not (weights @ residuals) > 0:
            break
        weights = weights * residuals / (weights @ residuals)
    return best
