"""What one lookup of the exported C interpolates, and bounds on its rounding.

For an argument x a lookup returns ``columns(x') + e``, where x' is a point of the mesh. This holds
whatever the columns are for. docs/theory/rounding.md derives the bounds on ``x' - x`` and on e.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._arrays import Floats
from pwactl.geometry.triangulation import Triangulation
from pwactl.proof.bounds.precision import Precision
from pwactl.proof.kernel.quotients import padded


@dataclass(frozen=True, eq=False)
class MeshTable:
    """Piecewise affine functions on a mesh, with the V that tells where they apply.

    Attributes:
        origin: (n,), a vertex at which V is below the level. A lookup takes offsets from it.
        lyapunov: V at each vertex.
        level: The *region* is the part of ``V < level`` that holds the origin.
        outer_level: A lookup interpolates wherever V is at most this.
        columns: (vertices, k), the functions' values.
    """

    mesh: Triangulation
    origin: Floats
    lyapunov: Floats
    level: float
    outer_level: float
    columns: Floats

    @property
    def origin_vertex(self) -> int:
        """The number of the vertex at the origin."""
        (found,) = np.nonzero((self.mesh.vertices == self.origin).all(axis=1))
        if not len(found):
            raise ValueError("a table's origin must be a vertex of its mesh")
        return int(found[self.lyapunov[found].argmin()])

    @property
    def reach(self) -> Floats:
        """(n,): how far the mesh extends from the origin."""
        return np.abs(self.mesh.vertices - self.origin).max(axis=0)

    def shift(self, precision: Precision) -> Floats:
        """(n,): a bound on ``|x' - x|``. It includes the rounding of x to this type."""
        to_argument = precision.roundoff * (np.abs(self.origin) + self.reach)
        return padded(to_argument + precision.position_error(len(self.origin)) * self.reach)

    def value_error(self, precision: Precision) -> Floats:
        """(k,): a bound on ``|e|``."""
        largest = np.abs(self.columns).max(axis=0)
        return padded(precision.value_error(len(self.origin)) * largest + precision.tiny)
