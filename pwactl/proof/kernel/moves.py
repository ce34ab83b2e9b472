"""The mesh with its vertices moved onto the switching surfaces that they miss by rounding.

No double need lie on a plane, but rational points do. A witness says where each vertex goes. Any
answer is sound: what a move does to the conditions is charged in ``blur.py``.
"""

import numpy as np

from pwactl._arrays import Floats, exactly
from pwactl.proof.kernel.claim import HalfSpaces
from pwactl.proof.kernel.containment import heights
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.quotients import padded
from pwactl.proof.kernel.witnesses import Witnesses, ask


def rounded_up(fractions: np.ndarray) -> Floats:
    """Doubles that are at least these ``fractions``, and above 0 only where those are."""
    nearest = fractions.astype(float)
    return np.where(exactly(nearest) < fractions, np.nextafter(nearest, np.inf), nearest)


class MovedMesh:
    """The vertices of ``design``, where the witness puts them.

    Attributes:
        distances: (N, n), bounds on how far each has moved along each axis.
    """

    def __init__(self, design: Design, witnesses: Witnesses) -> None:
        self._design = design
        self._shifts, self.distances = np.zeros(design.x.shape, object), np.zeros(design.x.shape)
        vertices, shifts = ask(witnesses.moves, design)
        self._shifts[vertices] = exactly(shifts)
        self.distances[vertices] = rounded_up(abs(self._shifts[vertices]))

    def heights(self, sides: HalfSpaces) -> Floats:
        """(N, sides): upper bounds on ``a . x - b``. One is 0 for a vertex that is on the side."""
        (normals, offsets), x, used = sides, self._design.x, self._design.used
        stored = np.zeros((len(x), len(offsets)))
        stored[used] = heights(sides, x[used])
        change = padded(self.distances @ np.abs(normals).T)
        has_moved = self.distances.any(axis=1, keepdims=True)
        found = np.where(has_moved, np.nextafter(stored + change, np.inf), stored)
        vertex, side = np.nonzero(has_moved & ~(np.abs(stored) > 4 * change + 1e-300))
        points = exactly(x[vertex]) + self._shifts[vertex]
        exact = np.sum(points * exactly(normals)[side], axis=1) - exactly(offsets)[side]
        found[vertex, side] = rounded_up(exact)
        return found
