"""Small plants and certificates whose closed loops are known in closed form."""

from functools import cache

import numpy as np
from proof_designs import DIAMOND, box, gauge, ring

from pwactl import Candidate, Mode, NonlinearSystem, Polytope, PWASystem, Triangulation, certify

A, B = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]])
GAIN = np.array([[-1.0, -1]])


def double_integrator(limit=5.0):
    return PWASystem([Mode(A, B)], box(2, 5), box(1, limit))


def diamond(rate=0.5):
    """x1' = x1 + u1, x2' = u2, with V = |x1| + |x2|: the paper's online program diverges here."""
    plant = PWASystem([Mode(np.diag([1.0, 0]), np.eye(2))], box(2), box(2))
    control = DIAMOND.vertices * [-1 - rate, -rate]
    return certify(plant, gauge(DIAMOND, control, decay_rate=rate, level=0.99))


def decay_excess(certificate, runs):
    """The most that V passes its bound by, as a share of V at the start."""
    return max(
        (run.lyapunov / run.lyapunov[0] - np.exp(-certificate.decay_rate * run.times)).max()
        for run in runs
    )


def _polygons(count, levels, shape):
    """Rings of ``count`` corners, on which V has these ``levels``, mapped by ``shape``."""
    vertices = np.vstack([[0, 0], *(ring(count, radius=level) for level in levels)]) @ shape
    k, after = 1 + np.arange(count), 1 + (1 + np.arange(count)) % count
    triangles = [np.c_[0 * k, k, after]]
    for inner in count * np.arange(len(levels) - 1):
        outer = inner + count
        triangles += [np.c_[k + inner, k + outer, after + outer]]
        triangles += [np.c_[k + inner, after + outer, after + inner]]
    return Triangulation(vertices, np.vstack(triangles)), np.r_[0, np.repeat(levels, count)]


@cache
def mass_in_wind():
    """A sampled, delayed and noisy PD controller, on a mass known to 5% with a force on it."""
    plant = PWASystem(
        [Mode(A, [[0], ["1/mass"]], [0, "wind/mass"])],
        box(2, 1.5),
        box(1, 4),
        parameters={"mass": "1 +- 5%", "wind": "0 +- 0.02"},
        loop={"sample_time": 0.02, "delay": 0.01, "measurement_error": 0.002, "input_error": 0.005},
        name="mass in wind",
        state_names=["position", "speed"],
        state_units=["m", "m/s"],
        input_units=["N"],
        time_unit="s",
    )
    # Under u = -2 x1 - 2 x2, the states (x1, x1 + x2) turn and shrink at the rate 1.
    mesh, values = _polygons(16, [0.5, 1, 1.1], np.array([[1.0, -1], [0, 1]]))
    return certify(plant, Candidate(mesh, values, mesh.vertices @ [-2, -2], level=1))


def _under_proportional_control(plant):
    return certify(plant, gauge(DIAMOND, -DIAMOND.vertices[:, :1]))


@cache
def sampled_sliding():
    """Runs slide in along the x1 axis, under a sampled input whose gain is known to 20%."""
    quadrants = [
        Mode([[-0.5, 0], [-a * b, -2]], [["gain"], [0]], region=Polytope(-np.diag([a, b]), [0, 0]))
        for a in (1, -1)
        for b in (1, -1)
    ]
    loop = {"sample_time": 0.08, "input_error": 0.05}
    plant = PWASystem(quadrants, box(2), box(1), parameters={"gain": "1 +- 20%"}, loop=loop)
    return _under_proportional_control(plant)


@cache
def uncertain_nonlinear():
    """A nonlinear plant with a range and a disturbance, under continuous but noisy feedback."""
    plant = NonlinearSystem(
        ["u1 + a*sin(x2) + push", "-x2"],
        box(2),
        box(1),
        parameters={"a": "0.1 +- 0.1", "push": "0 +- 0.04"},
        loop={"measurement_error": 0.01},
    )
    return _under_proportional_control(plant)
