"""Seeded random plants, in rotated coordinates and in any units."""

import numpy as np
from scipy.stats import ortho_group

from pwactl import Mode, Polytope, PWASystem


def random_plant(seed, n, *, borders=0, jumps=False, units=True):
    """A stabilizable plant with ``borders`` parallel switching surfaces that miss the set point.

    The same seed gives the same plant with and without ``units``.
    """
    rng = np.random.default_rng([seed, n, borders])
    m = 1 + (rng.random() < 0.3)
    a, b = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    if n > 1 and rng.random() < 0.25:  # a stable pole that the input cannot move
        a[-1], b[-1] = -rng.uniform(0.3, 2) * np.eye(n)[-1], 0
    turn = ortho_group.rvs(n, random_state=rng) if n > 1 else np.eye(1)
    a, b, normal = turn @ a @ turn.T, turn @ b, turn[0]
    lower, upper = -rng.uniform(0.7, 1.5, n), rng.uniform(0.7, 1.5, n)
    limits = -rng.uniform(0.5, 1.5, m), rng.uniform(0.5, 1.5, m)
    cuts = np.sort(rng.uniform(0.15, 0.6, borders) * rng.choice([-1, 1], borders))
    kinks = np.cumsum(np.r_[np.zeros((1, n)), rng.normal(size=(borders, n))], axis=0)
    drifts = np.cumsum(np.r_[np.zeros((1, n)), -np.diff(kinks, axis=0) * cuts[:, None]], axis=0)
    drifts += jumps * 0.3 * rng.normal(size=drifts.shape)
    home = np.searchsorted(cuts, 0)
    state, force, speed = (
        10 ** rng.uniform(-3, 4, n),
        10 ** rng.uniform(-2, 2, m),
        1e4 ** rng.normal(),
    )
    centre = state * rng.normal(size=n)
    if not units:
        state, force, speed, centre = np.ones(n), np.ones(m), 1, np.zeros(n)
    modes, ends, row = [], np.r_[-1e3, cuts, 1e3], normal / state
    for k in range(borders + 1):
        matrix = speed * state[:, None] * (a + np.outer(kinks[k] - kinks[home], normal)) / state
        drift = speed * state * (drifts[k] - drifts[home]) - matrix @ centre
        region = Polytope([row, -row], [ends[k + 1] + row @ centre, -ends[k] - row @ centre])
        modes.append(Mode(matrix, speed * state[:, None] * b / force, drift, region))
    domain = Polytope.box(centre + state * lower, centre + state * upper)
    inputs = Polytope.box(force * limits[0], force * limits[1])
    return PWASystem(modes, domain, inputs, set_point=centre)
