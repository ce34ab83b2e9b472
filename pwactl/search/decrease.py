"""The decrease condition in floating point, with its derivatives. Every optimiser uses this one.

At corner j of a cell, for each generator k of the plant's velocity set, the condition is

    p . f_jk  +  |p| . R_j  +  demand_j  <=  0.

The covector p is the gradient of V on the cell, and R is the radius of the velocity set. The first
two terms, the *rise*, bound dV/dt. The demand is the caller's: ``rate * V_j`` for a decay rate.
``proof/kernel/decrease.py`` states the same condition exactly, and a test holds the two together.

A design is a *table* with one row (V, x, u) for each node, so it has d = 1 + n + m columns. Shapes
count C cells, K generators and c = n + 1 corners.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.geometry.frames import frames
from pwactl.plant.dynamics import Doubles, Dynamics

UNBOUNDED = 1e3  # Stands for the radius where a plant is not smooth. No scaled row then holds.


class Radius(Protocol):
    """R as a function of the corners z = (x, u), which are (C, c, n + m).

    Attributes:
        rounding: |p_a| is rounded off upward, to ``sqrt(p_a^2 + rounding^2 |p|^2)``.
    """

    @property
    def rounding(self) -> float: ...

    def at(self, z: Floats) -> Floats:
        """R, (C, c, n)."""

    def slopes(self, weights: Floats, z: Floats) -> Floats | float:
        """(C, j, i, n + m): the derivative of ``weights . R_j`` by ``z_i``, for weights (C, n)."""


@dataclass(frozen=True, eq=False)
class HeldRadius:
    """A radius that counts as constant in derivatives."""

    radius: Floats
    rounding: float = 0.0

    def at(self, z: Floats) -> Floats:
        return self.radius

    def slopes(self, weights: Floats, z: Floats) -> float:
        return 0.0


class Decrease:
    """The rise of V at the corners of ``cells`` (C, c), which index the rows of ``table``.

    Args:
        dynamics: The plant's, in the units of the table.
        table: (N, d).
        cells: (C, c).
        modes: (C,), the mode of each cell.
        radius: A smooth model of R. By default R is the plant's own, and is held in derivatives.
        covector: p, if it is known. Then a cell may have any number of corners, and the only
            derivative is ``by_input``.

    Attributes:
        v, x, u: At the corners: (C, c), (C, c, n) and (C, c, m). ``z`` joins x and u.
        weight_gradients: (C, c, n), the gradient of each corner's barycentric weight.
        determinants: (C,), n! times the signed volume of each cell.
        covector: (C, n), p.
        generators: (C, K, c, n), f.
        velocity: (C, K, c, n), the velocity within R of each generator that is worst for V.
        rise: (C, K, c), ``p . f + |p| . R``, which is p times that velocity.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        table: Floats,
        cells: Indices,
        modes: Indices,
        radius: Radius | None = None,
        *,
        covector: Floats | None = None,
    ) -> None:
        n = cells.shape[1] - 1 if covector is None else covector.shape[1]
        self.table, self.cells, self.modes = table, cells, modes
        corners = table[cells]
        self.v, self.z = corners[..., 0], corners[..., 1:]
        self.x, self.u = self.z[..., :n], self.z[..., n:]

        if covector is None:
            # p = sum over i of V_i grad(weight_i). The weights sum to 1, so V_0 may be taken off.
            self.weight_gradients, self.determinants = frames(self.x)
            covector = ((self.v - self.v[:, :1])[:, None] @ self.weight_gradients)[:, 0]
        self.covector: Floats = covector

        self._sets = dynamics.over(table[:, 1 : 1 + n], table[:, 1 + n :], cells, modes)
        self.velocity = self.generators = self._sets.generators(Doubles, slice(None))
        self.radius = self._own_radius() if radius is None else radius
        if self.radius is not None:
            self._sizes, signs = _absolute(self.covector, self.radius.rounding)
            self.velocity = self.velocity + (self.radius.at(self.z) @ signs)[:, None]
        self.rise = np.einsum("ckjn,cn->ckj", self.velocity, self.covector)

    def _own_radius(self) -> HeldRadius | None:
        radius = self._sets.radius(Doubles, slice(None))
        return None if radius is None else HeldRadius(np.fmin(radius[:, 0], UNBOUNDED))

    @cached_property
    def jacobians(self) -> tuple[Floats, Floats]:
        """A, (C, K, c, n, n), and B, (C, K, c, n, m), of each generator."""
        return self._sets.jacobians()

    @cached_property
    def by_value(self) -> Floats:
        """(C, K, j, i): d rise_j / d V_i = f_j . grad(weight_i), the flow toward corner i."""
        return self.velocity @ self.weight_gradients.mT[:, None]

    @cached_property
    def by_input(self) -> Floats:
        """(C, K, j, m): d rise_j / d u_j = p . B, with R held."""
        return np.einsum("cn,ckjnm->ckjm", self.covector, self.jacobians[1])

    def slopes(self) -> Floats:
        """(C, K, j, i, d): the derivative of the rise at corner j by the row of corner i."""
        n, own = self.x.shape[2], np.arange(self.v.shape[1])
        slopes = np.zeros((*self.by_value.shape, self.table.shape[1]))
        slopes[..., 0] = self.by_value
        # Moving corner i by dx tilts V just as lowering V_i by p . dx would.
        slopes[..., 1 : 1 + n] = -self.by_value[..., None] * self.covector[:, None, None, None]
        # A corner's own x and u also change its velocity.
        by_state = np.einsum("cn,ckjna->ckja", self.covector, self.jacobians[0])
        slopes[:, :, own, own, 1:] += np.concatenate([by_state, self.by_input], axis=3)
        if self.radius is not None:
            slopes.swapaxes(0, 1)[..., 1:] += self.radius.slopes(self._sizes, self.z)
        return slopes


def _absolute(covector: Floats, rounding: float) -> tuple[Floats, Floats]:
    """|p_a|, (C, n), rounded off upward, and its derivative by each p_b, (C, a, b).

    It is homogeneous in p, so the derivative times p gives it back.
    """
    weights = np.eye(covector.shape[1]) + rounding**2
    sizes = np.sqrt(covector**2 @ weights) + 1e-100
    return sizes, weights * covector[:, None] / sizes[..., None]
