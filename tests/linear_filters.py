"""Safety filters that need no search: an interval about a regulator, in a ball of its own."""

from functools import cache
from itertools import product

import numpy as np
from scipy.linalg import solve_continuous_are, sqrtm
from scipy.spatial import ConvexHull

from pwactl import Candidate, Triangulation, load_problem
from pwactl.proof.filter import FilterCertificate
from pwactl.search.observer import design_observer

LOOP = {"sample_time": 0.002, "delay": 0.001}


def plant(dynamics, inputs="abs(u1) <= 1", **loop):
    """About a set point whose first state is 3, with a disturbance w."""
    centre = 3 * np.eye(len(dynamics))[0]
    return load_problem(
        {
            "domain": {"lower": list(centre - 1), "upper": list(centre + 1)},
            "inputs": inputs,
            "dynamics": dynamics,
            "parameters": {"w": "0 +- 0.01"},
            "equilibrium": {"x": list(centre)},
            "loop": loop,
        }
    )


def lag(**loop):
    return plant(["u1 - 2 * (x1 - 3) + w"], **loop)


def motor(**loop):
    limits = "abs(u1) <= 1, abs(u1 + 0.5 * x2) <= 0.9"
    return plant(["x2", "u1 - 2 * x2 + w"], limits, **LOOP, **loop)


DIAMOND = "abs(u1 + u2) <= 0.5, abs(u1 - u2) <= 0.7, abs(u1 + u2 + 0.1 * x2) <= 3"
PLANTS = {
    "ideal": lag,
    "noisy": lambda: motor(measurement_error=0.002),
    "encoder": lambda: motor(sensors={"x1": 1e-5}),
    "diamond": lambda: plant(["u1 - 2 * (x1 - 3) + w", "u2 - 2 * x2"], DIAMOND, **LOOP),
    "integral": lambda: lag(**LOOP, measurement_error=0.002).with_integral_action("x1", 1),
    "rate": lambda: lag(**LOOP).with_rate_limit(2),
    "jerk": lambda: lag(**LOOP).with_rate_limit(2).with_rate_limit(8),
    "encoder and rate": lambda: motor(sensors={"x1": 1e-5}).with_rate_limit(2),
    "encoder and integral": lambda: motor(sensors={"x1": 1e-5}).with_integral_action("x1", 1),
}


def sphere(n):
    """Unit vectors, and the facets of their hull."""
    if n == 1:
        return np.array([[-1.0], [1.0]]), np.array([[0], [1]])
    grid = np.array([one for one in product(range(-3, 4), repeat=n) if max(map(abs, one)) == 3])
    directions = grid / np.linalg.norm(grid, axis=1, keepdims=True)
    return directions, ConvexHull(directions).simplices


@cache
def linear_filter(name):
    """The filter for one of ``PLANTS``."""
    return filter_for(PLANTS[name]())


def filter_for(system, max_bytes=None):
    """With two inputs the interval is wide, so that its corners pass the limits on both."""
    n, m = system.n_states, system.n_inputs
    a, b = system.jacobians(system.set_point, system.set_input)
    cost = solve_continuous_are(a, b, np.eye(n), np.eye(m))
    gain, (directions, facets) = -b.T @ cost, sphere(n)
    offsets = np.vstack([np.zeros(n), directions @ np.linalg.inv(sqrtm(cost))])
    offsets *= 0.5 / np.abs(np.c_[offsets, offsets @ gain.T]).max()
    mesh = Triangulation(system.set_point + offsets, np.c_[0 * facets[:, 0], facets + 1])
    control, width = offsets @ gain.T, 0.02 if m == 1 else 0.3
    interval = np.stack([control - width, control + width], axis=1)
    observer = None if system.sensors is None else design_observer(system)
    error = system.loop.measurement_error if observer is None else observer.error
    return FilterCertificate(
        system,
        Candidate(mesh, np.arange(len(offsets)) > 0, control, interval=interval),
        observer=observer,
        state_error=(error + 1e-4) * bool(system.loop.age),
        provenance={"settings": {"max_bytes": max_bytes}},
    )
