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


def arbitrary_plant(seed):
    """A small plant that may have no certificate: 1 to 3 states, 1 to 12 modes, 0 to 2 inputs.

    The modes are the cells of a grid of parallel planes in one or two directions, and a plane may
    pass through the set point. Half of the plants jump at the planes, and half have odd units.
    """
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(1, 4)), int(rng.choice([0, 1, 1, 2]))
    slabs = [int(rng.integers(1, 13))]
    if n > 1 and rng.random() < 0.4:
        slabs = [int(rng.integers(2, 5)), int(rng.integers(2, 4))]
    is_round = rng.random() < 0.3  # Round numbers make exact ties, zeros and coplanar points.

    def draw(*shape):
        numbers = rng.normal(size=shape)
        return np.round(numbers) if is_round else numbers

    a, b = draw(n, n), draw(n, m)
    if rng.random() < (0.3 if m else 0.9):  # stable, by a margin from light to heavy
        a -= (np.linalg.eigvals(a).real.max() + 10 ** rng.uniform(-1.5, 0.3)) * np.eye(n)
    normals = np.eye(n) if is_round or n == 1 else ortho_group.rvs(n, random_state=rng)

    # Each direction adds a term, (slabs, n, n + m + 1) on (x, u, 1), that is 0 at the set point.
    jumps, terms, ends = rng.random() < 0.5, [], []
    for normal, count in zip(normals, slabs, strict=False):
        places = np.arange(-6, 7) / 16 if is_round else np.r_[0, rng.uniform(-0.45, 0.45, 24)]
        cuts = np.sort(rng.choice(places, count - 1, replace=False))
        planes = np.c_[np.tile(normal, (count - 1, 1)), np.zeros((count - 1, m)), -cuts]
        steps = 0.5 * draw(count - 1, n, 1) * planes[:, None]  # These vanish on their planes.
        if jumps:
            steps += 0.2 * draw(count - 1, n, n + m + 1)
            steps[cuts == 0, :, -1] = 0
        term = np.cumsum([np.zeros((n, n + m + 1)), *steps], axis=0)
        terms.append(term - term[np.searchsorted(cuts, 0)])
        ends.append(np.r_[-10, cuts, 10])

    state, force, speed, centre = np.ones(n), np.ones(m), 1.0, np.zeros(n)
    if rng.random() < 0.5:
        state, force, speed = (10 ** rng.uniform(-3, 3, size) for size in (n, m, None))
        centre = state * rng.normal(size=n)
    modes, rows = [], normals[: len(slabs)] / state
    for cell in np.ndindex(*slabs):
        model = np.c_[a, b, np.zeros(n)] + sum(term[k] for term, k in zip(terms, cell, strict=True))
        model *= speed * state[:, None] / np.r_[state, force, 1]
        low, high = np.array([end[k : k + 2] for end, k in zip(ends, cell, strict=True)]).T
        region = Polytope(np.r_[rows, -rows], np.r_[high + rows @ centre, -low - rows @ centre])
        drift = model[:, -1] - model[:, :n] @ centre
        modes.append(Mode(model[:, :n], model[:, n:-1] if m else None, drift, region))
    lower, upper = np.ones((2, n + m)) if is_round else rng.uniform(0.7, 1.5, (2, n + m))
    domain = Polytope.box(centre - state * lower[:n], centre + state * upper[:n])
    inputs = Polytope.box(-force * lower[n:], force * upper[n:]) if m else None
    return PWASystem(modes, domain, inputs, set_point=centre)


def voronoi_plant(seed, cells=5):
    """A planar plant that jumps between the cells of random points. Three meet at a corner.

    Rounded to doubles, the three borders of such a corner have no point in common.
    """
    rng = np.random.default_rng(seed)
    sites = np.vstack([[0.03, -0.02], rng.uniform(-0.9, 0.9, (cells - 1, 2))])
    modes = []
    for index, site in enumerate(sites):
        others = np.delete(sites, index, axis=0)
        region = Polytope(2 * (others - site), np.sum(others**2, axis=1) - site @ site)
        matrix = np.array([[0, 1], [0.3, -0.2]]) + 0.15 * rng.normal(size=(2, 2))
        modes.append(Mode(matrix, [[0], [1]], region=region))
    return PWASystem(modes, Polytope.box([-1, -1], [1, 1]), Polytope.box([-1], [1]))
