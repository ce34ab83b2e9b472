"""Rows that bound the gradients of V and u on one simplex, such as those of a limit on the gain.

A row ``sum over corners i of M_i . w_i <= b``, where w_i = (V_i, x_i, u_i), is of this kind if its
coefficients M_i sum to 0. It then equals

    sum over columns c of  a_c . grad(w_c)  <=  b,       a_c = sum over i of M_ic x_i.

With a and b held, this form stays exact as the vertices move. A tangent would not do, since a
gradient grows without bound as its simplex flattens. Shapes count G rows and c = n + 1 corners.
"""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.geometry.frames import frames
from pwactl.search.moving_mesh.barrier import ROW_WEIGHT


class GradientRows:
    """The block ``size * (a . grad(w) - b) <= 0``, where ``size`` is as in ``cell_rows.py``.

    Args:
        table: (N, d), where the round starts.
        nodes: (G, c), the simplex of each row.
        normals: (G, c, d), M at ``table``.
        offsets: (G,), b.
    """

    def __init__(self, table: Floats, nodes: Indices, normals: Floats, offsets: Floats) -> None:
        self.nodes, self.weights = nodes, np.full((len(nodes), 1), ROW_WEIGHT)
        self._x, self._offsets = slice(1, nodes.shape[1]), offsets
        x = table[nodes, self._x]
        self._directions = (x - x[:, :1]).mT @ normals  # a, (G, n, d)
        self._first_determinants = frames(x)[1]

    def rows(self, table: Floats) -> Floats:
        _, _, sizes, excesses = self._at(table)
        return (sizes * excesses)[:, None]

    def slopes(self, table: Floats) -> Floats:
        weight_gradients, gradients, sizes, excesses = self._at(table)
        slopes = weight_gradients @ self._directions  # (G, c, d): by V_i and u_i
        # Moving corner i by dx tilts w just as lowering w_i by grad(w) . dx would. It also changes
        # the size, by size * grad(weight_i) . dx.
        slopes[..., self._x] = excesses[:, None, None] * weight_gradients - slopes @ gradients.mT
        return (sizes[:, None, None] * slopes)[:, None]

    def _at(self, table: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """grad(weight), (G, c, n); grad(w), (G, n, d); the sizes; and ``a . grad(w) - b``."""
        corners = table[self.nodes]
        weight_gradients, determinants = frames(corners[..., self._x])
        gradients = weight_gradients.mT @ (corners - corners[:, :1])
        excesses = (self._directions * gradients).sum(axis=(1, 2)) - self._offsets
        return weight_gradients, gradients, determinants / self._first_determinants, excesses
