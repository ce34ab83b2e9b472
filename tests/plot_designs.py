"""Small certificates to draw, whose regions are known in closed form."""

import numpy as np
from proof_designs import grid

from pwactl import Candidate, Mode, Polytope, PWASystem, Triangulation, certify


def cross_polytope(n=2, cells=2, scale=1.0, centre=0.0, provenance=None, **labels):
    """x' = u under u = -x, with the region sum |x - centre| / scale < 0.9."""
    unit = grid(n, cells)
    scale, centre = np.broadcast_to(scale, n), np.broadcast_to(centre, n)
    system = PWASystem(
        [Mode(np.zeros((n, n)), np.diag(scale))],
        Polytope.box(centre - scale, centre + scale),
        Polytope.box([-1] * n, [1] * n),
        set_point=centre,
        **labels,
    )
    mesh = Triangulation(centre + scale * unit.vertices, unit.simplices)
    values = np.abs(unit.vertices).sum(axis=1)
    candidate = Candidate(mesh, values, -unit.vertices, level=0.9, decay_rate=0.5)
    return certify(system, candidate, provenance=provenance)


HISTORY = [
    {"phase": "initialize", "step": 0, "simplices": 8, "decay_rate": None, "share": None},
    {"phase": "rate", "step": 1, "simplices": 8, "decay_rate": 0.7, "share": 0.25},
    {"phase": "cost", "step": 2, "simplices": 8, "decay_rate": 0.5, "share": 0.405},
]
