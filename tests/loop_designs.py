"""Small plants and certificates whose closed loops are known in closed form."""

import numpy as np
from proof_designs import DIAMOND, box, gauge

from pwactl import Mode, PWASystem, certify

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
