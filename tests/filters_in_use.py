"""Safety filters for the tests of what users do with them."""

from functools import cache

import numpy as np

from pwactl import Candidate, FilterCertificate, Mode, PWASystem, Synthesizer, Triangulation


@cache
def rail(**loop):
    """x' = u, |x| <= 1, |u| <= 1. Past x = 0.5 the greatest input is 2.5 - 3 x, and so mirrored."""
    plant = PWASystem(Mode([[0]], [[1]]), "abs(x1) <= 1", "abs(u1) <= 1", loop=loop or None)
    x = np.array([-1, -0.9, -0.5, 0, 0.5, 0.9, 1])
    upper = np.minimum(1, 2.5 - 3 * x)
    lower = -upper[::-1]
    mesh = Triangulation(x[:, None], [[i, i + 1] for i in range(6)])
    interval = np.stack([lower, upper], axis=1)[..., None]
    design = Candidate(mesh, np.abs(x), -x, interval=interval, level=0.99, target_level=0.9)
    return FilterCertificate(plant, design)


@cache
def carriage():
    """Two states, with a range, a delay, and one sensor that reads an output."""
    plant = PWASystem(
        Mode([[0, 1], [0, "-2/mass"]], B=[0, "1/mass"]),
        domain="abs(position) <= 1, abs(speed) <= 2",
        inputs="abs(force) <= 3",
        parameters={"mass": "1 +- 5%"},
        outputs={"counts": "1000*position"},
        loop={"sample_time": 0.04, "delay": 0.01, "sensors": {"counts": 0.5}},
        state_names=["position", "speed"],
        input_names=["force"],
    )
    return Synthesizer(plant, filter=True, effort=0.1).run()
