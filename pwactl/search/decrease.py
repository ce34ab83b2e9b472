"""The decrease condition in floating point, with its derivatives. Every optimiser uses this one.

A *cell* is a simplex with a mode. At its corner j the plant's velocity lies within a radius R_j of
the convex hull of some *generators* f_jk, such as one for each corner of the parameters' ranges.
For each generator k the condition is

    p . f_jk  +  |p| . R_j  +  demand_j  <=  0.

The covector p is the gradient of V on the cell. The first two terms, the *rise*, bound dV/dt. The
demand is the caller's: ``rate * V_j`` for a decay rate.
``proof/kernel/decrease.py`` states the same condition exactly, and a test holds the two together.

A design is a *table* with one row (V, x, u) for each node, so it has d = 1 + n + m columns. With a
band ``[u - b, u + a]`` of inputs, a row is (V, x, u, b, a). A safety filter's leeway is a further
such pair. The band's own conditions have the same form, with another function in the place of V.
Shapes count C cells, K generators and c = n + 1 corners.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pwactl._arrays import Floats, Indices
from pwactl.geometry.frames import frames
from pwactl.plant.dynamics import Doubles, Dynamics

UNBOUNDED = 1e3  # Stands for the radius where a plant is not smooth. No scaled row then holds.


class Radius(Protocol):
    """R as a function of the corners z = (x, u, any widths), which are (C, c, d - 1).

    Attributes:
        rounding: |p_a| is rounded off upward, to ``sqrt(p_a^2 + rounding^2 |p|^2)``.
    """

    @property
    def rounding(self) -> float: ...

    def at(self, z: Floats) -> Floats:
        """R, (C, c, n)."""

    def slopes(self, weights: Floats, z: Floats) -> Floats | float:
        """(C, j, i, d - 1): the derivative of ``weights . R_j`` by ``z_i``, for weights (C, n)."""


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
        pairs: How many pairs of widths end the table. Each widens the input below and above.
        applied: (m,), an input that the plant receives in place of the table's.
        margins: (N, m), a further error in that input or the band's. It is held in derivatives.

    Attributes:
        corners: (C, c, d), the rows of the table.
        v, x, u: At the corners: (C, c), (C, c, n) and (C, c, m). ``z`` joins x and u.
        weight_gradients: (C, c, n), the gradient of each corner's barycentric weight.
        determinants: (C,), n! times the signed volume of each cell.
        covector: (C, n), p.
        generators: (C, K, c, n), f. These are all the plant's, also after ``of``.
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
        pairs: int = 0,
        applied: Floats | None = None,
        margins: Floats | None = None,
    ) -> None:
        n = cells.shape[1] - 1 if covector is None else covector.shape[1]
        m = (table.shape[1] - 1 - n) // (1 + 2 * pairs)
        self.table, self.cells, self.modes, self.corners = table, cells, modes, table[cells]
        self.dynamics, self._applied, self._pairs = dynamics, applied, pairs
        self.v, self.z = self.corners[..., 0], self.corners[..., 1 : 1 + n + m]
        self.x, self.u = self.z[..., :n], self.z[..., n:]

        x, u, widths = np.split(table[:, 1:], [n, n + m], axis=1)
        below, above = widths.reshape(len(table), pairs, 2, m).sum(axis=1).swapaxes(0, 1)
        lower, upper = (u - below, u + above) if pairs else (u, None)
        if applied is not None:
            lower = upper = np.broadcast_to(applied, u.shape)
        if margins is not None and upper is not None:
            lower, upper = lower - margins, upper + margins
        self._sets = dynamics.over(x, lower, cells, modes, upper)
        self.generators = self._sets.generators(Doubles, slice(None))
        self.radius = self._own_radius() if radius is None else radius

        self._function = np.eye(table.shape[1])[0]  # (d,): V, as a combination of the columns
        self._whole: Decrease | None = None  # the one with all generators, if this has only some
        self._kept: Indices | None = None  # (C, K, c): which of them
        self._places = np.zeros(0, np.intp)  # the same, in a flattened array (C, all, c)
        if covector is None:
            self.weight_gradients, self.determinants = frames(self.x)
        self._rise_along(self._gradient(self.v) if covector is None else covector)

    def of(self, function: Floats | None, most: int) -> Decrease:
        """The same for ``table @ function``, or for V, with ``most`` generators at each corner.

        Half of them are the worst, so the condition is the same. The others are the best, which
        become the worst where the covector changes sign. They are in order of their rise, so each
        row is continuous in the table.
        """
        if function is None and self.rise.shape[1] <= most:
            return self
        other: Decrease = copy.copy(self)
        for name in "by_value", "by_input":  # These were cached for the original.
            vars(other).pop(name, None)
        other._whole = self
        if function is not None:
            other._function = function
            other._rise_along(self._gradient(self.corners @ function))
        count, generators, c = self.rise.shape
        if generators > most:  # Keep both ends of the order. ``_places`` indexes (cell, k, j) flat.
            other._kept = np.argsort(other.rise, axis=1)[:, np.r_[-most // 2 : most // 2]]
            other._places = (np.arange(count)[:, None, None] * generators + other._kept) * c
            other._places += np.arange(c)
            other.rise, other.velocity = other._picked(other.rise), other._picked(other.velocity)
        return other

    def _gradient(self, values: Floats) -> Floats:
        """p = sum over i of V_i grad(weight_i). The weights sum to 1, so V_0 may be taken off."""
        return ((values - values[:, :1])[:, None] @ self.weight_gradients)[:, 0]

    def _rise_along(self, covector: Floats) -> None:
        self.covector, self.velocity = covector, self.generators
        if self.radius is not None:
            self._sizes, signs = absolute(covector, self.radius.rounding)
            self.velocity = self.velocity + (self.radius.at(self.corners[..., 1:]) @ signs)[:, None]
        self.rise: Floats = np.einsum("ckjn,cn->ckj", self.velocity, covector)

    def _picked(self, of_all: Floats) -> Floats:
        """An array (C, K, c, ...) on all generators, for those that are kept."""
        if self._kept is None:
            return of_all
        return of_all.reshape(-1, *of_all.shape[3:]).take(self._places, axis=0)

    def _along_covector(self, matrices: Floats) -> Floats:
        """(C, K, c, k): p times one of the ``jacobians``, for the generators that are kept."""
        if matrices.strides[2]:  # They differ from corner to corner, and are no broadcast of one.
            return self._picked(np.einsum("cn,ckjna->ckja", self.covector, matrices))
        # An affine mode has one matrix for all corners.
        once = np.einsum("cn,ckna->cka", self.covector, matrices[:, :, 0])
        if self._kept is None:
            return once[:, :, None].repeat(matrices.shape[2], axis=2)
        return once.reshape(-1, once.shape[2]).take(self._places // matrices.shape[2], axis=0)

    def _own_radius(self) -> HeldRadius | None:
        radius = self._sets.radius(Doubles, slice(None))
        return None if radius is None else HeldRadius(np.fmin(radius[:, 0], UNBOUNDED))

    @cached_property
    def jacobians(self) -> tuple[Floats, Floats]:
        """A, (C, K, c, n, n), and B, (C, K, c, n, m), of all the plant's generators."""
        return self._sets.jacobians() if self._whole is None else self._whole.jacobians

    @cached_property
    def by_value(self) -> Floats:
        """(C, K, j, i): d rise_j / d V_i = f_j . grad(weight_i), the flow toward corner i."""
        return self.velocity @ self.weight_gradients.mT[:, None]

    @cached_property
    def by_input(self) -> Floats:
        """(C, K, j, m): d rise_j / d u_j = p . B, with R held."""
        if self._applied is not None:
            return np.zeros((*self.rise.shape, len(self._applied)))
        return self._along_covector(self.jacobians[1])

    def slopes(self) -> Floats:
        """(C, K, j, i, d): the derivative of the rise at corner j by the row of corner i."""
        n, own = self.x.shape[2], np.arange(self.v.shape[1])
        # Moving corner i by dx tilts V just as lowering V_i by p . dx would.
        tilts = np.tile(self._function, (len(self.cells), 1))
        tilts[:, 1 : 1 + n] = -self.covector
        flows = self.by_value.reshape(len(tilts), -1)
        slopes = np.einsum("cr,cd->crd", flows, tilts).reshape(*self.by_value.shape, -1)
        # A corner's own x and u also change its velocity, and so does one width of each pair.
        parts = [self._along_covector(self.jacobians[0]), self.by_input]
        if self._sets.upper is not None:
            at_upper = self._sets.at_upper
            at_upper = at_upper[:, None] if self._kept is None else at_upper[self._kept]
            parts += [-self.by_input * ~at_upper, self.by_input * at_upper] * self._pairs
        slopes[:, :, own, own, 1:] += np.concatenate(parts, axis=3)
        if self.radius is not None:
            slopes.swapaxes(0, 1)[..., 1:] += self.radius.slopes(self._sizes, self.corners[..., 1:])
        return slopes


@dataclass(frozen=True, eq=False)
class Inequality:
    """``rise + rate S_j + offset <= 0``, where S is a ``column`` of the table.

    ``rates`` and ``offsets`` are numbers, or have one for each cell, (C, 1, 1).
    """

    decrease: Decrease
    column: int
    rates: Floats | float
    offsets: Floats | float = 0.0

    @property
    def residuals(self) -> Floats:
        """(C, K, c): the left side."""
        scale = self.decrease.corners[:, None, :, self.column]
        return self.decrease.rise + (self.rates * scale + self.offsets)

    def slopes(self) -> Floats:
        """(C, K, j, i, d): its derivative at corner j by the row of corner i."""
        slopes, own = self.decrease.slopes(), np.arange(self.decrease.v.shape[1])
        slopes[:, :, own, own, self.column] += self.rates
        return slopes


class Inequalities:
    """Several ``parts`` on the same cells, with R rows in all at each corner.

    Attributes:
        first: The rise in the first part. The geometry is the same in all.
        residuals: (C, R, c).
        counts: How many of the R rows each part has.
        columns: (R,), the column S of each row.
    """

    def __init__(self, parts: Sequence[Inequality]) -> None:
        self.parts, self.first = parts, parts[0].decrease
        self.residuals = np.concatenate([part.residuals for part in parts], axis=1)
        self.counts = [part.decrease.rise.shape[1] for part in parts]
        self.columns = np.repeat([part.column for part in parts], self.counts)


def absolute(covector: Floats, rounding: float) -> tuple[Floats, Floats]:
    """|p_a|, (C, n), rounded off upward, and its derivative by each p_b, (C, a, b).

    That is ``sqrt(p_a^2 + rounding^2 |p|^2)``, which is smooth where p_a changes sign.
    It is homogeneous in p, so the derivative times p gives it back.
    """
    weights = np.eye(covector.shape[1]) + rounding**2
    sizes = np.sqrt(covector**2 @ weights) + 1e-100
    return sizes, weights * covector[:, None] / sizes[..., None]
