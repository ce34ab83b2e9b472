"""Small trackers, and an exact loop in which to run their C or their Python."""

from functools import cache
from pathlib import Path

import numpy as np
from scipy.linalg import expm

from pwactl import PWASystem, Synthesizer, load_certificate
from pwactl.use.c_export.kept import sent_states

STORED = Path(__file__).parent / "fixtures" / "format3_tracker.json"
MAX_BYTES = 4000
LOOP = {"sample_time": 0.02, "delay": 0.005}


def lag(centre=0.0, **loop):
    """x' = u - (x - centre) + load."""
    return PWASystem(
        [([[-1]], [[1]], [f"{centre} + load"])],
        {"lower": [centre - 1], "upper": [centre + 1]},
        "abs(u1) <= 1.5",
        parameters={"load": "0 +- 0.1"},
        set_point=[centre],
        loop=LOOP | loop,
        commands={"x1": (centre - 0.5, centre + 0.5)},
    )


def pair():
    """Two commands, of which one is for an output, and limits on both inputs together."""
    return PWASystem(
        [([[-1, 0.2], [0, -1]], np.eye(2), ["load", 0])],
        "abs(x1) <= 1, abs(x2) <= 1",
        "abs(u1 + u2) <= 2.5, abs(u1 - u2) <= 2.5",
        parameters={"load": "0 +- 0.1"},
        outputs={"y": "x1 + x2"},
        loop=LOOP | {"measurement_error": 1e-3},
        commands={"y": (-0.3, 0.3), "x2": (-0.2, 0.2)},
    )


PLANTS = {
    "lag": lag,
    "offset": lambda: lag(500.3),
    "far": lambda: lag(10_000.3),
    "rate": lambda: lag(measurement_error=1e-3).with_rate_limit(6),
    "integral": lambda: (
        lag(measurement_error=1e-3).with_commands(x1=0).with_integral_action("x1", 1)
    ),
    "pair": pair,
}


@cache
def tracker(name):
    """One for ``PLANTS``, or the stored one for a "motor" with an encoder and a joint limit."""
    if name == "motor":
        return load_certificate(STORED)
    return Synthesizer(PLANTS[name](), max_bytes=MAX_BYTES, effort=0.1).run()


def sensing(plant):
    """The matrix that gives the C's y, and the bounds on its noise."""
    if plant.sensors is not None:
        return plant.sensors.matrix, plant.sensors.errors
    measured = ~plant.kept.is_kept
    return np.eye(plant.n_states)[measured], plant.loop.measurement_error[measured]


def closed_loop(plant, code, x, schedule):
    """The states and the inputs in each sample, round a ``Firmware``, under the longest delay.

    For each sample ``schedule`` has the commands, the load, and the noise in shares of its bounds.
    """
    own, sent, (sensors, noise) = ~plant.kept.is_kept, sent_states(plant), sensing(plant)
    a, b = plant.jacobians(plant.set_point, plant.set_input)
    n, m = own.sum(), plant.n_inputs
    rates = np.c_[a[own][:, own], (a[:, sent] if sent else b)[own], np.eye(n)[:, n - m]]
    square = np.r_[rates, np.zeros((m + 1, n + m + 1))]
    times = plant.loop.delay, plant.loop.sample_time - plant.loop.delay
    before, after = (expm(seconds * square)[:n].T for seconds in times)
    code.reset(x := x.copy())
    u, states, inputs = x[:, sent] if sent else np.zeros((len(x), m)), [], []
    for commands, load, shares in schedule:
        last, u = u, code.step(x @ sensors.T + noise * shares, commands)
        states.append(x.copy()), inputs.append(u)
        offsets = np.c_[(x - plant.set_point)[:, own], last, load] @ before
        x[:, own] = plant.set_point[own] + np.c_[offsets, u, load] @ after
        x[:, ~own] = code.x[:, ~own]
    return np.array(states), np.array(inputs)
