"""Linear laws with a disturbance observer, and a simulator that shares nothing with the proof."""

import numpy as np
from scipy.linalg import expm, solve_discrete_are

from pwactl import PWASystem
from pwactl.proof.holding import LinearLaw


def integrator(**loop):
    """x' = u, sampled once in each unit of time."""
    return PWASystem(
        [([[0]], [[1]])],
        "abs(x1) <= 10",
        "abs(u1) <= 10",
        loop={"sample_time": 1} | loop,
        commands={"x1": (-1, 1)},
    )


def proportional(gain, **others):
    """u = gain (r - y)."""
    return LinearLaw([[-gain, gain, 0]], **others)


def readings(plant):
    """The matrix and the errors of what a law reads."""
    if plant.sensors is None:
        return np.eye(plant.n_states), plant.loop.measurement_error
    return plant.sensors.matrix, plant.sensors.errors


def observer_law(plant, pace=0.1, observer_pace=0.2, roundoff=2.0**-24):
    """An LQR on a Kalman filter's estimate of (x, d), with one disturbance d for each sensor.

    Their bandwidths are about these paces, over the age of a sample.
    """
    n, m, period = plant.n_states, plant.n_inputs, plant.loop.sample_time
    a, b = plant.jacobians(plant.set_point, plant.set_input)
    sensed, commanded, spans = readings(plant)[0], plant.commands.matrix, plant.limits.spans
    p, c, share = len(sensed), len(commanded), period / plant.loop.age
    forces = np.diag(spans[:n]) / period if p == n else b * spans[n:]
    flow = expm(period * np.r_[np.c_[a, forces, b], np.zeros((p + m, n + p + m))])
    transition, by_input = flow[: n + p, : n + p], flow[: n + p, n + p :]

    def slowed(design, wanted):
        """The design whose slowest pole is nearest to ``exp(-wanted)``."""
        designs = [design(weight) for weight in 10.0 ** np.arange(-6, 10, 0.25)]
        sizes = [np.abs(np.linalg.eigvals(closed)).max() for _, closed in designs]
        return designs[np.abs(np.array(sizes) - np.exp(-wanted * share)).argmin()][0]

    def regulator(weight):
        f, g = transition[:n, :n] / spans[:n, None] * spans[:n], by_input[:n] / spans[:n, None]
        g, picked = g * spans[n:], commanded != 0
        cost = solve_discrete_are(f, g, weight * picked.T @ picked, np.eye(m))
        gain = np.linalg.solve(np.eye(m) + g.T @ cost @ g, g.T @ cost @ f)
        return spans[n:, None] * gain / spans[:n], f - g @ gain

    output, scale = np.c_[sensed, np.zeros((p, p))], np.r_[spans[:n], np.ones(p)]

    def kalman(weight):
        f, sizes = transition / scale[:, None] * scale, np.abs(sensed) @ spans[:n]
        h = output * scale / sizes[:, None]
        spread = solve_discrete_are(
            f.T, h.T, np.diag(np.r_[np.zeros(n), np.ones(p)]) * weight, np.eye(p)
        )
        gain = spread @ h.T @ np.linalg.inv(np.eye(p) + h @ spread @ h.T)
        return scale[:, None] * gain / sizes, f - f @ gain @ h

    gain, correction = slowed(regulator, pace / 2), slowed(kalman, observer_pace / 2)
    z, y, r, one = np.split(np.eye(n + 2 * p + c + 1), np.cumsum([n + p, p, c]))
    x0, u0 = plant.set_point[:, None] * one, plant.set_input[:, None] * one
    estimate = z + correction @ (y - sensed @ x0 - output @ z)
    balance = np.r_[np.c_[a, b], np.c_[commanded, np.zeros((c, m))]]
    rest = np.linalg.solve(balance, np.r_[-forces @ estimate[n:], r - commanded @ x0])
    push = rest[n:] - gain @ (estimate[:n] - rest[:n])
    matrix = np.r_[transition @ estimate + by_input @ push, u0 + push]
    return LinearLaw(matrix, 4 * roundoff * np.abs(matrix))


def run(plant, law, commands, members, start, samples, noise=None, delays=None, steps=4):
    """The states (samples, steps, runs, n) between the samples, the inputs, and the last memory.

    ``start`` has (x, z, the past input) for each run. ``noise(k)`` gives the shares of the
    readings' errors and of the input error, and ``delays(k)`` those of the delay. It takes
    Runge-Kutta steps, and an input arrives at the start of one.
    """
    (sensed, errors), loop, runs = readings(plant), plant.loop, len(commands)
    n, m, h = plant.n_states, plant.n_inputs, loop.sample_time / steps
    x, z, held = np.split(start, [n, start.shape[1] - m], axis=1)
    states, inputs, waiting = [], [], []

    def velocity(x, u):
        return plant.model.dynamics.velocity_of(members, x, u, plant.mode_at(x))

    for k in range(samples):
        shares = np.zeros((runs, len(errors) + m)) if noise is None else noise(k)
        y = x @ sensed.T + errors * shares[:, :-m]
        z, u = np.split(np.c_[z, y, commands, np.ones(runs)] @ law.matrix.T, [-m], axis=1)
        late = np.zeros(runs) if delays is None else delays(k) * loop.delay / h
        waiting = [*waiting[-int(loop.delay / loop.sample_time) - 1 :], (k * steps + late // 1, u)]
        for step in range(steps):
            for arrival, one in waiting:
                held = np.where((arrival <= k * steps + step)[:, None], one, held)
            applied = held + loop.input_error * shares[:, -m:]
            k1 = velocity(x, applied)
            k2 = velocity(x + h / 2 * k1, applied)
            k3 = velocity(x + h / 2 * k2, applied)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + velocity(x + h * k3, applied))
            states.append(x)
        inputs.append(u)
    return np.reshape(states, (samples, steps, runs, n)), np.array(inputs), z


def flips(random, runs, columns):
    """Signs that flip at random, in each run at a mean interval of its own, of 1 to 50 samples."""
    signs, chance = np.ones((runs, columns)), 50.0 ** -random.random((runs, 1))

    def schedule(_):
        signs[random.random(signs.shape) < chance] *= -1
        return signs

    return schedule
